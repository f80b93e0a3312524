"""Sommerfeld's integrals for many pairs, by interpolation in ρ² and z. Lengths are times |k|.

The pairs are sorted by height and distance, and cut into blocks. A block that fits into a small
enough rectangle gets a Chebyshev table, and any other is integrated pair by pair.
"""

from math import isqrt

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import chebyshev

from multipolax._base.arrays import ceil_div, largest_in_batch, powers, take, times_real
from multipolax._base.modes import mode_count
from multipolax._base.types import Array
from multipolax._operators.fields.chunks import in_chunks
from multipolax.scattering._layers.contour import NODES, singularities
from multipolax.scattering._layers.sommerfeld import Distances, integrals, nonnegative_orders
from multipolax.scattering._layers.spectrum import Integrand

# Along each side of a table. They hold one wavelength to 1e-10.
_POINTS = 16
# A side is at most this share of the distance from the image, and less for high degrees.
_MOST_SHARE, _SHARE_TIMES_DEGREE = 0.4, 4.5
# For fewer pairs a table saves less time than it takes to compile.
_LEAST_PAIRS = 500


def at_one_pair(
    integrand: Integrand, square: jax.Array, z: jax.Array, level: Array
) -> tuple[jax.Array, jax.Array]:
    """The integrals [f, L and M], with the pair's distance as R, and whether they are accurate."""
    distances = Distances(square[None], z[None], distance(square, z))
    values, accurate = integrals(integrand, distances, level)
    return values[0, 0], accurate


def distance(square: jax.Array, z: jax.Array) -> jax.Array:
    return lax.stop_gradient(jnp.sqrt(square + z * z))


def at_many_pairs(
    integrand: Integrand, squares: jax.Array, z: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """`at_one_pair` for [pair], at the top interface."""
    count = len(z)
    if count < _LEAST_PAIRS:
        return _pair_by_pair(integrand, squares, z)
    size = isqrt(2 * count)  # which balances the tables against the blocks that do not fit
    share = min(_MOST_SHARE, _SHARE_TIMES_DEGREE / (integrand.top + 1))
    least = z.min()
    cutoff = integrand.cutoff(least / jnp.abs(integrand.k), integrand.stack.top)
    wavelength = 2 * np.pi / jnp.minimum(singularities(integrand.stack, integrand.k)[0], cutoff)
    strips = jnp.floor(jnp.log(z / least) / np.log1p(share).item() + (z - least) / wavelength)
    order = jnp.lexsort(lax.stop_gradient((squares, strips)))
    spread = np.minimum(np.arange(ceil_div(count, size) * size), count - 1).reshape(-1, size)

    @jax.checkpoint
    def block(given: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        both = lax.stop_gradient(jnp.stack(given))
        corner = both.min(-1)
        nearest = distance(*corner)
        one_wavelength = wavelength * (2 * jnp.sqrt(corner[0]) + wavelength)
        sides = jnp.minimum(
            share * jnp.stack([nearest**2, nearest]), jnp.stack([one_wavelength, wavelength])
        )
        too_large = largest_in_batch((both.max(-1) > corner + sides).astype(jnp.int32)) > 0
        return lax.cond(
            too_large,
            lambda: _pair_by_pair(integrand, *given),
            lambda: _interpolated(integrand, corner, sides, *given),
        )

    blocks = take(order, spread)
    values, accurate = lax.map(block, (take(squares, blocks), take(z, blocks)))
    return take(values.reshape(-1, *values.shape[2:]), jnp.argsort(order), 0), accurate.all()


def _pair_by_pair(
    integrand: Integrand, squares: jax.Array, z: jax.Array
) -> tuple[jax.Array, jax.Array]:
    def at(squares: jax.Array, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.vmap(at_one_pair, (None, 0, 0, None))(integrand, squares, z, integrand.stack.top)

    values, accurate = in_chunks(at, NODES * mode_count(integrand.top), (squares, 0), (z, 0))
    return values, accurate.all()


def _interpolated(
    integrand: Integrand, corner: jax.Array, sides: jax.Array, squares: jax.Array, z: jax.Array
) -> tuple[jax.Array, jax.Array]:
    points, scale = chebyshev.chebpts1(_POINTS), distance(*corner)
    grid = corner[:, None] + sides[:, None] * ((points + 1) / 2).astype(z.dtype)
    table, accurate = integrals(integrand, Distances(grid[0], grid[1], scale), integrand.stack.top)

    places = 2 * (jnp.stack([squares, z]) - corner[:, None]) / sides[:, None] - 1

    def ascend(pair: tuple, _: None) -> tuple[tuple, jax.Array]:
        return (pair[1], 2 * places * pair[1] - pair[0]), pair[0]

    polynomials = lax.scan(ascend, (jnp.ones_like(places), places), length=_POINTS)[1]
    inverse = np.linalg.inv(chebyshev.chebvander(points, _POINTS - 1)).astype(z.dtype)
    lateral, vertical = jnp.einsum("nsx,np->sxp", polynomials, inverse, precision="highest")
    weights = lateral[:, :, None] * vertical[:, None]
    values = lax.complex(
        *(jnp.tensordot(weights, part, 2, precision="highest") for part in (table.real, table.imag))
    )
    rescaled = powers(distance(squares, z) / scale, integrand.top + 1)
    orders = nonnegative_orders(integrand.top)[1]
    return times_real(values, take(rescaled, orders, 0).T[:, None]), accurate
