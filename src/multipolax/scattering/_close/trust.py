"""The error beyond which a solve of close bodies is a bad value, and its one exception.

Beside a pole any error of the model is magnified without bound, though the pole hardly moves.
`resonances` demands the bound on its large circle, which holds the pole to that share of the
radius. It waives the bound on the small circles where it polishes.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

import jax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import Jaxpr, subjaxprs

from multipolax._base.types import Array

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr

MAX_ERROR = 1e-2
_NAME = "error_of_close_bodies"


@dataclass(eq=False)
class _Bound:
    """It may hold a tracer. Each is a new key in JAX's caches, so none reaches a later trace."""

    value: Array | float


_bound = jax.make_user_context(_Bound(MAX_ERROR))


@contextmanager
def bounded_by(value: Array | float) -> Iterator[None]:
    """Let the solves within take another bound. If that is traced, one program serves any."""
    given = _Bound(value)
    try:
        with _bound(given):
            yield
    finally:
        given.value = MAX_ERROR  # the caches keep their key, and must not keep the tracer


def bound() -> Array | float:
    return _bound.value.value


def is_trusted(error: jax.Array, bound: Array | float) -> jax.Array:
    return checkpoint_name(error, _NAME) <= bound


def has_close_bodies(program: ClosedJaxpr | Jaxpr) -> bool:
    """Whether a traced function calls `is_trusted`."""
    is_here = any(step.params.get("name") == _NAME for step in program.eqns)
    return is_here or any(map(has_close_bodies, subjaxprs(cast(Jaxpr, program))))
