"""Sommerfeld's integrals for many pairs, by interpolation.

Each cell of a `CellGrid` that enough pairs fall into gets a Chebyshev series. Any other pair is
integrated by itself: a rare one, one in a cell whose series has not converged, and one whose ends
lie in different layers.
"""

from math import isqrt
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import chebyshev

from multipolax._base.arrays import powers, take, times_real
from multipolax._base.modes import modes
from multipolax._base.record import pytree
from multipolax._base.series import among_zeros, series
from multipolax.scattering._layers.cells import CellGrid
from multipolax.scattering._layers.sommerfeld import (
    Pairs,
    integrals,
    nonnegative_orders,
    of_one_pair,
)
from multipolax.scattering._layers.spectrum import Integrand
from multipolax.scattering._layers.translations import TranslationWeights

# Along each side of a cell. They hold one wavelength to 1e-10.
_POINTS = 16
# A series has converged if its last two terms along each side are below this times its largest.
# Those left out are then a hundred times smaller still.
_LAST_TERMS = {"float64": 1e-7, "float32": 1e-4}
# There is room for this many cells, times the root of the number of particles.
_ROOM = 16
# Pairs that are interpolated together, and that are integrated together.
_INTERPOLATED, _INTEGRATED = 64, 16


class _Lookups(NamedTuple):
    """Those of some pairs, sorted by their slots in a table, and cut into blocks of one slot."""

    order: jax.Array
    ends: jax.Array  # of each slot's run in that order
    counts: jax.Array
    blocks: jax.Array  # the number of them up to and with each slot

    @classmethod
    def of(cls, slots: jax.Array, room: int) -> "_Lookups":
        counts = jnp.zeros_like(slots, shape=room).at[slots].add(1, mode="drop")
        blocks = jnp.cumsum(-(-counts // _INTERPOLATED))
        return cls(jnp.argsort(slots, stable=False), jnp.cumsum(counts), counts, blocks)

    def block(self, number: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Its slot, its lookups, and which of them count."""
        slot = jnp.minimum((self.blocks <= number).sum(), len(self.blocks) - 1)
        end, count, blocks = (take(each, slot) for each in (self.ends, self.counts, self.blocks))
        from_end = (blocks - 1 - number) * _INTERPOLATED + np.arange(_INTERPOLATED, dtype=np.int32)
        counted = (from_end < count) & (number < blocks)
        return slot, take(self.order, jnp.where(counted, end - 1 - from_end, 0)), counted


@pytree
class Table:
    grid: CellGrid
    slots: jax.Array  # of each cell in `terms`, or one past the last if it has none
    terms: jax.Array  # [slot, term in ρ² and ζ, real or imaginary part, f, L and M]

    @classmethod
    def of(cls, integrand: Integrand, positions: jax.Array, least_pairs: int) -> "Table":
        """For all pairs of these particles, with the cells that hold at least so many."""
        grid = CellGrid.of(integrand, positions[:, 2])
        counts = series(
            _count, jnp.asarray(len(positions)), lax.stop_gradient((integrand, grid, positions))
        )
        room = min(_ROOM * isqrt(len(positions)), max(len(positions) ** 2 // least_pairs, 1))
        chosen = counts >= least_pairs
        (cells,) = jnp.nonzero(chosen, size=room)
        used = jnp.minimum(chosen.sum(), room)
        terms, converged = series(_tabulated, used, (integrand, grid, cells, used))
        with_series = jnp.where(converged > 0, cells, len(counts))
        slots = jnp.full_like(counts, room, np.int32)
        slots = slots.at[with_series].set(np.arange(room, dtype=np.int32), mode="drop")
        return cls(grid, slots, terms)

    def integrals(self, integrand: Integrand, pairs: Pairs) -> tuple[jax.Array, jax.Array]:
        """[pair, f, L and M], and whether they are accurate."""
        cells, places, scales = self.grid.locate(integrand, pairs)
        room, needed = len(self.terms), cells >= 0
        slots = self.slots.at[cells].get(mode="fill", fill_value=room, wrap_negative_indices=False)
        is_tabulated = ((slots < room) | ~needed).all(-1)
        read = needed & is_tabulated[:, None]
        lookups = _Lookups.of(jnp.where(read, slots, room).ravel(), room)

        places = jnp.where(read[..., None], places, 0).reshape(-1, 2)
        parts = series(_interpolated, lookups.blocks[-1], (self.terms, lookups, places))
        values = lax.complex(parts[:, 0], parts[:, 1]).reshape(*cells.shape, *parts.shape[2:])
        ratios = jnp.where(read, pairs.distances(integrand)[:, None] / scales, 1)
        rescaled = jnp.moveaxis(powers(ratios, integrand.top + 1), 0, -1)
        values = times_real(
            values, take(rescaled, nonnegative_orders(integrand.top)[1])[:, :, None]
        )
        weights = cast(TranslationWeights, integrand.weights)
        values = jnp.pad(values, [(0, 0), (0, weights.images - cells.shape[1]), (0, 0), (0, 0)])
        values = values.reshape(len(values), -1, values.shape[-1])
        if integrand.stack.has_films:  # its cells hold the way down
            is_odd = weights.odd_in_exchange(integrand.top)[:, nonnegative_orders(integrand.top)[0]]
            rises = (pairs.targets.z > pairs.sources.z)[:, None, None]
            values = jnp.where(rises & is_odd, -values, values)

        # Neighbours in this order have paths of about one length.
        left = ~is_tabulated
        order = jnp.argsort(jnp.where(left, lax.stop_gradient(pairs.squares), np.inf), stable=False)
        operands = integrand, pairs, order, left.sum()
        rest, failures = series(_integrated, -(-left.sum() // _INTEGRATED), operands)
        return values + rest, failures == 0


def _count(number: jax.Array, operands: tuple[Integrand, CellGrid, jax.Array]) -> jax.Array:
    """The pairs with one target, in each cell."""
    integrand, grid, positions = operands
    pairs = Pairs.between(integrand, positions, take(positions, number[None], 0))
    cells = grid.locate(integrand, pairs)[0].ravel()
    blank = jnp.zeros_like(positions, shape=grid.size(integrand))
    return blank.at[cells].add(1, mode="drop", wrap_negative_indices=False)


def _tabulated(
    slot: jax.Array, operands: tuple[Integrand, CellGrid, jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """The series of one slot, and 1 if it has converged, among zeros for the other slots."""
    integrand, grid, cells, used = operands
    points = chebyshev.chebpts1(_POINTS).astype(grid.wavelength.dtype)
    image, distances = grid.nodes(integrand, take(cells, jnp.where(slot < used, slot, 0)), points)
    values, accurate = integrals(integrand, distances)
    to_terms = np.linalg.inv(chebyshev.chebvander(points.astype(float), _POINTS - 1))
    to_terms = to_terms.astype(points.dtype)
    parts = jnp.stack([values.real, values.imag], 2)
    terms = jnp.einsum("ia,jb,ab...->ij...", to_terms, to_terms, parts, precision="highest")
    converged = accurate & (slot < used) & _has_converged(integrand.top, lax.stop_gradient(terms))

    images = cast(TranslationWeights, integrand.weights).images
    terms = take(terms.reshape(_POINTS**2, 2, images, -1, terms.shape[-1]), image, 2)
    results = jnp.where(converged, terms, 0), converged.astype(points.dtype)
    return jax.tree.map(lambda each: among_zeros(each[None], slot[None], len(cells)), results)


def _has_converged(top: int, terms: jax.Array) -> jax.Array:
    """For each degree L, by the last of the terms [in ρ², in ζ, ..., L and M]."""
    sizes = jnp.abs(terms).reshape(_POINTS, _POINTS, -1, terms.shape[-1]).max(2)
    last = jnp.maximum(sizes[-2:].max((0, 1)), sizes[:, -2:].max((0, 1)))
    in_degree = modes(top)[0][nonnegative_orders(top)[0]] == np.arange(top + 1)[:, None]
    last, largest = jnp.where(in_degree, jnp.stack([last, sizes.max((0, 1))])[:, None], 0).max(-1)
    return (last <= _LAST_TERMS[last.dtype.name] * largest).all()


def _interpolated(number: jax.Array, operands: tuple[jax.Array, _Lookups, jax.Array]) -> jax.Array:
    terms, lookups, places = operands
    slot, chosen, counted = lookups.block(number)
    x = take(places, chosen, 0).T

    def ascend(pair: tuple, _: None) -> tuple[tuple, jax.Array]:
        return (pair[1], 2 * x * pair[1] - pair[0]), pair[0]

    polynomials = lax.scan(ascend, (jnp.ones_like(x), x), length=_POINTS)[1]
    lateral, vertical = jnp.where(counted, polynomials[:, 0], 0), polynomials[:, 1]
    products = (lateral[:, None] * vertical).reshape(_POINTS**2, -1)
    values = jnp.tensordot(products, take(terms, slot[None], 0)[0], (0, 0), precision="highest")
    return among_zeros(values, chosen, len(places))


def _integrated(
    number: jax.Array, operands: tuple[Integrand, Pairs, jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    integrand, pairs, order, count = operands
    ranks = number * _INTEGRATED + np.arange(_INTEGRATED, dtype=np.int32)
    chosen, counted = take(order, jnp.clip(ranks, 0, jnp.maximum(count - 1, 0))), ranks < count
    values, accurate = jax.vmap(of_one_pair, (None, 0))(integrand, pairs[chosen])
    values = jnp.where(counted[:, None, None], values, 0)
    return among_zeros(values, chosen, len(order)), (counted & ~accurate).sum(dtype=float)
