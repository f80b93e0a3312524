"""The background on a substrate: an incident wave, with what the bare stack makes of it."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import singledispatch
from math import prod

import jax
import jax.numpy as jnp

from multipolax._base.modes import mode_count, resize
from multipolax._base.nans import nan_unless, substitute
from multipolax._base.record import pytree
from multipolax._base.tracing import on_host
from multipolax._base.types import Array, Shape
from multipolax._base.validity import Validity, element
from multipolax._operators.fields.chunks import in_chunks
from multipolax._operators.fields.components import from_components
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._layers.continuum import Continuum
from multipolax.scattering._layers.multipoles import layered_field, reflected_coupling
from multipolax.scattering._layers.plane_wave import (
    LayeredPlaneWave,
    lateral_wavevector,
    travels_upward,
)
from multipolax.scattering._layers.stack import Stack
from multipolax.scattering._quantities import MONOPOLE, Quantity
from multipolax.scattering._sources.coefficients import GivenCoefficients
from multipolax.scattering._sources.plane_wave import IncidentPlaneWave
from multipolax.scattering._sources.point_source import IncidentFromPoint
from multipolax.scattering._sources.protocol import IncidentWave
from multipolax.scattering._sources.superposition import IncidentSum

# A plane wave whose direction has a smaller z component grazes the substrate.
_GRAZING = 1e-6


@singledispatch
def background(wave: IncidentWave, stack: Stack) -> IncidentWave:
    """The wave on a stack. Each kind of wave registers its own."""
    raise ValueError(f"{type(wave).__name__} cannot be combined with a substrate.")


@background.register
def _given(wave: GivenCoefficients, stack: Stack) -> IncidentWave:
    return wave


@background.register
def _of_sum(wave: IncidentSum, stack: Stack) -> IncidentWave:
    return replace(wave, terms=background(wave.terms, stack))


class Background(IncidentWave):
    """A subclass gives the expansion and the field of one illumination."""

    wave: IncidentWave
    stack: Stack

    @abstractmethod
    def expansion_of_one(self, cluster: Cluster) -> jax.Array:
        """[particle, P, mode]."""

    @abstractmethod
    def field_of_one(self, quantity: Quantity, k: jax.Array, points: jax.Array) -> jax.Array:
        """[point, component]."""

    @property
    def batch_shape(self) -> Shape:
        return self.wave.batch_shape

    def expansion(self, cluster: Cluster) -> jax.Array:
        return self.for_each(lambda one: one.expansion_of_one(cluster))

    def field(self, quantity: Quantity, k: jax.Array, points: jax.Array) -> jax.Array:
        def at(points: jax.Array) -> jax.Array:
            values = self.for_each(lambda one: one.field_of_one(quantity, k, points))
            return jnp.moveaxis(values, -2, 0)

        return in_chunks(at, self.cost * mode_count(3), (points, 1))

    def is_regular_at(self, points: jax.Array) -> jax.Array:
        return self.wave.is_regular_at(points)

    def for_each(self, function: Callable) -> jax.Array:
        """Call a function of the background of one illumination."""
        if not (batch := self.batch_shape):
            return function(self)
        listed = jax.tree.map(
            lambda leaf: leaf.reshape(prod(batch), *leaf.shape[len(batch) :]), self.wave.spread()
        )
        results = jax.vmap(lambda wave: function(replace(self, wave=wave)))(listed)  # type: ignore[type-var]
        return jax.tree.map(lambda each: each.reshape(batch + each.shape[1:]), results)


@pytree
class PlaneWaveBackground(Background):
    wave: IncidentPlaneWave
    stack: Stack

    def layered(self, k: jax.Array) -> LayeredPlaneWave:
        """Of one illumination."""
        return LayeredPlaneWave.of(self.stack, k, self.wave.direction, self.wave.polarization)

    def expansion_of_one(self, cluster: Cluster) -> jax.Array:
        return self.layered(cluster.k).expansion(cluster)

    def field_of_one(self, quantity: Quantity, k: jax.Array, points: jax.Array) -> jax.Array:
        layered = self.layered(k)
        return jax.vmap(lambda point: layered.field(quantity, self.stack, point))(points)

    def check(self, validity: Validity, k: Array) -> None:
        validity.require(
            abs(on_host(self.wave.direction)[..., 2]) > _GRAZING,
            lambda at: f"{element('direction', at)} grazes the substrate: it must go up or down.",
        )

    def lateral_direction(self) -> jax.Array:
        return lateral_wavevector(self.stack, self.wave.direction)

    def intensity(self) -> jax.Array:
        """From below it is that in the half-space, and zero if that absorbs."""
        index, densities = self.stack.indices[-1], self.stack.densities
        admittance = index if densities is None else index / densities[-1]
        below = jnp.where((index.imag == 0) & (admittance.imag == 0), admittance.real, 0)
        return self.wave.intensity() * jnp.where(travels_upward(self.wave.direction), below, 1)


@pytree
class PointBackground(Background):
    wave: IncidentFromPoint
    stack: Stack

    def expansion_of_one(self, cluster: Cluster) -> jax.Array:
        source, emitted = self._multipole(cluster.k)
        coupling = reflected_coupling(Continuum(), self.stack, source, cluster)
        reflected = nan_unless(coupling.product(emitted), coupling.verdict().valid, 3)
        return self.wave.expansion(cluster) + reflected

    def field_of_one(self, quantity: Quantity, k: jax.Array, points: jax.Array) -> jax.Array:
        direct = jnp.where(points[:, 2:] < self.stack.top, 0, self.wave.field(quantity, k, points))
        return direct + layered_field(
            quantity, Continuum(), self.stack, *self._multipole(k), points
        )

    def check(self, validity: Validity, k: Array) -> None:
        validity.require(
            on_host(self.wave.position)[..., 2] > on_host(self.stack.top),
            lambda at: f"{element('The source', at)} must lie above the substrate's top.",
        )

    def _multipole(self, k: jax.Array) -> tuple[Cluster, jax.Array]:
        """The source as a particle, and its S coefficients."""
        position, moment = self.wave.position, self.wave.moment
        lifted = jnp.append(position[:2], self.stack.top + 1 / jnp.abs(k))
        position = substitute(position, position[2] > self.stack.top, lifted)
        emitted = (1j * k * MONOPOLE).reshape(1, 1, 1)
        if moment is not None:
            emitted = from_components(resize(emitted * moment[:, None], 2))
        vector = moment is not None
        return Cluster(position[None], k, jnp.zeros((1, 1 + vector)), vector), emitted


background.register(IncidentPlaneWave, PlaneWaveBackground)
background.register(IncidentFromPoint, PointBackground)
