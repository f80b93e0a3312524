"""The platform that a kernel is being built for, which sets the size of its tiles."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import jax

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
