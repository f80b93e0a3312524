"""The solve of bodies with `close=True`, and the estimate of its error."""

from dataclasses import dataclass, replace
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from multipolax._base import arguments
from multipolax._base.arrays import abs_squared
from multipolax._base.memory import require_room_for_matrices
from multipolax._base.modes import mode_count, sum_by_degree
from multipolax._base.rounding import keeps_its_digits, rounding_of_sum
from multipolax._base.tracing import on_host
from multipolax._base.types import Array
from multipolax._base.validity import Validity
from multipolax.fmm._particles import Tree
from multipolax.scattering._arrangements.lattice import Periodic
from multipolax.scattering._arrangements.protocol import Arrangement
from multipolax.scattering._close.checks import Placed
from multipolax.scattering._close.incident import incident_reactions
from multipolax.scattering._close.state import SolvedBodies, absorbed
from multipolax.scattering._close.surroundings import Surroundings
from multipolax.scattering._close.system import CloseCoupling, CloseResponse
from multipolax.scattering._close.trust import is_trusted
from multipolax.scattering._media.homogeneous import Homogeneous
from multipolax.scattering._media.layered import Layered
from multipolax.scattering._media.protocol import Medium
from multipolax.scattering._observables.power import power_factors
from multipolax.scattering._observables.solution import Solution
from multipolax.scattering._observables.state import Power
from multipolax.scattering._observables.truncation import SLOWEST_FALL_OVER_TWO, geometric_rest
from multipolax.scattering._particles.close import CloseParticle
from multipolax.scattering._particles.protocol import Particle
from multipolax.scattering._scene import Scene
from multipolax.scattering._solver.methods import Iterative
from multipolax.scattering._solver.scheme import Goal, Scheme
from multipolax.scattering._solver.solutions import solution_of
from multipolax.scattering._solver.system import System, exciting_field
from multipolax.scattering._sources.protocol import IncidentWave

_MOST_BODIES = 2000
# The error that the quadrature leaves in the waves of one kind of current, without and with near
# pairs. It was measured on balls of low contrast, against Mie's spheres.
_QUADRATURE_ERROR = {"float64": (1e-5, 1e-4), "float32": (3e-4, 3e-4)}


@dataclass(frozen=True)
class ByCurrents(Scheme):
    def spheres(
        self, validity: Validity, arrangement: Arrangement, medium: Medium, particle: Particle
    ) -> Particle:
        """The bodies themselves are checked here, which leaves spheres well within them."""
        close, count = cast(CloseParticle, particle), len(arrangement.positions)
        arguments.integer("The number of particles with close=True", count, most=_MOST_BODIES)
        side = count, 1 + close.vector, mode_count(close.lmax)
        require_room_for_matrices(side * 2, "Take fewer close bodies, or lower lmax.", copies=3)
        placed = Placed(close, arrangement.positions)
        if isinstance(medium, Layered):
            placed.require_within_layers(validity, medium.stack)
        elif not isinstance(medium, Homogeneous):
            raise ValueError(f"close=True is not supported in a {type(medium).__name__}.")
        placed.require_apart(
            validity, arrangement.vectors if isinstance(arrangement, Periodic) else None
        )
        across, along = on_host(close.meridian.across), on_host(close.meridian.along)
        return replace(particle, radius=across * along / (across + along))

    def check_wave(
        self, validity: Validity, arrangement: Arrangement, particle: Particle, wave: IncidentWave
    ) -> None:
        Placed(cast(CloseParticle, particle), arrangement.positions).require_outside(validity, wave)

    def method(self, asked: str, mesh: Mesh | None, tree: Tree | None) -> str:
        if asked not in ("auto", "iterative") or mesh is not None or tree is not None:
            raise ValueError(
                'Bodies with close=True are solved by method="iterative", on one device and '
                "without a tree. Leave out method, mesh and tree."
            )
        return "iterative"

    def solved(self, scene: Scene, is_valid: Array, wave_is_valid: Array, goal: Goal) -> Solution:
        particle = cast(CloseParticle, scene.particle).spread(len(scene.cluster.positions))
        scene = replace(scene, particle=particle)
        around, batch = Surroundings.of(scene), scene.wave.batch_shape
        bodies, coupling = around.bodies, CloseCoupling.of(scene, around)
        response = CloseResponse(bodies.given.flat(particle.response.currents).swapaxes(0, 1))
        incident = incident_reactions(scene, around, scene.wave)
        twice = jnp.broadcast_to(
            incident.reshape(*batch, 1, len(bodies), -1),
            (*batch, 2, len(bodies), incident[(0,) * (len(batch) + 1)].size),
        )

        accuracy = coupling.accuracy()
        has_room, is_crowded = jnp.ones((), bool), jnp.zeros((), bool)
        if coupling.neighbours is not None:
            has_room, is_crowded = coupling.neighbours.fits, coupling.neighbours.is_crowded
        valid = is_valid & accuracy.accurate & has_room & wave_is_valid
        system = System(coupling, cast(Particle, response))
        goal = goal._replace(solver=Iterative)  # its unknowns are no multipoles to precondition
        solver = goal.solver_of(system, scene.cluster, is_coupled=not coupling.is_zero)
        accepted = jnp.maximum(goal.tol, accuracy.rounding)
        exciting, report = exciting_field(False, system, solver, twice, valid, accepted, None)

        # From here on the fine and the coarse solve lie along the first axis.
        reactions, currents = (
            jnp.moveaxis(each, -3, 0).reshape(2, *batch, *bodies.shape)
            for each in (exciting, response.scatter(exciting))
        )
        # Beside them goes one of the two kinds of current alone, to show how much the two cancel.
        first_kind = bodies.given.equation.signs(bodies.given.basis) > 0
        listed = jnp.concatenate([currents, jnp.where(first_kind, currents[:1], 0)])
        scattered = jax.vmap(coupling.multipoles.scattered)(listed.reshape(-1, *bodies.shape))
        scattered = scattered.reshape(3, *batch, *scattered.shape[1:])
        quadrature = _QUADRATURE_ERROR[bodies.centres.dtype.name][coupling.neighbours is not None]
        error = _error(scene, bodies.k, scattered, absorbed(particle, reactions), quadrature)
        state = SolvedBodies(
            **vars(scene),
            exciting=jnp.zeros_like(scattered[0]),
            scattered=scattered[0],
            converged=report.converged & is_trusted(error, goal.max_error),
            accuracy=accuracy,
            reactions=reactions[0],
            currents=currents[0],
            exchanged=_exchanged(scene, coupling, currents[0]),
            error=error,
            has_room=has_room,
            is_crowded=is_crowded,
        )
        return solution_of(state, report.residual, report.steps)


