"""All that the solver knows of how waves pass from particle to particle, and on to an observer."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from multipolax._base.arrays import length, take
from multipolax._base.types import Array
from multipolax._base.validity import Validity
from multipolax._operators.fields.chunks import over_points
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._particles.protocol import Particle
from multipolax.scattering._quantities import Quantity


class Location(NamedTuple):
    """For each point, the particle that holds it, or any other if none does."""

    particle: jax.Array
    centre: jax.Array
    radius: jax.Array
    phase: jax.Array  # of the field there, over that in the particle's own place


def location_in(positions: jax.Array, radii: jax.Array, numbers: jax.Array) -> Location:
    centres = take(positions, numbers, 0)
    return Location(numbers, centres, take(radii, numbers), jnp.ones_like(numbers, complex))


class Coupling(ABC):
    """The operator W of (1 − W·T) e = a, as a pytree.

    Coefficients are balanced, (..., particles, P, modes). `scattered` ones are of S waves about
    each particle, and W gives the R coefficients of what reaches each particle from all of them.
    """

    @abstractmethod
    def check(self, validity: Validity, positions: Array, particle: Particle) -> None:
        """Demand that the particles fit: that they do not overlap, for one."""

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
    def product(self, cluster: Cluster, scattered: jax.Array) -> jax.Array:
        """W·scattered, with derivatives of every order."""

    @abstractmethod
    def prepared(self, cluster: Cluster) -> Partial:
        """A function of (scattered, transposed) for the many products of an iterative solve.

        It takes [column, particle, P, mode], and needs no derivative.
        """

    @abstractmethod
    def matrix(self, cluster: Cluster) -> jax.Array:
        """W as [particle, P, mode, particle, P, mode], for a direct solve, with no derivative."""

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
