"""What a stack makes of outgoing multipoles above it: at other particles, at points, and far away.

A wave that goes down has the spectrum of its mirror image going up. So a reflection is a
translation from the image, with Fresnel's coefficient in its integral.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import dot
from multipolax._base.ladders import cartesian, gradient_components
from multipolax._base.modes import degree_of, mode_count, powers_of_i, reflection, resize
from multipolax._base.nans import nan_unless
from multipolax._operators.fields.chunks import over_points
from multipolax._operators.fields.components import to_components
from multipolax._operators.translation.gaunt import GauntSum
from multipolax.scattering import _balancing as balancing
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._interaction import InteractionSum, StoredWaves, scale_factors
from multipolax.scattering._layers.spectrum import Integrand, Spectrum
from multipolax.scattering._layers.stack import Response, Stack, Transfer
from multipolax.scattering._quantities import Quantity, cartesian_components
from multipolax.special._harmonics import solid_harmonics


def reflected_coupling(
    spectrum: Spectrum, stack: Stack, sources: Cluster, targets: Cluster
) -> InteractionSum:
    """From S coefficients of the sources to R coefficients of their reflection.

    All of the image is weighted by r_s. Its p part needs r_p − r_s more, and is its z component
    over q.
    """
    gaunts = [GauntSum(sources.vector, sources.lmax, targets.lmax)]
    signs = reflection(sources.lmax, "z")[1]
    if sources.vector:
        gaunts.append(GauntSum(True, sources.lmax, targets.lmax, "vertical"))
        signs = signs * np.array([[-1], [1]], np.int8)  # M is axial, and N polar
    lateral = targets.positions[:, None, :2] - sources.positions[:, :2]
    heights = (targets.positions[:, None, 2:] - stack.top) + (sources.positions[:, 2:] - stack.top)
    integrand = Integrand.of(gaunts[-1].top, _reflections, stack, sources.k, heights)
    summed = spectrum.among if sources is targets else spectrum.between
    waves, verdict = summed(integrand, jnp.concatenate([lateral, heights], -1))
    waves, gamma = jnp.where(verdict.valid, waves, 0).transpose(2, 0, 3, 1), integrand.gamma
    factors = scale_factors(targets, gamma), scale_factors(sources, gamma) * signs
    parts = (
        StoredWaves(gaunt, waves[part, :, : mode_count(gaunt.top)], gamma, *factors, verdict)
        for part, gaunt in enumerate(gaunts)
    )
    return InteractionSum(tuple(part.in_fastest_form() for part in parts))


def _reflections(response: Response, level: jax.Array) -> jax.Array:
    coefficient = response.reflection
    if response.stack.densities is not None:
        return coefficient.s[None]
    return jnp.stack([coefficient.s, coefficient.accurate_slope(response.q_squared)])


@dataclass(frozen=True)
class _Transfers:
    """The weights of a field: the parts of its `Transfer`."""

    quantity: Quantity

    def __call__(self, response: Response, level: jax.Array) -> jax.Array:
        medium = response.stack.medium_at(level)
        parts = jnp.stack(response.transfer(self.quantity, medium))
        parts = parts[:1] if self.quantity == "pressure" else parts
        return (parts * response.phases(medium, level, incident=False)).sum(1)


def layered_field(
    quantity: Quantity,
    spectrum: Spectrum,
    stack: Stack,
    cluster: Cluster,
    scattered: jax.Array,
    points: jax.Array,
) -> jax.Array:
    """The reflected field above the stack and the whole field in it: (*points, ..., components)."""
    components = cartesian_components(quantity, cluster, scattered)
    weighted = components[..., None, :, :]  # (..., particles, f, components, modes)
    if quantity != "pressure":
        top = degree_of(components) + 1
        ladder = balancing.gradient_factors("S", cluster.exponents, top)
        times_q = -1j * cartesian(gradient_components(components[..., 2, :], top, ladder))
        padded, along = resize(components, top), np.array([[1], [1], [0]], np.int8)
        weighted = jnp.stack([padded * along, times_q * along, padded * (1 - along)], -3)
    top, feet = degree_of(weighted), cluster.positions - stack.top * np.array([0, 0, 1], np.int8)
    integrand = Integrand.of(top, _Transfers(quantity), stack, cluster.k, feet[:, 2])
    factors = scale_factors(cluster.with_degree(top), integrand.gamma) * reflection(top, "z")[1]

    def at(shared: tuple, points: jax.Array) -> jax.Array:
        spectrum, integrand, feet, weighted = shared

        def of_one_pair(point: jax.Array, foot: jax.Array) -> jax.Array:
            offset = jnp.concatenate([point[:2] - foot[:2], foot[2:]])
            waves, verdict = spectrum.waves(integrand, offset, point[2])
            return nan_unless(waves, verdict.valid, 2)

        waves = jax.vmap(jax.vmap(of_one_pair, (None, 0)), (0, None))(points, feet)
        return jnp.einsum("...ifcn,xifn->x...c", weighted, waves, precision="highest")

    shared = spectrum, integrand, feet, weighted * factors[:, None]
    return over_points(at, shared, len(feet) * spectrum.cost(top), points)


def escaping_waves(
    stack: Stack, cluster: Cluster, scattered: jax.Array, q: jax.Array
) -> tuple[Response, jax.Array, jax.Array]:
    """The plane waves with lateral wavevectors q, [wave, 2], that leave the cluster and the stack.

    Gives the response, and 2πw times the spectrum, (..., wave, components): that going up at the
    height of `highest_level`, and that going down at the last interface.
    """
    components = scattered * cluster.inverse_balance
    components = to_components(components) if cluster.vector else components
    lmax, level = degree_of(components), highest_level(cluster)
    response = stack.response(cluster.k, (q * q).sum(-1))

    def emitted(vertical: jax.Array, z: jax.Array) -> jax.Array:
        directions = jnp.concatenate([q, vertical[:, None]], -1)
        paths = z * np.array([0, 0, 1], np.int8) - cluster.positions
        phases = jnp.exp(1j * dot(directions[:, None], cluster.k * paths))
        harmonics = solid_harmonics(lmax, directions) * powers_of_i(lmax).conj()
        return jnp.einsum("...icn,xn,xi->...xc", components, harmonics, phases, precision="highest")

    heights = jnp.stack([stack.top, level])
    down, up = jax.vmap(emitted)(response.vertical_wavenumbers(0), heights)
    quantity: Quantity = "electric" if cluster.vector else "pressure"
    back = Transfer(*(each[1] for each in response.transfer(quantity, 0)))
    through = Transfer(*(each[0] for each in response.transfer(quantity, stack.last)))
    rise = response.phases(0, level, incident=False)[1][:, None]
    return response, up + rise * back.applied(q, down), through.applied(q, down)


def highest_level(cluster: Cluster) -> jax.Array:
    """A height at which no evanescent wave from a particle has grown."""
    return lax.stop_gradient(cluster.positions[:, 2].max())
