"""Where XLA's CPU compiler may not fuse one step with the next. No result depends on it.

XLA fuses a chain of cheap steps into every kernel that reads its result, and so compiles and runs
the chain many times over. It drops `optimization_barrier` before it fuses, but it does not fuse
across a call that is marked as not to be inlined.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import Any, TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir
from jax.tree_util import PyTreeDef

from multipolax._base.batching import register_batching_rule
from multipolax._base.platforms import on_cpu
from multipolax._base.tracing import Parameters, Result, is_traced

Arrays = TypeVar("Arrays")


def unfused(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """On a CPU, keep a function apart from its neighbours, as one step of its caller.

    - XLA would fold a chain of gathers into one scalar loop that recomputes every early step for
      each use, at four times the cost.
    - XLA runs up to eight steps in turn on one thread. Of a longer list it hands some to other
      threads, which for a tile costs more than it gains, and stalls a second device.
    """

    def on_squeezed(given: _Squeezed) -> _Squeezed:
        args, kwargs = given.restored()
        return _Squeezed.of(function(*args, **kwargs))

    reused = jax.jit(on_squeezed)

    @wraps(function)
    def separate(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        if not on_cpu():
            return function(*args, **kwargs)
        given = _Squeezed.of((args, kwargs))
        # JAX's cache may keep only plain values. A function among the arguments may hold tracers.
        if all(isinstance(each, tuple | int | str) for each in given.others):
            result = reused(given)
        else:
            result = jax.jit(lambda arrays: on_squeezed(replace(given, arrays=arrays)))(
                given.arrays
            )
        return set_xla_metadata(result, inlineable="false").restored()

    return separate


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Squeezed:
    """A pytree without the axes of length 1, for which XLA would copy the argument of a call."""

    arrays: dict[int, jax.Array]  # by their place among its leaves
    others: tuple = field(metadata={"static": True})  # its leaves, with shapes for the arrays
    structure: PyTreeDef = field(metadata={"static": True})

    @classmethod
    def of(cls, tree: object) -> "_Squeezed":
        leaves, structure = jax.tree.flatten(tree)
        arrays = {at: each for at, each in enumerate(leaves) if isinstance(each, jax.Array)}
        others = tuple(each.shape if at in arrays else each for at, each in enumerate(leaves))
        return cls({at: each.squeeze() for at, each in arrays.items()}, others, structure)

    def restored(self) -> Any:
        leaves = [
            self.arrays[at].reshape(each) if at in self.arrays else each
            for at, each in enumerate(self.others)
        ]
        return jax.tree.unflatten(self.structure, leaves)


def computed_once(arrays: Arrays) -> Arrays:
    """The same arrays, stored for all that read them. So are their derivatives.

    Put it at the end of a long chain of cheap steps whose result has several uses.
    """
    return jax.tree.map(lambda each: _stored.bind(each) if is_traced(each) else each, arrays)


def _lower_on_cpu(context: mlir.LoweringRuleContext, array: mlir.ir.Value) -> Sequence:
    (kind,) = context.avals_in
    plain = [jax.core.ShapedArray(kind.shape, kind.dtype)]  # type: ignore[attr-defined]
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        lowering = mlir.lower_fun(_through_a_call, multiple_results=False)
        return lowering(context.replace(avals_in=plain, avals_out=plain), array)


def _through_a_call(array: jax.Array) -> jax.Array:
    return set_xla_metadata(_copied(array), inlineable="false")


_copied = jax.jit(jax.numpy.copy)
_stored = Primitive("multipolax_computed_once")
_stored.def_impl(lambda array: array)
_stored.def_abstract_eval(lambda array: array)
mlir.register_lowering(_stored, lambda context, array: [array])
mlir.register_lowering(_stored, _lower_on_cpu, platform="cpu")
ad.deflinear2(_stored, lambda cotangent, _: [_stored.bind(cotangent)])
register_batching_rule(_stored, lambda arrays, axes: (_stored.bind(*arrays), axes[0]))
