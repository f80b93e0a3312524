"""How large a relative error rounding alone may leave, in the precision of a given array."""

import jax
import jax.numpy as jnp
from jax import lax

from multipolax._base.types import Array

# In units of the last place.
_OF_A_TERM, _OF_A_FORMULA, _OF_A_SOLVE = 4, 16, 1000
# The relative error from which a result that cancels is refused.
_MOST_CANCELLED = 1e-3


def rounding_error(like: Array) -> float:
    """That of a short formula. Numbers that differ by less count as equal."""
    return _OF_A_FORMULA * float(jnp.finfo(like.dtype).eps)


def accumulated_error(like: Array) -> float:
    """That of a long sum or of a linear solve."""
    return _OF_A_SOLVE * float(jnp.finfo(like.dtype).eps)


def keeps_its_digits(value: Array, error: Array) -> jax.Array:
    """Whether a result that is a difference of larger terms is still right to 1e-3."""
    return jnp.less_equal(error, _MOST_CANCELLED * jnp.abs(value))


def loss_of_digits(what: str, like: Array) -> str:
    """The message for one that is not."""
    return (
        f"The {what} is a small difference of large terms here, or underflows, and may be off by "
        f"more than 1e-3 in {like.real.dtype}. Sizes or distances are too far below the "
        "wavelength, or a contrast is too low. Enable x64, or scale the result from a larger size "
        "or contrast."
    )


def rounding_of_sum(terms: Array, axes: int | tuple[int, ...]) -> jax.Array:
    """The absolute error of a sum whose terms cancel. It has no derivative."""
    return (
        _OF_A_TERM * float(jnp.finfo(terms.dtype).eps) * jnp.abs(lax.stop_gradient(terms)).sum(axes)
    )


def underflow_of_squares(values: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    """What a sum of powers may lose below the smallest float, for values that are not all zero."""
    return _OF_A_FORMULA * jnp.finfo(values.dtype).tiny * (values != 0).any(axes)
