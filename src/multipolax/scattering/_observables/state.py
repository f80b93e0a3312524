"""A solved cluster, from which every observable is computed."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import jax
import jax.numpy as jnp

from multipolax._base.nans import nan_unless
from multipolax._base.record import pytree
from multipolax._base.serialization import serializable
from multipolax._base.validity import Validity
from multipolax.scattering._cluster import Material
from multipolax.scattering._coupling import Accuracy, require_accurate
from multipolax.scattering._particles.interior import InteriorKinds
from multipolax.scattering._quantities import Quantity
from multipolax.scattering._scene import Scene
from multipolax.scattering._sources.protocol import IncidentWave


@serializable
class Power(NamedTuple):
    """With the estimated error that cancellation leaves in it, which has no derivative."""

    value: jax.Array
    error: jax.Array


@pytree
class SolvedCluster(Scene, ABC):
    """Its coefficients are finite even if the solve failed: each observable is `marked` last.

    The abstract methods are what depends on whether multipoles or surface currents were solved for.
    """

    exciting: jax.Array  # balanced R coefficients, (..., particles, P, modes)
    scattered: jax.Array  # balanced S coefficients
    converged: jax.Array  # (...)
    accuracy: Accuracy | None  # of the coupling

    @property
    def is_empty(self) -> bool:
        """Whether it is a background alone."""
        return len(self.cluster.positions) == 0

    def require_accurate(self, validity: Validity) -> None:
        """Name the cause of a failure that is not the linear solve's."""
        require_accurate(validity, self.accuracy)

    def zeros(self, *shape: int) -> jax.Array:
        """A real result of an empty one, with these axes after those of the illuminations."""
        return self.marked(jnp.zeros((*self.converged.shape, *shape)))

    def marked(self, result: jax.Array) -> jax.Array:
        """NaN for the illuminations that failed, in a result that leads with their axes."""
        return nan_unless(result, self.converged, result.ndim - self.converged.ndim)

    @abstractmethod
    def with_particles(
        self,
        quantity: Quantity,
        inside: InteriorKinds | None,
        points: jax.Array,
        background: jax.Array,
    ) -> tuple[jax.Array, jax.Array]:
        """The scattered field, or given `inside` the total one; and where that is known."""

    @abstractmethod
    def particle_powers(self) -> tuple[jax.Array, Power]:
        """What each would radiate alone, and what it absorbs, times k²: (..., particles)."""

    @abstractmethod
    def exchanged_power(self) -> Power:
        """What the particles radiate together beyond what each would alone, times k²."""

    @abstractmethod
    def work_of_particles(self, reverse: IncidentWave, own: Material) -> jax.Array:
        """Their field along the moment of a source in its `own` material, which sends `reverse`.

        It is the sum over the last axis, whose terms show how much cancels.
        """

    @abstractmethod
    def forces(self) -> tuple[jax.Array, jax.Array, Accuracy | None]:
        """(..., particles, 3); whether the wave is known to one degree more; W's accuracy there."""

    @abstractmethod
    def torques(self) -> jax.Array: ...

    @abstractmethod
    def truncation_error(self) -> jax.Array: ...
