"""From checked input to its solution, in one jitted function."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from multipolax._base.programs import program
from multipolax._base.sharding import varying_alike
from multipolax._base.types import Array
from multipolax.scattering._arrangements.protocol import Arrangement
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._inactive import with_copies
from multipolax.scattering._media.homogeneous import Homogeneous
from multipolax.scattering._media.protocol import Medium
from multipolax.scattering._observables.solution import Solution
from multipolax.scattering._padding import is_small_scene, padded_active
from multipolax.scattering._particles.close import CloseParticle
from multipolax.scattering._particles.host_k import common_k
from multipolax.scattering._particles.protocol import Particle
from multipolax.scattering._scene import Scene
from multipolax.scattering._solver.by_currents import ByCurrents
from multipolax.scattering._solver.by_multipoles import ByMultipoles
from multipolax.scattering._solver.choice import count_unknowns
from multipolax.scattering._solver.dimer import Dimer
from multipolax.scattering._solver.methods import Direct
from multipolax.scattering._solver.placeholders import Replaced, with_placeholders
from multipolax.scattering._solver.scheme import Goal, Scheme
from multipolax.scattering._solver.solutions import without_padding
from multipolax.scattering._solver.system import Solver
from multipolax.scattering._sources.protocol import IncidentWave

# The kinds of particle that are not coupled by their multipoles alone.
SCHEMES: dict[type, Scheme] = {CloseParticle: ByCurrents()}
# Beyond this many unknowns, the LU of a padded problem would take tenths of a second.
_MAX_PADDED_UNKNOWNS = 1200


class Problem(NamedTuple):
    """The checked input of a solve, and the outcome of those checks that were traced."""

    arrangement: Arrangement
    medium: Medium
    particle: Particle
    wave: IncidentWave
    cluster_is_valid: Array
    wave_is_valid: Array
    guess: tuple[jax.Array, jax.Array] | None  # an exciting field, and its exponents
    active: Array | None
    placeholder_radius: Array


class Options(NamedTuple):
    """The static choices of a solve."""

    solver: type[Solver]
    one_host: bool
    replaced: Replaced


def _is_small(options: Options, problem: Problem, *_: Array) -> bool:
    return is_small_scene(*problem[:4])


def _padded(options: Options, problem: Problem, *limits: Array) -> tuple[tuple, Callable]:
    """With inactive particles up to a standard count, if that leaves the problem small."""
    arrangement, medium, particle, wave = problem[:4]
    active = padded_active(arrangement, particle, wave, problem.active)
    # These depend on the number of particles: the hosts in layers, a guess, and a dimer's solver.
    is_bound = not (options.one_host or isinstance(medium, Homogeneous)) or problem.guess
    if active is not None and not is_bound and options.solver is not Dimer:
        positions, particle = with_copies(arrangement.positions, particle, active)
        padded = problem._replace(
            arrangement=replace(arrangement, positions=positions), particle=particle, active=active
        )
        unknowns = count_unknowns(particle, len(active))
        is_quick = options.solver is not Direct or unknowns <= _MAX_PADDED_UNKNOWNS
        if is_quick and _is_small(options, padded):
            count = len(arrangement.positions)
            return (options, padded, *limits), partial(without_padding, count, problem.active)
    return (options, problem, *limits), lambda solution: solution


@program(static=1, is_small=_is_small, padding=_padded, keeps_constants=True)
def solved(options: Options, problem: Problem, *limits: jax.Array) -> Solution:
    """All illuminations share one W, unless they reach a lattice from several directions.

    The limits are `tol`, `max_steps` and `max_error` of a `Goal`.
    """
    problem, limits = varying_alike((problem, limits))

    def solve(wave: IncidentWave, valid: Array, guess: tuple | None) -> Solution:
        some = problem._replace(wave=wave, wave_is_valid=valid, guess=guess)
        return _with_one_coupling(options, some, *limits)

    if not (problem.arrangement.periodic and problem.wave.has_several_directions):
        return _with_one_coupling(options, problem, *limits)
    batch = problem.wave.batch_shape
    for _ in batch:
        solve = jax.vmap(solve)
    valid, guess = jnp.broadcast_to(problem.wave_is_valid, batch), problem.guess
    if guess is not None:
        guess = guess[0], jnp.broadcast_to(guess[1], batch + guess[1].shape[-2:])
    return solve(problem.wave.spread(), valid, guess)


def _with_one_coupling(
    options: Options, problem: Problem, tol: jax.Array, max_steps: jax.Array, max_error: jax.Array
) -> Solution:
    scene, valid = _scene_of(options, problem)
    goal = Goal(options.solver, tol, max_steps, max_error, problem.guess)
    return scheme_of(problem.particle).solved(scene, valid, problem.wave_is_valid, goal)


def scheme_of(particle: Particle) -> Scheme:
    return SCHEMES.get(type(particle), ByMultipoles())


def _scene_of(options: Options, problem: Problem) -> tuple[Scene, Array]:
    """The scene, and whether it is valid. If it is not, it holds placeholders."""
    arrangement, medium, particle, valid = with_placeholders(
        options.replaced, problem.placeholder_radius, problem.cluster_is_valid, *problem[:3]
    )
    particle, positions = particle.balanced(), jnp.asarray(arrangement.positions)
    exponents = jnp.broadcast_to(particle.exponents, (len(positions), particle.lmax + 1))
    medium, k = medium.around(positions, common_k(particle.k) if options.one_host else particle.k)
    cluster = Cluster(positions, k, exponents, particle.vector).with_active(problem.active)
    arrangement = arrangement.under(medium.background(problem.wave), k)
    medium = medium.under(arrangement.spectrum(), positions)
    return Scene(arrangement, medium, particle, cluster, medium.background(problem.wave)), valid
