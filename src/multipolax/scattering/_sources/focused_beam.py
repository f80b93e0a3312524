"""The focused beam of an aplanatic objective (Richards and Wolf, 1959).

The ray through the point (ρ, φ) of the pupil leaves the objective at sin θ = aperture·ρ. Its
amplitude is the pupil function times √cos θ, and its polarization turns with it:

    e(u) = e − (u·e)(u + d)/(1 + cos θ).

`beam.py` gives each plane wave the amplitude (1 + cos θ)·e(u), so the spectrum of the potential is

    A = N √cos θ/(1 + cos θ) · ρ^|q| exp(−ρ²/filling² + iqφ).

The power of the beam is (2π/k)² ∫ |A|² (1 + cos θ)² dΩ, and N makes it 1.
"""

from __future__ import annotations

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base import arguments, quantities
from multipolax._base.arrays import abs_squared
from multipolax._base.record import pytree, record, set_fields, static
from multipolax._base.tangents import derivative_of
from multipolax._base.tracing import is_traced, on_host, standard_promotion
from multipolax._base.types import Array, ArrayLike
from multipolax._base.validity import Validity, checked_tangent, element, substitute
from multipolax.scattering._sources.beam import (
    CUTOFF_EXPONENT,
    ENVELOPE_PHASE,
    AngularSpectrum,
    IncidentBeam,
    checked_axis,
)
from multipolax.special._quadrature import gauss_legendre_panel

# The largest |charge|, and the number of nodes that then integrate the power in the pupil.
_MAX_CHARGE, _POWER_NODES = 40, 64


@record
class FocusedBeam:
    """The field near the focus of an aplanatic objective, as in optical tweezers.

    With ρ = sin θ/aperture ≤ 1, the field in the pupil is

        ρ^|charge|·exp(−ρ²/filling² + i·charge·φ).

    The beam carries the power of a plane wave of amplitude 1 through unit area. So `forces()` is
    the trapping efficiency Q, and the cross sections are fractions of the beam's power.
    Leading axes of the arguments broadcast, and give a batch of separate illuminations.

    Args:
        direction: The real unit vector d along the axis, of shape (..., 3).
        polarization: For light, the polarization e in the pupil, of shape (..., 3), with d·e = 0.
            Its length has no effect. Leave it out for sound.
        aperture: The numerical aperture divided by the refractive index of the medium from which
            the beam comes, of shape (...). It is the sine of the cone's half-angle, and at most 1.
        filling: The waist of the beam that enters the objective, divided by the radius of the
            pupil, of shape (...). The default fills the pupil uniformly.
        charge: The topological charge of a vortex, a static integer of at most 40 in magnitude.
            For a beam along ±z, the azimuth φ about d starts at the x axis.
        focus: The position of the focus, of shape (..., 3).

    Examples:
        >>> trap = mx.scattering.FocusedBeam([0, 0, 1], [1, 0, 0], aperture=0.9, filling=1.0)
        >>> bead = mx.scattering.mie_sphere(1.0, 1.0, 1.2, lmax=3)
        >>> bool(mx.scattering.solve(bead, [[0, 0, 3]], trap).forces()[0, 2] < 0)  # pulled back
        True
    """

    direction: Array
    polarization: Array | None
    aperture: Array
    filling: Array
    focus: Array
    charge: int
    _static_fields = ("charge",)

    @standard_promotion
    def __init__(
        self,
        direction: ArrayLike,
        polarization: ArrayLike | None = None,
        *,
        aperture: ArrayLike,
        filling: ArrayLike = np.inf,
        charge: int = 0,
        focus: ArrayLike = (0, 0, 0),
    ) -> None:
        if polarization is not None:
            polarization = arguments.complex_array("polarization", polarization, 3)
        set_fields(
            self,
            direction=arguments.real_array("direction", direction, 3),
            polarization=polarization,
            aperture=arguments.real_array("aperture", aperture),
            filling=arguments.real_array("filling", filling),
            focus=arguments.real_array("focus", focus, 3),
            charge=arguments.integer("charge", charge, -_MAX_CHARGE, _MAX_CHARGE),
        )
        checked_focused_beam(self, Validity())


