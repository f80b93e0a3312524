"""Rotation of expansions, as an operator."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from multipolax._base.ladders import dot_components, momentum_components
from multipolax._base.modes import conjugate_harmonics
from multipolax._base.types import Shape
from multipolax._operators.primitive import apply
from multipolax._operators.real_basis import from_real_basis, to_real_basis
from multipolax._operators.rotation import euler
from multipolax._operators.tiling import tile_shape, tile_width, tiled

# A rotation holds no coefficients for each vector, so wide tiles pay at any degree.
_LEAST_WIDTH = 16


@dataclass(frozen=True)
class Rotation:
    """Acts on coefficients (..., modes), with the geometry a rotation matrix (..., 3, 3)."""

    lmax: int
    ranks = (1, 2)

    def result_shape(self, coeffs: Shape, *geometry: Shape) -> Shape:
        return coeffs

    def run(self, coeffs: jax.Array, *geometry: jax.Array) -> jax.Array:
        tile = tile_shape(coeffs.shape, max(tile_width(self.lmax), _LEAST_WIDTH))
        return tiled(self._run_tile, tile, coeffs.shape[2:], coeffs, *geometry)

    def _run_tile(self, coeffs: jax.Array, matrix: jax.Array) -> jax.Array:
        # R = Rz(azimuth)·Rx(tilt)·Rz(spin). The spin is read from what the azimuth leaves of R, so
        # that it makes up for an azimuth that is arbitrary, as at gimbal lock.
        axis = matrix[:, :, 2]
        angles = euler.angles_of(axis, euler.distances_of(axis))
        cos, sin = angles[:, 0, :, None]
        x, y, _ = (cos * matrix[:, 0] + sin * matrix[:, 1]).T
        spin = jnp.stack([x, -y]) / jnp.hypot(x, y)
        rotations = euler.Rotations.of(self.lmax, jnp.concatenate([angles, spin[:, None]], 1))
        tile = rotations.spin(to_real_basis(coeffs[:, :, None]), self.lmax)
        return from_real_basis(rotations.from_axis(tile, self.lmax), 1)[:, :, 0]

    def jvp(self, primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
        """δ(Da) = −i ω·L (Da) + D δa, where δR = ω × R."""
        (coeffs, matrix), (dcoeffs, dmatrix) = primals, tangents
        rotated = apply(self, coeffs, matrix)
        omega = jnp.cross(matrix, dmatrix, axis=-2).sum(-1) / 2
        change = -1j * dot_components(omega, momentum_components(rotated))
        return rotated, change if dcoeffs is None else change + apply(self, dcoeffs, matrix)

    def transpose(self, cotangent: jax.Array, *geometry: jax.Array) -> jax.Array:
        return conjugate_harmonics(apply(self, conjugate_harmonics(cotangent), geometry[0].mT))
