"""A sphere that turns M waves into N waves of the same degree and order: a chiral one."""

from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp

from multipolax._base.arrays import abs_squared, pad_last, take
from multipolax._base.modes import per_mode
from multipolax._base.record import pytree
from multipolax.scattering._particles.protocol import Particle


@pytree
class ChiralParticle(Particle):
    """Its values are (..., scattered P, incident P, degrees)."""

    isotropic = True

    _exported_as = "multipolax.scattering._particles.chiral.ChiralParticle"

    def scatter(self, exciting: jax.Array) -> jax.Array:
        return (per_mode(self.values) * exciting[..., None, :, :]).sum(-2)

    def transposed(self) -> Self:
        return replace(self, values=self.values.swapaxes(-3, -2))

    def scaled_values(self, factors: jax.Array) -> jax.Array:
        return self.values * factors[..., None, None, :] * factors[..., None, None, :]

    def padded_values(self, lmax: int) -> jax.Array:
        return pad_last(self.values, 0, lmax - self.lmax)

    def largest_by_degree(self) -> jax.Array:
        return jnp.abs(self.values).max((-3, -2))

    def averaged_values(self) -> jax.Array:
        return self.values

    def squared_norm(self) -> jax.Array:
        return (self.multiplicities * abs_squared(self.values)).sum((-3, -2, -1))

    def dense_values(self) -> jax.Array:
        entries = take(self.values, self.degrees).swapaxes(-2, -1)[..., None]
        return jnp.where(jnp.eye(len(self.degrees), dtype=bool)[:, None], entries, 0)
