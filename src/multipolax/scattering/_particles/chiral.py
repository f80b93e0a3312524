"""A sphere that turns M waves into N waves of the same degree and order: a chiral one."""

from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base.arrays import abs_squared, pad_last, take
from multipolax._base.modes import per_mode
from multipolax._base.record import pytree
from multipolax._base.types import Array
from multipolax.scattering._particles.protocol import Particle


@pytree
class ChiralParticle(Particle):
    """Its values are (..., scattered P, incident P, degrees)."""

    def scatter(self, exciting: jax.Array) -> jax.Array:
        return (per_mode(self.values) * exciting[..., None, :, :]).sum(-2)

    def transposed(self) -> Self:
        return replace(self, values=self.values.swapaxes(-3, -2))

    def rotated_values(self, rotation: Array) -> jax.Array:
        return self.values

    def scaled_values(self, factors: jax.Array) -> jax.Array:
        return self.values * factors[..., None, None, :] * factors[..., None, None, :]

    def padded_values(self, lmax: int) -> jax.Array:
        return pad_last(self.values, 0, lmax - self.lmax)

    def largest_by_degree(self) -> jax.Array:
        return jnp.abs(self.values).max((-3, -2))

    def trace_and_squared_norm(self) -> tuple[jax.Array, jax.Array]:
        multiplicity = 2 * np.arange(self.lmax + 1, dtype=self.radius.dtype) + 1
        trace = multiplicity * (self.values[..., 0, 0, :] + self.values[..., 1, 1, :]).real
        return trace.sum(-1), (multiplicity * abs_squared(self.values)).sum((-3, -2, -1))

    def dense_values(self) -> jax.Array:
        entries = take(self.values, self.degrees).swapaxes(-2, -1)[..., None]
        return jnp.where(jnp.eye(len(self.degrees), dtype=bool)[:, None], entries, 0)

    def values_by_degree(self) -> jax.Array:
        return self.values
