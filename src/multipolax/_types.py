"""Type aliases shared by the whole package."""

from typing import Any, Literal, TypeAlias

# Whatever converts to an array: a JAX or NumPy array, a scalar, or nested lists and tuples.
ArrayLike: TypeAlias = Any
# A NumPy array while its value is known, a JAX array or tracer otherwise.
AnyArray: TypeAlias = Any

Kind: TypeAlias = Literal["RR", "SS", "SR"]
Family: TypeAlias = Literal["R", "S"]
Radial: TypeAlias = Literal["j", "h1", "h2"]
Method: TypeAlias = Literal["auto", "recurrence", "rotation"]
