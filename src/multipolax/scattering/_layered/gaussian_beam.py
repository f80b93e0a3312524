"""A Gaussian beam in a layered medium: the panels of its integral in `beam.py`."""

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base.record import pytree
from multipolax._base.tracing import on_host
from multipolax._base.types import Array
from multipolax._base.validity import Validity, element
from multipolax._operators.fields.plane_waves import normalised
from multipolax.scattering._layered.beam import AngularGrid, BeamBackground, Incidence
from multipolax.scattering._layered.stack import Stack
from multipolax.scattering._sources.gaussian_beam import IncidentGaussianBeam

# The integral ends where the spectrum is exp(−this).
_CUTOFF_EXPONENT = 28
# The Gaussian envelope needs as many panels as this many radians of phase.
_ENVELOPE_PHASE = 40
# At complex θ the envelope grows. This exponent limits that growth.
_MAX_ENVELOPE_GROWTH = 2
# At most this fraction of a tilted beam may travel the opposite way along z.
_MAX_BACKWARD_FRACTION = 1e-6


@pytree
class GaussianBeamBackground(BeamBackground):
    """A Gaussian beam, whose angles are measured about the z axis."""

    wave: IncidentGaussianBeam
    stack: Stack

    def require_suitable_tilt(self, validity: Validity, k: Array) -> None:
        direction, bottom_index = on_host(self.wave.direction), on_host(self.stack.indices)[-1]
        x, y, z = (direction[..., axis] for axis in range(3))
        # The spectrum at the horizon is exp(−b z²). The factor exempts a beam along the z axis,
        # whose spectrum ends there.
        k_waist = abs(on_host(k)) * abs(bottom_index) ** (z > 0) * on_host(self.wave.waist)
        validity.require(
            (abs(x) + abs(y)) * np.e ** -((k_waist * z / 2) ** 2) <= _MAX_BACKWARD_FRACTION,
            lambda at: (
                f"{element('The beam', at)} must meet the substrate from one side, but part of it "
                "travels upward and part downward. Tilt it less, or widen its waist."
            ),
        )

    def angular_grid(self, k: jax.Array, points: jax.Array, lmax: int) -> AngularGrid:
        incidence = Incidence.of(self.wave, self.stack, k)
        # The spectrum fills a cone about the axis. If that holds the z axis, it has all azimuths.
        x, y, z = normalised(self.wave.direction)
        tilt, b = jnp.arctan2(jnp.hypot(x, y), jnp.abs(z)), self.wave.spectrum(incidence.k).b
        half_angle = jnp.arcsin(jnp.sqrt(_CUTOFF_EXPONENT / jnp.maximum(b.real, _CUTOFF_EXPONENT)))
        start, end = ends = jnp.clip(
            jnp.stack([tilt - half_angle, tilt + half_angle]), 0, np.pi / 2
        )
        half_width = jnp.where(start > 0, jnp.arcsin(jnp.sin(half_angle) / jnp.sin(tilt)), np.pi)

        rates = incidence.phase_rates(points, end, lmax)
        depth = jnp.minimum(incidence.max_depth(rates[0]), jnp.sqrt(_MAX_ENVELOPE_GROWTH / abs(b)))
        phase = 2 * half_width * jnp.sin(end) * rates[1] + 2 * jnp.abs(b.imag) * half_angle**2
        azimuth, meets_horizon = (
            jnp.stack([jnp.arctan2(y, x), half_width]),
            tilt + half_angle >= np.pi / 2,
        )
        return AngularGrid.of(ends, depth, meets_horizon, azimuth, phase + _ENVELOPE_PHASE)
