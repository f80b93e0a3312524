"""The field of close bodies at any point: around them, in their gaps, and inside them."""

from dataclasses import replace
from functools import partial
from math import prod
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base.modes import degree_of
from multipolax._base.nans import nan_unless
from multipolax._operators.fields.chunks import over_points
from multipolax.scattering._close.bodies import Multipoles
from multipolax.scattering._close.images import flips
from multipolax.scattering._close.near_field import Seen, Sources, near_field
from multipolax.scattering._close.sites import Sites, distant_waves
from multipolax.scattering._close.surroundings import Surroundings
from multipolax.scattering._coupling import scale_factors
from multipolax.scattering._currents.meridian import Meridian
from multipolax.scattering._currents.multipoles import pure_currents
from multipolax.scattering._currents.operator import product
from multipolax.scattering._layers.orders import DiffractionOrders
from multipolax.scattering._observables import fields
from multipolax.scattering._observables.inner_field import with_inner_field
from multipolax.scattering._observables.state import SolvedCluster
from multipolax.scattering._particles.close import CloseParticle
from multipolax.scattering._particles.interior import CONTINUED_DEPTH, InteriorKinds
from multipolax.scattering._quantities import Quantity, cartesian_components
from multipolax.special._bessel import wave_scale


def with_bodies(
    state: SolvedCluster,
    currents: jax.Array,
    reactions: jax.Array,
    quantity: Quantity,
    inside: InteriorKinds | None,
    points: jax.Array,
    background: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Near a body its currents give the field, and further off its multipoles."""
    around = Surroundings.of(state)
    particle = cast(CloseParticle, state.particle)
    batch = state.converged.shape
    bodies, columns = around.bodies, prod(batch)
    densities = jax.vmap(bodies.densities)(currents.reshape(columns, *bodies.shape))
    units = jnp.full(
        len(bodies),
        1 if quantity in ("pressure", "electric") else state.material.admittance,
        complex,
    )
    is_impenetrable = (particle.is_wall > 0) | (particle.interior.wall_radius > 0)
    depths = jnp.where(is_impenetrable, CONTINUED_DEPTH, jnp.zeros_like(particle.is_wall))
    sources = Sources(quantity, around, particle.filling, depths, densities, units)
    scaled = points / around.unit
    outer, inner, holders, shares = near_field(sources, scaled)
    shape = (*points.shape[:-1], *batch, outer.shape[-1])
    if around.orders is None:
        outer = outer.reshape(shape) + _of_distant_bodies(state, quantity, points, shares)
    else:
        outer = (outer + _of_distant_cells(state, sources, scaled)).reshape(shape)
    if inside is None:
        return outer, ~holders.any(-1)

    spread = (..., *[None] * (len(batch) + 1))
    in_body, in_wall = (
        (holders & (each > 0)).any(-1)[spread] for each in (particle.is_body, particle.is_wall)
    )
    field = jnp.where(in_body, jnp.where(in_wall, 0, inner.reshape(shape)), outer + background)
    if not particle.has_others:
        return field, jnp.ones((), bool)
    location = state.arrangement.locate(fields.outer_radii(state) * (1 - particle.is_body), points)
    field, is_opaque = with_inner_field(
        quantity, inside, _with_exciting(state, reactions, around), location, points, field
    )
    return field, ~(is_opaque & (holders & (particle.is_body == 0)).any(-1))


def _of_distant_bodies(
    state: SolvedCluster, quantity: Quantity, points: jax.Array, shares: jax.Array
) -> jax.Array:
    """Each body's multipoles go as one more illumination, so that each can have its own share."""
    apart = (
        state.scattered[..., None, :, :, :]
        * np.eye(shares.shape[-1], dtype=np.int8)[..., None, None]
    )
    by_body = fields.of_multipoles(state, quantity, apart, points)
    rest = (1 - shares)[(..., *[None] * state.converged.ndim, slice(None), None)]
    return (jnp.where(rest > 0, by_body, 0) * rest).sum(-2)


def _of_distant_cells(state: SolvedCluster, sources: Sources, points: jax.Array) -> jax.Array:
    bodies = sources.around.bodies
    components = cartesian_components(
        sources.quantity, state.cluster, state.scattered, state.material
    )
    top = degree_of(components)
    gamma = wave_scale(top, (jnp.abs(bodies.k) * bodies.meridian.radius).min())
    components = (components * scale_factors(state.cluster.with_degree(top), gamma)).reshape(
        -1, *components.shape[-3:]
    )

    def at(shared: tuple, points: jax.Array) -> jax.Array:
        sources, components, gamma = shared
        around, seen = sources.around, Seen.of(sources, points)
        orders, signs = cast(DiffractionOrders, around.orders), flips(np.arange(len(around.images)))

        def of_image(k: jax.Array, radius: jax.Array, offset: jax.Array, sites: Sites) -> jax.Array:
            within = replace(orders, bloch=orders.bloch.within(k / around.k))
            sums = distant_waves(top, within, k, gamma, offset, sites, radius)
            return nan_unless(sums.waves, sums.accurate, 1)

        of_bodies = jax.vmap(jax.vmap(of_image, (None, None, 0, 0)))
        sites = seen.sites._replace(offsets=seen.sites.offsets * signs[:, None])
        given = around.bodies.k, around.bodies.meridian.radius, seen.offsets * signs, sites
        waves = jax.vmap(of_bodies, (None, None, 0, 0))(*given) * seen.factors[..., None]
        of_images = (
            jnp.where(signs[:, 2:] < 0, sources.mirror_sign, 1) * signs[:, : components.shape[-2]]
        )
        return (product("xbcn,pbin->pxic", components, waves) * of_images).sum(2)

    return over_points(at, (sources, components, gamma), bodies.given.quadrature.cost, points)


def _with_exciting(
    state: SolvedCluster, reactions: jax.Array, around: Surroundings
) -> SolvedCluster:
    """With the R coefficients at each particle that is no close body, from its sphere."""
    bodies, multipoles = around.bodies, Multipoles.of(around.bodies, state.cluster.exponents)
    is_sphere = (cast(CloseParticle, state.particle).is_body == 0)[:, None, None, None, None]
    scales = bodies.scales.reshape(*multipoles.reactions.shape[:-1], 1)
    radii = bodies.meridian.radius
    sphere = Meridian(radii, radii, jnp.zeros_like(radii))
    of_waves = jax.vmap(bodies.given.with_waves)(sphere, bodies.k, state.cluster.exponents)
    pure = jax.vmap(partial(pure_currents, bodies.given))(of_waves)
    pure /= jnp.where(scales > 0, scales, 1)
    columns = reactions.reshape(-1, *bodies.shape)
    exciting = jax.vmap(partial(multipoles.projected, jnp.where(is_sphere, pure, 0)))(columns)
    return replace(state, exciting=exciting.reshape(state.scattered.shape))
