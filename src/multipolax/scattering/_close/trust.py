"""The error beyond which a solve of close bodies is a bad value, and its one exception.

Beside a pole any error of the model is magnified without bound, though the pole hardly moves.
`resonances` demands the bound on its large circle, which holds the pole to that share of the
radius. It waives the bound on the small circles where it polishes.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import jax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import Jaxpr, subjaxprs

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr

_BOUND = 1e-2
# A context of JAX's own, so that a jitted function is traced again within it.
beside_a_pole = jax.make_user_context(False)
_NAME = "error_of_close_bodies"


def bound() -> float:
    return float("inf") if beside_a_pole.value else _BOUND


def is_trusted(error: jax.Array) -> jax.Array:
    return checkpoint_name(error, _NAME) <= bound()


def has_close_bodies(program: ClosedJaxpr | Jaxpr) -> bool:
    """Whether a traced function calls `is_trusted`."""
    is_here = any(step.params.get("name") == _NAME for step in program.eqns)
    return is_here or any(map(has_close_bodies, subjaxprs(cast(Jaxpr, program))))
