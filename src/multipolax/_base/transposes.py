"""A linear function whose transpose has a faster form than the one that JAX would derive."""

from collections.abc import Callable, Sequence

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

from multipolax._base.batching import register_batching_rule
from multipolax._base.tangents import tangent_of
from multipolax._base.tracing import standard_promotion


def with_transpose(
    function: Callable[..., jax.Array],
    transpose: Callable[..., Sequence[jax.Array]],
    fixed: Sequence[jax.Array],
    linear: Sequence[jax.Array],
    result_type: jax.core.ShapedArray,
) -> jax.Array:
    """`function(*fixed, *linear)`, with the transpose `transpose(*fixed, cotangent)`.

    Under any other transformation it is simply the function.
    """
    functions = {
        "function": standard_promotion(function),
        "transpose": standard_promotion(transpose),
    }
    return _linear.bind(
        *fixed, *linear, **functions, first_linear=len(fixed), result_type=result_type
    )


def _call(*arrays: jax.Array, function: Callable, **_: object) -> jax.Array:
    return function(*arrays)


def _jvp(primals: tuple, tangents: tuple, *, function: Callable, **_: object) -> tuple:
    changes = tuple(None if isinstance(each, ad.Zero) else each for each in tangents)
    return function(*primals), tangent_of(function, tuple(primals), changes)


def _transpose(
    cotangent: jax.Array, *arrays: jax.Array, transpose: Callable, first_linear: int, **_: object
) -> list:
    if isinstance(cotangent, ad.Zero):
        return [None] * len(arrays)
    pairs = zip(arrays[first_linear:], transpose(*arrays[:first_linear], cotangent), strict=True)
    return [None] * first_linear + [
        each if ad.is_undefined_primal(array) else None for array, each in pairs
    ]


def _batch(arrays: tuple, axes: tuple, *, function: Callable, **_: object) -> tuple[jax.Array, int]:
    return jax.vmap(function, tuple(axes))(*arrays), 0


_linear = Primitive("multipolax_with_transpose")
_linear.def_impl(_call)
_linear.def_abstract_eval(lambda *arrays, result_type, **_: result_type)
mlir.register_lowering(_linear, mlir.lower_fun(_call, multiple_results=False))
ad.primitive_jvps[_linear] = _jvp
ad.primitive_transposes[_linear] = _transpose
register_batching_rule(_linear, _batch)
