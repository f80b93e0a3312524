"""A pole and its residue from a few values on a small circle around it.

The formulas hold wherever in that circle the pole lies. So JAX's derivatives of them, of any order,
are those of the pole, and cost only these few values.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from multipolax._base.types import Array
from multipolax.scattering._resonances.pencil import moments_of, roots_of_unity

_NODES = 8
# The circle's radius, over the distance to the next singularity. The error is its eighth power.
# A smaller one would bring a solve so near its pole that it misses its residual.
_RADIUS = {"float64": 1e-2, "float32": 1e-1}
# The margin over the aliasing and the noise that a simple pole may show.
_MARGIN = 10


class Polished(NamedTuple):
    offset: jax.Array  # of the pole from the centre, over the radius
    residue: jax.Array  # [component], over the radius
    is_simple: jax.Array  # whether the values are those of one pole, well inside


def nodes() -> jax.Array:
    return jnp.asarray(roots_of_unity(_NODES))


@jax.jit
def radii(poles: Array, others: Array) -> jax.Array:
    """Of the small circles about [pole], given the other singularities as [pole, other]."""
    gaps = jnp.abs(poles[:, None] - others).min(-1, initial=1)
    return _RADIUS[gaps.dtype.name] * gaps


def polished(values: jax.Array, tol: jax.Array, strength: jax.Array) -> Polished:
    """From [node, component], for a pole of this share of the response on the large circle."""
    moments = moments_of(values, 3)
    largest = jnp.abs(lax.stop_gradient(moments[0])).max()
    direction = lax.stop_gradient(moments[0]).conj() / jnp.where(largest > 0, largest, 1)
    zeroth, first, second = (moments * direction).sum(-1)
    offset = first / jnp.where(zeroth == 0, 1, zeroth)

    radius = _RADIUS[values.real.dtype.name]
    allowed = _MARGIN * (tol + (radius ** (_NODES - 2) + tol * radius) / strength)
    is_simple = (
        jnp.abs(second - offset * first) < jnp.minimum(allowed, 1e-2) * jnp.abs(zeroth)
    ) & (jnp.abs(offset) < 0.5)
    return Polished(offset, moments[0] * (1 + offset**_NODES), is_simple)
