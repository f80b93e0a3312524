"""Outgoing waves as plane waves, each with a weight f that a stack gives it.

In a medium of index n, Weyl's identity makes S_LM = (1/2π) ∫ d²q/(nw) · i^−L 𝒴_LM(q/n, w/n)
exp(ik(q·ρ + wz)) for z > 0, where 𝒴 is the solid harmonic and w = √(n² − q²). A `Spectrum` does
this integral with f in place of exp(ikwz), or the sum over diffraction orders that a lattice leaves
of it. Its results come times γ^L.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.modes import mode_count
from multipolax._base.record import pytree, static
from multipolax._base.types import Array
from multipolax.scattering._coupling import Accuracy
from multipolax.scattering._layers.green import Green
from multipolax.scattering._layers.poles import Singularities
from multipolax.scattering._layers.response import Known
from multipolax.scattering._layers.stack import Level, Stack
from multipolax.special._bessel import wave_scale

# Evanescent waves are kept to this fraction of the digits of the precision,
_FRACTION_OF_DIGITS = 0.7
# and each degree delays their fall by this much of its exponent.
_EXPONENT_PER_DEGREE = 2.4


class Weights(Protocol):
    """What is wanted of the waves at a target. It is hashable, and holds no arrays."""

    def layer(self, source: Level, target: Level) -> jax.Array:
        """The one whose waves S_LM are summed."""

    def __call__(
        self, green: Green, stack: Stack, known: Known | None, source: Level, target: Level
    ) -> tuple[jax.Array, jax.Array]:
        """The weights [L + M even or odd, f, wave], and w in that layer."""


@pytree
class Integrand:
    top: int = static()  # the highest degree L
    weights: Weights = static()
    stack: Stack
    k: jax.Array
    gamma: jax.Array
    singularities: Singularities | None  # for a `Continuum`

    def index(self, source: Level, target: Level) -> jax.Array:
        return jnp.asarray(self.stack.material(self.weights.layer(source, target)).refraction)

    def cutoff(self, index: Array, path: jax.Array) -> jax.Array:
        """The |q| beyond which nothing is left after a path along z, in media up to this index."""
        digits = -np.log(np.finfo(path.dtype).eps).item()
        exponent = _FRACTION_OF_DIGITS * digits + _EXPONENT_PER_DEGREE * self.top
        return lax.stop_gradient(jnp.hypot(jnp.abs(index), exponent / (jnp.abs(self.k) * path)))

    def cutoff_between(self, source: Level, target: Level) -> jax.Array:
        own = self.stack.material(source.layer).refraction
        densest = jnp.abs(self.stack.indices).max()
        indices = jnp.stack(jnp.broadcast_arrays(own, densest))
        paths = self.stack.shortest_path(source, target)
        return self.cutoff(indices, jnp.stack([each.min() for each in paths])).min()


class SummedWaves(NamedTuple):
    values: jax.Array  # [..., f, L and M]
    accuracy: Accuracy


class Spectrum(ABC):
    def integrand(
        self, top: int, weights: Weights, stack: Stack, k: jax.Array, z: jax.Array, paths: jax.Array
    ) -> Integrand:
        """For sources at heights z, with the γ that keeps their waves near 1 after these paths."""
        indices = stack.material(stack.level(z).layer).refraction
        gamma = wave_scale(top, (jnp.abs(k * indices) * paths).min())
        return Integrand(top, weights, stack, k, gamma, None)

    @abstractmethod
    def at(self, integrand: Integrand, sources: jax.Array, targets: jax.Array) -> SummedWaves:
        """From [source, 3] at [target, 3]: [target, source, f, L and M]."""

    @abstractmethod
    def among(self, integrand: Integrand, positions: jax.Array) -> SummedWaves:
        """The same between all particles, for the weights of a coupling, with one accuracy."""

    def off_grazing(self, stack: Stack, layers: jax.Array) -> jax.Array | None:
        """Factors for the stack's indices, if particles in these layers may need any."""
        return None

    def cost(self, integrand: Integrand) -> int:
        """The numbers that one pair holds at once."""
        return max(mode_count(integrand.top), len(integrand.stack.indices))
