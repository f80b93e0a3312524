"""Lowering a kernel, and the platform that it is being built for, which sets its tiles' size."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import jax
from jax.interpreters import mlir

_lowering_for: ContextVar[Sequence[str] | None] = ContextVar("lowering_for", default=None)


@contextmanager
def lowering_for(platforms: Sequence[str]) -> Iterator[None]:
    """Only a lowering knows its platforms. Elsewhere JAX's default backend is assumed."""
    token = _lowering_for.set(platforms)
    try:
        yield
    finally:
        _lowering_for.reset(token)


def on_cpu() -> bool:
    """A CPU wants work in pieces that fit its cache, and an accelerator in the largest ones."""
    return "cpu" in (_lowering_for.get() or [jax.default_backend()])


def lower_on_plain_types(
    function: Callable[..., jax.Array], context: mlir.LoweringRuleContext, *arrays: mlir.ir.Value
) -> Sequence:
    """Lower a primitive as this function. Its sharding and varying axes are settled outside it."""
    plain = {
        side: [jax.core.ShapedArray(each.shape, each.dtype) for each in getattr(context, side)]
        for side in ("avals_in", "avals_out")
    }
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        return mlir.lower_fun(function, multiple_results=False)(context.replace(**plain), *arrays)
