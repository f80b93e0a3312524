"""A beam in a layered medium, by quadrature over its angular spectrum.

Each plane wave of the beam (`_sources/beam.py`) is replaced by a `LayeredPlaneWave`. The stack
breaks the symmetry about the axis of a tilted beam, so both angles are integrated numerically, in
Gauss–Legendre panels. `gaussian_beam.py` and `focused_beam.py` choose those panels.

Like a Sommerfeld contour, the contour of the polar angle θ runs at a depth δ below the real axis.
It so avoids the critical angle and the poles of leaky waves, and along it the reflection
coefficient has no feature narrower than δ. It returns to the real axis at its end. If the spectrum
is not negligible there, its panels shrink towards the end.
"""

from abc import abstractmethod
from dataclasses import replace
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import length, unit_vector
from multipolax._base.chunks import in_chunks
from multipolax._base.dynamic_sum import dynamic_sum
from multipolax._base.quantities import is_real
from multipolax._base.record import pytree
from multipolax._base.tracing import on_host
from multipolax._base.types import Array
from multipolax._base.validity import Validity, element, nan_unless
from multipolax.scattering._layered.background import PlaneWaveBackground, PlaneWaveMethod
from multipolax.scattering._layered.contour import Contour, is_unresolved, max_contour_depth
from multipolax.scattering._layered.plane_wave import LayeredPlaneWave, travels_upward
from multipolax.scattering._layered.stack import MIRROR_Z, Stack
from multipolax.scattering._layered.transfer_matrix import Polarized, tree_where
from multipolax.scattering._sources.beam import IncidentBeam
from multipolax.special._quadrature import gauss_legendre_panel

# A panel has this many nodes along each angle. Along the azimuth it spans this many radians of the
# integrand's phase.
_NODES, _PHASE_PER_PANEL = 24, 20
# The width of a panel along θ, over δ. A pole on the real axis then causes an error of 1e-10.
_PANEL_WIDTH_OVER_DEPTH = 4
# At complex θ the plane waves grow. This exponent limits that growth.
_MAX_WAVE_GROWTH = 3
# The largest δ, in radians.
_MAX_DEPTH = 0.25
# Towards the end the panels shrink this many times, down to a width of about 1e-7.
_SHRINKING_PANELS = 7
# The beam is NaN where it needs more panels, which is some thousand wavelengths from the focus.
_MAX_PANELS = 2**20


class Incidence(NamedTuple):
    """The wavenumber and the stack as a single beam meets them, relative to its own half-space."""

    k: jax.Array
    stack: Stack  # upside down for a beam from below
    surface: jax.Array  # the height of the first interface that it meets
    focus: Array

    @classmethod
    def of(cls, beam: IncidentBeam, stack: Stack, k: jax.Array) -> Self:
        upward = travels_upward(beam.direction)
        k = k * jnp.where(upward, stack.indices[-1], 1)
        surface = jnp.where(upward, stack.interfaces[-1], stack.top)
        stack = tree_where(upward, stack.upside_down(), stack)
        indices, densities = jax.tree.map(lambda x: x / x[0], (stack.indices, stack.densities))
        return cls(k, replace(stack, indices=indices, densities=densities), surface, beam.focus)

    def phase_rates(self, points: jax.Array, max_angle: jax.Array, lmax: int) -> jax.Array:
        """Return bounds on the rates at which the phase changes with θ, and with the azimuth."""
        lateral = length((points - self.focus) * np.array([1, 1, 0], np.int8)).max()
        vertical = jnp.abs(points[:, 2] - self.surface).max() + jnp.abs(
            self.focus[2] - self.surface
        )
        return (
            jnp.abs(self.k) * jnp.stack([lateral + vertical * jnp.sin(max_angle), lateral]) + lmax
        )

    def max_depth(self, rate: jax.Array) -> jax.Array:
        """Return the δ that the growth of the waves and the poles below the real axis allow."""
        for_poles = max_contour_depth(self.stack, self.k, 1 + _MAX_DEPTH * jnp.ones_like(rate))
        return jnp.minimum(
            for_poles, _MAX_WAVE_GROWTH / jnp.maximum(rate, _MAX_WAVE_GROWTH / _MAX_DEPTH)
        )