@pytree
class AplanaticSpectrum(AngularSpectrum):
    """The spectrum A of the module's formula.

    Its variable of integration is s = √2·ψ, with cos θ = cos²ψ. Then √cos θ is smooth even for an
    aperture of 1.
    """

    edge: jax.Array  # sin θ at the rim of the pupil, or before it where A is negligible
    decay: jax.Array  # 1/(aperture·filling)²
    width: jax.Array  # the unit of sin θ in the factor ρ^|q|, which keeps that in range
    factor: jax.Array  # N, for that unit
    charge: int = static()

    def amplitude(self, u: jax.Array) -> jax.Array:
        x, y, z = jnp.unstack(u, axis=-1)
        pupil = jnp.exp(-self.decay * (x * x + y * y))
        if self.charge:
            pupil *= ((x + 1j * np.sign(self.charge).item() * y) / self.width) ** abs(self.charge)
        return self.factor * jnp.sqrt(z) / (1 + z) * pupil

    def contains(self, u: jax.Array) -> jax.Array:
        x, y, z = jnp.unstack(u.real, axis=-1)
        return (z > 0) & (x * x + y * y <= self.edge**2)

    def extent(self) -> tuple[jax.Array, jax.Array]:
        return _rim_angles(self.edge)[1], self.envelope_phase

    @property
    def half_angle(self) -> jax.Array:
        """The θ at which the cone ends."""
        return _rim_angles(self.edge)[0]

    @property
    def envelope_phase(self) -> jax.Array:
        exponent = lax.stop_gradient(self.decay * self.edge**2)
        return ENVELOPE_PHASE * jnp.sqrt(exponent / CUTOFF_EXPONENT) + 2 * abs(self.charge)

    def polar_angle(self, s: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        sin, cos = jnp.sin(s / 2**0.5), jnp.cos(s / 2**0.5)
        return sin * jnp.sqrt(1 + cos * cos), sin * sin, 2**0.5 * sin * cos


@jax.custom_jvp
def _rim_angles(sin: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return θ and the variable s of `AplanaticSpectrum`, given sin θ."""
    cos = jnp.sqrt((1 - sin) * (1 + sin))
    return jnp.arctan2(sin, cos), 2**0.5 * jnp.arctan2(sin, jnp.sqrt(cos * (1 + cos)))


@derivative_of(_rim_angles)
def _rim_angles_jvp(primals: tuple, tangents: tuple) -> tuple:
    """At sin θ = 1 the slopes are infinite. That spoils only a tangent that changes sin θ."""
    (sin,), exists = primals, primals[0] < 1
    cos = jnp.sqrt(jnp.where(exists, (1 - sin) * (1 + sin), 1))
    dtheta = checked_tangent(tangents[0] / cos, exists, "An aperture of 1 has no derivative.")
    return _rim_angles(sin), (dtheta, dtheta * jnp.sqrt((1 + cos) / (2 * cos)))


@pytree
class IncidentFocusedBeam(IncidentBeam):
    """A checked `FocusedBeam`."""

    direction: Array
    polarization: Array | None
    aperture: Array
    inverse_filling: Array
    focus: Array
    charge: int = static()
    ranks: ClassVar = {"aperture": 0, "inverse_filling": 0}
    is_aplanatic = True

    def intensity(self) -> jax.Array:
        return jnp.ones_like(self.aperture)

    def spectrum(self, k: jax.Array) -> AplanaticSpectrum:
        """Return A. As cos θ dΩ = sin θ d(sin θ) dφ, its power is an integral over the pupil."""
        order, aperture = abs(self.charge), jnp.asarray(self.aperture)
        decay = jnp.square(self.inverse_filling / aperture)

        def up_to(exponent: float) -> jax.Array:
            """Return sin θ where the Gaussian is exp(−exponent), or else at the rim."""
            rim_over_radius = lax.stop_gradient(self.inverse_filling) / exponent**0.5
            return aperture / jnp.maximum(rim_over_radius, 1)

        edge, width = up_to(CUTOFF_EXPONENT + 2 * order), lax.stop_gradient(up_to(1 + order / 2))
        sin, weights = gauss_legendre_panel(_POWER_NODES, 0 * edge, edge)
        pupil = (sin / width[..., None]) ** order * jnp.exp(-decay[..., None] * sin * sin)
        power = 2 * np.pi * (weights * sin * pupil * pupil).sum(-1)
        if self.polarization is not None:
            power = power * abs_squared(jnp.asarray(self.polarization)).sum(-1)
        factor = k / (2 * np.pi) / jnp.sqrt(power)
        return AplanaticSpectrum(edge, decay, width, factor, self.charge)


def checked_focused_beam(beam: FocusedBeam, validity: Validity) -> IncidentFocusedBeam:
    shapes = {"aperture": beam.aperture.shape, "filling": beam.filling.shape}
    shapes["focus"] = beam.focus.shape[:-1]
    direction, polarization = checked_axis(validity, beam.direction, beam.polarization, **shapes)
    if polarization is not None:
        polarization = validity.checked(
            "polarization", polarization, "nonzero", lambda e: (e != 0).any(-1), rank=1
        )
    requirement = "above 0 and at most 1: divide the numerical aperture by the refractive index"
    aperture = validity.checked(
        "aperture", beam.aperture, requirement, lambda a: (a > 0) & (a <= 1), placeholder=0.5
    )
    is_positive = on_host(beam.filling) > 0  # It may be infinite, unlike other input.
    validity.require(
        is_positive,
        lambda at, value: f"{element('filling', at)} is {value[at]}, but must be positive.",
        on_host(beam.filling),
    )
    filling = beam.filling
    if is_traced(is_positive):
        filling = substitute(filling, is_positive, np.int8(1))
    focus = quantities.vector(validity, "focus", beam.focus)
    return IncidentFocusedBeam(direction, polarization, aperture, 1 / filling, focus, beam.charge)
