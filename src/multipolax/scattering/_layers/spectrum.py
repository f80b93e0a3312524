"""Outgoing waves as plane waves, each with a weight f that a stack gives it.

Weyl's identity makes S_LM = (1/2π) ∫ d²q/w · i^−L 𝒴_LM(q, w) exp(ik(q·ρ + wz)) for z > 0, where
𝒴 is the solid harmonic and w = √(1 − q²). A `Spectrum` does this integral with f in it, or the sum
over diffraction orders that a lattice leaves of it. Its results come times γ^L.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import binary_exponent, power_of_two
from multipolax._base.modes import mode_count
from multipolax._base.record import pytree, static
from multipolax._base.types import Array
from multipolax._operators.fields.chunks import in_chunks
from multipolax.scattering._interaction import Verdict
from multipolax.scattering._layers.stack import Response, Stack

# The weights [f, plane wave] for an observer at a height. It may not close over arrays.
Weights: TypeAlias = Callable[[Response, jax.Array], jax.Array]

# Evanescent waves are kept to this share of the digits of the precision,
_SHARE_OF_DIGITS = 0.7
# and each degree delays their fall by this much of its exponent.
_EXPONENT_PER_DEGREE = 2.4
# (2L − 1)!! is about (this·L)^L.
_GROWTH_PER_DEGREE = 2 / np.e


@pytree
class Integrand:
    top: int = static()  # the highest degree L
    weights: Weights = static()
    stack: Stack
    k: jax.Array
    gamma: jax.Array

    @classmethod
    def of(
        cls, top: int, weights: Weights, stack: Stack, k: jax.Array, z: jax.Array
    ) -> "Integrand":
        """With the γ that keeps the waves near 1 at the least of the distances z."""
        size = jnp.abs(k) * z.min() / (1 + _GROWTH_PER_DEGREE * top)
        return cls(top, weights, stack, k, power_of_two(jnp.minimum(binary_exponent(size), 0)))

    def cutoff(self, z: jax.Array, level: Array) -> jax.Array:
        """The |q| beyond which nothing arrives, from a height z over the stack to a level."""
        size, digits = jnp.abs(self.k), -np.log(np.finfo(z.dtype).eps).item()
        exponent = _SHARE_OF_DIGITS * digits + _EXPONENT_PER_DEGREE * self.top
        above = level - self.stack.top
        in_host = jnp.hypot(1, exponent / (size * (z + jnp.maximum(above, 0))))
        densest = jnp.abs(self.stack.indices).max()
        anywhere = jnp.hypot(densest, exponent / (size * (z + jnp.abs(above))))
        return lax.stop_gradient(jnp.minimum(in_host, anywhere))


class Waves(NamedTuple):
    values: jax.Array  # [..., f, L and M]
    verdict: Verdict


class Spectrum(ABC):
    @abstractmethod
    def waves(self, integrand: Integrand, offset: jax.Array, level: Array) -> Waves:
        """At one offset (ρ, z), with the weights of one level."""

    def between(self, integrand: Integrand, offsets: jax.Array) -> Waves:
        """At offsets [target, source, 3], with the weights of the top interface."""

        def at(offsets: jax.Array) -> Waves:
            return jax.vmap(self.waves, (None, 0, None))(integrand, offsets, integrand.stack.top)

        waves = in_chunks(at, self.cost(integrand.top), (offsets.reshape(-1, 3), 1))
        values = waves.values.reshape(*offsets.shape[:2], *waves.values.shape[1:])
        return Waves(values, waves.verdict.on_all())

    def among(self, integrand: Integrand, offsets: jax.Array) -> Waves:
        """`between`, when the targets are the sources."""
        return self.between(integrand, offsets)

    def cost(self, top: int) -> int:
        """The numbers that one offset holds at once."""
        return mode_count(top)
