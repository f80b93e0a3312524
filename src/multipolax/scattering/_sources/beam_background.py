"""A Gaussian beam on a substrate, as a quadrature over its plane waves.

The polar angle is measured from −z, so that the critical angle is one edge of the panels. The nodes
crowd towards it, where Fresnel's coefficients go as a square root.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.special import roots_legendre

from multipolax._base.arrays import dot, length
from multipolax._base.nans import nan_unless
from multipolax._base.record import pytree
from multipolax._base.series import series
from multipolax._base.tracing import on_host
from multipolax._base.types import Array
from multipolax._base.validity import Validity, element
from multipolax._operators.fields.plane_waves import normalised
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._layers.contour import is_rough
from multipolax.scattering._layers.plane_wave import LayeredPlaneWave
from multipolax.scattering._layers.stack import Stack
from multipolax.scattering._quantities import Quantity
from multipolax.scattering._sources.background import Background, background
from multipolax.scattering._sources.beam import IncidentBeam

Given = TypeVar("Given")

# The spectrum is cut where it has fallen by exp(−this).
_CUT_OFF = 28
# A panel has this many nodes along each angle, and holds this much phase.
_NODES, _PHASE_IN_A_PANEL = 24, 20
# The Gaussian's own rise and fall are as hard to integrate as this much phase.
_PHASE_OF_THE_PEAK = 40
# Each film adds the phase of this many crossings, for its echoes.
_CROSSINGS = 8
# Past this many panels, some thousand wavelengths from the focus, the beam is NaN.
_MOST_PANELS = 2**20
# At most this share of a tilted beam may travel upward.
_NEGLIGIBLE = 1e-6


@pytree
class _Patch:
    """The directions that a beam fills. It has no derivative."""

    polar: jax.Array  # the least angle, the critical one, and the greatest
    azimuth: jax.Array  # the middle, and half the width
    panels: jax.Array  # on each side of the critical angle, and along the azimuth

    def nodes(self, number: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Directions [polar, azimuth, 3] and solid angles. Past the last panel those are zero."""
        nodes, weights = (each.astype(self.polar.dtype) for each in roots_legendre(_NODES))
        nodes, weights = (nodes + 1) / 2, weights / 2
        row, column = jnp.divmod(number.astype(self.panels.dtype), self.panels[2])
        beyond = row >= self.panels[0]
        start, end = jnp.where(beyond, self.polar[1:], self.polar[:2])
        rows = jnp.maximum(jnp.where(beyond, self.panels[1], self.panels[0]), 1)
        turn = np.pi * (row - beyond * self.panels[0] + nodes) / rows
        theta = start + (end - start) * (1 - jnp.cos(turn)) / 2
        dtheta = (end - start) * jnp.sin(turn) / 2 * np.pi / rows * weights
        phi = self.azimuth[0] + self.azimuth[1] * (2 * (column + nodes) / self.panels[2] - 1)
        dphi = 2 * self.azimuth[1] / self.panels[2] * weights
        sin, cos = jnp.sin(theta)[:, None], jnp.cos(theta)[:, None]
        directions = jnp.broadcast_arrays(sin * jnp.cos(phi), sin * jnp.sin(phi), -cos)
        counted = row < self.panels[0] + self.panels[1]
        return jnp.stack(directions, -1), jnp.where(counted, sin * dtheta[:, None] * dphi, 0)


