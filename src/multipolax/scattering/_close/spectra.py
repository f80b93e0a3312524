"""The amplitudes of the plane waves that close bodies send, and what a stack makes of them.

They are [|q| or order, azimuth, down or up, component].

A body is symmetric under r → −r. So the moments M(K) = ∫ exp(iμφ − iK·r) dφ about its nodes obey
M(−K, lower half) = (−1)^μ M(K, upper half). With E and O the sums of moments times densities over
their even and their odd parts, the wave K has the spectrum E + O, and the wave −K has E − O. Only
the waves that go down therefore need moments, and each sum runs over half of the nodes.
"""

from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.modes import alternating_sign
from multipolax._base.record import pytree
from multipolax.scattering._close.bodies import Bodies, rotated
from multipolax.scattering._close.images import FLIP
from multipolax.scattering._close.plane_waves import PlaneWaves, own_azimuths
from multipolax.scattering._close.surroundings import Surroundings
from multipolax.scattering._currents.operator import product, product_in_parts
from multipolax.scattering._layers.green import Green
from multipolax.scattering._layers.response import Transfer
from multipolax.scattering._layers.stack import Level, Stack

# The rings of waves whose phases are held at once.
_RINGS = 8


@pytree
class Spectra:
    """The plane waves of each body's densities, about its centre."""

    bodies: Bodies
    # Of the waves that go down: [body, even or odd, |q|, real or imaginary, own azimuth, μ, node]
    moments: jax.Array
    spread: jax.Array  # from those azimuths to all: [azimuth, own azimuth, μ or 1]
    fields: jax.Array  # of the opposite waves, [body, |q|, azimuth, ±, component, 2, 4]
    factors: jax.Array  # Weyl's, from a reaction with those to an amplitude: [body, |q|]

    @classmethod
    def of(cls, around: Surroundings, waves: PlaneWaves) -> Self:
        bodies, stack = around.bodies, cast(Stack, around.stack)
        step, spread = _own_to_all_azimuths(around, waves.q.shape[1])
        samples = own_azimuths(bodies) // 2 + bodies.given.lmax + 4
        azimuths = (2 * np.pi * np.arange(samples) / samples).astype(bodies.centres.dtype)
        equation = bodies.given.equation

        def of_body(given: tuple[Bodies, jax.Array]) -> tuple[jax.Array, ...]:
            body, w = given[0], waves.normals(stack, around.k, given[1])
            directions, points = waves.directions(w, body.k / around.k), body.surface(azimuths)

            @jax.checkpoint
            def of_ring(directions: jax.Array) -> jax.Array:
                phases = (directions[:, None, None] * body.k * points).sum(-1)
                moments = _even_and_odd(bodies.integrated(jnp.exp(-1j * phases) / 2, azimuths))
                return jnp.stack([moments.real, moments.imag], 1)

            moments = lax.map(of_ring, directions[:, ::step, 0], batch_size=min(step, _RINGS))
            units = jnp.eye(3 if bodies.given.vector else 1)
            fields = equation.as_field(*equation.plane_wave(-directions[..., None, :], units))
            factors = equation.emission * around.k * body.k / (8 * np.pi**2 * w)
            return moments.swapaxes(0, 1), rotated(body.orientation.T, fields), factors

        moments, fields, factors = lax.map(of_body, (bodies, around.images.layers))
        return cls(bodies, moments, jnp.asarray(spread, complex), fields, factors)

    def reactions(self, densities: jax.Array) -> jax.Array:
        """With the opposite waves: [body, |q|, azimuth, ±, component]."""
        parts = _even_and_odd(jnp.moveaxis(densities, (1, 2), (-2, -1)))
        if self.spread.shape[-1] == 1:
            own = product_in_parts("bpqyomt,pbfcmt->bpqyofc", self.moments, parts)
            even, odd = product("ao,bpqofc->pbqafc", self.spread[..., 0], own)
        else:
            own = product_in_parts("bpqymt,pbfcmt->bpqymfc", self.moments[..., 0, :, :], parts)
            even, odd = product("am,bpqmfc->pbqafc", self.spread[:, 0], own)
        spectra = jnp.stack([even + odd, jnp.roll(even - odd, len(self.spread) // 2, 2)], 3)
        return (self.fields * spectra[..., None, :, :]).sum((-2, -1))

    def amplitudes(self, densities: jax.Array) -> jax.Array:
        """Those of the waves that go up are mirrored, as a `Green` takes them."""
        amplitudes = self.reactions(densities) * self.factors[..., None, None, None]
        return amplitudes * np.stack([abs(FLIP), FLIP])[:, : amplitudes.shape[-1]]


def _even_and_odd(values: jax.Array) -> jax.Array:
    """From (..., μ, node) to (2, ..., μ, node of the upper half): upper ± (−1)^μ lower."""
    upper, lower = jnp.split(values, 2, -1)
    harmonics = np.arange(values.shape[-2]) - values.shape[-2] // 2
    inverted = lower * alternating_sign(harmonics).astype(np.int8)[:, None]
    return jnp.stack([upper + inverted, upper - inverted])


def _own_to_all_azimuths(around: Surroundings, count: int) -> tuple[int, np.ndarray]:
    """The step between the azimuths at which a spectrum is computed, and `Spectra.spread`."""
    if around.orders is not None:
        return 1, np.eye(count)[..., None]
    angles = 2 * np.pi / count * np.arange(count)[:, None, None]
    if not around.bodies.turned:  # turning the wave changes only the phase of each harmonic
        return count, np.exp(1j * angles * around.bodies.harmonics)
    harmonics, apart = np.arange(1 - count // 4, count // 4), angles - angles[::2, 0]
    interpolation = np.cos(apart * harmonics).sum(-1, keepdims=True) / (count // 2)
    return 2, interpolation


def by_direction(by_parity: Transfer) -> Transfer:
    """From the source's parity, [..., 2, wave], to the wave that it sends down or up."""

    def of_part(part: jax.Array) -> jax.Array:
        even, odd = jnp.unstack(part, axis=-2)
        return jnp.stack([even + odd, even - odd], -2) / 2

    return jax.tree.map(of_part, by_parity)


def green_between(
    around: Surroundings, waves: PlaneWaves, source: jax.Array, target: Level
) -> Green:
    origin = Level(around.bodies.centres[source, 2], around.images.layers[source])
    return Green.of(
        cast(Stack, around.stack), around.k, waves.q_squared, waves.known, origin, target
    )


def transferred(transfer: Transfer, q: jax.Array, amplitudes: jax.Array) -> jax.Array:
    """[..., sent down or up, |q|] on one body's amplitudes: [..., |q|, azimuth, component]."""
    spread = Transfer(*(each.swapaxes(-1, -2)[..., None, :] for each in transfer))
    return spread.applied(q[:, :, None], amplitudes).sum(-2)
