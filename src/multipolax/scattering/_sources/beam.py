"""Beams in a homogeneous medium, as integrals over their angular spectrum of plane waves.

There is no paraxial approximation. A beam with the axis d derives from one scalar potential,

    Φ(x) = ∫ A(u) exp(ik u·x) dΩ,

where x is measured from the focus, and the directions u fill a cone about d. Each plane wave of Φ
is then given one of these amplitudes, in which e is the polarization:

                    sound       light
    Gaussian beam   u·d         u × (e × d)
    focused beam    u·d + 1     u × (e × d) + e − u (u·e)

A depends on the azimuth φ about d only through exp(iqφ), where q is the topological charge. So the
integral over φ is a Bessel function. That over the polar angle θ is taken by Gauss–Legendre
quadrature, in a number of panels that grows with the distance from the focus.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base import arguments, quantities
from multipolax._base.arrays import dot, hypot, max_across_vmap, take, times_real, unit_vector
from multipolax._base.dynamic_sum import dynamic_sum
from multipolax._base.ladders import dot_components, gradient_components
from multipolax._base.lowering import computed_once
from multipolax._base.modes import modes, resize
from multipolax._base.tangents import derivative_of, displacement, sum_tangents, tangent_of
from multipolax._base.types import Array, Shape
from multipolax._base.validity import Validity
from multipolax._operators.fields.plane_waves import normalised
from multipolax._operators.fields.waves import from_cartesian_components
from multipolax._operators.primitive import apply
from multipolax._operators.rotation.operator import Rotation
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._sources.incident_wave import IncidentWave
from multipolax.special._cylindrical import cylindrical_waves
from multipolax.special._harmonics import solid_harmonics
from multipolax.special._quadrature import gauss_legendre_panel

# The integral over θ ends where a Gaussian spectrum is exp(−this), a little below rounding.
CUTOFF_EXPONENT = 40
# Up to there, the Gaussian needs as many panels as this many radians of phase.
ENVELOPE_PHASE = 35
# A Gauss–Legendre panel has this many nodes. Measurement shows that it then integrates this many
# radians of phase to rounding.
_NODES, _PHASE_PER_PANEL = 32, 50
# Where it would need more panels, about a million wavelengths from the focus, the beam is NaN.
_MAX_PANELS = 2**18


class AngularSpectrum(ABC):
    """The function A(u) of a batch of beams, in the frame whose z axis is that of the beam.

    Its integral over θ is taken in a variable s, for which 0 < dθ/ds ≤ 1.
    """

    charge: int = 0

    @abstractmethod
    def amplitude(self, u: jax.Array) -> jax.Array:
        """Return A for real or complex unit vectors (..., 3) within the cone."""

    def contains(self, u: jax.Array) -> jax.Array:
        """Return whether the directions (..., 3) lie within the cone."""
        return u[..., 2].real > 0

    @abstractmethod
    def extent(self) -> tuple[jax.Array, jax.Array]:
        """Return the s at which the integral ends, and the equivalent phase of A.

        A needs as many panels as an oscillation through that many radians.
        """

    def polar_angle(self, s: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Return sin θ, 1 − cos θ and sin θ·dθ/ds. By default s is θ."""
        return jnp.sin(s), 2 * jnp.sin(s / 2) ** 2, jnp.sin(s)


