"""Rotation of a tile by z–x–z Euler angles, with no Wigner matrix built for a vector.

A rotation about z combines the cosine and the sine of each order. One about x is one about z
between two constant rotations by a right angle about y.
"""

from math import isqrt

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import hypot, powers, take, unfused
from multipolax._base.modes import index, mode_count, modes
from multipolax._operators.products import spread_rows, stacked_product
from multipolax._operators.real_basis import split_parts
from multipolax._operators.rotation.right_angle import right_angle

# The angles of Rz(azimuth)·Rx(tilt)·Rz(spin), in the order of their axis.
_AZIMUTH, _TILT, _SPIN = range(3)


@unfused
def distances_of(vector: jax.Array) -> jax.Array:
    """The distances of (..., 3) from the z axis and from the origin: [2, ...]."""
    x, y, z = jnp.unstack(vector, axis=-1)
    return hypot(x, y, jnp.stack([jnp.zeros_like(z), z]))


@unfused
def angles_of(vector: jax.Array, distances: jax.Array) -> jax.Array:
    """The Rz(azimuth)·Rx(tilt) that takes z along (..., 3): [cos or sin, azimuth or tilt, ...]."""
    (x, y, z), (across, radius) = jnp.unstack(vector, axis=-1), distances
    # Where an angle is undefined it is taken as 0.
    on_axis, at_origin = across == 0, radius == 0
    sides = jnp.stack([on_axis - y, at_origin + z, x, across])
    hypotenuses = jnp.stack([across + on_axis, radius + at_origin] * 2)
    return (sides / hypotenuses).reshape(2, 2, *x.shape)


@unfused
def multiples(lmax: int, angles: jax.Array) -> jax.Array:
    """Cosines and sines of 0…lmax times [cos or sin, ...]: [multiple, cos or sin, ...]."""
    return split_parts(powers(lax.complex(angles[0], angles[1]), lmax + 1))


@unfused
def _about_z(
    tile: jax.Array,
    phases: jax.Array,
    angle: int,
    sense: int,
    source: np.ndarray,
    target: np.ndarray,
) -> jax.Array:
    """Rotate [mode, column, batch] about z, and reorder its modes from `source` to `target`.

    The phases are [multiple, cos or sin, angle, batch], and `sense` is ±1.
    """
    lmax = isqrt(source.max())
    position = np.zeros(mode_count(lmax) + 1, int)
    position[source] = np.arange(source.size)
    l, m = (each[np.maximum(target, 0)] for each in modes(lmax))
    table = phases.reshape(-1, phases.shape[-1])
    cos, sin = (
        spread_rows(table, (2 * abs(m) + part) * phases.shape[2] + angle, tile.shape[1:2])
        for part in (0, 1)
    )
    signs = (sense * np.sign(m)).astype(tile.dtype)[:, None, None]
    own, partner = (take(tile, position[index(l, order)], 0) for order in (m, -m))
    return cos * own - sin * signs * partner


def _about_x(tile: jax.Array, phases: jax.Array, sense: int, lmax: int) -> jax.Array:
    matrices, before, _ = right_angle(lmax)

    def product(matrices: np.ndarray, tile: jax.Array) -> jax.Array:
        return stacked_product(matrices, tile.reshape(*matrices.shape[:2], -1)).reshape(tile.shape)

    tile = product(matrices.swapaxes(1, 2), tile)
    return product(matrices, _about_z(tile, phases, _TILT, sense, before, before))


def _by_mode(tile: jax.Array, size: int) -> jax.Array:
    """[mode, column, batch]: polarizations and parts all rotate alike."""
    return tile.reshape(size, -1, tile.shape[-1])


def spin(tile: jax.Array, phases: jax.Array, lmax: int) -> jax.Array:
    """Apply Rz(spin), from mode order to the order `right_angle(lmax).after`."""
    row_modes = np.arange(mode_count(lmax)), right_angle(lmax).after
    rotated = _about_z(_by_mode(tile, mode_count(lmax)), phases, _SPIN, 1, *row_modes)
    return rotated.reshape(-1, *tile.shape[1:])


def to_axis(tile: jax.Array, phases: jax.Array, lmax: int) -> jax.Array:
    """Undo Rz(azimuth)·Rx(tilt), from mode order to the order `right_angle(lmax).after`."""
    row_modes = np.arange(mode_count(lmax)), right_angle(lmax).after
    rotated = _about_z(_by_mode(tile, mode_count(lmax)), phases, _AZIMUTH, -1, *row_modes)
    return _about_x(rotated, phases, -1, lmax).reshape(-1, *tile.shape[1:])


def from_axis(tile: jax.Array, phases: jax.Array, lmax: int) -> jax.Array:
    """Apply Rz(azimuth)·Rx(tilt), from the order `right_angle(lmax).after` to mode order."""
    row_modes = right_angle(lmax).after, np.arange(mode_count(lmax))
    rotated = _about_x(_by_mode(tile, row_modes[0].size), phases, 1, lmax)
    return _about_z(rotated, phases, _AZIMUTH, 1, *row_modes).reshape(-1, *tile.shape[1:])
