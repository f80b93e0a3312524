"""All that the solver knows of a particle."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import pad_last, power_of_two
from multipolax._base.modes import modes
from multipolax._base.record import pytree
from multipolax._base.tracing import constant_array, numpy_for
from multipolax._base.types import Array, Shape
from multipolax.scattering import _balancing as balancing
from multipolax.scattering._particles.interior import Interior
from multipolax.scattering._particles.outline import Outline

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
    interior: Interior
    outline: Outline
    isotropic: ClassVar[bool] = False  # whether it is the same in every orientation

    @abstractmethod
    def scatter(self, exciting: jax.Array) -> jax.Array:
        """Apply the values to balanced coefficients (..., P, modes from degree 0)."""

    @abstractmethod
    def transposed(self) -> Self:
        """With the transposed matrix."""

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
    def averaged_values(self) -> jax.Array:
        """The matrix averaged over all orientations, which is a sphere's: (..., P, P, degrees)."""

    @abstractmethod
    def squared_norm(self) -> jax.Array:
        """The sum of the squared sizes of the matrix's entries."""

    @abstractmethod
    def dense_values(self) -> jax.Array:
        """The values as (..., P, modes, P, modes), from degree 0 for sound and 1 for light."""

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

    @property
    def multiplicities(self) -> np.ndarray:
        """2l + 1 for each degree."""
        return 2 * np.arange(self.lmax + 1, dtype=self.radius.dtype) + 1

    def rotated(self, rotation: Array) -> Self:
        """Turned by rotation matrices (..., 3, 3), with its values left in its own frame."""
        return replace(self, outline=self.outline.rotated(rotation))

    def placeholder(self, k: Array, radius: Array) -> Self:
        """A transparent sphere, with leaves that broadcast to this one's."""
        ones, outline = jax.tree.map(lambda _: 1, self), Outline.upright(())
        k, radius = jnp.asarray(k if jnp.iscomplexobj(self.k) else k.real), jnp.asarray(radius)
        interior = replace(ones.interior, radii=radius, chiral_radius=radius, wall_radius=radius)
        return replace(
            ones, values=jnp.zeros(()), k=k, radius=radius, interior=interior, outline=outline
        )

    @classmethod
    def like(cls, other: "Particle", values: jax.Array) -> Self:
        """Another particle in this kind of storage, given its values in that."""
        return cls(values, other.exponents, other.k, other.radius, other.interior, other.outline)

    def in_common_form(self, lmax: int, others: list["Particle"]) -> Self:
        """With the shapes that it needs in a stack with others, whose highest degree is lmax."""
        layers = max(each.interior.radii.shape[-1] for each in others)
        return replace(
            self,
            values=self.padded_values(lmax),
            exponents=pad_last(self.exponents, 0, lmax - self.lmax),
            interior=self.interior.with_layers(layers),
        )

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

    def rounding_of_hermitian_part(self) -> Self | None:
        """With bounds on that as its values; None if the storage keeps Re T to its last digit."""
        return None


def broadcast_batch(array: Array, batch: Shape, rank: int) -> jax.Array:
    """Give an array with `rank` axes of its own the whole batch shape. A constant stays one."""
    shape = batch + array.shape[array.ndim - rank :]
    return constant_array(numpy_for(array).broadcast_to(array, shape))
