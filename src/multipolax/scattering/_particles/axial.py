"""A body of revolution. In its own frame it keeps the order m, so it is stored order by order.

The order −m has the matrix of m with the blocks between M and N negated, so only m ≥ 0 is kept.
"""

from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base import arguments
from multipolax._base.arrays import abs_squared, take, times_real
from multipolax._base.memory import require_room_for_matrices
from multipolax._base.modes import modes
from multipolax._base.nans import substitute
from multipolax._base.record import pytree
from multipolax._operators.rotation.orders import conjugate_frame, from_orders, is_a_wave, to_orders
from multipolax.scattering._particles.dense import rotated_matrix
from multipolax.scattering._particles.protocol import Particle


@pytree
class AxialParticle(Particle):
    """Its values are (..., m, P, degrees, P, degrees), and zero for degrees below m."""

    _exported_as = "multipolax.scattering._particles.axial.AxialParticle"

    @classmethod
    def of_sphere(cls, sphere: Particle) -> Self:
        """For one that is not chiral."""
        side, polarizations = (
            arguments.degree("The degree of the T-matrix", sphere.lmax, dense=True) + 1,
            1 + sphere.vector,
        )
        shape = (*sphere.radius.shape, side, polarizations, side, polarizations, side)
        require_room_for_matrices(shape, "Take fewer particles.")
        same = np.eye(side, dtype=bool)[:, None] & is_a_wave(sphere.lmax)[:, None, :, None, None]
        values = jnp.where(same, sphere.averaged_values()[..., None, :, None, :, :], 0)
        return cls.like(sphere, values)

    def scatter(self, exciting: jax.Array) -> jax.Array:
        by_order = to_orders(exciting, self.outline.orientation)
        scattered = jnp.einsum(
            "...mplqn,...qsmn->...psml", self.values, by_order, precision="highest"
        )
        return from_orders(scattered, self.outline.orientation)

    def transposed(self) -> Self:
        values = jnp.moveaxis(self.values, (-4, -3), (-2, -1))
        mirrored = conjugate_frame(self.outline.orientation)
        return replace(self, values=values, outline=replace(self.outline, orientation=mirrored))

    def scaled_values(self, factors: jax.Array) -> jax.Array:
        by_column = times_real(self.values, factors[..., None, None, None, None, :])
        return times_real(by_column, factors[..., None, None, :, None, None])

    def padded_values(self, lmax: int) -> jax.Array:
        more, none = (0, lmax - self.lmax), (0, 0)
        return jnp.pad(self.values, [none] * self.radius.ndim + [more, none, more, none, more])

    def largest_by_degree(self) -> jax.Array:
        sizes = jnp.maximum(abs(self.values.real), abs(self.values.imag)).max((-5, -4, -2))
        return jnp.maximum(sizes.max(-1), sizes.max(-2))

    def averaged_values(self) -> jax.Array:
        """The blocks between M and N cancel between m and −m."""
        side, polarizations = self.lmax + 1, 1 + self.vector
        diagonal = np.eye(polarizations * side).reshape(polarizations, side, polarizations, side)
        weights = self._orders_per_block[:, None, None, None, None] * diagonal.astype(
            self.radius.dtype
        )
        return (self.values * weights).sum((-5, -3)) / self.multiplicities

    def squared_norm(self) -> jax.Array:
        weights = self._orders_per_block[:, None, None, None, None]
        return (abs_squared(self.values) * weights).sum((-5, -4, -3, -2, -1))

    @property
    def _orders_per_block(self) -> np.ndarray:
        """How many orders each stored one stands for."""
        return np.minimum(np.arange(1, self.lmax + 2), 2).astype(np.int8)

    def dense_values(self) -> jax.Array:
        (l, m), polarizations = modes(self.lmax, int(self.vector)), np.arange(1 + self.vector)
        rows = self.values[..., abs(m), polarizations[:, None], l, :, :]
        exchanged = polarizations[:, None, None] != polarizations
        signs = np.where(exchanged & (m < 0)[:, None], -1, 1).astype(np.int8)[..., None]
        own = jnp.where((m[:, None] == m)[:, None], take(rows * signs, l), 0)
        # Upright, its zeros stay exact.
        is_turned = (self.outline.orientation != np.eye(3, dtype=np.int8)).any((-2, -1))
        turned = rotated_matrix(own, self.outline.orientation)
        return substitute(turned, is_turned[..., None, None, None, None], lax.stop_gradient(own))
