"""A focused beam in a layered medium, by quadrature over the cone of its objective.

The spectrum ends abruptly at the rim of that cone, so its angles θ and φ are measured about the
axis of the beam. At normal incidence, θ follows the complex contour of `beam.py` and returns to the
real axis at the rim. So the cone may extend beyond the critical angle.

The rim of a tilted beam is not a line of constant angle of incidence, and θ is then kept real. The
quadrature converges only if the critical angle lies outside the cone, and its panels are no wider
than a few times their distance from it.
"""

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
from multipolax.scattering._layered.plane_wave import travels_upward
from multipolax.scattering._layered.stack import Stack
from multipolax.scattering._sources.focused_beam import IncidentFocusedBeam

# A beam that is tilted by less than this many radians counts as normally incident.
_MIN_TILT = 1e-6
# The least distance in sin θ between the cone of a tilted beam and the critical angle.
_MIN_DISTANCE = 0.01


@pytree
class FocusedBeamBackground(BeamBackground):
    """A focused beam that comes from the top medium, or up through the bottom half-space."""

    wave: IncidentFocusedBeam
    stack: Stack

    def intensity(self) -> jax.Array:
        return self.wave.intensity()

    def amplitudes(self, k: jax.Array, u: jax.Array, is_inside: bool = False) -> jax.Array:
        """Scale a beam from below, so that its power is 1 in the units of the top medium."""
        admittance = jnp.real(self.stack.material(self.stack.last).admittance)
        power = jnp.where(travels_upward(self.wave.direction), admittance, 1)
        return super().amplitudes(k, u, is_inside) / jnp.sqrt(power)

    def require_suitable_tilt(self, validity: Validity, k: Array) -> None:
        tilt, steepest, distance = call_now_if_concrete(_cone, jax.tree.map(on_host, self))
        validity.require(
            (tilt < _MIN_TILT) | (steepest < np.pi / 2),
            lambda at: (
                f"{element('The beam', at)} must meet the substrate from one side, but part of it "
                "travels upward and part downward. Tilt it less, or reduce its aperture."
            ),
        )
        validity.require(
            (tilt < _MIN_TILT) | (distance >= _MIN_DISTANCE),
            lambda at: (
                f"{element('The beam', at)} is a tilted FocusedBeam whose cone reaches the "
                "critical angle or the horizon of the substrate. That is supported at normal "
                "incidence only. Do not tilt it, or reduce its aperture."
            ),
        )

    def angular_grid(self, k: jax.Array, points: jax.Array, lmax: int) -> "_ConeGrid":
        incidence, spectrum = Incidence.of(self.wave, self.stack, k), self.wave.spectrum(k)
        (tilt, steepest, distance), half_angle = _cone(self), jnp.arcsin(spectrum.edge)
        is_tilted = tilt >= _MIN_TILT
        # The angles of a tilted beam mix both rates, and real ones resolve the echoes in each film.
        rate, lateral_rate = incidence.phase_rates(points, jnp.minimum(steepest, np.pi / 2), lmax)
        stack = incidence.stack
        rate += is_tilted * 2 * jnp.abs(incidence.k * stack.indices[1:-1] * stack.thicknesses).sum()
        limits = (
            incidence.max_depth(rate),
            half_angle / jnp.maximum(4, spectrum.envelope_phase / 4),
            jnp.where(is_tilted, jnp.maximum(distance, _MIN_DISTANCE), 1),
        )
        depth = jnp.stack(limits).min()
        # Around the cone, the angle of incidence changes no faster than this.
        slope = jnp.minimum(jnp.sin(tilt), spectrum.edge)
        phase = (
            2 * np.pi * (spectrum.edge * lateral_rate + abs(self.wave.charge) + 2 + slope * rate)
        )
        ends, azimuth = jnp.stack([0 * half_angle, half_angle]), jnp.array([0, np.pi])
        grid = AngularGrid.of(ends, depth, jnp.ones((), bool), azimuth, phase, 2 * np.pi * slope)
        return _ConeGrid(**vars(grid), is_tilted=is_tilted)


@pytree
class _ConeGrid(AngularGrid):
    """The panels of a focused beam, whose angles are measured about its axis."""

    is_tilted: jax.Array

    def directions(
        self, background: BeamBackground, k: jax.Array, number: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Stretch θ with the rim of the cone, which gives the derivative in the aperture."""
        beam, (polar, azimuthal) = background.wave, self.panel(number)
        assert isinstance(beam, IncidentFocusedBeam)
        rim = jnp.arcsin(beam.spectrum(k).edge)
        polar = jnp.where(self.is_tilted, polar.real, polar) * (rim / lax.stop_gradient(rim))
        local, solid_angles = on_unit_sphere(polar, azimuthal)
        return (beam.frame * local[..., None, :]).sum(-1), solid_angles


@program()
def _cone(background: FocusedBeamBackground) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return the tilt, the largest angle of incidence, and the distance from the critical angle.

    That distance is in sin θ, from the complex branch point of the far half-space.
    """
    beam, indices = lax.stop_gradient((background.wave, background.stack.indices))
    x, y, z = jnp.unstack(beam.direction, axis=-1)
    tilt, half_angle = jnp.arctan2(jnp.hypot(x, y), jnp.abs(z)), jnp.arcsin(beam.spectrum(1.0).edge)
    critical = jnp.where(z > 0, 1 / indices[-1], indices[-1])
    lowest, highest = (
        jnp.sin(jnp.clip(tilt + sign * half_angle, 0, np.pi / 2)) for sign in (-1, 1)
    )
    return tilt, tilt + half_angle, jnp.abs(critical - jnp.clip(critical.real, lowest, highest))
