"""The k of the host, of which each particle in it holds a copy."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base.rounding import rounding_error
from multipolax._base.tangents import derivative_of
from multipolax._base.tracing import is_traced, on_host
from multipolax._base.types import Array
from multipolax._base.validity import Validity, checked_tangent

# Each copy may have come from a few formulas of its own.
_FORMULAS = 4


def agree(k: Array) -> Array | np.bool_:
    """Whether the wavenumbers along the last axis are one, to rounding."""
    k = cast(np.ndarray, k)
    return (abs(k - k[..., :1]) <= _FORMULAS * rounding_error(k) * abs(k)).all(-1)


def require_one_k(validity: Validity, k: Array) -> None:
    k = on_host(k)
    validity.require(
        agree(k),
        lambda at, k: (
            f"The particles must share one k, got {np.unique(k[at]).tolist()!s:.200}. Make the "
            "others with the `k` of one; or pick one frequency by indexing, or by jax.vmap."
        ),
        k,
    )


def common_k(copies: Array) -> jax.Array:
    """The first of the copies, with the derivative of their mean, which no order changes."""
    return _first(jnp.ravel(copies)) if is_traced(copies) else jnp.ravel(copies)[0]


@jax.custom_jvp
def _first(copies: jax.Array) -> jax.Array:
    return copies[0]


@derivative_of(_first)
def _first_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    return _first(*primals), tangents[0].mean()


def joined_k(*parts: Array) -> jax.Array:
    """The wavenumbers of a stack of particles, made equal if they agree to rounding.

    If then some of the parts change and others cannot, the particles would cease to share their k,
    and the derivative is NaN.
    """
    return _joined([jnp.asarray(each, jnp.result_type(*parts)).ravel() for each in parts])


@jax.custom_jvp
def _joined(parts: list[jax.Array]) -> jax.Array:
    k = jnp.concatenate(parts)
    return jnp.where(agree(k), k[:1], k)


@derivative_of(_joined)
def _joined_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    k, pairs = _joined(*primals), list(zip(*primals, *tangents, strict=True))
    change = jnp.concatenate(
        [jnp.zeros_like(part) if each is None else each for part, each in pairs]
    )
    if all(each is not None for _, each in pairs):
        return k, change
    message = (
        "A derivative in k needs the same traced k in every particle of a stack, but some were "
        "made with a constant."
    )
    return k, checked_tangent(change, jnp.logical_not(agree(k)), message)
