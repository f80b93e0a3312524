"""Fields at points and far away. Each function also tells whether its field overflowed."""

import jax
import jax.numpy as jnp

from multipolax._base.nans import nan_unless
from multipolax._base.sharding import replicated
from multipolax.scattering._inactive import radii_for_checks
from multipolax.scattering._observables.inner_field import with_inner_field
from multipolax.scattering._observables.padding import field_observable
from multipolax.scattering._observables.state import SolvedCluster
from multipolax.scattering._overlap import intrusion
from multipolax.scattering._particles.interior import InteriorKinds
from multipolax.scattering._quantities import Quantity, cartesian_components


@field_observable(static=2)
def near_field(
    quantity: Quantity, inside: InteriorKinds | None, state: SolvedCluster, points: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The scattered field; or the total one, given the kinds of inner field that it must cover."""
    total = inside is not None
    points = replicated(points) if total else points
    field, known = _zeros(state, points, 1 if quantity == "pressure" else 3), jnp.ones((), bool)
    if total:
        listed = points.reshape(-1, 3)
        field = state.wave.field(quantity, state.cluster.k, listed).reshape(field.shape)
    if not state.is_empty:
        field, known = state.with_particles(quantity, inside, points, field)
    if total:
        regular = state.wave.is_regular_at(listed)
        known &= regular.reshape(regular.shape[:-1] + points.shape[:-1])
    field, overflowed = _arranged(state, field, points)
    return nan_unless(field, known, int(quantity != "pressure")), overflowed


def with_particles(
    state: SolvedCluster,
    quantity: Quantity,
    inside: InteriorKinds | None,
    points: jax.Array,
    background: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Within a circumscribing sphere only the total field is known, and only for a sphere."""
    radii = outer_radii(state)
    if state.cluster.active is not None:
        radii = radii_for_checks(radii, state.cluster.active)
    location = state.arrangement.locate(radii, points)
    is_outside = intrusion(points, location.centre, location.radius) <= 0
    field = of_multipoles(state, quantity, state.scattered, points)
    if inside is None:
        return field, is_outside
    field, is_opaque = with_inner_field(
        quantity, inside, state, location, points, field + background
    )
    return field, is_outside | ~is_opaque


def outer_radii(state: SolvedCluster) -> jax.Array:
    """Those from which each particle's multipoles give its field, [particle]."""
    radii = state.particle.interior.limit_of_outer_field(state.particle.radius)
    return jnp.broadcast_to(radii, len(state.cluster.positions))


def of_multipoles(
    state: SolvedCluster, quantity: Quantity, scattered: jax.Array, points: jax.Array
) -> jax.Array:
    """(*points, ..., components). Inside a circumscribing sphere it is finite but means nothing."""
    cluster, medium, arrangement = state.cluster, state.medium, state.arrangement
    components = cartesian_components(quantity, cluster, scattered, state.material)
    direct = medium.direct_field(arrangement.sum(), cluster, outer_radii(state), components, points)
    return direct + medium.reflected_field(
        quantity, arrangement.spectrum(), cluster, scattered, points
    )


@field_observable(static=1)
def far_field(
    total: bool, state: SolvedCluster, directions: jax.Array
) -> tuple[jax.Array, jax.Array]:
    if state.is_empty:
        pattern = _zeros(state, directions, 3 if state.cluster.vector else 1)
    else:
        pattern = state.medium.far_field(state.cluster, state.scattered, directions)
    if total:
        listed = replicated(directions).reshape(-1, 3)
        pattern += state.wave.far_field(state.cluster.k, listed).reshape(pattern.shape)
    return _arranged(state, pattern, directions)


def _zeros(state: SolvedCluster, points: jax.Array, components: int) -> jax.Array:
    return jnp.zeros((*points.shape[:-1], *state.converged.shape, components), complex)


def _arranged(
    state: SolvedCluster, field: jax.Array, points: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """(*points, ..., components) in its public order, with NaN where the solve failed."""
    point_axes = range(points.ndim - 1)
    field = jnp.moveaxis(field, point_axes, range(-points.ndim, -1))
    overflowed = state.converged.all() & ~jnp.isfinite(field).all()
    return state.marked(field if field.shape[-1] == 3 else field[..., 0]), overflowed
