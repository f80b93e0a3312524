"""Rotation of expansions, as an operator."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from multipolax._indexing import count, mirror
from multipolax._ladder import along, momentum_parts
from multipolax._operators import turns
from multipolax._operators.primitive import apply
from multipolax._operators.rows import from_rows, to_rows
from multipolax._operators.tiling import tile_shape, tile_width, tiled


@dataclass(frozen=True)
class Rotation:
    """Acts on coefficients (..., modes), with the geometry a rotation matrix (..., 3, 3)."""

    lmax_out: int
    ranks = (1, 2)

    def run(self, coeffs: jax.Array, *geometry: jax.Array) -> jax.Array:
        tile = tile_shape(coeffs.shape, max(tile_width(self.lmax_out), 16))
        return tiled(self._kernel, tile, count(self.lmax_out), coeffs, *geometry)

    def _kernel(self, coeffs: jax.Array, matrix: jax.Array) -> jax.Array:
        # R = Rz(azimuth)·Rx(tilt)·Rz(spin). The spin is read from what the azimuth leaves of R, so
        # that it makes up for an azimuth that is arbitrary, as at gimbal lock.
        cos, sin = turns.angles_of(matrix[:, :, 2])
        spin = cos[0, :, None] * matrix[:, 0] + sin[0, :, None] * matrix[:, 1]
        spin = spin / jnp.hypot(spin[:, 0], spin[:, 1])[:, None]
        cos, sin = jnp.vstack([cos, spin[:, 0]]), jnp.vstack([sin, -spin[:, 1]])
        phases = turns.multiples(self.lmax_out, cos, sin)
        rows = turns.about_z(to_rows(coeffs[:, :, None]), phases[:, :, 2], self.lmax_out)
        return from_rows(turns.from_axis(rows, phases, self.lmax_out), 1)[:, :, 0]

    def jvp(self, primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
        """δ(Da) = −i ω·L (Da) + D δa, where δR = ω × R."""
        (coeffs, matrix), (dcoeffs, dmatrix) = primals, tangents
        turned = apply(self, coeffs, matrix)
        omega = jnp.cross(matrix, dmatrix, axis=-2).sum(-1) / 2
        change = -1j * along(omega, momentum_parts(turned))
        return turned, change if dcoeffs is None else change + apply(self, dcoeffs, matrix)

    def transpose(self, cotangent: jax.Array, *geometry: jax.Array) -> jax.Array:
        return mirror(apply(self, mirror(cotangent), geometry[0].mT))
