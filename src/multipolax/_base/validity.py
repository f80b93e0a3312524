"""The verdict on the values of one call: an error if they are known, NaN if they are traced."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base.nans import nan_unless, substitute
from multipolax._base.tracing import call_now_if_known, is_traced, on_host
from multipolax._base.types import Array, ArrayLike

# Makes the message of an error, from the index of a batch element that fails.
Message: TypeAlias = Callable[[tuple[int, ...]], str]


def is_finite(value: Array) -> Array:
    return (jnp if isinstance(value, jax.Array) else np).isfinite(value)


def element(name: str, at: tuple[int, ...]) -> str:
    """How a message names one element of a batch."""
    return f"{name}{list(at)}" if at else name


class Validity:
    """Gathers the checks of one call, and passes their verdict on to its result."""

    def __init__(self) -> None:
        self.valid: Array = np.array(True)  # over the batch, once a traced check has been made

    def require(self, valid: Array | np.bool_, message: Message) -> None:
        """Demand `valid` of each batch element."""
        if is_traced(valid):
            self.valid = jnp.logical_and(valid, self.valid)
        elif not (valid := np.asarray(valid)).all():
            raise ValueError(message(tuple(map(int, np.argwhere(~valid)[0]))))

    def checked(
        self,
        name: str,
        value: Array,
        demand: str = "finite",
        test: Callable[[np.ndarray], Array | np.bool_] | None = None,
        *,
        rank: int = 0,
        stand_in: ArrayLike = 1,
    ) -> Array:
        """The value, if it is finite and passes the test; where traced and bad, the stand-in.

        Each batch element has `rank` axes, which the test reduces. `demand` ends the message.
        """
        known = on_host(value)
        valid = is_finite(known).all(tuple(range(known.ndim - rank, known.ndim)))
        if test is not None:
            with np.errstate(all="ignore"):
                valid = valid & test(known)
        self.require(valid, lambda at: f"{element(name, at)} is {known[at]}, but must be {demand}.")
        if not is_traced(valid):
            return value
        return substitute(
            value, jnp.asarray(valid)[(..., *[None] * rank)], np.asarray(stand_in, value.dtype)
        )

    def mark(self, result: Array, rank: int) -> jax.Array:
        """NaN in the bad batch elements of a result that has `rank` axes after its batch."""
        if is_traced(self.valid):
            return nan_unless(result, self.valid, rank)
        return jnp.asarray(result)

    def finish(
        self, result: jax.Array, rank: int, remedy: str | None = None, **unchecked: Array
    ) -> jax.Array:
        """`mark`, and raise if a known result is not finite. An unchecked input may be why."""
        result = self.mark(result, rank)
        if is_traced(result) or call_now_if_known(_all_finite, result):
            return result
        for name, value in unchecked.items():
            if not call_now_if_known(_all_finite, value):
                raise ValueError(f"{name} must be finite, but holds NaN or infinity.")
        remedy = remedy or (
            "Pass a scale= near the radius of the region, lower the degree, or shorten the "
            "distance in a medium with loss or gain."
        )
        raise OverflowError(f"The result overflows {result.dtype}. {remedy}")


@jax.jit
def _all_finite(value: jax.Array) -> jax.Array:
    return jnp.isfinite(value).all()
