"""Where XLA's CPU compiler may not fuse one step with the next. No result depends on it.

XLA fuses a chain of cheap steps into every kernel that reads its result, and so compiles and runs
the chain many times over. It drops `optimization_barrier` before it fuses, but it does not fuse
across a call that is marked as not to be inlined.
"""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir
from jax.tree_util import PyTreeDef

from multipolax._base.batching import register_batching_rule
from multipolax._base.platforms import lower_on_plain_types, on_cpu
from multipolax._base.tracing import Parameters, Result, is_traced

Arrays = TypeVar("Arrays")


def unfused(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """On a CPU, keep a function apart from its neighbours, as one step of its caller.

    - XLA would fold a chain of gathers into one scalar loop that recomputes every early step for
      each use, at four times the cost.
    - XLA runs up to eight steps in turn on one thread. Of a longer list it hands some to other
      threads, which for a tile costs more than it gains, and stalls a second device.
    """

    @wraps(function)
    def separate(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        if not on_cpu():
            return function(*args, **kwargs)
        outlines: list[tuple[list, PyTreeDef]] = []

        def squeezed(operands: dict[int, jax.Array]) -> dict[int, jax.Array]:
            given = _with_arrays(_outline((args, kwargs)), operands)
            result = function(*given[0], **given[1])
            outlines.append(_outline(result))
            return _squeezed_arrays(result)

        arrays = jax.jit(squeezed)(_squeezed_arrays((args, kwargs)))
        return _with_arrays(outlines[0], set_xla_metadata(arrays, inlineable="false"))

    return separate


def _squeezed_arrays(tree: object) -> dict[int, jax.Array]:
    """Axes of length 1 stay outside a call: XLA would copy an array only to reorder them."""
    leaves = enumerate(jax.tree.leaves(tree))
    return {at: leaf.squeeze() for at, leaf in leaves if isinstance(leaf, jax.Array)}


def _outline(tree: object) -> tuple[list, PyTreeDef]:
    """Its leaves, with shapes in place of the arrays, so that no tracer outlives its trace."""
    leaves, structure = jax.tree.flatten(tree)
    return [leaf.shape if isinstance(leaf, jax.Array) else leaf for leaf in leaves], structure


def _with_arrays(outline: tuple[list, PyTreeDef], arrays: dict[int, jax.Array]) -> Any:
    """The tree of an outline, from its `_squeezed_arrays`."""
    leaves, structure = outline
    filled = [arrays[at].reshape(leaf) if at in arrays else leaf for at, leaf in enumerate(leaves)]
    return jax.tree.unflatten(structure, filled)


def computed_once(arrays: Arrays) -> Arrays:
    """The same arrays, stored for all that read them. So are their derivatives.

    Put it at the end of a long chain of cheap steps whose result has several uses.
    """
    return jax.tree.map(lambda each: _stored.bind(each) if is_traced(each) else each, arrays)


def _through_a_call(array: jax.Array) -> jax.Array:
    return set_xla_metadata(_copied(array), inlineable="false")


_copied = jax.jit(jax.numpy.copy)
_stored = Primitive("multipolax_computed_once")
_stored.def_impl(lambda array: array)
_stored.def_abstract_eval(lambda array: array)
mlir.register_lowering(_stored, lambda context, array: [array])
mlir.register_lowering(_stored, partial(lower_on_plain_types, _through_a_call), platform="cpu")
ad.deflinear2(_stored, lambda cotangent, _: [_stored.bind(cotangent)])
register_batching_rule(_stored, lambda arrays, axes: (_stored.bind(*arrays), axes[0]))
