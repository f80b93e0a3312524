"""The near field and the far-field pattern of a solved scene.

Outside the circumscribing spheres, the scattered field is the sum of the particles' outgoing waves
and of their reflections. Inside a sphere, the total field is a sum of spherical waves for each of
its layers, whose coefficients are linear in those of the exciting field. In and near a body with
`close=True`, the field comes from its surface currents.

Within this module a field has the axes (*points, ..., components), where `...` lists the
illuminations, and there is one component for the pressure and three for a vector. The public order
of axes, in which the user gets it, is (..., *points) or (..., *points, 3).
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from multipolax._base.arrays import all_across_vmap, length, take
from multipolax._base.chunks import in_chunks
from multipolax._base.modes import degree_of, per_mode
from multipolax._base.quantities import PLACEHOLDER_DIRECTION
from multipolax._base.rounding import rounding_error
from multipolax._base.sharding import replicated, zeros_of_type
from multipolax._base.types import Quantity
from multipolax._base.validity import nan_unless
from multipolax.scattering import _balancing as balancing
from multipolax.scattering._bem.fields import exciting_coefficients, field_of_bodies
from multipolax.scattering._bem.solve import SolvedBodies, SolvedState
from multipolax.scattering._field_components import (
    field_components,
    in_top_medium_units,
)
from multipolax.scattering._inactive import radii_for_checks
from multipolax.scattering._overlap import Location, intrusion
from multipolax.scattering._padding import field_observable
from multipolax.scattering._particles.description import InteriorKinds
from multipolax.scattering._scene import SolvedMultipoles
from multipolax.scattering._tmatrix.inner_expansions import (
    InnerExpansions,
    inner_expansions,
    inner_waves,
)


@field_observable(static=2)
def near_field(
    quantity: Quantity, interior_kinds: InteriorKinds | None, state: SolvedState, points: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return a field in the public order of axes, and whether it has failed to be finite.

    It is the scattered field if `interior_kinds` is None. Otherwise it is the total field, and
    `interior_kinds` says which kinds of field inside a sphere must be compiled. It is NaN where it
    is not defined, which does not count as a failure.
    """
    total, components = interior_kinds is not None, 1 if quantity == "pressure" else 3
    points = replicated(points) if total else points
    field, is_defined = _zero_field(state, points, components), jnp.ones((), bool)
    if total:
        state, flat_points = state.with_radiated(), points.reshape(-1, 3)
        field = state.wave.field(quantity, state.cluster.k, flat_points).reshape(field.shape)
    if isinstance(state, SolvedBodies):
        field, is_defined = _field_with_bodies(quantity, interior_kinds, state, points, field)
    elif not state.is_empty:
        field, is_defined = _field_with_particles(quantity, interior_kinds, state, points, field)
    if total:
        is_regular = state.wave.is_regular_at(flat_points)
        is_defined &= is_regular.reshape(is_regular.shape[:-1] + points.shape[:-1])
    field, has_failed = _in_public_order(state, field, points)
    return nan_unless(field, is_defined, int(quantity != "pressure")), has_failed


@field_observable(static=1)
def far_field(total: bool, state: SolvedState, directions: jax.Array) -> tuple[jax.Array, ...]:
    """Return the pattern in the public order of axes, and whether it has failed to be finite."""
    if state.is_empty:
        pattern = _zero_field(state, directions, 3 if state.cluster.vector else 1)
    else:
        pattern = state.far_field((state.with_radiated() if total else state).scattered, directions)
    if total:
        flat_directions = replicated(directions).reshape(-1, 3)
        pattern += state.wave.far_field(state.cluster.k, flat_directions).reshape(pattern.shape)
    return _in_public_order(state, pattern, directions)


