"""A particle that scatters each wave into itself, by a factor of its degree: a sphere."""

from math import prod
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base.arrays import abs_squared, pad_last, take
from multipolax._base.modes import per_mode
from multipolax._base.record import pytree
from multipolax.scattering._particles.protocol import Particle


@pytree
class DiagonalParticle(Particle):
    """Its values are (..., P, degrees)."""

    isotropic = True

    _exported_as = "multipolax.scattering._particles.diagonal.DiagonalParticle"

    def scatter(self, exciting: jax.Array) -> jax.Array:
        return per_mode(self.values) * exciting

    def transposed(self) -> Self:
        return self

    def scaled_values(self, factors: jax.Array) -> jax.Array:
        return self.values * factors[..., None, :] * factors[..., None, :]

    def padded_values(self, lmax: int) -> jax.Array:
        return pad_last(self.values, 0, lmax - self.lmax)

    def largest_by_degree(self) -> jax.Array:
        return jnp.abs(self.values).max(-2)

    def averaged_values(self) -> jax.Array:
        same = np.eye(1 + self.vector, dtype=bool)[..., None]
        return jnp.where(same, self.values[..., None, :], 0)

    def squared_norm(self) -> jax.Array:
        return (self.multiplicities * abs_squared(self.values)).sum((-2, -1))

    def dense_values(self) -> jax.Array:
        entries = take(self.values, self.degrees)
        same = jnp.eye(prod(entries.shape[-2:]), dtype=bool).reshape(entries.shape[-2:] * 2)
        return jnp.where(same, entries[..., None, None], 0)
