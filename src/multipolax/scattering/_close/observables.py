"""The observables that close bodies take from their currents, but for the fields."""

from math import prod
from typing import NoReturn, cast

import jax

from multipolax._base.arrays import real_inner_product
from multipolax.scattering._close.incident import incident_reactions
from multipolax.scattering._close.neighbours import by_order
from multipolax.scattering._close.state import SolvedBodies
from multipolax.scattering._close.surroundings import Surroundings
from multipolax.scattering._cluster import Material
from multipolax.scattering._observables import cross_sections, forces, power, truncation
from multipolax.scattering._particles.close import CloseParticle
from multipolax.scattering._sources.protocol import IncidentWave


def absorbed(particle: CloseParticle, reactions: jax.Array) -> jax.Array:
    """Over the host's intensity and the bodies' unit of area: (..., body)."""
    loss = particle.response.discretization.flat(particle.response.loss)
    columns = reactions.reshape(-1, *reactions.shape[-5:-2], prod(reactions.shape[-2:]))
    powers = real_inner_product(columns, jax.vmap(by_order, (None, 0))(loss, columns))
    return powers.reshape(reactions.shape[:-4])


@power.particle_powers.register
def _particle_powers(state: SolvedBodies) -> tuple[jax.Array, jax.Array]:
    plain = (state.scattered * state.cluster.inverse_balance)[..., None, :, :]
    k, factors = Surroundings.of(state).bodies.k.real, power.power_factors(state.material)
    taken = absorbed(cast(CloseParticle, state.particle), state.reactions) * k * k
    return real_inner_product(plain, plain) * factors, taken * factors


@cross_sections.exchanged_power.register
def _exchanged_power(state: SolvedBodies) -> jax.Array:
    return state.exchanged


@power.work_of_particles.register
def _work_of_particles(state: SolvedBodies, reverse: IncidentWave, own: Material) -> jax.Array:
    around = Surroundings.of(state)
    bodies, tested = around.bodies, incident_reactions(state, around, reverse)
    reactions = (bodies.reversed(state.currents) * tested).sum((-4, -3, -2, -1))
    total = (reactions * state.material.admittance).sum(-1) * around.unit
    return -1j * bodies.given.equation.emission * around.k * own.density * total


@truncation.truncation_error.register
def _truncation_error(state: SolvedBodies) -> jax.Array:
    return state.marked(state.error)


@forces.forces.register
@forces.torques.register
def _no_forces(state: SolvedBodies) -> NoReturn:
    raise ValueError(
        "Forces and torques flow through a particle's circumscribing sphere, and are not supported "
        "for bodies with close=True."
    )