def _field_with_particles(
    quantity: Quantity,
    kinds: InteriorKinds | None,
    state: SolvedMultipoles,
    points: jax.Array,
    background: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Return the scattered field, or with `kinds` the total field, and where it is defined.

    `background` is the field without particles. Within a circumscribing sphere only the total
    field is defined, and only for a sphere that is not elastic.
    """
    radii = radii_for_checks(state.outer_radii, state.cluster.active)
    location = state.summation.locate(state.cluster.positions, radii, points)
    is_outside = intrusion(points, location.centre, location.radius) <= 0
    field = state.scattered_field(quantity, state.scattered, points)
    if kinds is None:
        return field, is_outside
    field += background
    field, is_unknown = _with_interior(quantity, kinds, state, location, points, field)
    return field, is_outside | ~is_unknown


def _field_with_bodies(
    quantity: Quantity,
    kinds: InteriorKinds | None,
    state: SolvedBodies,
    points: jax.Array,
    background: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """As `_field_with_particles` for close bodies, whose total field is defined everywhere."""
    particle, (outer, inner, is_inside) = state.particle, field_of_bodies(state, quantity, points)
    if kinds is None:
        return outer, ~is_inside.any(-1)
    expand = (..., *[None] * (state.converged.ndim + 1))
    in_body = (is_inside & (particle.is_close > 0)).any(-1)[expand]
    in_impenetrable = (is_inside & (particle.is_impenetrable > 0)).any(-1)[expand]
    field = jnp.where(in_body, jnp.where(in_impenetrable, 0, inner), outer + background)
    if not particle.has_ordinary:
        return field, jnp.ones((), bool)
    # Particles without close=True are stacked with the close bodies, and need their inner fields.
    radii = state.outer_radii * (1 - particle.is_close)
    location = state.summation.locate(state.cluster.positions, radii, points)
    field, is_unknown = _with_interior(quantity, kinds, state, location, points, field)
    return field, ~(is_unknown & (is_inside & (particle.is_close == 0)).any(-1))


def _with_interior(
    quantity: Quantity,
    kinds: InteriorKinds,
    state: SolvedState,
    location: Location,
    points: jax.Array,
    outer_field: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Replace the total field by the inner field at the points that lie inside spheres.

    The second result says for each point whether the interior of its `location` is unknown.
    """
    count, is_batched = len(state.cluster.positions), state.particle.radius.ndim > 0
    particle = jax.tree.map(lambda leaf: leaf if is_batched else leaf[None], state.particle)
    exciting = exciting_coefficients(state) if isinstance(state, SolvedBodies) else state.exciting
    exciting = in_top_medium_units(quantity, exciting, state.material)
    has_unknown_interior = jnp.broadcast_to(particle.interior.inner_field_radius == 0, count)
    offsets, indices = (points - location.centre).reshape(-1, 3), location.particle.ravel()
    # With this margin, a point on a surface gets the field on its outer side.
    margin = rounding_error(points) * jnp.abs(points).max(-1)
    distances = lax.stop_gradient(length(offsets) + margin.ravel())

    def add_shell(total: jax.Array, shell: InnerExpansions) -> tuple[jax.Array, None]:
        shell = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape[1:])), shell)
        inner, outer = take(shell.inner, indices), take(shell.outer, indices)
        within = (inner <= distances) & (distances < outer)
        # The other points are moved to the shell's surface, where its waves are finite.
        on_surface = lax.stop_gradient(outer)[:, None] * PLACEHOLDER_DIRECTION.astype(points.dtype)
        safe_offsets = jnp.where(within[:, None], offsets, on_surface)
        field = partial(_shell_field, quantity, shell, exciting, safe_offsets, indices, within)
        return total + _zero_unless_any(within, field), None

    inner_field = jnp.zeros_like(outer_field).reshape(-1, *outer_field.shape[points.ndim - 1 :])
    if any(kinds):
        inner_field = lax.scan(add_shell, inner_field, inner_expansions(particle, kinds))[0]
    expand = (..., *[None] * (outer_field.ndim - points.ndim + 1))
    is_inside = distances.reshape(points.shape[:-1]) < location.radius
    is_unknown = take(has_unknown_interior, location.particle)
    inner_field = inner_field.reshape(outer_field.shape) * location.phase[expand]
    return jnp.where((is_inside & ~is_unknown)[expand], inner_field, outer_field), is_unknown


def _shell_field(
    quantity: Quantity, shell: InnerExpansions, exciting: jax.Array, *per_point: jax.Array
) -> jax.Array:
    """Return the field of one inner expansion of every sphere, (points, ..., components).

    `per_point` holds each point's offset from its particle, that particle's index, and whether the
    point lies within the spherical shell where the expansion is valid. Elsewhere the field is 0.
    """
    coeffs = (per_mode(shell.response) * exciting[..., None, :, :]).sum(-2)
    if quantity in ("velocity", "magnetic"):
        coeffs *= shell.admittance[:, None, None]
    factors = balancing.gradient_factors("R", shell.exponents, degree_of(coeffs))
    components = jnp.moveaxis(field_components(quantity, coeffs, factors), -3, 0)
    per_particle = shell.singular, shell.k, shell.exponents, components

    def evaluate(offsets: jax.Array, indices: jax.Array, within: jax.Array) -> jax.Array:
        def sum_waves() -> jax.Array:
            singular, k, exponents, weights = (take(each, indices, 0) for each in per_particle)
            waves = inner_waves(degree_of(components), singular, offsets, k, exponents)
            waves = jnp.where(within[:, None], waves, 0)
            return jnp.einsum("x...n,xn->x...", weights, waves, precision="highest")

        return _zero_unless_any(within, sum_waves)

    return in_chunks(evaluate, components[0].size, *zip(per_point, (1, 0, 0), strict=True))


def _zero_unless_any(is_needed: jax.Array, function: Callable[[], jax.Array]) -> jax.Array:
    """Call a function only if some point needs it, and otherwise return zeros in its place."""
    (result_type,) = jax.make_jaxpr(function)().out_avals
    return lax.cond(all_across_vmap(~is_needed), lambda: zeros_of_type(result_type), function)


def _zero_field(state: SolvedState, points: jax.Array, components: int) -> jax.Array:
    return jnp.zeros((*points.shape[:-1], *state.converged.shape, components), complex)


def _in_public_order(
    state: SolvedState, field: jax.Array, points: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return a field as (..., *points) or (..., *points, 3), with NaN where the solve has failed.

    The second result says whether the field is not finite although the solve has succeeded.
    """
    field = jnp.moveaxis(field, range(points.ndim - 1), range(-points.ndim, -1))
    has_failed = state.converged.all() & ~jnp.isfinite(field).all()
    return state.nan_if_failed(field if field.shape[-1] == 3 else field[..., 0]), has_failed
