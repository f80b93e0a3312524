"""A way to couple particles: by their multipoles, or by their surface currents."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import jax
from jax import lax
from jax.sharding import Mesh

from multipolax._base.types import Array
from multipolax._base.validity import Validity
from multipolax.fmm._particles import Tree
from multipolax.scattering._arrangements.protocol import Arrangement
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._media.protocol import Medium
from multipolax.scattering._observables.solution import Solution
from multipolax.scattering._particles.protocol import Particle
from multipolax.scattering._scene import Scene
from multipolax.scattering._solver.methods import NoCoupling
from multipolax.scattering._solver.system import Solver, System
from multipolax.scattering._sources.protocol import IncidentWave


class Goal(NamedTuple):
    """How a system is to be solved."""

    solver: type[Solver]
    tol: jax.Array
    max_steps: jax.Array
    max_error: jax.Array  # the bound on the estimated error of close bodies
    guess: tuple[jax.Array, jax.Array] | None  # an exciting field, and its exponents

    def solver_of(self, system: System, cluster: Cluster, is_coupled: bool) -> Solver:
        kind = self.solver if is_coupled else NoCoupling
        return kind.of(*lax.stop_gradient((system, cluster)), self.tol, self.max_steps)


@dataclass(frozen=True)
class Scheme(ABC):
    """Its checks run outside `jit`, before those of the arrangement, the medium and the wave."""

    def spheres(
        self, validity: Validity, arrangement: Arrangement, medium: Medium, particle: Particle
    ) -> Particle:
        """The particle, with the radius of the spheres that must keep clear of everything."""
        return particle

    def check_wave(
        self, validity: Validity, arrangement: Arrangement, particle: Particle, wave: IncidentWave
    ) -> None:
        return

    def method(self, asked: str, mesh: Mesh | None, tree: Tree | None) -> str:
        return asked

    @abstractmethod
    def solved(self, scene: Scene, is_valid: Array, wave_is_valid: Array, goal: Goal) -> Solution:
        """For illuminations that share one W."""
