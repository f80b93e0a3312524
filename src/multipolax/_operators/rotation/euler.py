"""Rotation of a tile by z–x–z Euler angles.

A rotation about z combines the cosine and the sine of each order. One about x is one about z
between two constant rotations by a right angle about y, so a vector needs no Wigner matrix.
"""

from math import isqrt
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import hypot, powers, take
from multipolax._base.fusion import unfused
from multipolax._base.modes import index, mode_count, modes
from multipolax._operators.products import SHORTEST_RUN, spread_rows, stacked_product
from multipolax._operators.real_basis import split_parts
from multipolax._operators.rotation import wigner_matrices
from multipolax._operators.rotation.right_angle import right_angle

# The angles of Rz(azimuth)·Rx(tilt)·Rz(spin), in the order of their axis.
_AZIMUTH, _TILT, _SPIN = range(3)
# With this many real columns to an angle and up to this degree, it is faster to build the Wigner
# matrices after all: they take one pass over a tile in place of three.
_LEAST_SHARING, _TOP_FOR_MATRICES = 8, 12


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


def _by_mode(tile: jax.Array, size: int) -> jax.Array:
    """[mode, column, batch]: polarizations and parts all rotate alike."""
    return tile.reshape(size, -1, tile.shape[-1])


class Rotations(NamedTuple):
    """One for each element of a tile's batch. On the axis, a tile's rows are in `row_modes`."""

    phases: jax.Array  # [multiple, cos or sin, angle, batch]
    tilts: jax.Array | None = None  # their Wigner matrices, where those are faster

    @classmethod
    def of(cls, top: int, angles: jax.Array, sharing: int = 1) -> "Rotations":
        """Up to a degree, for tiles with `sharing` real columns, counting parts and M and N."""
        phases = multiples(top, angles)
        shared = sharing >= _LEAST_SHARING and angles.shape[-1] >= SHORTEST_RUN
        if shared and 0 < top <= _TOP_FOR_MATRICES:
            return cls(phases, wigner_matrices.entries_of(phases[:, :, _TILT]))
        return cls(phases)

    def row_modes(self, lmax: int) -> np.ndarray:
        if self.tilts is None:
            return right_angle(lmax).after
        return wigner_matrices.row_modes(lmax).ravel()

    def spin(self, tile: jax.Array, lmax: int) -> jax.Array:
        """Apply Rz(spin), from mode order."""
        rows = np.arange(mode_count(lmax)), self.row_modes(lmax)
        rotated = _about_z(_by_mode(tile, mode_count(lmax)), self.phases, _SPIN, 1, *rows)
        return rotated.reshape(-1, *tile.shape[1:])

    def to_axis(self, tile: jax.Array, lmax: int) -> jax.Array:
        """Undo Rz(azimuth)·Rx(tilt), from mode order."""
        rows = np.arange(mode_count(lmax)), self.row_modes(lmax)
        rotated = _about_z(_by_mode(tile, mode_count(lmax)), self.phases, _AZIMUTH, -1, *rows)
        return self._about_x(rotated, -1, lmax).reshape(-1, *tile.shape[1:])

    def from_axis(self, tile: jax.Array, lmax: int) -> jax.Array:
        """Apply Rz(azimuth)·Rx(tilt), to mode order."""
        rows = self.row_modes(lmax), np.arange(mode_count(lmax))
        rotated = self._about_x(_by_mode(tile, rows[0].size), 1, lmax)
        return _about_z(rotated, self.phases, _AZIMUTH, 1, *rows).reshape(-1, *tile.shape[1:])

    def _about_x(self, tile: jax.Array, sense: int, lmax: int) -> jax.Array:
        if self.tilts is not None:
            return wigner_matrices.about_x(self.tilts, len(self.phases) - 1, tile, sense)
        matrices, before, _ = right_angle(lmax)

        def product(matrices: np.ndarray, tile: jax.Array) -> jax.Array:
            stack = tile.reshape(*matrices.shape[:2], -1)
            return stacked_product(matrices, stack).reshape(tile.shape)

        tile = product(matrices.swapaxes(1, 2), tile)
        return product(matrices, _about_z(tile, self.phases, _TILT, sense, before, before))
