"""NaN in the bad elements of a batch, in such a way that a user can mask it.

A traced invalid value is replaced by a harmless placeholder, and the result is set to NaN
afterwards. In reverse mode only a cotangent that is not zero becomes NaN. So a NaN reaches a
gradient only through a result that is used.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

from multipolax._base.arrays import batch_first, broadcast_like
from multipolax._base.batching import register_batching_rule
from multipolax._base.fusion import computed_once
from multipolax._base.tracing import standard_promotion
from multipolax._base.types import Array


def nan_unless(values: Array, valid: Array | bool, rank: int = 0) -> jax.Array:
    """NaN, in derivatives too, where `valid` is false. It lacks the last `rank` axes."""
    valid = jnp.asarray(valid)[(..., *[None] * rank)]
    valid = valid[(None,) * (values.ndim - valid.ndim)]
    values = jnp.asarray(values)[(None,) * (valid.ndim - values.ndim)]
    return _bind(values, valid, keep_zeros=False)


def tangent_nan_unless(tangent: jax.Array, valid: Array) -> jax.Array:
    """For a derivative rule: NaN where `valid` is false, unless the tangent there is zero."""
    return _bind(tangent, jnp.broadcast_to(valid, tangent.shape), keep_zeros=True)


@jax.jit  # a bare custom_jvp fails on a NumPy array that `vmap` maps over under jit
def substitute(value: Array, valid: Array, placeholder: Array) -> jax.Array:
    """`where(valid, value, placeholder)`, but with derivatives that pass through everywhere."""
    spread = jnp.where(jnp.ones_like(valid), value, jnp.zeros_like(placeholder))
    return computed_once(_where_passing_derivatives(spread, valid, placeholder))


@jax.custom_jvp
def _where_passing_derivatives(value: jax.Array, valid: Array, placeholder: Array) -> jax.Array:
    return jnp.where(valid, value, placeholder)


_where_passing_derivatives.defjvp(
    standard_promotion(
        lambda primals, tangents: (_where_passing_derivatives(*primals), tangents[0])
    )
)


@standard_promotion
def _bind(values: Array, valid: Array, keep_zeros: bool) -> jax.Array:
    spread = broadcast_like(values, valid)
    return _nan_unless.bind(spread, valid, keep_zeros=keep_zeros)


@standard_promotion
def _select(values: jax.Array, valid: jax.Array, *, keep_zeros: bool) -> jax.Array:
    nan = np.array(complex(np.nan, np.nan) if jnp.iscomplexobj(values) else np.nan, values.dtype)
    return jnp.where(valid | (values == 0) if keep_zeros else valid, values, nan)


def _eager(values: jax.Array, valid: jax.Array, *, keep_zeros: bool) -> jax.Array:
    with jax.disable_jit(False):  # or `debug_nans` would stop at the NaN that is not selected
        return _compiled_select(values, valid, keep_zeros=keep_zeros)


def _transpose(cotangent: jax.Array, _: object, valid: jax.Array, *, keep_zeros: bool) -> list:
    if isinstance(cotangent, ad.Zero):
        return [None, None]
    if ad.is_undefined_primal(valid):  # a solve's check of its input; its transpose has its own
        return [cotangent, None]
    return [_bind(cotangent, valid, keep_zeros=True), None]


def _batch(arrays: tuple, axes: tuple, *, keep_zeros: bool) -> tuple[jax.Array, int]:
    values, valid = map(batch_first, arrays, axes)
    return _bind(values, valid, keep_zeros), 0


_compiled_select = jax.jit(_select, static_argnames="keep_zeros")
_nan_unless = Primitive("multipolax_nan_unless")
_nan_unless.def_impl(_eager)
_nan_unless.def_abstract_eval(lambda values, valid, keep_zeros: values)
mlir.register_lowering(_nan_unless, mlir.lower_fun(_select, multiple_results=False))
ad.defjvp(_nan_unless, lambda tangent, values, valid, keep_zeros: _bind(tangent, valid, True), None)
ad.primitive_transposes[_nan_unless] = _transpose
register_batching_rule(_nan_unless, _batch)
