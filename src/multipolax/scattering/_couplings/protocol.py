"""All that the solver knows of how waves pass from particle to particle, and on to an observer."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import length, take
from multipolax._base.types import Array
from multipolax._base.validity import Validity
from multipolax._operators.fields.chunks import over_points
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._interaction import Interaction
from multipolax.scattering._layers.continuum import Continuum
from multipolax.scattering._layers.spectrum import Spectrum
from multipolax.scattering._particles.protocol import Particle
from multipolax.scattering._quantities import Quantity
from multipolax.scattering._sources.background import PlaneWaveBackground
from multipolax.scattering._sources.protocol import IncidentWave


class Location(NamedTuple):
    """For each point, the particle that holds it, or any other if none does."""

    particle: jax.Array
    centre: jax.Array
    radius: jax.Array
    phase: jax.Array  # of the field there, over that in the particle's own place


def location_in(positions: jax.Array, radii: jax.Array, numbers: jax.Array) -> Location:
    centres = take(positions, numbers, 0)
    return Location(numbers, centres, take(radii, numbers), jnp.ones_like(numbers, complex))


class Grating(NamedTuple):
    """What sets the diffraction orders of a lattice."""

    vectors: Array
    background: PlaneWaveBackground


class Coupling(ABC):
    """The particles' surroundings, as a pytree. The checks run outside `jit`, and the rest in it.

    Coefficients are balanced, (..., particles, P, modes); `scattered` ones are of S waves.
    """

    @abstractmethod
    def check(self, validity: Validity, positions: Array, particle: Particle) -> None:
        """Demand that the particles fit: that they do not overlap, for one."""

    def check_wave(self, validity: Validity, wave: IncidentWave, k: Array) -> None:
        """Demand that each illumination suits the surroundings."""
        return

    def check_directions(self, validity: Validity, directions: Array) -> None:
        """Demand that there is a far field in each direction."""
        return

    def depends_on(self, wave: IncidentWave) -> bool:
        """Whether each of these illuminations needs a W of its own."""
        return False

    def with_wave(self, wave: IncidentWave, k: jax.Array) -> tuple[Self, IncidentWave]:
        """The coupling under this wave, and the wave in these surroundings."""
        return self, wave

    @abstractmethod
    def stand_in(self, count: int) -> tuple[Self, Array]:
        """A harmless coupling, and positions for unit spheres, to replace a traced bad cluster."""

    def stand_in_k(self) -> Array:
        """A harmless k to go with `stand_in`."""
        return np.ones(())

    @abstractmethod
    def vanishes(self, count: int) -> bool:
        """Whether W is zero for this number of particles, so that there is nothing to solve."""

    @abstractmethod
    def interaction(self, cluster: Cluster) -> Interaction:
        """W."""

    def spectrum(self) -> Spectrum:
        """The plane waves that the particles send to a substrate."""
        return Continuum()

    def grating(self, cluster: Cluster, wave: IncidentWave) -> Grating:
        raise ValueError("Diffraction orders need a Lattice. Use far_field for a finite cluster.")

    def observing(self, validity: Validity, cluster: Cluster, points: Array) -> "Coupling":
        """The coupling made ready, outside `jit`, for a field at these points."""
        return self

    def locate(self, cluster: Cluster, radii: jax.Array, points: jax.Array) -> Location:
        """Where (*points, 3) lie."""

        def among_all(spheres: tuple, points: jax.Array) -> Location:
            centres, radii = lax.stop_gradient(spheres)
            depths = radii - length(lax.stop_gradient(points)[:, None] - centres)
            return location_in(spheres[0], spheres[1], jnp.argmax(depths, -1))

        return over_points(among_all, (cluster.positions, radii), len(radii), points)

    @abstractmethod
    def field(
        self,
        quantity: Quantity,
        cluster: Cluster,
        radii: jax.Array,
        scattered: jax.Array,
        points: jax.Array,
    ) -> jax.Array:
        """The scattered field (*points, ..., components). Within the radii it must be finite."""

    @abstractmethod
    def far_field(self, cluster: Cluster, scattered: jax.Array, directions: jax.Array) -> jax.Array:
        """The far-field pattern (*directions, ..., components)."""

    @abstractmethod
    def radiated_power(self, cluster: Cluster, scattered: jax.Array) -> jax.Array:
        """k² times the integral of |pattern|² over all directions, (...), for real k."""
