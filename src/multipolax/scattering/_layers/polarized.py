"""A coefficient for s and for p waves at once.

A vector's reflection holds (p − s)/q², where q is the lateral wavevector. That is 0/0 at normal
incidence, so it is carried along as a divided difference, and no derivative meets a pole.
"""

from typing import Self

import jax
import jax.numpy as jnp

from multipolax._base.arrays import abs_squared
from multipolax._base.record import pytree
from multipolax._base.types import Array


@pytree
class Polarized:
    s: jax.Array
    p: jax.Array
    slope: jax.Array  # (p − s)/q²

    @classmethod
    def alike(cls, value: jax.Array) -> Self:
        return cls(value, value, jnp.zeros_like(value))

    def __getitem__(self, where: slice | int | jax.Array | None) -> Self:
        return jax.tree.map(lambda each: each[where], self)

    def __add__(self, other: Self) -> Self:
        return jax.tree.map(jnp.add, self, other)

    def __sub__(self, other: Self) -> Self:
        return jax.tree.map(jnp.subtract, self, other)

    def __mul__(self, other: Self) -> "Polarized":
        slope = self.slope * other.p + self.s * other.slope
        return Polarized(self.s * other.s, self.p * other.p, slope)

    def __truediv__(self, other: Self) -> "Polarized":
        s, over_p = self.s / other.s, 1 / other.p
        return Polarized(s, self.p * over_p, (self.slope - s * other.slope) * over_p)

    def times(self, factor: Array | complex) -> Self:
        return jax.tree.map(lambda each: each * factor, self)

    def accurate_slope(self, q_squared: jax.Array) -> jax.Array:
        """For evanescent waves the carried slope cancels, and the plain quotient does not."""
        far = abs_squared(q_squared) > 1
        return jnp.where(far, (self.p - self.s) / jnp.where(far, q_squared, 1), self.slope)
