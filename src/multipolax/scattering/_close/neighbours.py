"""The coupling of close bodies to their neighbours and to images, by integrals over surfaces.

For each pair it stores the source's weights at each point of the target's surface, summed over the
near sites of a lattice. An upright body's own image keeps the order m, so its matrix is small.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import matmul, take
from multipolax._base.memory import complex_bytes, device_bytes
from multipolax._base.record import pytree
from multipolax._base.series import among_zeros, series
from multipolax.scattering._close.bodies import Bodies, rotated
from multipolax.scattering._close.nearby import off_the_surface, weights_at
from multipolax.scattering._close.surroundings import Surroundings
from multipolax.scattering._currents.equations import MIRROR
from multipolax.scattering._currents.operator import product, product_in_parts

# The weights take at most this share of the memory, and a gradient three times as much.
_SHARE_OF_THE_MEMORY = 1 / 12
# There is room for this many neighbours of each body, and for their images.
MOST_NEIGHBOURS = 12


@pytree
class Neighbours:
    around: Surroundings
    pairs: jax.Array  # [slot, target, source or image]
    count: jax.Array  # the slots in use
    # [slot, azimuth, real or imaginary, node, potential or its gradient, μ, source's node]
    weights: jax.Array
    fits: jax.Array  # whether all near pairs have a slot
    is_crowded: jax.Array  # whether they are too many, whatever the memory

    @classmethod
    def of(cls, around: Surroundings) -> Self | None:
        """None if there can be no such pair."""
        bodies, images = around.bodies, len(around.images)
        is_apart = np.arange(images) == 0 if bodies.turned else np.ones(images, bool)
        is_apart = (
            np.eye(len(bodies), dtype=bool)[..., None] & is_apart
        )  # no coupling, or `OwnImages`
        candidates = np.argwhere(~is_apart | (around.orders is not None))
        if len(candidates) == 0:
            return None
        nodes = bodies.given.basis.node_count
        size = complex_bytes((len(bodies.azimuths), nodes, 4, len(bodies.harmonics), nodes))
        affordable = max(int(_SHARE_OF_THE_MEMORY * device_bytes()) // size, 1)
        most = MOST_NEIGHBOURS * images * len(bodies)
        room = min(len(candidates), most, affordable)

        sites, listed = around.sites().without_itself(is_apart), tuple(candidates.T)
        factors = around.factors[..., None]
        is_near = ((sites.shares > 0) & (factors != 0))[listed]
        (chosen,), count = jnp.nonzero(is_near.any(-1), size=room), is_near.any(-1).sum()
        is_near = take(is_near, chosen, 0) & (np.arange(room) < count)[:, None]
        pairs, terms = take(candidates, chosen, 0), jnp.nonzero(is_near, size=is_near.size)
        at_terms = (*take(pairs, terms[0], 0).T, terms[1])
        strengths = (sites.shares * sites.phases * factors)[at_terms]
        strengths = jnp.where(np.arange(is_near.size) < is_near.sum(), strengths, 0)
        operands = around, pairs, terms[0], sites.offsets[at_terms], strengths
        return cls(
            around,
            pairs,
            jnp.where(count <= room, count, 0),
            series(_of_one_site, jnp.where(count <= room, is_near.sum(), 0), operands),
            count <= room,
            count > most,
        )

    def fields(self, densities: jax.Array) -> jax.Array:
        """As `Bodies.tested` takes them."""
        return self.around.bodies.from_samples(series(_of_one_pair, self.count, (self, densities)))


def _of_one_site(number: jax.Array, operands: tuple) -> jax.Array:
    around, pairs, *of_terms = operands
    slot, offset, strength = (each[number] for each in of_terms)
    (target, source, image), bodies = pairs[slot], around.bodies
    frame, body = around.frame(source, image), bodies[source]
    points = product("ij,ati->atj", frame, offset + bodies[target].surface(bodies.azimuths))

    @jax.checkpoint
    def along_a_meridian(points: jax.Array) -> jax.Array:
        points = off_the_surface(body.meridian, points)
        weights = strength * weights_at(body, jnp.broadcast_to(body.k, len(points)), frame, points)
        return jnp.stack([weights.real, weights.imag])

    return among_zeros(lax.map(along_a_meridian, points)[None], slot[None], len(pairs))


def _of_one_pair(slot: jax.Array, operands: tuple[Neighbours, jax.Array]) -> jax.Array:
    neighbours, densities = operands
    (target, source, image), bodies = neighbours.pairs[slot], neighbours.around.bodies
    sent = rotated(bodies.orientation[source], densities[source]) * jnp.where(
        image > 0, MIRROR, np.int8(1)
    )
    # The transpose of a gather adds in place, and that of a slice would copy all of the weights.
    weights = take(neighbours.weights, slot[None], 0)[0]
    potentials = jnp.moveaxis(product_in_parts("aytdms,msfc->aytdfc", weights, sent), 2, 0)
    fields = bodies.given.equation.field(bodies.k[source], 1, potentials)
    return among_zeros(fields[None], target[None], len(bodies))


@pytree
class OwnImages:
    bodies: Bodies
    matrices: jax.Array  # [body, m ≥ 0, symmetry and unknown, symmetry and unknown]

    @classmethod
    def of(cls, around: Surroundings) -> Self | None:
        """None unless the bodies are upright, and among layers."""
        bodies, images = around.bodies, around.images
        if bodies.turned or len(images) == 1:
            return None

        @jax.checkpoint
        def of_image(body: Bodies, height: jax.Array) -> jax.Array:
            nodes = body.given.nodes(body.meridian)
            mirrored = nodes.at[:, 2].set(2 * height - nodes[:, 2])
            rho, _, z = off_the_surface(body.meridian, mirrored).T
            return body.given.with_image(body.meridian, body.k, rho, z)

        def of_body(given: tuple[Bodies, jax.Array, jax.Array]) -> jax.Array:
            body, heights, factors = given
            each = lax.map(lambda height: of_image(body, height), heights)
            scales = body.scales.reshape(len(body.scales), -1)
            return (
                (factors[:, None, None, None] * each).sum(0) * scales[..., None] * scales[:, None]
            )

        heights = images.planes[:, 1:] - bodies.centres[:, 2:]
        return cls(bodies, lax.map(of_body, (bodies, heights, images.factors[:, 1:])))

    def tested(self, currents: jax.Array) -> jax.Array:
        return by_order(self.matrices, currents.reshape(*currents.shape[:2], -1)).reshape(
            currents.shape
        )


def by_order(matrices: jax.Array, vectors: jax.Array) -> jax.Array:
    """[body, m ≥ 0, ..., out, in] times [body, m from −lmax, ..., in]; −m has the matrix of m."""
    lmax = matrices.shape[1] - 1
    both = jnp.stack([vectors[:, lmax:], vectors[:, lmax::-1]], -1)
    results = matmul(matrices, both)
    return jnp.concatenate([results[:, :0:-1, ..., 1], results[..., 0]], 1)