def _error(
    scene: Scene, k: jax.Array, scattered: jax.Array, losses: jax.Array, quadrature: float
) -> jax.Array:
    """The change of the radiated waves, with the degrees beyond lmax; or that of the absorption.

    `scattered` holds the waves of the fine solve, of the coarse one, and of one kind of the fine
    currents. In a body of low contrast the two kinds nearly cancel. That magnifies the error of the
    quadrature, which both solves share. The result is infinite if rounding has taken over.
    """
    fine, coarse, of_one_kind = lax.stop_gradient(scattered * scene.cluster.inverse_balance)
    by_degree = sum_by_degree(abs_squared(fine)).sum((-3, -2))
    twos_below_last = (scene.cluster.lmax - np.arange(scene.cluster.lmax + 1)) // 2
    last, before = (jnp.where(twos_below_last == each, by_degree, 0).sum(-1) for each in (0, 1))
    radiated, beyond = by_degree.sum(-1), geometric_rest(last, before, SLOWEST_FALL_OVER_TWO)
    of_quadrature = abs_squared(quadrature * of_one_kind)
    squared_change = (abs_squared(fine - coarse) + of_quadrature).sum((-3, -2, -1)) + beyond
    taken = lax.stop_gradient(losses * abs_squared(k))
    whole = radiated + jnp.abs(taken[0]).sum(-1)
    of_waves = jnp.sqrt(squared_change / jnp.where(radiated > 0, radiated, 1))
    of_losses = jnp.abs(taken[0] - taken[1]).sum(-1) / jnp.where(whole > 0, whole, 1)
    error = jnp.maximum(of_waves, of_losses)
    if error.dtype == np.float32:  # where the quadrature's error is rounding
        rounding = jnp.sqrt(of_quadrature.sum((-3, -2, -1)))
        error = jnp.where(keeps_its_digits(jnp.sqrt(radiated), rounding), error, np.inf)
    return error


def _exchanged(scene: Scene, coupling: CloseCoupling, currents: jax.Array) -> Power | None:
    """The power of the currents against each other's fields and the reflections, times k².

    The conjugate currents act on the given ones as those do on them. In the mean of the two, the
    quadrature's error in the much larger reactive power cancels.
    """
    bodies, batch = coupling.bodies, currents.shape[:-5]
    if coupling.reflections is None or scene.arrangement.periodic:
        return None
    equation = bodies.given.equation
    given = currents.reshape(-1, *bodies.shape)
    both = jnp.concatenate(
        [given, bodies.reversed(given.conj()) * equation.signs(bodies.given.basis)]
    )
    fields_of = jax.vmap(coupling.reactions, (0, None, None))(
        both, jnp.ones(()), jnp.array(bodies.given.lmax)
    )
    work = bodies.reversed(jnp.roll(both, len(given), 0)) * fields_of
    factors = equation.emission * bodies.k.real**2 * power_factors(scene.material)
    terms = (work * factors[:, None, None, None, None]).reshape(2, *batch, -1) / 2
    return Power(terms.real.sum((0, -1)), rounding_of_sum(terms, (0, -1)))
