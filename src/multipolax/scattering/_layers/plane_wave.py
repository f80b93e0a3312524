"""One plane wave with all that a stack reflects and transmits of it."""

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base.arrays import take
from multipolax._base.record import pytree
from multipolax._base.types import Array
from multipolax._operators.fields.plane_waves import normalised, plane_wave_coefficients
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._layers.stack import Response, Stack
from multipolax.scattering._quantities import Quantity


def travels_upward(direction: Array) -> Array:
    """An evanescent wave travels the way that it decays."""
    return direction[..., 2].real + direction[..., 2].imag > 0


def lateral_wavevector(stack: Stack, direction: Array) -> jax.Array:
    """q, (..., 2). A wave that travels upward has its direction in the last medium."""
    index = jnp.where(travels_upward(direction), stack.indices[-1], stack.indices[0])
    return index[..., None] * normalised(direction)[..., :2]


@pytree
class LayeredPlaneWave:
    """A wave from below is held as one from above, in the stack turned upside down."""

    response: Response
    q: jax.Array
    amplitude: jax.Array  # at the first interface that it meets, [component]
    upward: Array

    @classmethod
    def of(
        cls, stack: Stack, k: jax.Array, direction: Array, polarization: Array | None
    ) -> "LayeredPlaneWave":
        upward, q = travels_upward(direction), lateral_wavevector(stack, direction)
        stack = jax.tree.map(lambda *both: jnp.where(upward, *both), stack.upside_down(), stack)
        response = stack.response(k, (q * q).sum())
        amplitude = jnp.ones(1) if polarization is None else polarization * _mirror(upward)
        return cls(
            response, q, amplitude * jnp.exp(-1j * k * stack.top * response.normals[0]), upward
        )

    def waves_in(self, medium: jax.Array | int) -> tuple[jax.Array, jax.Array]:
        """Wavevectors [2, 3] and amplitudes [2, component]; the first goes the incident's way."""
        vector, held = len(self.amplitude) == 3, self._held(medium)
        transfer = self.response.transfer("electric" if vector else "pressure", held)
        amplitudes = transfer.applied(self.q, self.amplitude)
        vertical = self.response.vertical_wavenumbers(held)[:, None]
        wavevectors = jnp.concatenate([jnp.stack([self.q] * 2), vertical], -1)
        mirror = _mirror(self.upward)
        return wavevectors * mirror, amplitudes * mirror if vector else amplitudes

    def phases(self, medium: jax.Array | int, point: jax.Array) -> jax.Array:
        """Those of the two waves."""
        z = jnp.where(self.upward, -point[2], point[2])
        lateral = jnp.exp(1j * (self.q * (self.response.k * point[:2])).sum())
        return lateral * self.response.phases(self._held(medium), z, incident=True)

    def expansion(self, cluster: Cluster) -> jax.Array:
        directions, amplitudes = self.waves_in(0)
        if cluster.vector:
            coeffs = plane_wave_coefficients(cluster.lmax, directions, amplitudes)
        else:
            coeffs = plane_wave_coefficients(cluster.lmax, directions, None) * amplitudes[..., None]
        phases = jax.vmap(lambda centre: self.phases(0, centre))(cluster.positions)
        return (phases[..., None, None] * coeffs).sum(1) * cluster.inverse_balance

    def field(self, quantity: Quantity, stack: Stack, point: jax.Array) -> jax.Array:
        """[component] at one point."""
        medium = stack.medium_at(point[2])
        wavevectors, amplitudes = self.waves_in(medium)
        if quantity == "magnetic":
            amplitudes = jnp.cross(wavevectors, amplitudes)
        elif quantity == "velocity" and stack.densities is not None:
            amplitudes = wavevectors * amplitudes / take(stack.densities, medium)
        return (amplitudes * self.phases(medium, point)[:, None]).sum(0)

    def _held(self, medium: jax.Array | int) -> jax.Array:
        return jnp.where(self.upward, self.response.stack.last - medium, medium)


def _mirror(upward: Array) -> jax.Array:
    return jnp.where(upward, np.array([1, 1, -1], np.int8), np.int8(1))
