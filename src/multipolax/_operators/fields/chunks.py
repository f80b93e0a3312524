"""Sums of waves at many points, in bounded memory."""

from collections.abc import Callable
from functools import partial
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import ceil_div, take
from multipolax._base.platforms import on_cpu
from multipolax._base.sharding import Pytree, on_each_device
from multipolax._base.tracing import Result
from multipolax._base.types import Array

# Wave values held at once: 2 MB, which stays in the cache, or 256 MB on an accelerator.
_CHUNK, _ACCELERATOR_CHUNK = 2**17, 2**24
# Fewer elements than this in a chunk would leave vector registers empty.
_LEAST_ELEMENTS = 8


def in_chunks(function: Callable[..., Result], cost: int, *operands: tuple[Array, int]) -> Result:
    """Call a broadcasting function piece by piece along its longest batch axis.

    Each operand comes with its number of axes after the batch, and `cost` is the number of wave
    values that one batch element takes. Reverse mode recomputes the pieces and stores none.
    """
    shape = jnp.broadcast_shapes(*(array.shape[: array.ndim - rank] for array, rank in operands))
    arrays = [
        jnp.asarray(array)[(None,) * (len(shape) + rank - array.ndim)] for array, rank in operands
    ]

    def on_device(_: object, *arrays: jax.Array) -> Result:
        return _in_chunks(function, cost, len(shape), *arrays)

    return on_each_device(on_device, len(shape), arrays)


def over_points(
    function: Callable[[Pytree, jax.Array], Result], shared: Pytree, cost: int, points: jax.Array
) -> Result:
    """`function(shared, [point, 3])` on (*points, 3), piece by piece; it gives (*points, ...)."""

    def on_device(shared: Pytree, points: jax.Array) -> Result:
        listed = points.reshape(prod(points.shape[:-1]), 3)
        result = _in_chunks(partial(function, shared), cost, 1, listed)
        return jax.tree.map(lambda each: each.reshape(points.shape[:-1] + each.shape[1:]), result)

    return on_each_device(on_device, points.ndim - 1, [points], shared)


def _in_chunks(
    function: Callable[..., Result], cost: int, depth: int, *arrays: jax.Array
) -> Result:
    shape = jnp.broadcast_shapes(*(array.shape[:depth] for array in arrays))
    chunk = _CHUNK if on_cpu() else _ACCELERATOR_CHUNK
    if prod(shape) * cost <= chunk or max(shape, default=0) <= _LEAST_ELEMENTS:
        return function(*arrays)
    axis = int(np.argmax(shape))
    pieces = min(ceil_div(prod(shape) * cost, chunk), ceil_div(shape[axis], _LEAST_ELEMENTS))
    size = ceil_div(shape[axis], pieces)
    order = np.minimum(np.arange(pieces * size), shape[axis] - 1).reshape(pieces, size)

    @jax.checkpoint
    def piece(at: jax.Array) -> Result:
        taken = (take(array, at, axis) if array.shape[axis] > 1 else array for array in arrays)
        return jax.tree.map(lambda each: jnp.moveaxis(each, axis, 0), function(*taken))

    def joined(results: jax.Array) -> jax.Array:
        return jnp.moveaxis(results.reshape(-1, *results.shape[2:])[: shape[axis]], 0, axis)

    return jax.tree.map(joined, lax.map(piece, order.astype(np.int32)))


def contract(components: jax.Array, waves: jax.Array) -> jax.Array:
    """Sum coefficients (..., components, modes) times waves (..., modes)."""
    return jnp.einsum("...cn,...n->...c", components, waves, precision="highest")
