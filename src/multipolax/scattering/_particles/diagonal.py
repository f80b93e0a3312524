"""A particle that scatters each wave into itself, by a factor of its degree: a sphere."""

from math import prod
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base.arrays import pad_last, squared_size, take
from multipolax._base.modes import per_mode
from multipolax._base.record import pytree
from multipolax._base.types import Array
from multipolax.scattering._particles.protocol import Particle


@pytree
class DiagonalParticle(Particle):
    """Its values are (..., P, degrees)."""

    def scatter(self, exciting: jax.Array) -> jax.Array:
        return per_mode(self.values) * exciting

    def transposed(self) -> Self:
        return self

    def rotated(self, rotation: Array) -> jax.Array:
        return self.values

    def scaled(self, factors: jax.Array) -> jax.Array:
        return self.values * factors[..., None, :] * factors[..., None, :]

    def padded(self, lmax: int) -> jax.Array:
        return pad_last(self.values, 0, lmax - self.lmax)

    def largest_by_degree(self) -> jax.Array:
        return jnp.abs(self.values).max(-2)

    def trace_and_norm(self) -> tuple[jax.Array, jax.Array]:
        orders = 2 * np.arange(self.lmax + 1, dtype=self.radius.dtype) + 1
        trace, norm = orders * self.values.real, orders * squared_size(self.values)
        return trace.sum((-2, -1)), norm.sum((-2, -1))

    def dense(self) -> jax.Array:
        entries = take(self.values, self.degrees)
        same = jnp.eye(prod(entries.shape[-2:]), dtype=bool).reshape(entries.shape[-2:] * 2)
        return jnp.where(same, entries[..., None, None], 0)
