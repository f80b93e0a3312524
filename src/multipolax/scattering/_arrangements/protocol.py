"""All that the solver knows of where the particles are."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp

from multipolax._base.arrays import take
from multipolax._base.record import pytree
from multipolax._base.types import Array
from multipolax._base.validity import Validity
from multipolax.scattering._layers.spectrum import Spectrum
from multipolax.scattering._particles.protocol import Particle
from multipolax.scattering._sources.protocol import IncidentWave
from multipolax.scattering._sums.protocol import Sum

# Spheres at this many radii from each other are well apart.
PLACEHOLDER_SPACING = 3.0


class Location(NamedTuple):
    """For each point, the particle that holds it, or any other if none does."""

    particle: jax.Array
    centre: jax.Array
    radius: jax.Array
    phase: jax.Array  # of the field there, over that in the particle's own place


def location_in(positions: Array, radii: jax.Array, numbers: jax.Array) -> Location:
    centres = take(positions, numbers, 0)
    return Location(numbers, centres, take(radii, numbers), jnp.ones_like(numbers, complex))


@pytree
class Arrangement(ABC):
    """`check` and `for_points` run outside `jit`, and the rest in it."""

    positions: Array  # (particles, 3)
    periodic: ClassVar[bool] = False

    @abstractmethod
    def check(self, validity: Validity, particle: Particle, wave: IncidentWave) -> None:
        """Demand that the particles fit: that they do not overlap, for one."""

    @abstractmethod
    def placeholder(self, radius: Array) -> tuple[Self, Array]:
        """Places for spheres of this radius, and a harmless k, to replace traced invalid input."""

    @abstractmethod
    def least_distance(self) -> float:
        """That between two centres, if the positions are concrete."""

    def under(self, wave: IncidentWave, k: jax.Array) -> Self:
        """A periodic one takes its phase from cell to cell from the wave."""
        return self

    def for_points(self, validity: Validity, points: Array) -> Self:
        """Made ready for a field at these points."""
        return self

    @abstractmethod
    def locate(self, radii: jax.Array, points: jax.Array) -> Location:
        """Where (*points, 3) lie."""

    @abstractmethod
    def sum(self) -> Sum:
        """How the waves that go straight through the host are summed."""

    @abstractmethod
    def spectrum(self) -> Spectrum:
        """The plane waves that the particles send to an interface."""
