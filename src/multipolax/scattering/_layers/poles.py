"""Where the reflection of a stack is singular, found by the argument principle. No derivative.

Wavenumbers are over |k|. Guided waves are zeros of the dispersion function

    D = (Y₀ + Y_top) Π (Y + Y_floor)/(Y + Y_ceiling),

with one factor for each film, of admittance Y, and the admittances V/U of all that lies under an
interface. No formula for their places survives every stack, so they are counted: a closed path
holds as many as the phase of D turns along it. Only p waves and sound need the search. The s waves
of non-magnetic layers are all forward ones, and no slower than the slowest medium.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.record import pytree
from multipolax._operators.lattice.grazing import normal_wavenumber
from multipolax.scattering._layers.response import Media
from multipolax.scattering._layers.stack import Stack

# The reach lies this factor beyond the last branch point, and beyond the last pole.
_MARGIN = 1.25
# Poles matter within this angle of the real axis, which is searched on a log-polar grid.
_HALF_ANGLE, _RAYS, _RINGS = np.pi / 8, 4, 64
# A line is sampled this many times for each length of its depth, and this many points at a time.
_STEPS_PER_DEPTH, _CHUNK = 8, 128
# The search for a clear depth gives up at this many lengths of it, as a contour would.
_LONGEST_LINE = 2**16


@pytree
class Singularities:
    reach: jax.Array  # how far they lie along the real axis
    clearance: jax.Array  # how deep under it a path may go, with as much again to spare

    @classmethod
    @partial(jax.jit, static_argnums=0)  # which the integrals of one scene then trace once
    def of(cls, stack: Stack, k: jax.Array, cutoff: jax.Array) -> "Singularities":
        """Of those below the cutoff."""
        stack, k, cutoff = lax.stop_gradient((stack, k, cutoff))
        branch_points = k / jnp.abs(k) * stack.indices
        near_the_axis = jnp.abs(branch_points.imag) < jnp.abs(branch_points.real)
        start = _MARGIN * jnp.where(near_the_axis, jnp.abs(branch_points.real), 0).max(initial=1)
        reach = jnp.maximum(start, _MARGIN * _last_pole(stack, k, start, _MARGIN * cutoff))
        return cls(reach, clearance(stack, k, jnp.minimum(reach, cutoff)))


def clearance(stack: Stack, k: jax.Array, end: jax.Array) -> jax.Array:
    """Half a depth down to which no pole lies under the real axis, from 0 to `end`.

    The pole of a backward wave does, and a path must pass over it. Gain moves the others there
    too, but they still count as above, so the search is made without it.
    """
    depth = jnp.minimum(1, jnp.abs(stack.indices[-1]))
    if stack.last == 1:  # one interface guides no backward wave
        return depth / 2
    indices = lax.complex(stack.indices.real, jnp.abs(stack.indices.imag))
    passive = replace(stack, indices=indices)

    def is_too_deep(depth: jax.Array) -> jax.Array:
        return (_poles_above(passive, jnp.abs(k), depth, end) != 0) & (end < _LONGEST_LINE * depth)

    return lax.while_loop(is_too_deep, lambda depth: depth / 2, depth + 0 * end) / 2


def _last_pole(stack: Stack, k: jax.Array, start: jax.Array, end: jax.Array) -> jax.Array:
    """The outer radius of the last ring of the grid about which the phase winds, or 0."""
    real = start.dtype
    radii = start * jnp.maximum(end / start, _MARGIN) ** np.linspace(0, 1, _RINGS, dtype=real)
    rays = jnp.exp(1j * np.linspace(-_HALF_ANGLE, _HALF_ANGLE, _RAYS, dtype=real))
    phases = _phase(stack, k, radii[:, None] * rays)
    outward, across = _jumps(jnp.diff(phases, axis=0)), _jumps(jnp.diff(phases, axis=1))
    winds = jnp.diff(outward, axis=1) != jnp.diff(across, axis=0)
    return jnp.where(winds.any(1), radii[1:], 0).max()


def _poles_above(stack: Stack, k: jax.Array, depth: jax.Array, end: jax.Array) -> jax.Array:
    """Their number between the real axis and a line at this depth, which slopes to 0 and `end`.

    On the real axis no factor of a passive stack leaves the right half-plane, so `_phase` is
    continuous there. What is left of the closed path is the number of its jumps along the line.
    """
    steps = jnp.ceil(_STEPS_PER_DEPTH * jnp.clip(end / depth, 1, _LONGEST_LINE))

    def add_jumps(chunk: jax.Array, total: jax.Array) -> jax.Array:
        numbers = chunk * _CHUNK + np.arange(_CHUNK + 1, dtype=np.int32)
        along = end * jnp.minimum(numbers / steps, 1)
        line = lax.complex(along, -jnp.minimum(depth, jnp.minimum(along, end - along)))
        return total + _jumps(jnp.diff(_phase(stack, k, line))).sum()

    return lax.fori_loop(0, jnp.ceil(steps / _CHUNK).astype(jnp.int32), add_jumps, 0 * steps)


def _jumps(differences: jax.Array) -> jax.Array:
    return jnp.round(differences / (2 * np.pi))


def _phase(stack: Stack, k: jax.Array, points: jax.Array) -> jax.Array:
    """That of D, as the sum of the principal arguments of its factors."""
    q = points * (jnp.abs(k) / k)
    media = Media.of(stack, q * q)
    w = normal_wavenumber(jnp.where(media.square == 0, jnp.finfo(q.dtype).eps, media.square), k)
    admittances = media.admittance(stack.densities is None, w).p

    def cross_film(under: tuple, film: tuple) -> tuple[tuple, None]:
        (floor, phase), (own, round_trip) = under, film
        ceiling = own * (floor * (1 + round_trip) + own * (1 - round_trip))
        ceiling /= own * (1 + round_trip) + floor * (1 - round_trip)
        return (ceiling, phase + jnp.angle(own + floor) - jnp.angle(own + ceiling)), None

    paths = (k * stack.thicknesses).reshape(-1, *[1] * q.ndim)
    films = admittances[1:-1], jnp.exp(2j * w[1:-1] * paths)
    start = admittances[-1], jnp.zeros_like(admittances[-1].real)
    (top, phase), _ = lax.scan(cross_film, start, films, reverse=True)
    return phase + jnp.angle(admittances[0] + top)
