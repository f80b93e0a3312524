"""The background field in a layered medium: an incident wave with its reflections.

The background is the total field that there would be without particles. In a layered medium it
takes the place of the incident wave, so each class here is an `IncidentWave` that wraps a wave of
the homogeneous medium. Plane waves, point sources and what all local sources share are in this
file. `beam.py` and `multipole.py` extend them. Throughout, k is the wavenumber of the top medium.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import prod
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from multipolax._base.chunks import in_chunks
from multipolax._base.modes import conjugate_harmonics, mode_count
from multipolax._base.quantities import is_real
from multipolax._base.record import pytree
from multipolax._base.rounding import rounding_error
from multipolax._base.tracing import on_host
from multipolax._base.types import Array, Quantity, Shape
from multipolax._base.validity import Validity, element, substitute
from multipolax._operators.fields.waves import from_cartesian_components
from multipolax._operators.lattice.diffraction_orders import avoid_branch_point
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._field_components import in_top_medium_units
from multipolax.scattering._layered.fields import layered_far_field, layered_field
from multipolax.scattering._layered.plane_wave import LayeredPlaneWave, incidence, travels_upward
from multipolax.scattering._layered.purcell import purcell_factors
from multipolax.scattering._layered.stack import Stack, place_in_stack
from multipolax.scattering._layered.transfer_matrix import LayerWaves
from multipolax.scattering._sources.beam import IncidentBeam
from multipolax.scattering._sources.incident_wave import IncidentWave
from multipolax.scattering._sources.local_source import (
    CLEARANCE_RULE,
    LocalSource,
    reciprocity_factors,
)
from multipolax.scattering._sources.plane_wave import IncidentPlaneWave
from multipolax.scattering._sources.point_source import IncidentFromPoint

PlaneWaveMethod: TypeAlias = Callable[[LayeredPlaneWave, jax.Array, jax.Array], jax.Array]


class Background(IncidentWave):
    """An incident wave together with the waves that a stack reflects and transmits.

    A subclass computes a single illumination, and this class maps that over the batch.
    """

    wave: IncidentWave
    stack: Stack

    @abstractmethod
    def single_expansion(self, cluster: Cluster) -> jax.Array:
        """Return `expansion` for a single illumination, [particle, P, mode]."""

    @abstractmethod
    def single_field(self, quantity: Quantity, k: jax.Array, points: jax.Array) -> jax.Array:
        """Return `field` for a single illumination, [point, component]."""

    @property
    def batch_shape(self) -> Shape:
        return self.wave.batch_shape

    def expansion(self, cluster: Cluster) -> jax.Array:
        return self.map_illuminations(lambda single: single.single_expansion(cluster))

    def field(self, quantity: Quantity, k: jax.Array, points: jax.Array) -> jax.Array:
        def field_at(points: jax.Array) -> jax.Array:
            values = self.map_illuminations(lambda single: single.single_field(quantity, k, points))
            return jnp.moveaxis(values, -2, 0)

        return in_chunks(field_at, self.cost * mode_count(3), (points, 1))

    def is_regular_at(self, points: jax.Array) -> jax.Array:
        return self.wave.is_regular_at(points)

    def map_illuminations(self, function: Callable) -> jax.Array:
        """Map function(background of a single illumination) over the batch."""
        if not (batch := self.batch_shape):
            return function(self)
        wave = self.wave.broadcast_to_batch()
        flat = jax.tree.map(lambda leaf: leaf.reshape(prod(batch), *leaf.shape[len(batch) :]), wave)
        results = jax.vmap(lambda wave: function(replace(self, wave=wave)))(flat)  # type: ignore[type-var]
        return jax.tree.map(lambda each: each.reshape(batch + each.shape[1:]), results)


@pytree
class PlaneWaveBackground(Background):
    """A plane wave that comes from the top medium, or up through the bottom half-space.

    `BeamBackground` extends it from one plane wave to a spectrum, by overriding `sum_plane_waves`.
    """

    wave: IncidentPlaneWave | IncidentBeam
    stack: Stack

    def sum_plane_waves(
        self, function: PlaneWaveMethod, k: jax.Array, points: jax.Array, lmax: int
    ) -> jax.Array:
        """Sum function(plane wave, its amplitude, points) over the waves of a single illumination.

        The function contains harmonics up to the degree lmax, which a quadrature must resolve.
        """
        return function(self.layered_wave(k), self.amplitude, points)

    def single_expansion(self, cluster: Cluster) -> jax.Array:
        # For light, the Cartesian components need one degree more than the waves M and N.
        lmax = cluster.lmax + cluster.vector
        expansion = partial(LayeredPlaneWave.expansion, lmax=lmax)
        components = self.sum_plane_waves(expansion, cluster.k, cluster.positions, lmax)
        coeffs = from_cartesian_components(components) if cluster.vector else components
        return coeffs * cluster.inverse_balance

    def single_field(self, quantity: Quantity, k: jax.Array, points: jax.Array) -> jax.Array:
        field = partial(LayeredPlaneWave.field, quantity=quantity)
        return self.sum_plane_waves(field, k, points, 1)

    def intensity(self) -> jax.Array:
        """Return the intensity in the half-space from which the wave comes."""
        intensity = self.wave.intensity()
        assert intensity is not None
        return intensity * self.incident_admittance

    @property
    def incident_admittance(self) -> jax.Array:
        """The admittance of the half-space from which the wave comes."""
        admittance = jnp.real(self.stack.material(self.stack.last).admittance)
        return jnp.where(travels_upward(self.wave.direction), admittance, 1)

    def is_undamped(self) -> Array:
        bottom = self.stack.material(self.stack.last)
        is_lossless = is_real(bottom.refractive_index) & is_real(bottom.admittance)
        return is_lossless | ~travels_upward(self.wave.direction)

    def layered_wave(self, k: jax.Array) -> LayeredPlaneWave:
        """Return the waves in all layers for the direction of a single illumination."""
        return LayeredPlaneWave.of(self.stack, k, self.wave.direction)

    @property
    def amplitude(self) -> jax.Array:
        """The amplitude of a single illumination, as `LayeredPlaneWave` takes it."""
        polarization = self.wave.polarization
        return jnp.ones(1) if polarization is None else jnp.asarray(polarization)

    def incidence(self) -> tuple[jax.Array, jax.Array]:
        """Return q and w² in the top medium, like `IncidentPlaneWave.incidence`."""
        q, exact = incidence(self.stack, self.wave.direction)
        top_medium = LayerWaves.of(self.stack, (q * q).sum(), exact)[0]
        return q, avoid_branch_point(top_medium.w_squared, top_medium.w_squared_scale)


class SourceBackground(Background):
    """A source in any layer.

    Its field is the direct wave, which exists only in the source's layer, plus the waves that have
    met an interface. For those the source is treated as a particle with given outgoing waves.
    """

    wave: LocalSource

    @abstractmethod
    def reaction(self, cluster: Cluster) -> Callable[[jax.Array], jax.Array]:
        """Return the function that gives the reaction of a single source with scattered waves.

        It takes the particles' balanced coefficients, and counts only what has met an interface.
        `reciprocity_factors` defines the reaction.
        """

    def single_expansion(self, cluster: Cluster) -> jax.Array:
        """Expand the wave about the particles by reciprocity.

        That needs the reaction with every multipole of every particle. It is linear in their
        coefficients, so one transposition gives all these values.
        """
        source_layer = self.stack.locate(self._position(cluster.k)[2]).layer
        material = self.stack.material(source_layer)
        layers = self.stack.locate(cluster.positions[:, 2]).layer
        direct = self.wave.expansion(replace(cluster, k=cluster.k * material.refractive_index))
        direct = jnp.where((layers == source_layer)[:, None, None], direct, 0)
        transposed = jax.linear_transpose(self.reaction(cluster), direct)
        (reactions,) = transposed(jnp.ones_like(direct[0, 0, 0]))
        factors = reciprocity_factors(cluster, self.stack.material(layers), material)
        return direct + factors * conjugate_harmonics(reactions)

    def single_field(self, quantity: Quantity, k: jax.Array, points: jax.Array) -> jax.Array:
        source_layer = self.stack.locate(self._position(k)[2]).layer
        material = self.stack.material(source_layer)
        direct = self.wave.field(quantity, k * material.refractive_index, points)
        direct = in_top_medium_units(quantity, direct[:, None], material)[:, 0]
        direct = jnp.where(self.stack.locate(points[:, 2:]).layer == source_layer, direct, 0)
        return direct + layered_field(quantity, self.stack, None, *self.as_particle(k), points)

    def far_field(self, k: jax.Array, directions: jax.Array) -> jax.Array:
        def pattern(single: SourceBackground) -> jax.Array:
            return layered_far_field(single.stack, *single.as_particle(k), directions)

        return jnp.moveaxis(self.map_illuminations(pattern), -2, 0)

    def check(self, validity: Validity, k: Array) -> None:
        place, clearance = place_in_stack(self.stack, self.wave.position), self.wave.clearance
        if clearance is None:
            is_clear = place.gap > 0
            fault = "lies on an interface of the substrate. Move it into one of the layers."
        else:
            is_clear = place.gap >= (1 - rounding_error(clearance)) * clearance
            fault = f"is too near an interface. {CLEARANCE_RULE}"
        validity.require(is_clear, lambda at: f"{element('The source', at)} {fault}")
        self.wave.check(validity, on_host(k) * place.refractive_index)

    def as_particle(self, k: jax.Array) -> tuple[Cluster, jax.Array]:
        """Return a cluster of one particle at a single source, and the waves that it emits."""
        position = self._position(k)
        index = self.stack.material_at(position[2]).refractive_index
        emitted, exponents = self.wave.outgoing_waves(k * index)
        return Cluster(position[None], k, exponents[None], len(emitted) == 2), emitted[None]

    def _position(self, k: jax.Array) -> jax.Array:
        """Return the position, or a placeholder above the stack if it lies on an interface."""
        position = self.wave.position
        above = jnp.append(position[:2], self.stack.top + 1 / jnp.abs(k))
        return substitute(position, self.stack.gap(position[2]) > 0, lax.stop_gradient(above))


@pytree
class PointBackground(SourceBackground):
    """A point source or a dipole in any layer."""

    wave: IncidentFromPoint
    stack: Stack

    def reaction(self, cluster: Cluster) -> Callable[[jax.Array], jax.Array]:
        position = self._position(cluster.k)
        moment = jnp.ones(1) if self.wave.moment is None else self.wave.moment

        def field_along_moment(scattered: jax.Array) -> jax.Array:
            quantity: Quantity = "electric" if cluster.vector else "pressure"
            field = layered_field(quantity, self.stack, None, cluster, scattered, position)
            return (field * moment).sum()

        return field_along_moment

    def purcell_factors(self, k: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the Purcell factors of a single source without particles, and their errors."""
        return purcell_factors(self.stack, k, self._position(k)[2])
