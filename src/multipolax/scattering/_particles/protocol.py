"""All that the solver knows of a particle."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import power_of_two
from multipolax._base.modes import modes
from multipolax._base.record import pytree
from multipolax._base.tracing import on_host
from multipolax._base.types import Array, Shape
from multipolax._base.validity import Validity
from multipolax.scattering import _balancing as balancing
from multipolax.scattering._particles.body import Body

# The balance follows 1/√T down to degrees whose g is this many bits above the least, so that the
# field that excites a transparent particle, which its gradient needs, still counts in the residual.
_WEAKEST = 10


@pytree
class Particle(ABC):
    """A batch of T-matrices, values/(g_l g_n), for the balance g = 2^exponents.

    In that form those of small particles do not underflow. Every array leads with the batch axes.
    A subclass says how `values` holds the matrix. Sound has P = 1 polarization, and light 2,
    and P must be the last axis but one.
    """

    values: jax.Array
    exponents: jax.Array  # (..., degrees)
    k: jax.Array  # the host's
    radius: jax.Array  # of the circumscribing sphere
    body: Body

    @abstractmethod
    def scatter(self, exciting: jax.Array) -> jax.Array:
        """Apply the values to balanced coefficients (..., P, modes from degree 0)."""

    @abstractmethod
    def transposed(self) -> Self:
        """With the transposed matrix."""

    @abstractmethod
    def rotated_values(self, rotation: Array) -> jax.Array:
        """The values of the particle turned by rotation matrices (..., 3, 3)."""

    @abstractmethod
    def scaled_values(self, factors: jax.Array) -> jax.Array:
        """The values times factors (..., degrees) on either side."""

    @abstractmethod
    def padded_values(self, lmax: int) -> jax.Array:
        """The values with zeros up to a higher degree."""

    @abstractmethod
    def largest_by_degree(self) -> jax.Array:
        """About the largest |value| in the rows and columns of each degree, (..., degrees)."""

    @abstractmethod
    def trace_and_squared_norm(self) -> tuple[jax.Array, jax.Array]:
        """The real part of the trace of the values, and the sum of their squared sizes."""

    @abstractmethod
    def dense_values(self) -> jax.Array:
        """The values as (..., P, modes, P, modes), from degree 0 for sound and 1 for light."""

    def values_by_degree(self) -> jax.Array | None:
        """For a sphere, the values as (..., P, P, degrees)."""
        return None

    @property
    def lmax(self) -> int:
        return self.exponents.shape[-1] - 1

    @property
    def vector(self) -> bool:
        return self.values.shape[-2] == 2

    @property
    def rank(self) -> int:
        """The number of axes of `values` after the batch."""
        return self.values.ndim - self.radius.ndim

    @property
    def degrees(self) -> np.ndarray:
        """That of each mode along a side of the dense matrix."""
        return modes(self.lmax, int(self.vector))[0]

    def with_exponents(self, exponents: jax.Array) -> Self:
        """The same particle in another balance."""
        values = self.scaled_values(power_of_two(exponents - self.exponents))
        return replace(self, values=values, exponents=exponents)

    def unbalanced(self) -> Self:
        """With the plain T-matrix as its values."""
        return self.with_exponents(jnp.zeros_like(self.exponents))

    def balanced(self) -> Self:
        """In the balance where the largest entry of each degree is near 1."""
        rough = self.with_exponents(balancing.of_size(self.lmax, jnp.abs(self.k) * self.radius))
        bits = jnp.round(-jnp.log2(lax.stop_gradient(rough).largest_by_degree()) / 2)
        strongest = bits.min()
        bits = jnp.where(jnp.isfinite(strongest), jnp.minimum(bits, strongest + _WEAKEST), 0)
        return rough.with_exponents(rough.exponents + bits)

    def hermitian_part(self) -> Self:
        return replace(self, values=(self.values + self.transposed().values.conj()) / 2)


def broadcast_batch(array: Array, batch: Shape, rank: int) -> jax.Array:
    """Give an array with `rank` axes of its own the whole batch shape."""
    return jnp.broadcast_to(array, batch + array.shape[array.ndim - rank :])


def require_one_k(validity: Validity, k: Array) -> None:
    """Demand that the wavenumbers along the last axis agree to rounding."""
    k = on_host(k)
    rounding = 64 * np.finfo(k.dtype).eps  # allows for a few steps of arithmetic on each
    validity.require(
        (abs(k - k[..., :1]) <= rounding * abs(k)).all(-1),
        lambda at: (
            f"The particles must share one k, got {np.unique(k[at]).tolist()!s:.200}. Make the "
            "others with the `k` of one; or pick one frequency by indexing, or by jax.vmap."
        ),
    )
