"""All that the null-field method knows of a shape.

Waterman's matrices Q and Rg Q are integrals over the surface, of an outgoing or a regular wave of
the host with a regular wave of the body. With R the circumscribing radius, the waves are scaled to
be near 1 there when kR is small: j_l is divided by (kR)^l/(2l+1)!!, and h_l by
−(2l−1)!!/(kR)^(l+1).
"""

from abc import ABC, abstractmethod
from functools import singledispatch
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base import arguments, quantities
from multipolax._base.record import pytree, static
from multipolax._base.tracing import is_traced
from multipolax._base.types import Array, ArrayLike
from multipolax._base.validity import Validity
from multipolax.scattering._particles.body import BodyKind


@pytree
class Scatterer:
    """What fills one body, and the degrees of the result and of the working."""

    k: jax.Array
    index: jax.Array
    # The weights of the inner field and of its slope or curl in the surface integrals: 1 and the
    # admittance, index over permeability or density. On a wall, one of the two fields vanishes.
    of_field: jax.Array
    of_slope: jax.Array
    vector: bool = static()
    lmax: int = static()
    resolution: int = static()


class NullField(NamedTuple):
    """The diagonal blocks of the matrices, each with its waves in order of degree."""

    outgoing: jax.Array  # Q, [block, host's wave, body's wave]
    regular: jax.Array  # Rg Q, with the rows up to lmax only
    degrees: np.ndarray  # of the waves of a block
    # Entry (P, mode, P, mode) of the T-matrix is that sign times that of the flattened blocks.
    signs: np.ndarray
    entries: np.ndarray


@pytree
class Surface(ABC):
    """A batch of shapes, as a pytree of checked arrays."""

    sizes: Array  # (..., sizes)
    kind: ClassVar[BodyKind]
    # The error asked for by default, and the degrees beyond lmax at which the method works.
    tol: ClassVar[float] = 1e-6
    spare_degrees: ClassVar[int]

    @abstractmethod
    def radius(self) -> jax.Array:
        """That of a sphere about the origin that encloses the body, (...)."""

    @abstractmethod
    def null_field(self, scatterer: Scatterer, radius: jax.Array) -> NullField:
        """The integrals for one shape, with the waves scaled by this radius."""

    def coarser(self, resolution: int) -> int:
        """A working degree whose error is at least twice that of this one."""
        return resolution - 4


@singledispatch
def checked_surface(shape: object, validity: Validity) -> Surface:
    """The surface that a public class stands for. The file of each kind registers its own."""
    raise TypeError(f"shape must be a Spheroid, a Cylinder or a StarShape, got {shape!r:.80}.")


def checked_lengths(validity: Validity, **lengths: ArrayLike) -> Array:
    """Positive lengths, side by side along a last axis."""
    checked = {name: quantities.length(validity, name, value) for name, value in lengths.items()}
    arguments.batch_shape(**{name: value.shape for name, value in checked.items()})
    numpy = jnp if is_traced(checked) else np
    return numpy.stack(numpy.broadcast_arrays(*checked.values()), -1)
