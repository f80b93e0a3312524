"""The diffraction orders of a lattice: their amplitudes and their shares of the incident power."""

from functools import partial
from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import abs_squared, length, pad_last
from multipolax._base.nans import substitute
from multipolax._base.types import Array
from multipolax._operators.lattice.cell import Cell, combined
from multipolax.scattering._layers.multipoles import escaping_waves, highest_level
from multipolax.scattering._layers.plane_wave import LayeredPlaneWave, travels_upward
from multipolax.scattering._layers.stack import Stack
from multipolax.scattering._observables.state import SolvedCluster

# Orders that are looked at together, in the search for one that propagates.
_CHUNK = 64


class Diffraction(NamedTuple):
    """The orders of a lattice, the bare substrate's own reflection and transmission included.

    Attributes:
        orders: (m, n), shape (orders, 2). The lateral wavevector is the incident one plus
            m·b₁ + n·b₂, with aᵢ·bⱼ = 2πδᵢⱼ.
        reflectance: The share of the incident flux that goes back, (..., orders); 0 if evanescent.
        transmittance: The share that goes on, into the medium on the other side.
        reflected: Amplitudes at the origin, (..., orders) for sound and (..., orders, 3) for light.
        transmitted: Likewise.
    """

    orders: Array
    reflectance: jax.Array
    transmittance: jax.Array
    reflected: jax.Array
    transmitted: jax.Array


def listed_orders(max_order: int) -> np.ndarray:
    return np.array(list(product(range(-max_order, max_order + 1), repeat=2)))


@partial(jax.jit, static_argnums=0)
def diffraction(max_order: int, state: SolvedCluster) -> tuple[tuple, jax.Array, jax.Array]:
    """The arrays of a `Diffraction`, whether a flux comes in, and the `max_order` that it needs."""
    cluster, (vectors, background) = (
        state.cluster,
        state.coupling.grating(state.cluster, state.wave),
    )
    stack, k = background.stack, cluster.k
    cell = Cell.of(pad_last(vectors * k.real, 0, 1))  # lengths times k, from here on
    orders, incident = (
        listed_orders(max_order).astype(vectors.dtype),
        background.lateral_direction(),
    )
    q = incident + combined(orders, cell.reciprocal)[:, :2]
    response, *spectra = escaping_waves(stack, cluster, state.scattered, q)
    per_order = (2 * np.pi / cell.size**2 / response.normals[0])[:, None]

    levels = highest_level(cluster), stack.interfaces[-1]
    specular = background.for_each(lambda one: _leaving(one.layered(k), stack, levels))
    zeroth = (orders == 0).all(-1)[:, None]
    powers, amplitudes = [], []
    for side, (medium, sign) in enumerate([(0, 1), (stack.last, -1)]):
        amplitude = spectra[side] * per_order + jnp.where(zeroth, specular[..., side, None, :], 0)
        w = response.normals[medium]
        flux = sign * _flux(stack, medium, jnp.concatenate([q, sign * w[:, None]], -1), amplitude)
        powers.append(jnp.where((w * w).real > 0, flux, 0))
        amplitude *= jnp.exp(-1j * sign * w * (k * levels[side]))[:, None]
        amplitudes.append(amplitude if cluster.vector else amplitude[..., 0])

    direction = background.wave.direction
    inflow = background.intensity() * jnp.abs(direction[2].real / length(direction.real))
    inflow = jnp.broadcast_to(inflow, state.converged.shape)
    powers = [each / substitute(inflow, inflow != 0, np.int8(1))[..., None] for each in powers]
    upward = travels_upward(direction)
    results = (
        state.marked(jnp.where(upward, pair[1 - side], pair[side]))
        for pair in (powers, amplitudes)
        for side in (0, 1)
    )
    return tuple(results), inflow != 0, _highest_propagating(cell, stack, incident.real)


def _leaving(wave: LayeredPlaneWave, stack: Stack, levels: tuple) -> jax.Array:
    """The bare stack's waves that go up in the host and down in the half-space, at the levels."""

    def amplitude(medium: int, level: jax.Array, onward: Array) -> jax.Array:
        point = level * np.array([0, 0, 1], np.int8)
        both = wave.waves_in(medium)[1] * wave.phases(medium, point)[:, None]
        return jnp.where(onward, both[0], both[1])

    up, down = amplitude(0, levels[0], wave.upward), amplitude(stack.last, levels[1], ~wave.upward)
    return jnp.stack([up, down])


def _flux(stack: Stack, medium: int, wavevectors: jax.Array, amplitudes: jax.Array) -> jax.Array:
    """Along z, in units of the intensity of a unit wave in the host."""
    if stack.densities is not None:
        return abs_squared(amplitudes[..., 0]) * (wavevectors[:, 2] / stack.densities[medium]).real
    magnetic = jnp.cross(wavevectors, amplitudes)
    return jnp.cross(amplitudes, magnetic.conj())[..., 2].real


def _highest_propagating(cell: Cell, stack: Stack, incident: jax.Array) -> jax.Array:
    """The largest |m| or |n| of an order that propagates on either side."""
    cell, stack, incident = lax.stop_gradient((cell, stack, pad_last(incident, 0, 1)))
    widest = jnp.sqrt(jnp.maximum((stack.indices[-1] ** 2).real, 1))
    box = cell.orders_within(incident, widest)

    def raised(number: jax.Array, highest: jax.Array) -> jax.Array:
        integers, counted = box.points(number, _CHUNK)
        counted &= length(incident + combined(integers, cell.reciprocal)) < widest
        return jnp.maximum(highest, jnp.where(counted[:, None], jnp.abs(integers), 0).max())

    return lax.fori_loop(0, box.chunks(_CHUNK), raised, jnp.where(box.fits, 0 * widest, np.inf))