@pytree
class BeamBackground(Background):
    wave: IncidentBeam
    stack: Stack

    @property
    def cost(self) -> int:
        return _NODES * self.wave.cost

    def expansion_of_one(self, cluster: Cluster) -> jax.Array:
        def expansion(wave: LayeredPlaneWave, stack: Stack, cluster: Cluster) -> jax.Array:
            return wave.expansion(cluster)

        return self._summed(expansion, cluster.k, cluster.positions, cluster.lmax, cluster)

    def field_of_one(self, quantity: Quantity, k: jax.Array, points: jax.Array) -> jax.Array:
        def field(wave: LayeredPlaneWave, stack: Stack, points: jax.Array) -> jax.Array:
            return jax.vmap(lambda point: wave.field(quantity, stack, point))(points)

        return self._summed(field, k, points, 1, points)

    def check(self, validity: Validity, k: Array) -> None:
        direction = on_host(self.wave.direction)
        x, y, z = (direction[..., axis] for axis in range(3))
        at_horizon = np.e ** -((abs(on_host(k)) * on_host(self.wave.waist) * z / 2) ** 2)
        validity.require(
            (z < 0) & ((abs(x) + abs(y)) * at_horizon <= _NEGLIGIBLE),
            lambda at: (
                f"{element('The beam', at)} must come down onto the substrate, but all or part of "
                "it travels upward. Point it down, tilt it less, or widen its waist."
            ),
        )

    def _summed(
        self,
        function: Callable[[LayeredPlaneWave, Stack, Given], jax.Array],
        k: jax.Array,
        places: jax.Array,
        lmax: int,
        given: Given,
    ) -> jax.Array:
        """The integral of a linear function of the plane waves, for places near enough."""

        def panel(number: jax.Array, operands: tuple) -> tuple[jax.Array, jax.Array]:
            beam, stack, k, patch, given = operands
            axis, spread = normalised(beam.direction), (k * beam.waist / 2) ** 2

            def one(u: jax.Array, solid_angle: jax.Array) -> tuple[jax.Array, jax.Array]:
                cos, off_axis = dot(u, axis), jnp.cross(u, axis)
                exponent = -spread * dot(off_axis, off_axis) - 1j * dot(u, k * beam.focus)
                weight = jnp.where(cos > 0, solid_angle * spread / np.pi * jnp.exp(exponent), 0)
                e = beam.polarization
                e = None if e is None else jnp.cross(u, jnp.cross(e, axis))
                wave = LayeredPlaneWave.of(stack, k, u, e)
                value = function(wave, stack, given) * (weight * cos if e is None else weight)
                return value, wave.response.reflection.p

            directions, solid_angles = lax.stop_gradient(patch).nodes(number)
            values, reflections = jax.vmap(jax.vmap(one))(directions, solid_angles)
            rough = is_rough(reflections[:, 0]) & (solid_angles[0, 0] > 0)
            return values.sum((0, 1)), rough.astype(solid_angles.dtype)

        patch = lax.stop_gradient(self._patch(k, places, lmax))
        count = (patch.panels[0] + patch.panels[1]) * patch.panels[2]
        served = count <= _MOST_PANELS
        operands = self.wave, self.stack, k, patch, given
        total, rough = series(panel, jnp.where(served, count, 0), operands)
        return nan_unless(total, served & (rough == 0), total.ndim)

    def _patch(self, k: jax.Array, places: jax.Array, lmax: int) -> _Patch:
        beam, stack, k, places = lax.stop_gradient((self.wave, self.stack, k, places))
        x, y, z = normalised(beam.direction)
        tilt, spread = jnp.arctan2(jnp.hypot(x, y), -z), (k * beam.waist / 2) ** 2
        widest = jnp.arcsin(jnp.sqrt(_CUT_OFF / jnp.maximum(spread.real, _CUT_OFF)))
        least, most = jnp.clip(jnp.stack([tilt - widest, tilt + widest]), 0, np.pi / 2)
        critical = jnp.arcsin(jnp.minimum(jnp.abs(stack.indices[-1]), 1))
        polar = jnp.stack([least, jnp.clip(critical, least, most), most])
        half_width = jnp.where(least > 0, jnp.arcsin(jnp.sin(widest) / jnp.sin(tilt)), np.pi)

        lateral = length((places - beam.focus) * np.array([1, 1, 0], np.int8)).max()
        vertical = jnp.abs(places[:, 2] - stack.top).max() + jnp.abs(beam.focus[2] - stack.top)
        vertical += _CROSSINGS * stack.thicknesses.sum()
        rates = jnp.abs(k) * jnp.stack([lateral + vertical * jnp.sin(most), lateral]) + lmax
        widths = jnp.append(np.pi / 2 * jnp.diff(polar), 2 * half_width * jnp.sin(most))
        phases = widths * rates[np.array([0, 0, 1])] + 2 * jnp.abs(spread.imag) * widest**2
        panels = jnp.where(
            widths > 0, jnp.ceil((phases + _PHASE_OF_THE_PEAK) / _PHASE_IN_A_PANEL), 0
        )
        return _Patch(polar, jnp.stack([jnp.arctan2(y, x), half_width]), panels)


background.register(IncidentBeam, BeamBackground)
