"""The coupling of close bodies by what their stack reflects and transmits beyond the images."""

from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base.arrays import length
from multipolax._base.record import pytree
from multipolax.scattering._close.bodies import transposed
from multipolax.scattering._close.plane_waves import PlaneWaves
from multipolax.scattering._close.spectra import Spectra, by_direction, green_between, transferred
from multipolax.scattering._close.surroundings import Surroundings
from multipolax.scattering._layers.response import Media, Tangential, Transfer
from multipolax.scattering._layers.stack import Level, Stack


@pytree
class Reflections:
    """On a lattice it serves all pairs, and in a finite cluster the near ones."""

    k: jax.Array
    waves: PlaneWaves
    spectra: Spectra
    transfers: Transfer  # [target, source, arriving down or up, sent down or up, |q|]
    shares: jax.Array  # [target, source]
    offsets: jax.Array  # along x and y

    @classmethod
    def of(cls, around: Surroundings) -> Self | None:
        if around.stack is None:
            return None
        shares, offsets = around.sites().shares[:, :, 0, 0], around.offsets[:, :, 0]
        if around.orders is not None:
            shares = jnp.ones_like(shares)
        offsets = jnp.where(shares[..., None] > 0, offsets, 0)
        waves, numbers = PlaneWaves.of(around, length(offsets).max()), jnp.arange(len(shares))
        between = jax.vmap(jax.vmap(_between, (None, None, None, 0)), (None, None, 0, None))
        transfers = between(around, waves, numbers, numbers)
        return cls(around.k, waves, Spectra.of(around, waves), transfers, shares, offsets[..., :2])

    def fields(self, densities: jax.Array, narrowing: jax.Array) -> jax.Array:
        """As `Bodies.tested` takes them, with the window's cutoff times a factor."""
        sent = self.spectra.amplitudes(densities)

        def of_pair(
            transfer: Transfer, share: jax.Array, offset: jax.Array, sent: jax.Array
        ) -> jax.Array:
            weights = share * self.waves.to_target(self.k, offset, narrowing)
            return transferred(transfer, self.waves.q, sent) * weights[..., None]

        def at_target(of_pairs: tuple) -> jax.Array:
            transfers, shares, offsets = of_pairs
            return jax.vmap(of_pair)(transfers, shares, offsets, sent).sum(0)

        arriving = jnp.moveaxis(
            jax.lax.map(at_target, (self.transfers, self.shares, self.offsets)), 1, 3
        )
        # By reciprocity a body receives a wave as it would send the opposite one.
        opposite = jnp.roll(arriving, arriving.shape[2] // 2, 2)[:, :, :, ::-1]
        return transposed(self.spectra.reactions, densities.shape)(opposite)


def _between(
    around: Surroundings, waves: PlaneWaves, target: jax.Array, source: jax.Array
) -> Transfer:
    stack, images, vector = cast(Stack, around.stack), around.images, around.bodies.given.vector
    z, layer = around.bodies.centres[:, 2], images.layers[target]
    green = green_between(around, waves, source, Level(z[target], layer))
    host = Media.of(stack, waves.q_squared, waves.known)[layer]
    w = waves.normals(stack, around.k, layer)

    # U and V at the target are those of a wave that goes down and of one that goes up.
    admittances = host.admittance(vector, w).times(np.array([1, -1], np.int8)[:, None, None])
    u = (green.fields.u + green.fields.v / admittances).times(0.5)
    quantity = around.bodies.given.equation.quantities[0]
    whole = by_direction(
        green.response.transfer(quantity, Tangential(u, admittances * u), host.weight)
    )

    paths = jnp.abs(z[source] + z[target] - 2 * images.planes[source, 1:])
    mirrored = around.factors[target, source, 1:, None] * jnp.exp(
        1j * around.k * w * paths[:, None]
    )
    is_floor = images.is_floor[source, 1:, None]
    by_floor, by_ceiling = (jnp.where(each, mirrored, 0).sum(0) for each in (is_floor, ~is_floor))
    none = jnp.zeros_like(w)
    lateral, vertical = (
        jnp.array([[none, by_ceiling], [each, none]]) for each in (by_floor, -by_floor)
    )
    return Transfer(whole.lateral - lateral, whole.mixed, whole.vertical - vertical)
