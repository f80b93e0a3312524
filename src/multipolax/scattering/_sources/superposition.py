"""Coherent sums of waves, and `checked_wave`, which makes an `IncidentWave` of any public wave."""

from __future__ import annotations

from dataclasses import replace
from math import prod
from numbers import Number
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base import arguments
from multipolax._base.chunks import in_chunks
from multipolax._base.modes import mode_count, to_internal
from multipolax._base.record import pytree, record, set_fields
from multipolax._base.tracing import is_traced, standard_promotion
from multipolax._base.types import Array, ArrayLike, Quantity, Shape
from multipolax._base.validity import Validity
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._sources.focused_beam import FocusedBeam, checked_focused_beam
from multipolax.scattering._sources.gaussian_beam import GaussianBeam, checked_gaussian_beam
from multipolax.scattering._sources.incident_wave import (
    IncidentCoefficients,
    IncidentWave,
    ParticleInfo,
)
from multipolax.scattering._sources.local_source import LocalSource
from multipolax.scattering._sources.multipole import Multipole, checked_multipole, has_vector_waves
from multipolax.scattering._sources.piston import Piston, checked_piston
from multipolax.scattering._sources.plane_wave import PlaneWave, checked_plane_wave
from multipolax.scattering._sources.point_source import Dipole, PointSource, checked_point_source
from multipolax.scattering._sources.vibration import IncidentVibration, Vibration, checked_vibration


@record
class Superposition:
    """A coherent sum of waves, Σ_i amplitudes[..., i]·waves[..., i].

    It can describe an array of transducers, or a spectrum of plane waves.

    Args:
        waves: One wave of any kind, whose arrays have the leading axes (..., count). The sum runs
            over the last of these axes.
        amplitudes: The complex weights, of shape (..., count). The axes before the last broadcast
            with those of `waves`, and give a batch of separate illuminations.

    Examples:
        >>> opposed = mx.scattering.PlaneWave([[0, 0, 1], [0, 0, -1]])
        >>> standing = mx.scattering.Superposition(opposed, [0.5, 0.5])
        >>> bead = mx.scattering.hard_sphere(1.0, 0.1, lmax=2)
        >>> force = mx.scattering.solve(bead, [[0, 0, 0.5]], standing).forces()
        >>> bool(force[0, 2] > 0)  # towards the node of the pressure
        True
    """

    waves: Wave
    amplitudes: Array

    @standard_promotion
    def __init__(self, waves: Wave, amplitudes: ArrayLike) -> None:
        if not isinstance(waves, Wave):
            raise TypeError(
                f"waves must be one wave whose arrays have a leading axis, got {waves!r:.80}."
            )
        amplitudes = arguments.complex_array("amplitudes", amplitudes)
        if amplitudes.ndim == 0:
            raise ValueError("amplitudes must have shape (..., count), got one number.")
        Validity().require_finite("amplitudes", amplitudes)
        set_fields(self, waves=waves, amplitudes=amplitudes)


Wave: TypeAlias = (
    PlaneWave
    | GaussianBeam
    | FocusedBeam
    | PointSource
    | Dipole
    | Multipole
    | Piston
    | Vibration
    | Superposition
)


@pytree
class IncidentSum(IncidentWave):
    """A checked `Superposition`. It works in chunks, since all its terms may not fit in memory."""

    terms: IncidentWave  # with the batch shape (..., count)
    amplitudes: Array

    @property
    def batch_shape(self) -> Shape:
        return np.broadcast_shapes(self.terms.batch_shape, self.amplitudes.shape)[:-1]

    @property
    def is_slow_to_expand(self) -> bool:
        return self.terms.is_slow_to_expand

    @property
    def cost(self) -> int:
        return max(self.terms.cost, prod(self.batch_shape))

    def expansion(self, cluster: Cluster) -> jax.Array:
        def expand_about(positions: jax.Array, exponents: jax.Array) -> jax.Array:
            chunk = replace(cluster, positions=positions, exponents=exponents)
            return self._sum_terms(jnp.moveaxis(self.terms.expansion(chunk), -3, 0), 2)

        cost = self.cost * mode_count(cluster.lmax)
        coeffs = in_chunks(expand_about, cost, (cluster.positions, 1), (cluster.exponents, 1))
        return jnp.moveaxis(coeffs, 0, -3)

    def field(self, quantity: Quantity, k: jax.Array, points: jax.Array) -> jax.Array:
        def field_at(points: jax.Array) -> jax.Array:
            return self._sum_terms(self.terms.field(quantity, k, points), 1)

        return in_chunks(field_at, self.cost * mode_count(2), (points, 1))

    def far_field(self, k: jax.Array, directions: jax.Array) -> jax.Array:
        return self._sum_terms(self.terms.far_field(k, directions), 1)

    def is_regular_at(self, points: jax.Array) -> jax.Array:
        def all_regular_at(points: jax.Array) -> jax.Array:
            regular = jnp.atleast_2d(self.terms.is_regular_at(points)).all(-2)
            return jnp.moveaxis(regular, -1, 0)

        return jnp.moveaxis(in_chunks(all_regular_at, self.cost, (points, 1)), 0, -1)

    def check(self, validity: Validity, k: Array) -> None:
        term_validity = Validity()
        self.terms.check(term_validity, k)
        _require_every_term(validity, term_validity)

    def _sum_terms(self, values: jax.Array, rank: int) -> jax.Array:
        """Sum values (point, ..., count, *item) with the amplitudes. An item has `rank` axes."""
        item_shape = values.shape[values.ndim - rank :]
        flat = values.reshape(len(values), *(self.terms.batch_shape or (1,)), prod(item_shape))
        sums = jnp.einsum("x...in,...i->x...n", flat, self.amplitudes, precision="highest")
        return sums.reshape(*sums.shape[:-1], *item_shape)


