"""Waves, sources and fields for the three equations: the checks, then a jitted core."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from multipolax import _checks as checks
from multipolax._guard import Guard
from multipolax._indexing import count, degree_of, mirror, modes, with_monopole
from multipolax._ladder import Rungs, cartesian, gradient_parts
from multipolax._operators import fields
from multipolax._operators.components import from_components, to_components, vector_waves
from multipolax._operators.waves import Waves, waves_at
from multipolax._scaling import hankel_sign
from multipolax._setting import NEEDS_SCALE, Setting
from multipolax._sphere import project
from multipolax._types import AnyArray, ArrayLike


def _waves(setting: Setting, kind: str) -> Waves:
    return Waves(checks.option("kind", kind, ("R", "S")), setting.hankel, setting.scaled)


def _screen(
    setting: Setting, name: str, points: ArrayLike, singular: bool, **leading: tuple
) -> AnyArray:
    """Check the points at which regular or singular waves are taken, and k."""
    points = setting.guard.vector(
        name, points, ": S waves are singular at their centre" if singular else None
    )
    if setting.vector and setting.scaled:
        setting.screen_k(": scaled N waves grow as 1/k")
    else:
        setting.screen_k(NEEDS_SCALE if singular and not setting.scaled else None)
    setting.batch_shape(**leading, **{name: points.shape[:-1]})
    return points


def _curl_rungs(waves: Waves, lmax: int, k: jax.Array, scale: jax.Array) -> Rungs | None:
    if not waves.scaled:
        return None
    return Rungs(*(each / k[..., None] for each in waves.rungs(lmax + 1, k, scale)))


def _components(vector: bool, coeffs: jax.Array, rungs: Rungs | None = None) -> jax.Array:
    return to_components(with_monopole(coeffs), rungs) if vector else coeffs[..., None, :]


@partial(jax.jit, static_argnums=(0, 1, 2))
def _basis(
    waves: Waves, vector: bool, lmax: int, x: jax.Array, k: jax.Array, scale: jax.Array
) -> jax.Array:
    scalar = waves_at(waves, lmax + vector, x, k, scale)
    return (
        vector_waves(scalar, _curl_rungs(waves, lmax, k, scale))[..., 1:].mT if vector else scalar
    )


def basis(setting: Setting, points: ArrayLike, kind: str, lmax: int) -> jax.Array:
    waves, lmax = _waves(setting, kind), setting.degree("lmax", lmax)
    points = _screen(setting, "points", points, kind == "S")
    values = _basis(waves, setting.vector, lmax, points, setting.k, setting.scale)
    return setting.guard.finish(values, 3 if setting.vector else 1)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _evaluate(
    waves: Waves,
    vector: bool,
    lmax: int,
    coeffs: jax.Array,
    x: jax.Array,
    k: jax.Array,
    scale: jax.Array,
) -> jax.Array:
    field = fields.in_chunks(
        lambda weights, *where: fields.contract(weights, waves_at(waves, lmax + vector, *where)),
        count(lmax + vector),
        (_components(vector, coeffs, _curl_rungs(waves, lmax, k, scale)), 2),
        (x, 1),
        (k, 0),
        (scale, 0),
    )
    return field if vector else field[..., 0]


def evaluate(setting: Setting, coeffs: ArrayLike, points: ArrayLike, kind: str) -> jax.Array:
    waves, vector = _waves(setting, kind), setting.vector
    coeffs, lmax = checks.coefficients(coeffs, vector)
    points = _screen(setting, "points", points, kind == "S", coeffs=coeffs.shape[: -1 - vector])
    field = _evaluate(waves, vector, lmax, coeffs, points, setting.k, setting.scale)
    return setting.guard.finish(field, int(vector), coeffs=coeffs)


@partial(jax.jit, static_argnums=0)
def _gradient(waves: Waves, coeffs: jax.Array, k: jax.Array, scale: jax.Array) -> jax.Array:
    lmax = degree_of(coeffs)
    return cartesian(gradient_parts(coeffs, lmax + 1, waves.rungs(lmax, k, scale)))


def gradient(setting: Setting, coeffs: ArrayLike, kind: str) -> jax.Array:
    waves, coeffs = _waves(setting, kind), checks.coefficients(coeffs, False)[0]
    setting.screen_k(None)
    setting.batch_shape(coeffs=coeffs.shape[:-1])
    return setting.guard.finish(
        _gradient(waves, coeffs, setting.k, setting.scale), 2, coeffs=coeffs
    )


@partial(jax.jit, static_argnums=(0, 1))
def _source(
    waves: Waves,
    lmax: int,
    position: jax.Array,
    moment: jax.Array | None,
    k: jax.Array,
    scale: jax.Array,
) -> jax.Array:
    """The Green function is ±ik Σ R_lm(inner point) S_lm(outer point), with one Y conjugated."""
    top = lmax + (moment is not None)
    other = replace(waves, family="S" if waves.family == "R" else "R")
    coeffs = mirror(waves_at(other, top, position, k, scale))
    if waves.scaled:
        coeffs /= scale[..., None] * (2 * modes(top)[0] + 1).astype(scale.dtype)
    else:
        coeffs *= hankel_sign(waves.hankel) * k[..., None]
    if moment is None:
        return coeffs
    field = moment[..., None] * coeffs[..., None, :]
    return from_components(field, _curl_rungs(waves, lmax, k, scale))[..., 1:]


def source(
    setting: Setting, position: ArrayLike, moment: ArrayLike, kind: str, lmax: int
) -> jax.Array:
    """A point source, or for vector waves a dipole of the given moment."""
    waves, lmax = _waves(setting, kind), setting.degree("lmax", lmax)
    moments = {"moment": checks.complex_array("moment", moment, 3)} if setting.vector else {}
    if not setting.scaled:
        setting.screen_k(NEEDS_SCALE)
    leading = {name: value.shape[:-1] for name, value in moments.items()}
    position = _screen(setting, "position", position, kind == "R", **leading)
    coeffs = _source(waves, lmax, position, moments.get("moment"), setting.k, setting.scale)
    return setting.guard.finish(coeffs, 1 + setting.vector, **moments)


@partial(jax.jit, static_argnums=0)
def _plane_wave(lmax: int, direction: jax.Array, polarization: jax.Array | None) -> jax.Array:
    if polarization is None:
        return fields.plane_wave(lmax, direction)
    scalar = fields.plane_wave(lmax + 1, direction)
    return from_components(polarization[..., None] * scalar[..., None, :])[..., 1:]


def plane_wave(vector: bool, direction: ArrayLike, polarization: ArrayLike, lmax: int) -> jax.Array:
    guard, lmax = Guard(), checks.degree("lmax", lmax, least=int(vector))
    direction = guard.unit_vector("direction", direction)
    polarization = guard.polarization(polarization, direction) if vector else None
    return guard.finish(_plane_wave(lmax, direction, polarization), 1 + vector, "Lower the degree.")


@partial(jax.jit, static_argnums=0)
def _far_field(vector: bool, coeffs: jax.Array, directions: jax.Array, k: jax.Array) -> jax.Array:
    pattern = fields.far_field(_components(vector, coeffs), directions, k)
    return pattern if vector else pattern[..., 0]


def far_field(vector: bool, coeffs: ArrayLike, directions: ArrayLike, k: ArrayLike) -> jax.Array:
    guard, coeffs = Guard(), checks.coefficients(coeffs, vector)[0]
    directions, k = guard.vector("directions", directions, ""), guard.number("k", k, "")
    checks.batch_shape(
        coeffs=coeffs.shape[: -1 - vector], directions=directions.shape[:-1], k=k.shape
    )
    pattern = _far_field(vector, coeffs, directions, k)
    return guard.finish(pattern, int(vector), "Rescale the coefficients.", coeffs=coeffs)


@partial(jax.jit, static_argnums=(0, 1))
def _from_far_field(vector: bool, lmax: int, pattern: jax.Array, k: jax.Array) -> jax.Array:
    samples = pattern.mT if vector else jnp.expand_dims(pattern, -2)
    coeffs = project(samples, lmax, lmax + vector) * fields.powers_of_i(lmax + vector)
    coeffs *= 1j * k[..., None, None]
    return from_components(coeffs)[..., 1:] if vector else coeffs[..., 0, :]


def from_far_field(vector: bool, pattern: ArrayLike, k: ArrayLike, lmax: int) -> jax.Array:
    guard, lmax = Guard(), checks.degree("lmax", lmax, least=int(vector))
    tail = (2 * count(lmax), 3)[: 1 + vector]
    pattern = checks.complex_array(f"pattern, sampled at sphere_grid({lmax}),", pattern, *tail)
    k = guard.number("k", k, "")
    checks.batch_shape(pattern=pattern.shape[: -len(tail)], k=np.shape(k))
    coeffs = _from_far_field(vector, lmax, pattern, k)
    return guard.finish(coeffs, 1 + vector, "Rescale the pattern.", pattern=pattern)