class IncidentBeam(IncidentWave):
    """A checked beam. In its methods, k is that of the medium from which it comes."""

    direction: Array
    polarization: Array | None
    focus: Array
    # Whether its plane waves have the amplitudes of a focused beam, in the table above.
    is_aplanatic: ClassVar[bool] = False

    @abstractmethod
    def spectrum(self, k: jax.Array) -> AngularSpectrum:
        """Return the spectrum of the potential Φ."""

    @property
    def is_slow_to_expand(self) -> bool:
        return True

    @property
    def cost(self) -> int:
        return _NODES * prod(self.batch_shape)

    @property
    def frame(self) -> jax.Array:
        """The shortest rotation (..., 3, 3) from the nearer of +z and −z to the beam's axis.

        Its columns are the images of the x axis, from which φ is measured, of ±y, and of ±z.
        """
        axis = normalised(self.direction)
        pole = jnp.where(axis[..., 2:] < 0, -1, 1) * np.array([0, 0, 1], np.int8)
        bisector = (axis + pole) / (1 + dot(axis, pole))[..., None]
        first = np.array([1, 0, 0], np.int8) - axis[..., :1] * bisector
        return jnp.stack([first, jnp.cross(axis, first), axis], -1)

    def expansion(self, cluster: Cluster) -> jax.Array:
        """Expand Φ in the frame of the beam, rotate the expansion, and differentiate it.

        The derivative of an expansion needs one degree more than it gives.
        """
        frame, max_degree = self.frame[..., None, :, :], cluster.lmax + 1
        offsets = ((cluster.positions - self.focus[..., None, :])[..., None] * frame).sum(-2)
        spectrum = jax.tree.map(lambda each: each[..., None], self.spectrum(cluster.k))
        potential = _potential(max_degree, offsets, cluster.k, spectrum)
        potential, axis = apply(Rotation(max_degree), potential, frame), frame[..., 2]
        if self.polarization is None:
            gradient = gradient_components(potential, cluster.lmax, None)
            coeffs = -1j * dot_components(axis, gradient)[..., None, :]
            if self.is_aplanatic:
                coeffs += resize(potential, cluster.lmax)[..., None, :]
            return coeffs * cluster.inverse_balance

        def transverse_part(vector: Array) -> jax.Array:
            return from_cartesian_components(potential[..., None, :] * vector[..., None])

        e = self.polarization[..., None, :]
        coeffs = -1j * transverse_part(jnp.cross(e, axis))[..., ::-1, :]  # a curl exchanges M and N
        if self.is_aplanatic:
            coeffs += transverse_part(e)
        return coeffs * cluster.inverse_balance

    def plane_wave_amplitudes(
        self, k: jax.Array, u: jax.Array, assume_in_cone: bool = False
    ) -> jax.Array:
        """Return the amplitude per solid angle at the origin, (..., components), in directions u.

        It is zero outside the cone. With `assume_in_cone` the formula is used for every u, which
        suits a complex contour within the cone.
        """
        frame, spectrum = self.frame, self.spectrum(k)
        local, axis, e = (u[..., None] * frame).sum(-2), frame[..., 2], self.polarization
        in_cone = jnp.ones((), bool) if assume_in_cone else spectrum.contains(local)
        local = jnp.where(in_cone[..., None], local, np.array([0, 0, 1], np.int8))
        potential = spectrum.amplitude(local) * jnp.exp(-1j * k * dot(u, self.focus))
        amplitude = local[..., 2:] if e is None else jnp.cross(u, jnp.cross(e, axis))
        if self.is_aplanatic:
            amplitude += 1 if e is None else e - u * dot(u, e)[..., None]
        return jnp.where(in_cone, potential, 0)[..., None] * amplitude

    def far_field(self, k: jax.Array, directions: jax.Array) -> jax.Array:
        """Return 2π/(ik) times the spectrum, by the method of stationary phase."""
        units = self.before_batch(unit_vector(directions))
        return 2 * np.pi / (1j * k) * self.plane_wave_amplitudes(k, units)


def checked_axis(
    validity: Validity, direction: Array, polarization: Array | None, **shapes: Shape
) -> tuple[Array, Array | None]:
    """Check the direction and the polarization of a beam, whose other arrays have these batches."""
    direction = quantities.direction(validity, direction)
    if polarization is not None:
        polarization = quantities.polarization(validity, polarization, direction)
    polarization_shape = () if polarization is None else polarization.shape[:-1]
    arguments.batch_shape(direction=direction.shape[:-1], polarization=polarization_shape, **shapes)
    return direction, polarization


