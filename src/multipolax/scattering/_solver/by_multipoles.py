"""The solve of particles whose circumscribing spheres keep clear of everything."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax

from multipolax._base.arrays import power_of_two
from multipolax._base.modes import per_mode
from multipolax._base.types import Array
from multipolax.scattering._observables.solution import Solution
from multipolax.scattering._observables.solved_multipoles import SolvedMultipoles
from multipolax.scattering._scene import Scene
from multipolax.scattering._solver.scheme import Goal, Scheme
from multipolax.scattering._solver.solutions import solution_of
from multipolax.scattering._solver.system import System, exciting_field


@dataclass(frozen=True)
class ByMultipoles(Scheme):
    def solved(self, scene: Scene, is_valid: Array, wave_is_valid: Array, goal: Goal) -> Solution:
        cluster, particle = scene.cluster, scene.particle
        coupling, incident = scene.coupling(cluster), scene.wave.expansion(cluster)
        accepted = goal.tol
        if (accuracy := coupling.accuracy()) is not None:
            is_valid = is_valid & accuracy.accurate
            accepted = jnp.maximum(goal.tol, accuracy.rounding)

        system = System(coupling, particle)
        solver = goal.solver_of(system, cluster, is_coupled=bool(coupling.parts and incident.size))

        start = None
        if goal.guess is not None:
            field, exponents = lax.stop_gradient(goal.guess)
            start = field * per_mode(power_of_two(exponents - cluster.exponents))[:, None]
        valid = is_valid & wave_is_valid
        exciting, report = exciting_field(False, system, solver, incident, valid, accepted, start)
        state = SolvedMultipoles(
            **vars(scene),
            exciting=exciting,
            scattered=particle.scatter(exciting),
            converged=report.converged,
            accuracy=accuracy,
        )
        return solution_of(state, report.residual, report.steps)
