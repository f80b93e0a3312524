"""Translation for the three equations: the checks, then a jitted call of the engine."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from multipolax import _checks as checks
from multipolax._guard import is_finite
from multipolax._indexing import per_mode
from multipolax._operators import axial, dense
from multipolax._operators.primitive import apply
from multipolax._operators.translation import Translation
from multipolax._scaling import hankel_sign, regular_factor, singular_factor
from multipolax._setting import NEEDS_SCALE, Setting, from_engine, to_engine
from multipolax._types import AnyArray, ArrayLike

_COINCIDENT = ': "SR" has no expansion between centres that coincide'


def _prepare(
    setting: Setting,
    shift: ArrayLike,
    kind: str,
    lmax: int,
    lmax_out: int,
    along_z: bool,
    **leading: Any,
) -> tuple[Translation, tuple[AnyArray, ...]]:
    """The operator and its geometry, checked."""
    hint = (
        " A regular field has no expansion in S waves."
        if isinstance(kind, str) and kind == "RS"
        else ""
    )
    singular, guard = checks.option("kind", kind, ("RR", "SS", "SR"), hint) == "SR", setting.guard
    if along_z:
        test = (lambda d: d != 0) if singular else is_finite
        demand = f"finite and nonzero{_COINCIDENT}" if singular else "finite"
        shift = guard.screen("d", checks.real_array("d", shift), test, demand)
        setting.batch_shape(**leading, d=shift.shape)
    else:
        shift = guard.vector("t", shift, _COINCIDENT if singular else None)
        setting.batch_shape(**leading, t=shift.shape[:-1])
    unscaled = not setting.scaled_in and (singular or setting.scaled)
    setting.screen_k(NEEDS_SCALE if unscaled else None)
    operator = Translation(
        setting.equation, kind, setting.hankel, lmax, lmax_out, setting.scaled, along_z
    )
    return operator, (shift, setting.k, setting.scale, setting.scale_out)


def _into_scaled(operator: Translation, k: jax.Array, scale: jax.Array) -> jax.Array:
    """Factors (..., degrees) that take unscaled input to the scale of the result."""
    if operator.kind[0] == "R":
        factor = regular_factor(operator.lmax, 1 / (k * scale))
    else:
        factor = singular_factor(operator.lmax, k * scale) * hankel_sign(operator.hankel)
    return jnp.moveaxis(1 / factor, 0, -1)


def _scalar(operator: Translation) -> Translation:
    return replace(operator, equation="helmholtz") if operator.equation == "maxwell" else operator


@partial(jax.jit, static_argnums=(0, 1))
def _apply(
    operator: Translation, rescale: bool, coeffs: jax.Array, t: jax.Array, *others: jax.Array
) -> jax.Array:
    vector = operator.equation == "maxwell"
    coeffs = to_engine(coeffs, vector)
    if rescale:
        coeffs = coeffs * per_mode(_into_scaled(operator, *others[:2]))[..., None, :]
    if operator.along_z:
        t = jnp.stack([jnp.zeros_like(t), jnp.zeros_like(t), t], -1)
    return from_engine(apply(operator, coeffs, t, *others), vector)


def translate(
    setting: Setting,
    coeffs: ArrayLike,
    shift: ArrayLike,
    kind: str,
    lmax_out: int | None,
    along_z: bool = False,
) -> jax.Array:
    coeffs, lmax = checks.coefficients(coeffs, setting.vector)
    lmax_out = lmax if lmax_out is None else setting.degree("lmax_out", lmax_out)
    rank = 1 + setting.vector
    operator, geometry = _prepare(
        setting, shift, kind, lmax, lmax_out, along_z, coeffs=coeffs.shape[:-rank]
    )
    result = _apply(operator, setting.scaled != setting.scaled_in, coeffs, *geometry)
    return setting.guard.finish(result, rank, coeffs=coeffs)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _dense(operator: Translation, rescale: bool, method: str, *geometry: jax.Array) -> tuple:
    scalar = dense.scalar_matrix(method, _scalar(operator), *geometry)
    if rescale:
        scalar = scalar * per_mode(_into_scaled(operator, *geometry[1:3]))[..., None]
    if operator.equation != "maxwell":
        return (scalar.mT,)
    return dense.vector_matrices(scalar.mT, *geometry[:2])


@partial(jax.jit, static_argnums=(0, 1))
def _axial(operator: Translation, rescale: bool, *geometry: jax.Array) -> tuple:
    scalar = axial.scalar_matrix(_scalar(operator), *geometry)
    if rescale:
        scalar = scalar * _into_scaled(operator, *geometry[1:3])[..., None, None, :]
    if operator.equation != "maxwell":
        return (scalar,)
    return axial.vector_matrices(scalar, geometry[0] * geometry[1])


def _degrees(setting: Setting, lmax: int, lmax_out: int | None, dense: bool) -> tuple[int, int]:
    lmax = setting.degree("lmax", lmax, dense=dense)
    return lmax, lmax if lmax_out is None else setting.degree("lmax_out", lmax_out, dense=dense)


def translation_matrix(
    setting: Setting, t: ArrayLike, kind: str, lmax: int, lmax_out: int | None, method: str
) -> tuple[jax.Array, ...]:
    """The matrix, or A and B."""
    checks.option("method", method, ("auto", "recurrence", "rotation"))
    operator, geometry = _prepare(setting, t, kind, *_degrees(setting, lmax, lmax_out, True), False)
    if method == "auto":
        method = dense.faster_method(operator)
    matrices = _dense(operator, setting.scaled != setting.scaled_in, method, *geometry)
    return tuple(setting.guard.finish(each, 2) for each in matrices)


def coaxial_matrix(
    setting: Setting, d: ArrayLike, kind: str, lmax: int, lmax_out: int | None
) -> tuple[jax.Array, ...]:
    """The matrix, or A and B."""
    operator, geometry = _prepare(setting, d, kind, *_degrees(setting, lmax, lmax_out, False), True)
    matrices = _axial(operator, setting.scaled != setting.scaled_in, *geometry)
    return tuple(setting.guard.finish(each, 3) for each in matrices)