def checked_wave(
    incident: Wave | ArrayLike, validity: Validity, particles: ParticleInfo
) -> IncidentWave:
    """Check the argument `incident` of a solve, which is a wave or an array of R coefficients.

    The constructor of a wave has made some of these checks. They are repeated because traced values
    can only be marked as invalid here, and because JAX rebuilds a pytree without its constructor.
    """
    if not isinstance(incident, Wave):
        return _checked_array(incident, validity, particles)
    if isinstance(incident, Superposition):
        return _checked_sum(incident, validity, particles)
    require_same_equation(incident, particles.vector)
    if isinstance(incident, PlaneWave):
        return checked_plane_wave(incident, validity)
    if isinstance(incident, GaussianBeam):
        return checked_gaussian_beam(incident, validity)
    if isinstance(incident, FocusedBeam):
        return checked_focused_beam(incident, validity)
    if isinstance(incident, Vibration):
        return checked_vibration(incident, validity, particles)
    source: LocalSource
    if isinstance(incident, Multipole):
        source = checked_multipole(incident, validity)
    elif isinstance(incident, Piston):
        source = checked_piston(incident, validity)
    else:
        source = checked_point_source(incident, validity)
    position = particles.checked_sources(validity, source.position, source.clearance)
    return replace(source, position=position)


def is_light(incident: object) -> bool:
    """Return whether a public wave is light, and not sound."""
    if isinstance(incident, Superposition):
        return is_light(incident.waves)
    if not isinstance(incident, Wave):
        raise TypeError(f"incident must be a wave, such as a PlaneWave, got {incident!r:.80}.")
    if isinstance(incident, Multipole):
        return has_vector_waves(incident)
    return isinstance(incident, Dipole) or getattr(incident, "polarization", None) is not None


def _checked_array(
    incident: ArrayLike, validity: Validity, particles: ParticleInfo
) -> IncidentCoefficients:
    """Check an array of R coefficients against the particles."""
    items = incident if isinstance(incident, list | tuple) else ()
    if any(isinstance(each, Wave) for each in items):
        raise TypeError("incident must be one wave. Give its arrays a leading axis for several.")
    if not items and not hasattr(incident, "__array__") and not isinstance(incident, Number):
        raise TypeError(f"incident must be a wave, such as a PlaneWave, got {incident!r:.80}.")
    count, lmax, vector = particles.particle_count, particles.lmax, particles.vector
    coeffs, degree = arguments.coefficients(incident, vector, "incident")
    if coeffs.ndim < 2 + vector or coeffs.shape[-2 - vector] not in (1, count) or degree != lmax:
        mode_shape = f"2, {lmax * (lmax + 2)}" if vector else (lmax + 1) ** 2
        raise ValueError(
            "incident must be a wave, such as a PlaneWave, or R coefficients about each particle "
            f"of shape (..., {count}, {mode_shape}), got shape {coeffs.shape}."
        )
    validity.require_finite("incident", coeffs)
    return IncidentCoefficients(to_internal(coeffs, vector))


def require_same_equation(wave: Wave, particles_scatter_light: bool) -> None:
    name = type(wave).__name__
    if particles_scatter_light and not is_light(wave):
        raise ValueError(
            f"The particles scatter light, but this {name} has no polarization. "
            "Use a wave with a polarization, a Dipole, or a Multipole of M and N waves."
        )
    if is_light(wave) and not particles_scatter_light:
        raise ValueError(
            f"The particles scatter sound, but this {name} is light. "
            "Use a wave without a polarization, a PointSource, or a Multipole whose coefficients "
            "have the shape (..., (lmax+1)²)."
        )


def _checked_sum(wave: Superposition, validity: Validity, particles: ParticleInfo) -> IncidentWave:
    term_validity = Validity()
    terms = checked_wave(wave.waves, term_validity, particles)
    arguments.batch_shape(waves=terms.batch_shape, amplitudes=wave.amplitudes.shape)
    _require_every_term(validity, term_validity)
    validity.require_finite("amplitudes", wave.amplitudes)
    if isinstance(terms, IncidentVibration):  # a sum of vibrations is a vibration
        return IncidentVibration((terms.velocities * wave.amplitudes[..., None, None]).sum(-3))
    return IncidentSum(terms, wave.amplitudes)


def _require_every_term(validity: Validity, term_validity: Validity) -> None:
    """Mark a sum as invalid if any of its terms has failed a traced check."""
    if is_traced(term_validity.valid):
        validity.include(jnp.atleast_1d(term_validity.valid).all(-1))
