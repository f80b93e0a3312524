"""All that the solver knows of what surrounds the particles."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self

import jax
import numpy as np

from multipolax._base.tracing import on_host
from multipolax._base.types import Array
from multipolax._base.validity import Validity
from multipolax.scattering._arrangements.protocol import Arrangement
from multipolax.scattering._cluster import Cluster, Material
from multipolax.scattering._coupling import Coupling
from multipolax.scattering._layers.spectrum import Spectrum
from multipolax.scattering._particles.host_k import common_k, require_one_k
from multipolax.scattering._particles.protocol import Particle
from multipolax.scattering._quantities import Quantity
from multipolax.scattering._sources.protocol import IncidentWave
from multipolax.scattering._sums.finite import FiniteSum
from multipolax.scattering._sums.protocol import Sum


class Medium(ABC):
    """What it adds to the waves that go straight through the host, as a pytree.

    The checks run outside `jit`, and the rest in it. `scattered` coefficients are balanced, and of
    S waves: (..., particles, P, modes). By default all particles lie in the top medium.
    """

    def checked_k(self, validity: Validity, arrangement: Arrangement, particle: Particle) -> Array:
        """Demand that the particles fit in it, and agree on the top medium's k."""
        if particle.k.ndim:
            require_one_k(validity, particle.k)
        return on_host(particle.k).ravel()[0]

    def check(self, validity: Validity, k: Array, vector: bool, periodic: bool) -> None:
        """Demand that it suits the waves."""
        return

    def check_directions(self, validity: Validity, directions: Array) -> None:
        """Demand that there is a far field in each direction."""
        return

    def placeholder(self, radius: Array) -> Self:
        """A harmless one for spheres of this radius whose centres have z ≥ 0."""
        return self

    @property
    def surface_height(self) -> Array | float:
        """That of its highest interface."""
        return 0.0

    def least_gap(self, positions: Array) -> float:
        """That between concrete positions and an interface."""
        return np.inf

    def around(self, positions: jax.Array, k: jax.Array) -> tuple[Self, jax.Array]:
        """With particles in it, which have one k or each its own; and the top medium's k."""
        return self, common_k(k)

    def under(self, spectrum: Spectrum, positions: jax.Array) -> Self:
        """Made ready for the plane waves that the particles send."""
        return self

    def with_particles_selected(self, selected: Callable[[Array], jax.Array]) -> Self:
        """With a function applied to each of its arrays that has an axis of particles."""
        return self

    def material_at(self, positions: Array) -> Material:
        return Material()

    def is_lossless_around_particles(self) -> Array:
        """For a lossless top medium. It may have the leading axes of a `vmap`."""
        return np.array(True)

    @abstractmethod
    def background(self, wave: IncidentWave) -> IncidentWave:
        """What it makes of an incident wave, without the particles.

        For cross sections that must pass on the wave's `intensity`.
        """

    def direct_coupling(self, pairs: Sum, cluster: Cluster) -> Coupling | None:
        """The part of W that meets no interface."""
        return pairs.coupling(cluster)

    def interference(self, pairs: FiniteSum, cluster: Cluster, scattered: jax.Array) -> Array | int:
        """The power that pairs radiate together by that part, times k²."""
        return pairs.interference(cluster, scattered)

    @abstractmethod
    def reflections(self, spectrum: Spectrum, cluster: Cluster) -> tuple[Coupling, ...]:
        """The parts that it adds to W."""

    def direct_field(
        self,
        pairs: Sum,
        cluster: Cluster,
        radii: jax.Array,
        components: jax.Array,
        points: jax.Array,
    ) -> jax.Array:
        """As `Sum.at_points`, of the waves that meet no interface."""
        return pairs.at_points(cluster, radii, components, points)

    @abstractmethod
    def reflected_field(
        self,
        quantity: Quantity,
        spectrum: Spectrum,
        cluster: Cluster,
        scattered: jax.Array,
        points: jax.Array,
    ) -> jax.Array | int:
        """What it adds to that, (*points, ..., components)."""

    @abstractmethod
    def far_field(self, cluster: Cluster, scattered: jax.Array, directions: jax.Array) -> jax.Array:
        """The far-field pattern of a finite cluster, (*directions, ..., components)."""
