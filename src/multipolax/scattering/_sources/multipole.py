"""A source that is given by the coefficients of its outgoing waves."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from math import isqrt, prod
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base import arguments, quantities
from multipolax._base.arrays import (
    abs_squared,
    divide_in_range,
    dot,
    length,
    power_of_two,
    unit_vector,
)
from multipolax._base.chunks import contract, in_chunks
from multipolax._base.modes import conjugate_harmonics, degree_of, mode_count, per_mode, to_internal
from multipolax._base.record import pytree, record, set_fields
from multipolax._base.scaling import running_product
from multipolax._base.tracing import call_now_if_concrete, constant_array, standard_promotion
from multipolax._base.types import Array, ArrayLike, Quantity
from multipolax._base.validity import Validity
from multipolax._operators.equation import EquationName
from multipolax._operators.fields.plane_waves import far_field_pattern
from multipolax._operators.fields.waves import to_cartesian_components
from multipolax._operators.primitive import apply
from multipolax._operators.translation.operator import Translation
from multipolax.scattering import _balancing as balancing
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._field_components import field_components
from multipolax.scattering._sources.local_source import LocalSource, OutgoingWaves, avoid_zero
from multipolax.special._bessel import min_scaled_argument


@record
class Multipole:
    """A source of outgoing waves about a point p, Σ coefficients_lm·S_lm(x − p).

    It describes any source from outside a sphere that encloses it, such as a measured loudspeaker
    or antenna. `from_far_field` in `mx.helmholtz` or `mx.maxwell` gives the coefficients of a
    measured pattern. The point must lie outside all particles, and it is up to you to keep that
    sphere clear of particles and interfaces. In a layered medium, k is that of the source's layer.
    Leading axes of the arguments broadcast, and give a batch of separate illuminations.

    Args:
        position: The position p, of shape (..., 3).
        coefficients: For sound, shape (..., (lmax+1)²). For light, those of M and N, of shape
            (..., 2, lmax(lmax+2)). The degree lmax is independent of that of the particles.

    Examples:
        >>> cardioid = mx.scattering.Multipole([0, 0, 0], [1, 0, 1j / np.sqrt(3), 0])
        >>> alone = mx.scattering.background(1.0, cardioid)
        >>> front, back = abs(alone.far_field([[0, 0, 1], [0, 0, -1]], total=True))
        >>> bool(back < 1e-12 * front)
        True
    """

    position: Array
    coefficients: Array

    @standard_promotion
    def __init__(self, position: ArrayLike, coefficients: ArrayLike) -> None:
        position = arguments.real_array("position", position, 3)
        coefficients = arguments.complex_array("coefficients", coefficients)
        set_fields(self, position=position, coefficients=coefficients)
        checked_multipole(self, Validity())


def has_vector_waves(source: Multipole) -> bool:
    """Return whether it is light. The number of scalar modes is a square, unlike that for light."""
    shape = source.coefficients.shape
    return len(shape) > 1 and shape[-2] == 2 and isqrt(shape[-1]) ** 2 != shape[-1]


@pytree
class IncidentMultipole(LocalSource):
    """A checked `Multipole`, or the outgoing waves of another source."""

    position: Array
    coeffs: jax.Array  # the two fields of `OutgoingWaves`
    exponents: jax.Array
    ranks: ClassVar = {"coeffs": 2}

    @classmethod
    def of(cls, source: LocalSource, k: jax.Array) -> IncidentMultipole:
        return cls(source.position, *source.outgoing_waves(k))

    @property
    def is_slow_to_expand(self) -> bool:
        return True

    @property
    def cost(self) -> int:
        return prod(self.batch_shape) * self.exponents.shape[-1]

    @property
    def vector(self) -> bool:
        return self.coeffs.shape[-2] == 2

    @property
    def _equation(self) -> EquationName:
        return "maxwell" if self.vector else "helmholtz"

    @property
    def unbalanced(self) -> jax.Array:
        """The S coefficients v, (..., P, modes)."""
        return self.coeffs * per_mode(power_of_two(-self.exponents))[..., None, :]

    def outgoing_waves(self, k: jax.Array) -> OutgoingWaves:
        return OutgoingWaves(self.coeffs, self.exponents)

    def expansion(self, cluster: Cluster) -> jax.Array:
        """Translate the waves to each particle, as scaled waves so that nothing overflows.

        With the scale ρ, the coefficient of a scaled S wave is −i v_l (2l−1)!!/(kρ)^(l+1), and that
        of a scaled R wave is a_l (kρ)^l/(2l+1)!!.
        """
        k, degrees = cluster.k, (degree_of(self.coeffs), cluster.lmax)
        t = avoid_zero(cluster.positions - self.position[..., None, :], k)
        largest_scale = min_scaled_argument(max(degrees)) / jnp.abs(k)
        scale = lax.stop_gradient(jnp.minimum(length(t), largest_scale))
        # Both sets of factors are products of the odd numbers over kρ, with the balancing removed.
        before = _odd_products(-1, 1 / (k * scale), self.exponents[..., None, :])
        after = _odd_products(1, 1 / (k * scale), cluster.exponents)
        translation = Translation(self._equation, "SR", 1, *degrees, scaled=True)
        translated = apply(translation, self.coeffs[..., None, :, :] * before, t, k, scale, scale)
        return translated * (after * (-1j / (k * scale))[..., None, None])

    def field(self, quantity: Quantity, k: jax.Array, points: jax.Array) -> jax.Array:
        factors = balancing.gradient_factors("S", self.exponents, degree_of(self.coeffs))
        components = field_components(quantity, self.coeffs, factors)
        lmax = degree_of(components)

        def field_at(points: jax.Array) -> jax.Array:
            offsets = avoid_zero(self.before_batch(points) - self.position, k)
            return contract(components, balancing.outgoing_waves(lmax, offsets, k, self.exponents))

        return in_chunks(field_at, prod(self.batch_shape) * mode_count(lmax), (points, 1))

    def far_field(self, k: jax.Array, directions: jax.Array) -> jax.Array:
        units = self.before_batch(unit_vector(directions))
        components = to_cartesian_components(self.unbalanced) if self.vector else self.unbalanced
        phases = jnp.exp(-1j * k * dot(units, self.position))[..., None]
        return far_field_pattern(components, units, k) * phases

    def time_reversed(self) -> IncidentMultipole:
        """Return the source with conjugated currents: v → ∓C·v*, with C = `conjugate_harmonics`.

        The minus sign is for sound. It is the counterpart of a dipole with the moment m*.
        """
        conjugated = conjugate_harmonics(self.coeffs.conj())
        return replace(self, coeffs=conjugated if self.vector else -conjugated)

    def work_alone(self, k: jax.Array) -> jax.Array:
        """Return Σ|v|²/k, which is k times the power that it emits in an unbounded medium."""
        return divide_in_range(abs_squared(self.unbalanced).sum((-2, -1)), k)

    def work_against_regular_waves(self, cluster: Cluster, coeffs: jax.Array) -> jax.Array:
        """Return Re vᴴ·c/k, where c expands regular waves from the particles about the source.

        `coeffs` is (..., particles, P, modes) and is not balanced. The result has the shape (...).
        """
        k, degrees = cluster.k.real, (cluster.lmax, degree_of(self.coeffs))
        translation = Translation(self._equation, "RR", 1, *degrees, scaled=False)
        t = self.position[..., None, :] - cluster.positions
        at_source = apply(translation, coeffs, t, k, *[jnp.ones_like(k)] * 2).sum(-3)
        return divide_in_range((self.unbalanced.conj() * at_source).real.sum((-2, -1)), k)


def _odd_products(offset: int, factor: jax.Array, exponents: jax.Array) -> jax.Array:
    """Return (2l + offset)!!·factor^l/2^exponents as (..., 1, modes), without overflow."""
    l = np.arange(exponents.shape[-1], dtype=exponents.dtype)
    steps = power_of_two(-jnp.diff(exponents, prepend=0))
    terms = jnp.where(l > 0, (2 * l + offset) * factor[..., None], 1) * steps
    products = jnp.moveaxis(running_product(jnp.moveaxis(terms, -1, 0)), 0, -1)
    return per_mode(products)[..., None, :]


def checked_multipole(source: Multipole, validity: Validity) -> IncidentMultipole:
    vector = has_vector_waves(source)
    coeffs, lmax = arguments.coefficients(source.coefficients, vector, "coefficients")
    batch = coeffs.shape[: -1 - vector]
    arguments.batch_shape(position=source.position.shape[:-1], coefficients=batch)
    position = quantities.vector(validity, "position", source.position)
    coeffs = validity.checked("coefficients", coeffs, rank=1 + vector)
    internal = call_now_if_concrete(partial(to_internal, vector=vector), coeffs)
    exponents = constant_array(np.zeros(lmax + 1, position.dtype))
    return IncidentMultipole(position, constant_array(internal), exponents)
