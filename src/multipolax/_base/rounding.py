"""How large a relative error rounding alone may leave, in the precision of a given array."""

import jax.numpy as jnp

from multipolax._base.types import Array

# In units of the last place.
_OF_A_FORMULA, _OF_A_SOLVE = 16, 1000
_MOST_CANCELLED = 1e-3


def rounding_error(like: Array) -> float:
    """That of a short formula. Numbers that differ by less count as equal."""
    return _OF_A_FORMULA * float(jnp.finfo(like.dtype).eps)


def accumulated_error(like: Array) -> float:
    """That of a long sum or of a linear solve."""
    return _OF_A_SOLVE * float(jnp.finfo(like.dtype).eps)


def keeps_its_digits(value: Array, error: Array) -> Array:
    """Whether a result that is a difference of larger terms is still right to 1e-3."""
    return error <= _MOST_CANCELLED * abs(value)
