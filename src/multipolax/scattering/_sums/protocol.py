"""A way to sum the waves that particles send straight through the host."""

from abc import ABC, abstractmethod
from typing import Self

import jax

from multipolax.scattering._cluster import Cluster
from multipolax.scattering._coupling import Coupling


class Sum(ABC):
    """A pytree. Coefficients are balanced, and of S waves about each particle."""

    def within(self, index: jax.Array) -> Self:
        """For a cluster whose k is that of a layer with this index."""
        return self

    @abstractmethod
    def coupling(self, cluster: Cluster) -> Coupling | None:
        """The sum at the particles, W; None for a lone one."""

    @abstractmethod
    def at_points(
        self, cluster: Cluster, radii: jax.Array, components: jax.Array, points: jax.Array
    ) -> jax.Array:
        """The sum of scalar waves (..., particles, components, modes): (*points, ..., components).

        Within the radii it means nothing, but must be finite.
        """
