"""Fields at points and far away. Each function also tells whether its field overflowed."""

from functools import partial

import jax
import jax.numpy as jnp

from multipolax._base.nans import nan_unless
from multipolax._base.sharding import replicated
from multipolax.scattering._observables.inner_field import with_inner_field
from multipolax.scattering._observables.state import SolvedCluster
from multipolax.scattering._overlap import intrusion
from multipolax.scattering._quantities import Quantity


@partial(jax.jit, static_argnums=(0, 1))
def near_field(
    quantity: Quantity, total: bool, state: SolvedCluster, points: jax.Array
) -> tuple[jax.Array, jax.Array]:
    cluster, wave = state.cluster, state.wave
    radii = jnp.broadcast_to(state.particle.radius, len(cluster.positions))
    points = replicated(points) if total else points
    location = state.coupling.locate(cluster, radii, points)
    known = intrusion(points, location.centre, location.radius) <= 0
    field = state.coupling.field(quantity, cluster, radii, state.scattered, points)
    if total:
        listed = points.reshape(-1, 3)
        incident = wave.field(quantity, cluster.k, listed).reshape(
            *points.shape[:-1], *wave.batch_shape, -1
        )
        field, opaque = with_inner_field(quantity, state, location, points, field + incident)
        regular = wave.is_regular_at(listed)
        known = (known | ~opaque) & regular.reshape(*regular.shape[:-1], *points.shape[:-1])
    field, overflowed = _arranged(state, field, points)
    return nan_unless(field, known, int(quantity != "pressure")), overflowed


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
    return state.marked(field if field.shape[-1] == 3 else field[..., 0]), overflowed
