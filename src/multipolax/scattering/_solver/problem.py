"""From checked input to its solution, in one jitted function."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from multipolax._base.nans import substitute
from multipolax._base.sharding import varying_alike
from multipolax._base.types import Array
from multipolax.scattering._arrangements.protocol import Arrangement
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._media.protocol import Medium
from multipolax.scattering._observables.solution import Solution
from multipolax.scattering._particles.close import CloseParticle
from multipolax.scattering._particles.host_k import common_k
from multipolax.scattering._particles.protocol import Particle
from multipolax.scattering._scene import Scene
from multipolax.scattering._solver.by_currents import ByCurrents
from multipolax.scattering._solver.by_multipoles import ByMultipoles
from multipolax.scattering._solver.scheme import Goal, Scheme
from multipolax.scattering._solver.system import Solver
from multipolax.scattering._sources.protocol import IncidentWave

# The kinds of particle that are not coupled by their multipoles alone.
SCHEMES: dict[type, Scheme] = {CloseParticle: ByCurrents()}


class Problem(NamedTuple):
    """The checked input of a solve, and the outcome of those checks that were traced."""

    arrangement: Arrangement
    medium: Medium
    particle: Particle
    wave: IncidentWave
    cluster_is_valid: Array
    wave_is_valid: Array
    guess: tuple[jax.Array, jax.Array] | None  # an exciting field, and its exponents


@partial(jax.jit, static_argnums=(0, 1))
def solved(
    solver: type[Solver], one_host: bool, problem: Problem, tol: jax.Array, max_steps: jax.Array
) -> Solution:
    """All illuminations share one W, unless they reach a lattice from several directions."""
    problem, tol, max_steps = varying_alike((problem, tol, max_steps))

    def solve(wave: IncidentWave, valid: Array, guess: tuple | None) -> Solution:
        some = problem._replace(wave=wave, wave_is_valid=valid, guess=guess)
        return _with_one_coupling(solver, one_host, some, tol, max_steps)

    if not (problem.arrangement.periodic and problem.wave.has_several_directions):
        return _with_one_coupling(solver, one_host, problem, tol, max_steps)
    batch = problem.wave.batch_shape
    for _ in batch:
        solve = jax.vmap(solve)
    valid, guess = jnp.broadcast_to(problem.wave_is_valid, batch), problem.guess
    if guess is not None:
        guess = guess[0], jnp.broadcast_to(guess[1], batch + guess[1].shape[-2:])
    return solve(problem.wave.spread(), valid, guess)


def _with_one_coupling(
    solver: type[Solver], one_host: bool, problem: Problem, tol: jax.Array, max_steps: jax.Array
) -> Solution:
    scene, valid = _scene_of(one_host, problem)
    goal = Goal(solver, tol, max_steps, problem.guess)
    return scheme_of(problem.particle).solved(scene, valid, problem.wave_is_valid, goal)


def scheme_of(particle: Particle) -> Scheme:
    return SCHEMES.get(type(particle), ByMultipoles())


def _scene_of(one_host: bool, problem: Problem) -> tuple[Scene, Array]:
    """The scene, and whether it is valid. If not, harmless unit spheres stand in for it."""
    arrangement, medium, particle = problem[:3]
    valid = (
        problem.cluster_is_valid
        & jnp.isfinite(particle.values).all()
        & jnp.isfinite(particle.k + particle.radius).all()
    )

    def where_valid(given: jax.Array, stand_in: Array) -> jax.Array:
        if stand_in is given:
            return given
        return substitute(given, valid, lax.stop_gradient(jnp.asarray(stand_in, given.dtype)))

    places, k = arrangement.stand_in()
    arrangement, medium, particle = jax.tree.map(
        where_valid,
        (arrangement, medium, particle),
        (places, medium.stand_in(), particle.stand_in(k)),
    )
    particle, positions = particle.balanced(), jnp.asarray(arrangement.positions)
    exponents = jnp.broadcast_to(particle.exponents, (len(positions), particle.lmax + 1))
    medium, k = medium.around(positions, common_k(particle.k) if one_host else particle.k)
    cluster = Cluster(positions, k, exponents, particle.vector)
    arrangement = arrangement.under(medium.background(problem.wave), k)
    medium = medium.under(arrangement.spectrum(), positions)
    return Scene(arrangement, medium, particle, cluster, medium.background(problem.wave)), valid