def _integrate(lmax: int, x: jax.Array, k: jax.Array, spectrum: AngularSpectrum) -> jax.Array:
    """Return the R coefficients (..., modes) of Φ about the points x, (..., 3).

    The z axis is that of the beam, and x has the cylindrical coordinates ρ, φ and z. Then

        c_lm = 8π² i^(l+n) ∫ A(θ, 0) Y_lm(θ, 0) J_n(kρ sin θ) exp(inφ) exp(ikz cos θ) sin θ dθ,

    with n = q − m.
    """
    end, envelope_phase = spectrum.extent()
    # An estimate of the phase through which the integrand turns.
    rho, z = hypot(x[..., 0], x[..., 1], 0 * x[..., 2]), x[..., 2]
    max_sine = spectrum.polar_angle(end)[0]
    phase = end * (jnp.abs(k) * (rho + jnp.abs(z) * max_sine) + lmax) + envelope_phase
    panels_needed = lax.stop_gradient(jnp.ceil(phase / _PHASE_PER_PANEL))
    is_in_range = panels_needed <= _MAX_PANELS
    panels = max_across_vmap(jnp.where(is_in_range, panels_needed, 1).astype(jnp.int32))
    operands = x, k, spectrum, end / panels
    integral = dynamic_sum(_PanelIntegral(lmax), panels, operands)
    l, m = modes(lmax)
    axial = jnp.where(is_in_range, jnp.exp(1j * k * z), np.nan)[..., None]
    return 8 * np.pi**2 * jnp.asarray(1j ** ((l + spectrum.charge - m) % 4)) * axial * integral


@dataclass(frozen=True)
class _PanelIntegral:
    """One panel of the integral in `_integrate`, without its factor exp(ikz).

    That factor is taken out so that a large kz costs the integral no accuracy.
    """

    lmax: int

    def __call__(self, panel: jax.Array, operands: tuple) -> jax.Array:
        x, k, spectrum, width = operands
        width = width[(None,) * (x.ndim - 1 - width.ndim)]
        nodes = gauss_legendre_panel(_NODES, panel * width, (panel + 1) * width)
        s, weights = (jnp.moveaxis(each, -1, 0) for each in nodes)  # [node, ...]
        sin, one_minus_cos, jacobian = spectrum.polar_angle(s)
        u = jnp.stack([sin, 0 * sin, 1 - one_minus_cos], -1)
        weights *= jacobian * spectrum.amplitude(u) * jnp.exp(-1j * k * x[..., 2] * one_minus_cos)
        max_order = self.lmax + abs(spectrum.charge)
        waves = cylindrical_waves(max_order, k * sin, x[..., 0], x[..., 1]) * weights[..., None]
        by_mode = take(computed_once(waves), max_order + spectrum.charge - modes(self.lmax)[1])
        return times_real(by_mode, solid_harmonics(self.lmax, u).real).sum(0)


_potential = jax.custom_jvp(_integrate, nondiff_argnums=(0,))


@derivative_of(_potential)
def _potential_jvp(lmax: int, primals: tuple, tangents: tuple) -> tuple:
    """Differentiate the integral in the spectrum only.

    Apart from that, Φ depends on x and k through k·x alone, and its gradient follows from the
    coefficients of one degree more.
    """
    (x, k, spectrum), (dx, dk, dspectrum) = primals, tangents
    step, moved = displacement(False, x, k, dx, dk), None
    coeffs = _potential(lmax + (step is not None), *primals)
    if step is not None:
        moved = dot_components(step, gradient_components(coeffs, lmax, None))
    reshaped = tangent_of(partial(_integrate, lmax, x, k), (spectrum,), (dspectrum,))
    return resize(coeffs, lmax), sum_tangents(moved, reshaped, jnp.zeros_like(resize(coeffs, lmax)))
