"""Point sources: a monopole for sound, and an electric dipole for light.

Both derive from the Green function G = exp(ik|x−p|)/(4π|x−p|) of a source at p. About a centre that
is nearer to x than to p, and from which both are measured, the addition theorem gives

    G = ik Σ_lm h_l(k|p|) Y*_lm(p) R_lm(x).

The pressure is G. The electric field of the moment m is (1 + ∇∇/k²) G m, which is the part of G m
that consists of the transverse waves M and N. Except as a subscript, m is always that moment.
"""

from __future__ import annotations

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base import arguments, quantities
from multipolax._base.arrays import abs_squared, divide_in_range, dot, length, unit_vector
from multipolax._base.modes import conjugate_harmonics, degree_of, resize
from multipolax._base.record import pytree, record, set_fields
from multipolax._base.tracing import standard_promotion
from multipolax._base.types import Array, ArrayLike, Quantity
from multipolax._base.validity import Validity
from multipolax._operators.fields.waves import (
    Waves,
    from_cartesian_components,
    to_cartesian_components,
    waves_at,
)
from multipolax.scattering import _balancing as balancing
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._field_components import MONOPOLE
from multipolax.scattering._sources.local_source import LocalSource, OutgoingWaves, avoid_zero


@record
class PointSource:
    """A point source of sound at p, with the pressure exp(ik|x−p|)/(4π|x−p|).

    It must lie outside all particles. In a layered medium, k is that of the layer that holds it.

    Args:
        position: The position p, of shape (..., 3). Leading axes give a batch of separate
            illuminations.

    Examples:
        >>> speakers = mx.scattering.PointSource([[0, 0, 5], [0, 5, 0]])
        >>> speakers.position.shape
        (2, 3)
    """

    position: Array

    @standard_promotion
    def __init__(self, position: ArrayLike) -> None:
        set_fields(self, position=arguments.real_array("position", position, 3))
        checked_point_source(self, Validity())


@record
class Dipole:
    """An electric dipole at p, with the electric field (1 + ∇∇/k²) m exp(ik|x−p|)/(4π|x−p|).

    It must lie outside all particles. In a layered medium, k is that of the layer that holds it.
    Leading axes of the arguments broadcast, and give a batch of separate illuminations.

    Args:
        position: The position p, of shape (..., 3).
        moment: The real or complex moment m, of shape (..., 3).

    Examples:
        >>> along_each_axis = mx.scattering.Dipole([0, 0, 5], np.eye(3))
        >>> along_each_axis.moment.shape
        (3, 3)
    """

    position: Array
    moment: Array

    @standard_promotion
    def __init__(self, position: ArrayLike, moment: ArrayLike) -> None:
        position = arguments.real_array("position", position, 3)
        moment = arguments.complex_array("moment", moment, 3)
        arguments.batch_shape(position=position.shape[:-1], moment=moment.shape[:-1])
        set_fields(self, position=position, moment=moment)
        checked_point_source(self, Validity())


@pytree
class IncidentFromPoint(LocalSource):
    """A checked `PointSource` or `Dipole`."""

    position: Array
    moment: Array | None  # None for sound

    def outgoing_waves(self, k: jax.Array) -> OutgoingWaves:
        """Return the waves of G = ik Y_00 S_00, or their transverse part for a dipole."""
        emitted = (1j * k * MONOPOLE)[..., None, None]
        if self.moment is not None:
            emitted = from_cartesian_components(resize(emitted * self.moment[..., None], 2))
        return OutgoingWaves(emitted, jnp.zeros(degree_of(emitted) + 1))

    def expansion(self, cluster: Cluster) -> jax.Array:
        offsets = avoid_zero(self.position[..., None, :] - cluster.positions, cluster.k)
        max_degree = cluster.lmax + cluster.vector
        waves = balancing.outgoing_waves(max_degree, offsets, cluster.k, cluster.exponents)
        scalar = 1j * cluster.k * conjugate_harmonics(waves)[..., None, :]
        if self.moment is None:
            return scalar
        factors = balancing.gradient_factors("R", cluster.exponents, max_degree)
        return from_cartesian_components(scalar * self.moment[..., None, :, None], factors)

    def field(self, quantity: Quantity, k: jax.Array, points: jax.Array) -> jax.Array:
        """Return the field in closed form, which compiles much faster than an expansion.

        At the distance r from the source and in the direction u, let t = i/(kr). The velocity is
        (1 + t) G u. The fields of a dipole are (Jackson, Classical Electrodynamics, (9.18))

            E = [(1 + t + t²) m − (1 + 3t + 3t²) u (u·m)] G,    H = (1 + t) G u × m.
        """
        offsets = avoid_zero(self.before_batch(points) - self.position, k)
        distance = length(offsets)[..., None]
        green = divide_in_range(jnp.exp(1j * k * distance) / (4 * np.pi), distance)
        if quantity == "pressure":
            return green
        u, t = unit_vector(offsets), 1j / (k * distance)
        if self.moment is None:
            return (1 + t) * green * u
        if quantity == "magnetic":
            return (1 + t) * green * jnp.cross(u, self.moment)
        near, m = t * (1 + t), self.moment  # the near-field terms t + t²
        return ((1 + near) * m - (1 + 3 * near) * u * dot(u, m)[..., None]) * green

    def far_field(self, k: jax.Array, directions: jax.Array) -> jax.Array:
        units = self.before_batch(unit_vector(directions))
        phases = jnp.exp(-1j * k * dot(units, self.position))[..., None] / (4 * np.pi)
        if self.moment is None:
            return phases
        return phases * (self.moment - units * dot(units, self.moment)[..., None])

    def time_reversed(self) -> IncidentFromPoint:
        return replace(self, moment=None if self.moment is None else self.moment.conj())

    def work_alone(self, k: jax.Array) -> jax.Array:
        """Return Im(m*·E) at the source in an unbounded medium, or Im p for sound."""
        if self.moment is None:
            return k / (4 * np.pi)
        return k * abs_squared(jnp.asarray(self.moment)).sum(-1) / (6 * np.pi)

    def work_against_regular_waves(self, cluster: Cluster, coeffs: jax.Array) -> jax.Array:
        """Return Im(m*·E), or Im p, at the source for regular waves about the particles.

        `coeffs` is (..., particles, P, modes) and is not balanced. The result has the shape (...).
        """
        components = to_cartesian_components(coeffs) if cluster.vector else coeffs
        offsets, one = self.position[..., None, :] - cluster.positions, np.ones((), np.int8)
        waves = waves_at(Waves("R", 1, False), degree_of(components), offsets, cluster.k.real, one)
        field = jnp.einsum("...icn,...in->...c", components, waves, precision="highest")
        return (field[..., 0] if self.moment is None else (field * self.moment.conj()).sum(-1)).imag


def checked_point_source(source: PointSource | Dipole, validity: Validity) -> IncidentFromPoint:
    position, moment = quantities.vector(validity, "position", source.position), None
    if isinstance(source, Dipole):
        moment = quantities.amplitude(validity, "moment", source.moment)
    return IncidentFromPoint(position, moment)
