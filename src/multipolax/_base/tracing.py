"""Under JAX's transformations: which values are concrete, and which rules of promotion hold."""

from collections.abc import Callable
from functools import wraps
from types import ModuleType
from typing import ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base.types import Array

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


def is_traced(value: object) -> bool:
    """Whether a value, or any leaf of a pytree, is a tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def is_known(value: object) -> bool:
    """Whether every leaf of a pytree has a concrete value, as the tracers of a bare `grad` do."""
    tracers = (leaf for leaf in jax.tree.leaves(value) if isinstance(leaf, jax.core.Tracer))
    return all(each.to_concrete_value() is not None for each in tracers)


def is_distributed(value: object) -> bool:
    """Whether any concrete leaf of a pytree lies on several devices."""
    return any(
        len(leaf.sharding.device_set) > 1
        for leaf in jax.tree.leaves(value)
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
    )


def numpy_for(*values: object) -> ModuleType:
    """JAX's for traced or distributed values. Others take NumPy, which compiles nothing."""
    return jnp if is_traced(values) or is_distributed(values) else np


def on_host(value: Array) -> np.ndarray:
    """A NumPy copy of a concrete array, on which arithmetic stays concrete under jit.

    A tracer comes back as it is, and takes the same arithmetic.
    """
    # The tracers of a bare `grad` hold a concrete value.
    known = value.to_concrete_value() if isinstance(value, jax.core.Tracer) else value
    if known is None or not getattr(known, "is_fully_addressable", True):
        return cast(np.ndarray, value)
    return np.asarray(known)


def constant_array(value: Array) -> jax.Array:
    """A JAX array, which stays concrete under jit if the value is."""
    if isinstance(value, jax.Array):
        return value
    with jax.core.eval_context():
        return jax.device_put(np.array(value))  # a copy, which its caller cannot change


def call_now_if_concrete(function: Callable[..., Result], *operands: object) -> Result:
    """Call a jitted function; concrete operands give NumPy results, even under jit."""
    if is_traced(operands):
        return function(*operands)
    with jax.core.eval_context():
        return jax.device_get(function(*operands))


def standard_promotion(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Let a function broadcast and mix types as NumPy does, whatever strict mode its caller set.

    Every entry point takes this, and so does every rule that JAX calls later on.
    """

    @wraps(function)
    def relaxed(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    return relaxed
