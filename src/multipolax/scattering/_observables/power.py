"""The powers that the particles radiate and absorb, with estimates of their rounding."""

from typing import cast

import jax
import jax.numpy as jnp
from jax import lax

from multipolax._base.arrays import divided, real_inner_product
from multipolax._base.modes import conjugate_harmonics
from multipolax._base.rounding import keeps_its_digits, rounding_of_sum, underflow_of_squares
from multipolax.scattering._cluster import Material
from multipolax.scattering._observables.padding import observable
from multipolax.scattering._observables.state import Power, SolvedCluster
from multipolax.scattering._sources.point_source import reciprocity_factors
from multipolax.scattering._sources.protocol import IncidentWave
from multipolax.scattering._sums.finite import FiniteSum


def power_factors(hosts: Material) -> jax.Array:
    """A wave with coefficients s carries |s|²·admittance/(nk)². This is that over |s|²/k²."""
    return 1 / jnp.asarray(hosts.refraction * hosts.density).real.astype(float)


def particle_powers(state: SolvedCluster) -> tuple[jax.Array, Power]:
    """Absorption is what a particle takes from its exciting field, less what it radiates."""
    exciting, plain = state.exciting, state.scattered * state.cluster.inverse_balance
    response, factors = (
        state.particle.hermitian_part().scatter(exciting),
        power_factors(state.material),
    )
    alone, extinguished = (
        real_inner_product(left[..., None, :, :], right[..., None, :, :]) * factors
        for left, right in ((plain, plain), (-exciting, response))
    )
    absorbed, error = extinguished - alone, jnp.zeros_like(alone)
    if (rounding := state.particle.rounding_of_hermitian_part()) is not None:
        sizes = jnp.abs(lax.stop_gradient(exciting))
        # Rounding shows as an absorption, so where there is none it has done no harm.
        error = jnp.minimum(
            (sizes * rounding.scatter(sizes)).sum((-2, -1)) * factors, abs(absorbed)
        )
    return alone, Power(absorbed, lax.stop_gradient(error))


def exchanged_power(state: SolvedCluster) -> Power:
    """The interference of the particles' waves, and their work against each reflection.

    Near an interface that work is the small real part of a large reactive power.
    """
    cluster, scattered, medium = state.cluster, state.scattered, state.medium
    power = medium.interference(cast(FiniteSum, state.arrangement.sum()), cluster, scattered)
    error = jnp.zeros(state.converged.shape)
    # The work against a reflection holds what the medium guides or absorbs too.
    for reflection in medium.reflections(state.arrangement.spectrum(), cluster):
        weighted = scattered * power_factors(state.material)[..., None, None]
        reflected = reflection.product(scattered)
        power += real_inner_product(weighted, reflected)
        error += rounding_of_sum(jnp.abs(weighted) * jnp.abs(reflected), (-3, -2, -1))
    return Power(jnp.asarray(power), lax.stop_gradient(error))


def total_powers(state: SolvedCluster) -> tuple[Power, Power]:
    """What all particles together scatter, and what they absorb, times k²."""
    alone, absorbed = state.particle_powers()
    exchanged = state.exchanged_power()
    underflow = underflow_of_squares(state.scattered, (-3, -2, -1))
    return (
        Power(alone.sum(-1) + exchanged.value, exchanged.error + underflow),
        Power(absorbed.value.sum(-1), absorbed.error.sum(-1)),
    )


@observable(by_particle=True)
def absorbed_power(state: SolvedCluster) -> tuple[jax.Array, jax.Array]:
    """With whether it keeps its digits, beside all that the particles take from their fields."""
    if state.is_empty:
        return state.zeros(0), jnp.ones_like(state.converged)
    k, (alone, absorbed) = state.cluster.k.real, state.particle_powers()
    has_digits = keeps_its_digits((alone + jnp.abs(absorbed.value)).sum(-1), absorbed.error.sum(-1))
    return state.marked(divided(absorbed.value, k, k)), has_digits


def work_of_particles(state: SolvedCluster, reverse: IncidentWave, own: Material) -> jax.Array:
    """By reciprocity: the reverse wave's R coefficients, against the particles' S ones."""
    factors = reciprocity_factors(state.cluster, state.material, own)
    fields = conjugate_harmonics(reverse.expansion(state.cluster) / factors)
    return (fields * state.scattered).reshape(*state.converged.shape, -1)
