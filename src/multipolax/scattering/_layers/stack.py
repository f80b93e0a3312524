"""A stack of flat media, and Fresnel's coefficients through it (Chew, 1990, section 2.1).

Wavevectors are over the host's k: q along the layers, and w across them. Amplitudes are those of
the pressure, or of the tangential electric field.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import take
from multipolax._base.record import pytree
from multipolax._base.types import Array
from multipolax._operators.lattice.cell import normal_wavenumber
from multipolax.scattering._layers.polarized import Polarized
from multipolax.scattering._quantities import Quantity


@pytree
class Stack:
    """The media from the top down. The first and the last are half-spaces."""

    indices: Array  # [medium]
    densities: Array | None  # for sound
    thicknesses: Array  # [film]
    top: Array  # the height of the first interface

    @classmethod
    def empty(cls, vector: bool, top: jax.Array) -> "Stack":
        """The host on both sides."""
        ones = jnp.ones(2, complex)
        return cls(ones, None if vector else ones, jnp.zeros(0), top)

    @property
    def interfaces(self) -> jax.Array:
        """Their heights."""
        return jnp.subtract(self.top, jnp.cumsum(jnp.pad(self.thicknesses, (1, 0))))

    @property
    def last(self) -> int:
        return len(self.indices) - 1

    def upside_down(self) -> "Stack":
        densities = None if self.densities is None else self.densities[::-1]
        return Stack(self.indices[::-1], densities, self.thicknesses[::-1], -self.interfaces[-1])

    def medium_at(self, z: jax.Array) -> jax.Array:
        """A point on an interface belongs to the medium above."""
        return (z < self.interfaces).sum()

    def response(self, k: jax.Array, q_squared: jax.Array) -> "Response":
        """To plane waves that come down through the first medium."""
        by_medium = (slice(None), *[None] * q_squared.ndim)
        squares, phase = self.indices[by_medium] ** 2, k / lax.stop_gradient(jnp.abs(k))
        normals = normal_wavenumber(phase**2 * squares, phase**2 * q_squared) / phase
        if self.densities is None:
            admittances = Polarized(normals, squares / normals, 1 / normals)
        else:
            admittances = Polarized.alike(normals / self.densities[by_medium])
        crossings = jnp.exp(1j * normals * (k * jnp.pad(self.thicknesses, 1))[by_medium])

        above, below = admittances[:-1], admittances[1:]
        fresnel = (above - below) / (above + below), above.times(2) / (above + below)

        def add_interface(from_below: Polarized, interface: tuple) -> tuple:
            (reflection, transmission), crossing = interface
            echo = from_below.times(crossing * crossing)
            round_trips = (reflection * echo).plus_one()
            reflection = (reflection + echo) / round_trips
            return reflection, (reflection, transmission / round_trips)

        def cross_medium(down: Polarized, medium: tuple) -> tuple:
            (reflection, transmission), crossing = medium
            arriving = down.times(crossing)
            return arriving * transmission, (down, arriving * reflection)

        nothing = Polarized.alike(jnp.zeros_like(crossings[0]))
        if self.last == 1:  # with no film there is no echo
            whole, last, inner = fresnel, fresnel[1][0], (nothing.plus_one()[None], fresnel[0])
        else:
            whole = lax.scan(add_interface, nothing, (fresnel, crossings[1:]), reverse=True)[1]
            last, inner = lax.scan(cross_medium, nothing.plus_one(), (whole, crossings[:-1]))
        down, up = jax.tree.map(
            lambda some, one: jnp.concatenate([some, one[None]]), inner, (last, nothing)
        )
        return Response(self, k, q_squared, normals, admittances, whole[0][0], down, up)


class Transfer(NamedTuple):
    """What becomes of a vector F: F_t → lateral·F_t + mixed·q·F_z, and F_z → vertical·F_z."""

    lateral: jax.Array
    mixed: jax.Array
    vertical: jax.Array

    def applied(self, q: jax.Array, amplitude: jax.Array) -> jax.Array:
        """To (..., 3), or to a pressure (..., 1), with q as (..., 2)."""
        lateral, mixed, vertical = (each[..., None] for each in self)
        if amplitude.shape[-1] == 1:
            return lateral * amplitude
        along, across = amplitude[..., :2], amplitude[..., 2:]
        return jnp.concatenate([lateral * along + mixed * q * across, vertical * across], -1)


@pytree
class Response:
    """The waves in each medium, for a wave of unit amplitude at the top interface."""

    stack: Stack
    k: jax.Array
    q_squared: jax.Array  # (...)
    normals: jax.Array  # w, [medium, ...]
    admittances: Polarized
    reflection: Polarized  # of the whole stack
    down: Polarized  # at the top of each medium
    up: Polarized  # at its bottom

    @property
    def _signs(self) -> np.ndarray:
        return np.array([1, -1], np.int8).reshape(2, *[1] * self.q_squared.ndim)

    def vertical_wavenumbers(self, medium: jax.Array | int) -> jax.Array:
        """The z components of the two waves in a medium, [down or up, ...]."""
        return -self._signs * self.normals[medium]

    def transfer(self, quantity: Quantity, medium: jax.Array | int) -> Transfer:
        """From the incident wave to those in a medium, [down or up, ...]."""
        both = jax.tree.map(lambda *each: jnp.stack(each), self.down[medium], self.up[medium])
        incident, steepness = self.normals[0], self._signs * self.normals[medium] / self.normals[0]
        if quantity == "electric":
            slope = both.accurate_slope(self.q_squared)
            return Transfer(both.s, slope * incident, both.p / steepness)
        if quantity == "magnetic":  # in which s and p change places
            magnetic = both.times(self._signs) * (self.admittances[medium] / self.admittances[0])
            slope = magnetic.accurate_slope(self.q_squared)
            return Transfer(magnetic.p, -slope * incident, both.s)
        lateral = both.s
        if quantity == "velocity" and (densities := self.stack.densities) is not None:
            lateral = lateral * densities[0] / jnp.asarray(densities)[medium]
        return Transfer(lateral, 0 * lateral, lateral * steepness)

    def phases(self, medium: jax.Array | int, z: jax.Array, incident: bool) -> jax.Array:
        """Those of the two waves at a height. The `incident` wave may be left out."""
        interfaces, last = self.stack.interfaces, self.stack.last
        ceiling = take(interfaces, jnp.maximum(medium - 1, 0))
        floor = take(interfaces, jnp.minimum(medium, last - 1))
        present = jnp.stack([incident | (medium > 0), medium < last])
        paths = jnp.where(present, jnp.stack([ceiling - z, z - floor]), 0)
        paths, present = (each.reshape(self._signs.shape) for each in (paths, present))
        return jnp.where(present, jnp.exp(1j * (self.k * paths) * self.normals[medium]), 0)
