"""Type aliases shared by the whole package."""

from collections.abc import Sequence
from typing import Literal, Protocol, TypeAlias

import jax
import numpy as np

# A NumPy array while its value is concrete, a JAX array or tracer otherwise.
Array: TypeAlias = jax.Array | np.ndarray
# Whatever converts to an array: an array, a scalar, or nested lists and tuples of them.
ArrayLike: TypeAlias = Array | np.number | complex | Sequence["ArrayLike"]
Shape: TypeAlias = tuple[int, ...]
# The change of an array in a derivative rule. None is a zero that is known at trace time.
Tangent: TypeAlias = jax.Array | None

Kind: TypeAlias = Literal["RR", "SS", "SR"]
Family: TypeAlias = Literal["R", "S"]
Radial: TypeAlias = Literal["j", "h1", "h2"]
Method: TypeAlias = Literal["auto", "recurrence", "rotation"]


class HasMatrix(Protocol):
    """A `Rotation` of JAX or of SciPy."""

    def as_matrix(self) -> Array: ...


RotationLike: TypeAlias = ArrayLike | HasMatrix
