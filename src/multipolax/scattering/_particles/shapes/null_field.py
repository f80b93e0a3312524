"""The T-matrix −Rg Q·Q⁻¹ of Waterman's null-field method, and an estimate of its error.

Q and Rg Q are integrals over the surface, of an outgoing or a regular wave of the host with a
regular wave of the body. With R the circumscribing radius, the waves are scaled to be near 1 there
when kR is small: j_l is divided by (kR)^l/(2l+1)!!, and h_l by −(2l−1)!!/(kR)^(l+1).
"""

from abc import abstractmethod
from math import ceil
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import pad_last, power_of_two, take
from multipolax._base.lu import divided_from_the_right
from multipolax._base.modes import leading_degrees
from multipolax._base.record import pytree
from multipolax._base.scaling import running_product
from multipolax.scattering import _balancing as balancing
from multipolax.scattering._particles.shapes.lossless import conserving_energy
from multipolax.scattering._particles.shapes.protocol import (
    Scatterer,
    Solved,
    Surface,
    relative_errors,
)

# The quadrature is checked at this many degrees above lmax, against about this times the nodes.
_DEGREES_FOR_THE_QUADRATURE, _MORE_NODES = 2, 1.5
# A working degree this much lower has at least twice the error.
COARSER_BY = 4


class NullField(NamedTuple):
    """The diagonal blocks of the matrices, each with its waves in order of degree."""

    outgoing: jax.Array  # Q, [block, host's wave, body's wave]
    regular: jax.Array  # Rg Q, with the rows up to lmax only
    degrees: np.ndarray  # of the waves of a block

    def without_derivative(self) -> "NullField":
        return NullField(*lax.stop_gradient((self.outgoing, self.regular)), self.degrees)


class QuadratureCheck(NamedTuple):
    """The integrals are repeated at a low working degree, on the nodes for a higher degree."""

    working_degree: int
    degree_of_nodes: int


@pytree
class NullFieldSurface(Surface):
    spare_degrees: ClassVar[int]  # those beyond lmax at which the method works by default

    @abstractmethod
    def null_fields(
        self, scatterer: Scatterer, radius: jax.Array, check: QuadratureCheck
    ) -> tuple[NullField, NullField]:
        """The matrices of one shape, and those of the check, with the waves scaled by a radius."""

    @abstractmethod
    def reciprocal(self, blocks: jax.Array, vector: bool) -> jax.Array:
        """For each entry of a T-matrix's blocks, the one that reciprocity makes equal to it.

        Entry (l, m; n, s) is (−1)^(m+s) times entry (n, −s; l, −m).
        """

    @abstractmethod
    def stored(self, blocks: jax.Array, vector: bool) -> jax.Array:
        """The blocks of one T-matrix, as its `storage` holds them."""

    def resolution(self, lmax: int, single: bool) -> int:
        return lmax + self.spare_degrees // (1 + single)


def by_null_field(surface: NullFieldSurface, scatterer: Scatterer) -> Solved:
    # The error of the quadrature is the shape's, and shows at a low working degree too.
    low = min(scatterer.lmax + _DEGREES_FOR_THE_QUADRATURE, scatterer.resolution)
    check = QuadratureCheck(low, ceil(_MORE_NODES * scatterer.resolution))
    radius = lax.stop_gradient(surface.radius())
    return solved_null_field(
        surface, scatterer, radius, *surface.null_fields(scatterer, radius, check)
    )


def solved_null_field(
    surface: NullFieldSurface,
    scatterer: Scatterer,
    radius: jax.Array,
    system: NullField,
    resampled: NullField | None,
) -> Solved:
    """The T-matrix from matrices whose waves are scaled by this radius, and its estimated error.

    That is the largest of three: the change from a coarser working degree, the change to the finer
    quadrature of `resampled`, and the failure of reciprocity, which shows the rounding too.
    """
    lmax, x = scatterer.lmax, scatterer.k * radius
    kept = system.regular.shape[1]
    degrees = system.degrees[:kept]

    # The scales of the regular and outgoing waves, times the balance, as running products.
    exponents, l = balancing.of_size(lmax, jnp.abs(x)), leading_degrees(lmax, x)
    steps = power_of_two(jnp.diff(exponents, prepend=0))
    of_row = running_product(steps * jnp.where(l > 0, x / (2 * l + 1), 1))
    of_column = running_product(steps * x / abs(2 * l - 1))

    def blocks(resolution: int, given: NullField) -> jax.Array:
        """Up to a working degree. Filled up with the identity, all have the same LU to compile."""
        size, side = int(np.sum(system.degrees <= resolution)), len(system.degrees)
        more, filler = (0, side - size), np.diag(np.arange(side) >= size)
        q = jnp.pad(given.outgoing[:, :size, :size], [(0, 0), more, more]) + filler
        regular = pad_last(given.regular[..., :size], *more)
        ratio = jax.vmap(divided_from_the_right)(regular, q)[..., :kept]
        return take(of_row, degrees)[:, None] * ratio * take(of_column, degrees)

    fine = blocks(scatterer.resolution, system)
    frozen = system.without_derivative()
    changes = [fine - blocks(max(scatterer.resolution - COARSER_BY, lmax), frozen)]
    if resampled is not None:
        low = resampled.degrees[-1]
        changes.append(blocks(low, frozen) - blocks(low, resampled.without_derivative()))
    unbalance = take(power_of_two(-exponents), degrees)
    plain, *changes = (
        lax.stop_gradient(each) * unbalance[:, None] * unbalance for each in (fine, *changes)
    )
    changes.append(plain - surface.reciprocal(plain, scatterer.vector))
    errors = relative_errors(plain, jnp.stack(changes), jnp.abs(x))
    fine = conserving_energy(fine, degrees, exponents, errors.max(), scatterer, jnp.abs(x))
    return Solved(surface.stored(fine, scatterer.vector), exponents, errors.max())