@pytree
class AngularGrid:
    """The panels that cover a beam's directions: rows along θ, and columns along the azimuth."""

    polar: Contour
    azimuth: jax.Array  # the middle of its range, and half the width of that range
    columns: jax.Array  # the number of panels along the azimuth
    lies_in_cone: ClassVar[bool] = False  # whether no panel reaches beyond the spectrum

    @staticmethod
    def of(
        ends: jax.Array,
        depth: jax.Array,
        refine_end: jax.Array,
        azimuth: jax.Array,
        phase: jax.Array,
        incidence_range: Array | int = 0,
    ) -> "AngularGrid":
        """Divide θ between its two `ends`. With `refine_end`, the last panels shrink.

        `phase` and `incidence_range` are the angles through which the integrand's phase and the
        angle of incidence turn along the azimuth.
        """
        width = _PANEL_WIDTH_OVER_DEPTH * depth
        end_panels = 1 + _SHRINKING_PANELS * refine_end.astype(float)
        columns = jnp.ceil(jnp.maximum(phase / _PHASE_PER_PANEL, incidence_range / width))
        polar = Contour.between(ends[0], ends[1], depth, width, end_panels)
        return AngularGrid(polar, azimuth, columns)

    def panel(self, number: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return θ and the azimuth of a panel, each as [nodes or weights, node].

        Beyond the last panel the weights of θ are zero.
        """
        real, (middle, half_width) = self.columns.dtype, self.azimuth
        row, column = jnp.divmod(number.astype(real), self.columns)
        exists = row < self.polar.panels
        theta, dtheta = self.polar.panel(jnp.where(exists, row, 0), _NODES)
        edges = middle + half_width * (2 * (column + np.arange(2, dtype=real)) / self.columns - 1)
        polar = jnp.stack([theta, jnp.where(exists, dtheta, 0)])
        return polar, jnp.stack(gauss_legendre_panel(_NODES, *edges))

    def directions(
        self, background: "BeamBackground", k: jax.Array, number: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Return the directions [θ, azimuth, 3] of a panel, and their dΩ.

        Here θ is measured from −z, or for a beam from below from +z.
        """
        directions, solid_angles = on_unit_sphere(*self.panel(number))
        upward = travels_upward(background.wave.direction)
        return jnp.where(upward, directions, directions * MIRROR_Z), solid_angles


def on_unit_sphere(polar: jax.Array, azimuthal: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the directions [θ, azimuth, 3] and their dΩ, for the result of `AngularGrid.panel`."""
    (theta, dtheta), (phi, dphi) = polar[..., None], azimuthal
    sin = jnp.sin(theta)
    directions = jnp.broadcast_arrays(sin * jnp.cos(phi), sin * jnp.sin(phi), jnp.cos(theta))
    return jnp.stack(directions, -1), sin * dtheta * dphi


class BeamBackground(PlaneWaveBackground):
    """A beam that comes from the top medium, or up through the bottom half-space."""

    wave: IncidentBeam

    @abstractmethod
    def angular_grid(self, k: jax.Array, points: jax.Array, lmax: int) -> AngularGrid:
        """Choose panels that resolve a single beam at these points, up to the degree lmax."""

    @abstractmethod
    def require_suitable_tilt(self, validity: Validity, k: Array) -> None:
        """Require that the panels can cover the beam, which must come from one side."""

    @property
    def cost(self) -> int:
        return _NODES * self.wave.cost

    def check(self, validity: Validity, k: Array) -> None:
        validity.require(
            (on_host(self.wave.direction)[..., 2] <= 0) | is_real(on_host(self.stack.indices)[-1]),
            lambda at: (
                f"{element('The beam', at)} comes up through a half-space that absorbs. Take the "
                "real part of its index, if its loss is negligible."
            ),
        )
        self.require_suitable_tilt(validity, k)

    def amplitudes(self, k: jax.Array, u: jax.Array, assume_in_cone: bool = False) -> jax.Array:
        """Return `IncidentBeam.plane_wave_amplitudes` of a single beam, for the top medium's k."""
        incident_k = Incidence.of(self.wave, self.stack, k).k
        return self.wave.plane_wave_amplitudes(incident_k, u, assume_in_cone)

    def sum_plane_waves(
        self, function: PlaneWaveMethod, k: jax.Array, points: jax.Array, lmax: int
    ) -> jax.Array:
        """Integrate function(plane wave, its amplitude, points) over the angular spectrum.

        The result is NaN if the integral needs too many panels, or if a panel does not resolve the
        reflection coefficient.
        """

        def panel(number: jax.Array, operands: tuple) -> tuple[jax.Array, jax.Array]:
            background, k, grid, points = operands

            def integrand(u: jax.Array, amplitude: jax.Array) -> tuple[jax.Array, Polarized]:
                wave = LayeredPlaneWave.of(background.stack, k, u)
                return function(wave, amplitude, points), wave.response.reflection

            directions, solid_angles = lax.stop_gradient(grid).directions(background, k, number)
            amplitudes = background.amplitudes(k, directions, grid.lies_in_cone)
            amplitudes *= solid_angles[..., None]
            values, reflections = jax.vmap(jax.vmap(integrand))(directions, amplitudes)
            # The last row, which ends on the real axis, is exempt from the test along θ.
            is_tested = number < (grid.polar.panels - 1) * grid.columns
            unresolved = is_tested & is_unresolved(jax.tree.map(lambda r: r[:, 0], reflections))
            return values.sum((0, 1)), unresolved.astype(solid_angles.real.dtype)

        grid = lax.stop_gradient(self).angular_grid(*lax.stop_gradient((k, points)), lmax)
        count = grid.polar.panels * grid.columns
        is_in_range = count <= _MAX_PANELS
        count = jnp.where(is_in_range, count, 0)
        total, unresolved = dynamic_sum(panel, count, (self, k, grid, points))
        return nan_unless(total, is_in_range & (unresolved == 0), total.ndim)

    def far_field(self, k: jax.Array, directions: jax.Array) -> jax.Array:
        def pattern(directions: jax.Array) -> jax.Array:
            for_all = jax.vmap(BeamBackground._single_far_field, (None, None, 0))
            return jnp.moveaxis(
                self.map_illuminations(lambda one: for_all(one, k, directions)), -2, 0
            )

        return in_chunks(pattern, self.wave.cost, (directions, 1))

    def _single_far_field(self, k: jax.Array, direction: jax.Array) -> jax.Array:
        """Return the pattern of the reflected or the transmitted beam in one direction.

        Only the incident plane wave with the same lateral wavevector contributes. If it has the
        angle θ in the index n, and leaves with the amplitude F at the angle θ′ in the index n′,
        the method of stationary phase gives 2π/(ikn)·F·(n′ cos θ′)/(n cos θ).
        """
        unit, stack, upward = (
            unit_vector(direction),
            self.stack,
            travels_upward(self.wave.direction),
        )
        leaves_upward, bottom_index = unit[2] >= 0, stack.indices[-1].real
        index = jnp.where(upward, bottom_index, 1)
        ratio = jnp.where(leaves_upward, 1, bottom_index) / index
        cos_squared = (1 - ratio) * (1 + ratio) + (ratio * unit[2]) ** 2
        exists = cos_squared > 0
        cos = jnp.sqrt(jnp.where(exists, cos_squared, 1))
        u = jnp.append(jnp.where(exists, ratio * unit[:2], 0), jnp.where(upward, cos, -cos))
        surface = jnp.where(leaves_upward, stack.top, stack.interfaces[-1])
        wave = LayeredPlaneWave.of(stack, k, u)
        amplitude = wave.outgoing_amplitude(self.amplitudes(k, u), leaves_upward, surface)
        amplitude *= jnp.exp(-1j * k * index * ratio * unit[2] * surface)  # refer it to the origin
        factor = 2 * np.pi / (1j * k * index) * ratio * jnp.abs(unit[2]) / cos
        return jnp.where(exists, factor * amplitude, 0)
