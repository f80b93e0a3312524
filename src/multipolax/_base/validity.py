"""The checks on the values of one call: an error if they are concrete, NaN if they are traced."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base.nans import nan_unless, substitute, tangent_nan_unless
from multipolax._base.raising import after_raising, can_raise, is_raising
from multipolax._base.tracing import call_now_if_concrete, constant_array, is_traced, on_host
from multipolax._base.types import Array, ArrayLike

# The text of an error, or a function that makes it from the index of a batch element that fails
# and from the values that `require` was given. It may not close over traced arrays.
Message: TypeAlias = str | Callable[..., str]
# NumPy checks an array up to this size, which saves compiling a program for its shape.
_MAX_SIZE_ON_HOST = 2**16


def is_finite(value: Array) -> Array:
    return (jnp if isinstance(value, jax.Array) else np).isfinite(value)


def element(name: str, at: tuple[int, ...]) -> str:
    """How a message names one element of a batch."""
    return f"{name}{list(at)}" if at else name


class Validity:
    """Gathers the checks of one call, and passes their outcome on to its result."""

    def __init__(self) -> None:
        self.valid: Array = np.array(True)  # over the batch, once a traced check has been made

    def require(
        self,
        valid: Array | np.bool_ | bool,
        message: Message,
        *values: Array | float,
        error: type[Exception] = ValueError,
    ) -> None:
        """Demand `valid` of each batch element. The message gets the values as NumPy arrays."""

        def raise_if_bad(valid: np.ndarray, *values: Array) -> None:
            if not valid.all():
                at = tuple(map(int, np.argwhere(~valid)[0]))
                text = message if isinstance(message, str) else message(at, *map(on_host, values))
                raise error(text)

        if is_traced(valid):
            self.include(after_raising(jnp.asarray(valid), self.valid, raise_if_bad, values))
        else:
            raise_if_bad(np.asarray(valid), *values)  # type: ignore[arg-type]

    def include(self, valid: Array) -> None:
        """Take over the result of traced checks that were made elsewhere."""
        self.valid = jnp.logical_and(valid, self.valid)

    def checked(
        self,
        name: str,
        value: Array,
        demand: str = "finite",
        test: Callable[[np.ndarray], Array | np.bool_] | None = None,
        *,
        rank: int = 0,
        placeholder: ArrayLike = 1,
    ) -> Array:
        """The value, if it is finite and passes the test; where traced and bad, the placeholder.

        Each batch element has `rank` axes, which the test reduces. `demand` ends the message.
        """
        known = on_host(value)
        valid = is_finite(known).all(tuple(range(known.ndim - rank, known.ndim)))
        if test is not None:
            with np.errstate(all="ignore"):
                valid = valid & test(known)
        self.require(
            valid, lambda at, v: f"{element(name, at)} is {v[at]}, but must be {demand}.", known
        )
        if not is_traced(valid):
            return value
        return substitute(
            value, jnp.asarray(valid)[(..., *[None] * rank)], np.asarray(placeholder, value.dtype)
        )

    def require_finite(self, name: str, value: Array) -> None:
        """For a value whose NaN spreads by itself. Traced, the call so stays linear in it."""
        if can_raise(value):
            message = f"{name} must be finite, but holds NaN or infinity."
            self.require(_all_finite(value), message)

    def mark(self, result: Array, rank: int) -> jax.Array:
        """NaN in the bad batch elements of a result that has `rank` axes after its batch."""
        if is_traced(self.valid):
            return nan_unless(result, self.valid, rank)
        return constant_array(result)

    def finish(
        self, result: jax.Array, rank: int, remedy: str | None = None, **unchecked: Array
    ) -> jax.Array:
        """`mark`, and demand a finite result where that can raise. An input may be why not."""
        result = self.mark(result, rank)
        if not can_raise(result):
            return result
        finite, of_result = _all_finite(result), Validity()
        if is_traced(finite) or not finite:
            for name, value in unchecked.items():
                of_result.require_finite(name, value)
        remedy = remedy or (
            "Pass a scale= near the radius of the region, lower the degree, or shorten the "
            "distance in a medium with loss or gain."
        )
        message = f"The result overflows {result.dtype}. {remedy}"
        of_result.require(finite, message, error=OverflowError)
        return of_result.mark(result, result.ndim)


def checked_tangent(tangent: jax.Array, exists: jax.Array, message: str) -> jax.Array:
    """For a derivative rule: NaN where the derivative does not exist, unless the tangent is zero.

    The tangent may yet turn out to be zero, so this raises only if the user has asked for it.
    """
    validity = Validity()
    if is_raising():
        validity.require(exists, message)
    return tangent_nan_unless(tangent, exists & validity.valid)


def _all_finite(value: Array) -> Array | np.bool_:
    if not is_traced(value) and value.size <= _MAX_SIZE_ON_HOST:
        value = on_host(value)
    if isinstance(value, np.ndarray):
        return np.isfinite(value).all()
    return call_now_if_concrete(_all_finite_on_device, value)


@jax.jit
def _all_finite_on_device(value: jax.Array) -> jax.Array:
    return jnp.isfinite(value).all()
