"""Fields at points and far away. Each function also tells whether its field overflowed."""

import jax
import jax.numpy as jnp

from multipolax._base.nans import nan_unless
from multipolax.scattering._observables.state import SolvedCluster


@jax.jit
def scattered_field(state: SolvedCluster, points: jax.Array) -> tuple[jax.Array, jax.Array]:
    cluster, radii = state.cluster, state.particle.radius
    outside = state.coupling.outside(cluster, radii, points)
    field = state.coupling.field(cluster, radii, state.scattered, points)
    field, overflowed = _arranged(state, field, points)
    return nan_unless(field, outside, int(cluster.vector)), overflowed


@jax.jit
def far_field(state: SolvedCluster, directions: jax.Array) -> tuple[jax.Array, jax.Array]:
    pattern = state.coupling.far_field(state.cluster, state.scattered, directions)
    return _arranged(state, pattern, directions)


def _arranged(
    state: SolvedCluster, field: jax.Array, points: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """(*points, ..., components) in its public order, with NaN where the solve failed."""
    point_axes = range(points.ndim - 1)
    field = jnp.moveaxis(field, point_axes, range(-points.ndim, -1))
    overflowed = state.converged.all() & ~jnp.isfinite(field).all()
    return state.marked(field if state.cluster.vector else field[..., 0]), overflowed
