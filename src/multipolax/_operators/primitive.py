"""One JAX primitive for every operator that is linear in the coefficients.

An operator brings a kernel and analytic rules for its derivative and its transpose, which apply
operators again, so that derivatives of any order work and none passes through a kernel. The
batching rule keeps all batch axes in front of the primitive, and only its lowering flattens them.
That is how a user's `jax.vmap` reaches the same tiles as a leading axis does.
"""

from collections.abc import Sequence
from functools import partial, reduce
from math import gcd, prod
from typing import Protocol, cast

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

from multipolax._base.arrays import batch_first
from multipolax._base.batching import register_batching_rule
from multipolax._base.memory import complex_bytes, require_room
from multipolax._base.platforms import lower_on_plain_types, lowering_for
from multipolax._base.tracing import standard_promotion
from multipolax._base.types import Array, Shape, Tangent


class Operator(Protocol):
    """The static, hashable description of a linear operator."""

    @property
    def ranks(self) -> tuple[int, ...]:
        """Number of axes, other than batch axes, of the coefficients and each geometry array."""

    def result_shape(self, coeffs: Shape, *geometry: Shape) -> Shape:
        """The axes of the result, other than batch axes, from those of the arguments."""

    def run(self, coeffs: jax.Array, *geometry: jax.Array) -> jax.Array:
        """The kernel, on coefficients [batch, column, ...] and geometry [batch, ...]."""

    def jvp(self, primals: tuple, tangents: tuple[Tangent, ...]) -> tuple[jax.Array, Tangent]:
        """The result and its tangent, when the geometry has a tangent."""

    def transpose(self, cotangent: jax.Array, *geometry: jax.Array) -> jax.Array:
        """The transposed operator, without conjugation."""


def apply(operator: Operator, coeffs: Array, *geometry: Array | int) -> jax.Array:
    """Apply an operator, with the leading axes of all arrays broadcast against each other."""
    arrays = [jnp.asarray(array) for array in (coeffs, *geometry)]
    depth = max(array.ndim - rank for array, rank in zip(arrays, operator.ranks, strict=True))
    spread, *aligned = (
        array[(None,) * (depth + rank - array.ndim)]
        for array, rank in zip(arrays, operator.ranks, strict=True)
    )
    # The transpose of this broadcast sums the cotangents. As an ordinary operation it also hands
    # the geometry's sharding, and its varying axes under shard_map, on to the coefficients.
    ones = (jnp.ones_like(array, bool).all(range(depth, array.ndim)) for array in aligned)
    everywhere = reduce(jnp.logical_and, ones)[(..., *[None] * operator.ranks[0])]
    spread = jnp.where(everywhere, spread, 0)
    return _primitive.bind(spread, *aligned, operator=operator)


def _result_shape(operator: Operator, *arrays: jax.Array | jax.core.ShapedArray) -> Shape:
    depth = arrays[0].ndim - operator.ranks[0]
    return arrays[0].shape[:depth] + operator.result_shape(*(each.shape[depth:] for each in arrays))


def _run(coeffs: jax.Array, *geometry: jax.Array, operator: Operator) -> jax.Array:
    """Sort the batch axes into those along which the geometry varies and those that share it."""
    depth = coeffs.ndim - operator.ranks[0]
    if coeffs.size == 0:
        return jnp.zeros(_result_shape(operator, coeffs, *geometry), coeffs.dtype)
    outline = jnp.broadcast_shapes(*(array.shape[:depth] for array in geometry))
    shared = [axis for axis in range(depth) if outline[axis] == 1]
    last = range(depth - len(shared), depth)
    ordered = jnp.moveaxis(coeffs, shared, last)
    flat = [
        jnp.broadcast_to(array, outline + array.shape[depth:]).reshape(-1, *array.shape[depth:])
        for array in geometry
    ]
    result = operator.run(ordered.reshape(prod(outline), -1, *coeffs.shape[depth:]), *flat)
    return jnp.moveaxis(result.reshape(*ordered.shape[:depth], *result.shape[2:]), last, shared)


def _run_by_device(
    *arrays: jax.Array, operator: Operator, devices: int, axis: int = 0
) -> jax.Array:
    """Cut each batch axis into a shard for every device, and run the shards in step.

    A loop over tiles that sliced a sharded axis would make XLA gather it.
    """
    shape = arrays[0].shape
    if axis == len(shape) - operator.ranks[0]:
        return _run(*arrays, operator=operator)
    shards = gcd(shape[axis], devices) if shape[axis] else 1
    inner = partial(_run_by_device, operator=operator, devices=devices, axis=axis + 1)
    if shards == 1:
        return inner(*arrays)
    axes = [axis if array.shape[axis] > 1 else None for array in arrays]
    cut = (
        array
        if at is None
        else array.reshape(*array.shape[:at], shards, -1, *array.shape[at + 1 :])
        for array, at in zip(arrays, axes, strict=True)
    )
    return jax.vmap(inner, tuple(axes), axis)(*cut).reshape(_result_shape(operator, *arrays))


@standard_promotion
def _lower(
    context: mlir.LoweringRuleContext, *arrays: mlir.ir.Value, operator: Operator
) -> Sequence:
    devices = getattr(context.module_context.axis_context, "num_devices", 1)
    result = cast(jax.core.ShapedArray, context.avals_out[0])
    # Only here are the axes of a `vmap` in sight.
    require_room(
        f"A result of shape {result.shape}", complex_bytes(result.shape), "Split the batch."
    )
    kernel = partial(_run_by_device, operator=operator, devices=devices)
    platforms = context.platforms or context.module_context.platforms
    with lowering_for(platforms):
        return lower_on_plain_types(kernel, context, *arrays)


@partial(jax.jit, static_argnames="operator")
def _compiled(*arrays: jax.Array, operator: Operator) -> jax.Array:
    return _primitive.bind(*arrays, operator=operator)


def _eager(*arrays: jax.Array, operator: Operator) -> jax.Array:
    with jax.disable_jit(False):
        return _compiled(*arrays, operator=operator)


def _result_type(
    coeffs: jax.core.ShapedArray, *geometry: jax.core.ShapedArray, operator: Operator
) -> jax.core.ShapedArray:
    return coeffs.update(shape=_result_shape(operator, coeffs, *geometry))


@standard_promotion
def _jvp(primals: tuple, tangents: tuple, *, operator: Operator) -> tuple:
    tangents = tuple(None if isinstance(each, ad.Zero) else each for each in tangents)
    if all(each is None for each in tangents[1:]):
        return apply(operator, *primals), apply(operator, tangents[0], *primals[1:])
    return operator.jvp(tuple(map(jnp.asarray, primals)), tangents)


@standard_promotion
def _transpose(cotangent: jax.Array, _: object, *geometry: jax.Array, operator: Operator) -> list:
    if isinstance(cotangent, ad.Zero):
        return [None] * (1 + len(geometry))
    return [operator.transpose(cotangent, *map(jnp.asarray, geometry))] + [None] * len(geometry)


@standard_promotion
def _batch(arrays: tuple, axes: tuple, *, operator: Operator) -> tuple[jax.Array, int]:
    pairs = zip(arrays, axes, strict=True)
    return apply(operator, *(batch_first(*pair) for pair in pairs)), 0


_primitive = Primitive("multipolax_operator")
_primitive.def_impl(_eager)
_primitive.def_abstract_eval(_result_type)
mlir.register_lowering(_primitive, _lower)
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
register_batching_rule(_primitive, _batch)
