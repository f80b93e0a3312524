"""The surface of a spheroid or a cylinder, in its own frame.

The upper half of its meridian is two panels, from the pole to the rim and on to the equator, each
with a parameter t from 0 to 1. The lower half is the mirror image of that.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import hypot
from multipolax._base.record import pytree
from multipolax._base.types import Array

# The sign of z on each half.
HALVES = np.array([1, -1], np.int8)
# A cylinder's panels slow down to this rate at the rim. A field that goes there as a power ν of the
# distance then goes nearly as t^2ν. At no rate at all, nodes would crowd beyond any quadrature.
_RATE_AT_THE_RIM = 0.02
# The search for a nearest point looks at this many, then around the best of them, and so on.
_CANDIDATES, _ROUNDS = 17, 8


class Points(NamedTuple):
    """On the upper half of a meridian, [panel, node]."""

    rho: jax.Array
    z: jax.Array
    d_rho: jax.Array  # dρ/dt
    d_z: jax.Array


@pytree
class Meridian:
    across: jax.Array  # the semi-axes
    along: jax.Array
    has_edges: Array | np.bool_  # a cylinder does

    _exported_as = "multipolax.scattering._currents.meridian.Meridian"

    @property
    def size(self) -> jax.Array:
        return self.across + self.along

    @property
    def radius(self) -> jax.Array:
        """That of the circumscribing sphere."""
        to_the_rim = hypot(self.across, self.along, 0 * self.along)
        return jnp.where(self.has_edges, to_the_rim, jnp.maximum(self.across, self.along))

    def in_units_of(self, length: Array) -> Self:
        return replace(self, across=self.across / length, along=self.along / length)

    def at(self, t: Array) -> Points:
        """For t as [panel or 1, node]."""
        is_second = np.array([[False], [True]])
        angle = (t + is_second) * (np.pi / 4)
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        of_spheroid = sin, cos, cos * (np.pi / 4), sin * (-np.pi / 4)

        from_middle, bend = jnp.where(is_second, 1 - t, t), (1 - _RATE_AT_THE_RIM) / 2
        way = from_middle * (1 + bend * (1 - from_middle**2))
        rate = 1 + bend * (1 - 3 * from_middle**2)
        one, zero = jnp.ones_like(way), jnp.zeros_like(way)
        on_side, on_face = (one, way, zero, -rate), (way, one, rate, zero)
        rho, z, d_rho, d_z = (
            jnp.where(self.has_edges, jnp.where(is_second, side, face), smooth)
            for side, face, smooth in zip(on_side, on_face, of_spheroid, strict=True)
        )
        return Points(rho * self.across, z * self.along, d_rho * self.across, d_z * self.along)

    def nearest(self, rho: jax.Array, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The t of each upper panel that is nearest to a point, and its distance: [panel, 1]."""
        meridian, rho, z = lax.stop_gradient((self, rho, z))
        steps = np.linspace(-1, 1, _CANDIDATES, dtype=rho.dtype)

        def narrow(_: int, state: tuple) -> tuple:
            t = jnp.clip(state[0] + state[1] * steps, 0, 1)
            points = meridian.at(t)
            squares = (points.rho - rho) ** 2 + (points.z - z) ** 2
            best = jnp.take_along_axis(t, jnp.argmin(squares, -1, keepdims=True), -1)
            return best, state[1] * (2 / (_CANDIDATES - 1)), squares.min(-1, keepdims=True)

        half = jnp.full_like(rho + z + meridian.across, 0.5, shape=(2, 1))
        t, _, square = lax.fori_loop(0, _ROUNDS, narrow, (half, half, half))
        return t, jnp.sqrt(square)

    def gauge(self, points: jax.Array) -> jax.Array:
        """The factor by which the body must grow for its surface to reach (..., 3)."""
        x, y, z = jnp.unstack(points, axis=-1)
        radial, axial = hypot(x, y, 0 * z) / self.across, jnp.abs(z) / self.along
        return jnp.where(self.has_edges, jnp.maximum(radial, axial), hypot(radial, axial, 0 * z))

    def reach(self, directions: jax.Array) -> jax.Array:
        """How far it extends along unit vectors (..., 3)."""
        x, y, z = jnp.unstack(directions, axis=-1)
        radial, axial = hypot(x, y, 0 * z) * self.across, jnp.abs(z) * self.along
        return jnp.where(self.has_edges, radial + axial, hypot(radial, axial, 0 * z))
