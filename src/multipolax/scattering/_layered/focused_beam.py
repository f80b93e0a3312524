"""A focused beam in a layered medium, by quadrature over the cone of its objective.

The spectrum ends abruptly at the rim of that cone, so its angles θ and φ are measured about the
axis of the beam. At normal incidence, θ follows the complex contour of `beam.py` and returns to the
real axis at the rim. So the cone may extend beyond the critical angle.

The rim of a tilted beam is not a line of constant angle of incidence, and θ is then kept real. The
quadrature converges only if the critical angle and all sharp resonances of the films lie outside
the cone. Its panels are no wider than a few times their distance from those.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.programs import program
from multipolax._base.record import pytree
from multipolax._base.tracing import call_now_if_concrete, on_host
from multipolax._base.types import Array
from multipolax._base.validity import Validity, element
from multipolax.scattering._layered.beam import (
    AngularGrid,
    BeamBackground,
    Incidence,
    on_unit_sphere,
)
from multipolax.scattering._layered.stack import Stack
from multipolax.scattering._layered.transfer_matrix import StackResponse
from multipolax.scattering._sources.focused_beam import IncidentFocusedBeam

# A beam that is tilted by less than this many radians counts as normally incident.
_MIN_TILT = 1e-6
# The least distance in sin θ between the cone of a tilted beam and a singularity, and the number of
# angles at which that is measured. They are closer together than that distance.
_MIN_DISTANCE, _SAMPLES = 0.01, 256


class _Cone(NamedTuple):
    """How the cone of a single beam meets the stack."""

    tilt: jax.Array
    max_incidence_angle: jax.Array
    distance: jax.Array  # in sin θ, from the nearest complex branch point or pole


@pytree
class FocusedBeamBackground(BeamBackground):
    """A focused beam that comes from the top medium, or up through the bottom half-space."""

    wave: IncidentFocusedBeam
    stack: Stack

    def intensity(self) -> jax.Array:
        return self.wave.intensity()

    def amplitudes(self, k: jax.Array, u: jax.Array, assume_in_cone: bool = False) -> jax.Array:
        """Scale a beam from below, so that its power is 1 in the units of the top medium."""
        amplitudes = super().amplitudes(k, u, assume_in_cone)
        return amplitudes / jnp.sqrt(self.incident_admittance)

    def require_suitable_tilt(self, validity: Validity, k: Array) -> None:
        tilt, max_angle, distance = call_now_if_concrete(_cones, *jax.tree.map(on_host, (self, k)))
        validity.require(
            (tilt < _MIN_TILT) | (max_angle < np.pi / 2),
            lambda at: (
                f"{element('The beam', at)} must meet the substrate from one side, but part of it "
                "travels upward and part downward. Tilt it less, or reduce its aperture."
            ),
        )
        validity.require(
            (tilt < _MIN_TILT) | (distance >= _MIN_DISTANCE),
            lambda at: (
                f"{element('The beam', at)} is a tilted FocusedBeam whose cone reaches the "
                "critical angle, the horizon, or a sharp resonance of the substrate, such as a "
                "guided mode or the fringes of a thick film. That is supported at normal incidence "
                "only. Do not tilt it, or reduce its aperture."
            ),
        )

    def angular_grid(self, k: jax.Array, points: jax.Array, lmax: int) -> "_ConeGrid":
        incidence, spectrum = Incidence.of(self.wave, self.stack, k), self.wave.spectrum(k)
        (tilt, max_angle, distance), half_angle = self.cone(k), spectrum.half_angle
        is_tilted = tilt >= _MIN_TILT
        rate, lateral_rate = incidence.phase_rates(points, jnp.minimum(max_angle, np.pi / 2), lmax)
        limits = (
            incidence.max_depth(rate),
            half_angle / jnp.maximum(4, spectrum.envelope_phase / 4),
            jnp.where(is_tilted, jnp.maximum(distance, _MIN_DISTANCE), 1),
        )
        depth = jnp.stack(limits).min()
        # Along the azimuth of a tilted beam, the angle of incidence changes at most at this rate.
        slope = jnp.minimum(jnp.sin(tilt), spectrum.edge)
        # The polarization adds two turns of phase to those of the vortex.
        turns = spectrum.edge * lateral_rate + slope * rate + abs(self.wave.charge) + 2
        ends, azimuth = jnp.stack([0 * half_angle, half_angle]), jnp.array([0, np.pi])
        ranges = 2 * np.pi * turns, 2 * np.pi * slope
        grid = AngularGrid.of(ends, depth, jnp.ones((), bool), azimuth, *ranges)
        return _ConeGrid(**vars(grid), is_tilted=is_tilted)

    def cone(self, k: jax.Array) -> _Cone:
        """Locate the cone of a single beam among the singularities of the stack.

        The branch point is the index of the far half-space. A resonance is a pole of the
        transmission coefficient t(q), which has no zeros. So Newton's step |t/t′| estimates the
        distance from the nearest pole, however narrow that is.
        """
        beam, incidence = self.wave, Incidence.of(self.wave, self.stack, k)
        x, y, z = beam.direction
        tilt, half_angle = jnp.arctan2(jnp.hypot(x, y), jnp.abs(z)), beam.spectrum(k).half_angle
        ends = jnp.sin(jnp.clip(jnp.stack([tilt - half_angle, tilt + half_angle]), 0, np.pi / 2))
        branch_point = incidence.stack.indices[-1]
        distance = jnp.abs(branch_point - jnp.clip(branch_point.real, *ends))

        def transmission(q: jax.Array) -> jax.Array:
            t = StackResponse.of(incidence.stack, incidence.k, q * q + 0j).transmission
            return jnp.stack([t.s, t.p])

        if self.stack.has_films:
            q = jnp.linspace(ends[0], ends[1], _SAMPLES)
            t, slope = map(jnp.abs, jax.jvp(transmission, [q], [jnp.ones_like(q)]))
            distance = jnp.minimum(distance, jnp.nan_to_num(t / slope).min())
        return _Cone(tilt, tilt + half_angle, distance)


@pytree
class _ConeGrid(AngularGrid):
    """The panels of a focused beam, whose angles are measured about its axis."""

    is_tilted: jax.Array
    lies_in_cone = True

    def directions(
        self, background: BeamBackground, k: jax.Array, number: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Stretch θ with the rim of the cone, which gives the derivative in the aperture."""
        beam, (polar, azimuthal) = background.wave, self.panel(number)
        assert isinstance(beam, IncidentFocusedBeam)
        rim = beam.spectrum(k).half_angle
        polar = jnp.where(self.is_tilted, polar.real, polar) * (rim / lax.stop_gradient(rim))
        local, solid_angles = on_unit_sphere(polar, azimuthal)
        return (beam.frame * local[..., None, :]).sum(-1), solid_angles


@program()
def _cones(background: FocusedBeamBackground, k: jax.Array) -> tuple[jax.Array, ...]:
    background, k = lax.stop_gradient((background, k))
    return tuple(background.map_illuminations(lambda single: tuple(single.cone(k))))
