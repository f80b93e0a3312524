"""Gaussian beams, whose potential in `beam.py` has the spectrum

    A = (b/π) exp(−b sin²θ),    b = (k·waist)²/4,

over the hemisphere in which the angle θ to the axis is below π/2.
"""

from __future__ import annotations

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base import arguments, quantities
from multipolax._base.arrays import dot
from multipolax._base.record import pytree, record, set_fields
from multipolax._base.tracing import standard_promotion
from multipolax._base.types import Array, ArrayLike
from multipolax._base.validity import Validity
from multipolax.scattering._sources.beam import (
    CUTOFF_EXPONENT,
    ENVELOPE_PHASE,
    AngularSpectrum,
    IncidentBeam,
    checked_axis,
)


@record
class GaussianBeam:
    """A Gaussian beam, whose transverse field in the focal plane is e·exp(−ρ²/waist²).

    Here ρ is the distance from the axis, and for sound e = 1. The beam is an exact solution of the
    wave equation: a sum of the propagating plane waves in that field, without the evanescent ones.
    For light, each plane wave also has the field along the axis that makes it transverse.
    Leading axes of the arguments broadcast, and give a batch of separate illuminations.

    Args:
        direction: The real unit vector d along the axis, of shape (..., 3).
        polarization: For light, the complex amplitude e, of shape (..., 3), with d·e = 0. Leave it
            out for sound.
        waist: The radius at which the amplitude falls by the factor exp(−1), of shape (...).
        focus: The position of the focus, of shape (..., 3).

    Examples:
        >>> beams = mx.scattering.GaussianBeam([0, 0, 1], [1, 0, 0], waist=[2.0, 4.0])
        >>> beams.waist.shape
        (2,)
    """

    direction: Array
    polarization: Array | None
    waist: Array
    focus: Array

    @standard_promotion
    def __init__(
        self,
        direction: ArrayLike,
        polarization: ArrayLike | None = None,
        *,
        waist: ArrayLike,
        focus: ArrayLike = (0, 0, 0),
    ) -> None:
        if polarization is not None:
            polarization = arguments.complex_array("polarization", polarization, 3)
        direction = arguments.real_array("direction", direction, 3)
        waist = arguments.real_array("waist", waist)
        focus = arguments.real_array("focus", focus, 3)
        set_fields(self, direction=direction, polarization=polarization, waist=waist, focus=focus)
        checked_gaussian_beam(self, Validity())


@pytree
class GaussianSpectrum(AngularSpectrum):
    b: jax.Array

    def amplitude(self, u: jax.Array) -> jax.Array:
        return self.b / np.pi * jnp.exp(-self.b * (u[..., 0] ** 2 + u[..., 1] ** 2))

    def extent(self) -> tuple[jax.Array, jax.Array]:
        # The derivatives in b decay more slowly with θ, so the integral ends a little later.
        b, cutoff = lax.stop_gradient(self.b), CUTOFF_EXPONENT + 4
        sin_squared = cutoff / jnp.maximum(b.real, cutoff)
        return jnp.arcsin(jnp.sqrt(sin_squared)), ENVELOPE_PHASE + 2 * jnp.abs(b.imag) * sin_squared


@pytree
class IncidentGaussianBeam(IncidentBeam):
    """A checked `GaussianBeam`."""

    direction: Array
    polarization: Array | None
    waist: Array
    focus: Array
    ranks: ClassVar = {"waist": 0}

    def intensity(self) -> jax.Array:
        e = self.polarization
        return jnp.ones_like(self.waist) if e is None else jnp.real(dot(e, e.conj()))

    def spectrum(self, k: jax.Array) -> GaussianSpectrum:
        return GaussianSpectrum((k * self.waist / 2) ** 2)


def checked_gaussian_beam(beam: GaussianBeam, validity: Validity) -> IncidentGaussianBeam:
    shapes = {"waist": beam.waist.shape, "focus": beam.focus.shape[:-1]}
    axis = checked_axis(validity, beam.direction, beam.polarization, **shapes)
    waist = quantities.length(validity, "waist", beam.waist)
    return IncidentGaussianBeam(*axis, waist, quantities.vector(validity, "focus", beam.focus))
