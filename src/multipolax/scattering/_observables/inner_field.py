"""The field at points inside the particles."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from multipolax._base.arrays import in_whole_batch, length, take
from multipolax._base.modes import degree_of, per_mode
from multipolax._base.quantities import SOME_DIRECTION
from multipolax._base.rounding import rounding_error
from multipolax._base.sharding import zeros_of_type
from multipolax._operators.fields.chunks import in_chunks
from multipolax.scattering import _balancing as balancing
from multipolax.scattering._arrangements.protocol import Location
from multipolax.scattering._observables.state import SolvedCluster
from multipolax.scattering._particles.inside import InnerExpansions, inner_expansions, inner_waves
from multipolax.scattering._particles.interior import InteriorKinds
from multipolax.scattering._quantities import Quantity, components_of, in_top_units


def with_inner_field(
    quantity: Quantity,
    kinds: InteriorKinds,
    state: SolvedCluster,
    location: Location,
    points: jax.Array,
    outer_field: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """The total field (*points, ..., components), and where the particle's inside is unknown."""
    count, depth = len(state.cluster.positions), state.particle.radius.ndim
    particle = jax.tree.map(lambda leaf: leaf if depth else leaf[None], state.particle)
    exciting = in_top_units(quantity, state.exciting, state.material)
    is_opaque = jnp.broadcast_to(particle.interior.reach == 0, count)
    offsets, numbers = (points - location.centre).reshape(-1, 3), location.particle.ravel()
    # A point on a surface gets the outer field.
    rounding = rounding_error(points) * jnp.abs(points).max(-1)
    distances = lax.stop_gradient(length(offsets) + rounding.ravel())

    def add_expansion(total: jax.Array, expansion: InnerExpansions) -> tuple[jax.Array, None]:
        expansion = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape[1:])), expansion
        )
        inner, outer = take(expansion.inner, numbers), take(expansion.outer, numbers)
        within = (inner <= distances) & (distances < outer)
        on_surface = lax.stop_gradient(outer)[:, None] * SOME_DIRECTION.astype(points.dtype)
        places = jnp.where(within[:, None], offsets, on_surface)
        field = partial(_field_of, quantity, expansion, exciting, places, numbers, within)
        return total + _only_if(within, field), None

    inner_field = jnp.zeros_like(outer_field).reshape(-1, *outer_field.shape[points.ndim - 1 :])
    if any(kinds):
        inner_field = lax.scan(add_expansion, inner_field, inner_expansions(particle, kinds))[0]
    spread = (..., *[None] * (outer_field.ndim - points.ndim + 1))
    inside = distances.reshape(points.shape[:-1]) < location.radius
    unknown = take(is_opaque, location.particle)
    inner_field = inner_field.reshape(outer_field.shape) * location.phase[spread]
    return jnp.where((inside & ~unknown)[spread], inner_field, outer_field), unknown


def _field_of(
    quantity: Quantity,
    expansion: InnerExpansions,
    exciting: jax.Array,
    *of_points: jax.Array,
) -> jax.Array:
    """That of one expansion, [point, ..., component], given offsets, particles and a mask."""
    coeffs = (per_mode(expansion.response) * exciting[..., None, :, :]).sum(-2)
    if quantity in ("velocity", "magnetic"):
        coeffs *= expansion.admittance[:, None, None]
    factors = balancing.gradient_factors("R", expansion.exponents, degree_of(coeffs))
    components = jnp.moveaxis(components_of(quantity, coeffs, factors), -3, 0)

    def at(offsets: jax.Array, numbers: jax.Array, within: jax.Array) -> jax.Array:
        def superposed() -> jax.Array:
            singular, k, exponents, weights = (
                take(each, numbers, 0)
                for each in (expansion.singular, expansion.k, expansion.exponents, components)
            )
            waves = inner_waves(degree_of(components), singular, offsets, k, exponents)
            waves = jnp.where(within[:, None], waves, 0)
            return jnp.einsum("x...n,xn->x...", weights, waves, precision="highest")

        return _only_if(within, superposed)

    return in_chunks(at, components[0].size, *zip(of_points, (1, 0, 0), strict=True))


def _only_if(needed: jax.Array, function: Callable[[], jax.Array]) -> jax.Array:
    """Skip a function whose result is zero unless some point needs it."""
    (kind,) = jax.make_jaxpr(function)().out_avals
    return lax.cond(in_whole_batch(~needed), lambda: zeros_of_type(kind), function)
