"""Gauss's rule on one panel."""

import jax
import jax.numpy as jnp
from scipy.special import roots_legendre

from multipolax._base.types import Array


def gauss_panel(
    count: int, start: Array | float, end: Array | float
) -> tuple[jax.Array, jax.Array]:
    """Nodes and weights along a new last axis, for ends that may be complex."""
    half = jnp.subtract(end, start)[..., None] / 2
    nodes, weights = (each.astype(half.real.dtype) for each in roots_legendre(count))
    return jnp.expand_dims(start, -1) + half * (1 + nodes), half * weights
