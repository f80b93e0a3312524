"""The translation along z applied to a tile: a small matrix for each order, and for each vector."""

from collections.abc import Callable
from functools import cache, partial
from math import isqrt, prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from multipolax._base.arrays import matmul, take
from multipolax._base.fusion import unfused
from multipolax._base.modes import alternating_sign, index, mode_count, modes
from multipolax._base.scaling import BlockFactors
from multipolax._base.types import Array
from multipolax._operators.products import (
    lay_out,
    pack,
    selection,
    sparse_product,
    stacked_product,
    sum_of_gathers,
    varying_product,
)
from multipolax._operators.real_basis import each_polarization, times_factor, times_i
from multipolax._operators.translation.coaxial_coefficients import (
    CoaxialCoefficients,
    vector_weights,
)


class _Channels(NamedTuple):
    """Entry [channel, l, n] is (−1)^l `values[where[channel, l, n]]`. The last value is zero."""

    values: Array
    where: np.ndarray


class _Side(NamedTuple):
    """What each [bin, slot] of the product's input or output holds; −1 marks padding.

    Every matrix serves two vectors. For scalar waves they are the cosine and the sine of its order.
    B joins the cosine of M with the sine of N, and the reverse; there the two vectors are the sum
    of each such pair, for the matrix A + B, or its difference, for A − B.
    """

    channel: np.ndarray  # 2m, or 2m + 1 for A − B
    degree: np.ndarray
    from_modes: sparse.sparray  # from a tile to [bin, slot, vector]


@cache
def _sides(lmax: int, lmax_out: int, polarizations: int) -> tuple[_Side, _Side]:
    low, vector = min(lmax, lmax_out), polarizations == 2
    channels = [c for c in range(2 * low + 2) if c % 2 == 0 or (vector and c > 1)]
    lowest = [max(channel // 2, vector) for channel in channels]
    bins = pack([low + 1 - l for l in lowest], low + 1)

    def side(top: int) -> _Side:
        degrees = [np.arange(l, top + 1) for l in lowest]
        degree = lay_out(degrees, bins)
        channel = lay_out([0 * d + c for d, c in zip(degrees, channels, strict=True)], bins)
        l, m, second = degree[..., None], channel[..., None] // 2, np.arange(2)

        def pick(row: np.ndarray, used: np.ndarray, weight: complex | np.ndarray) -> sparse.sparray:
            weights = sparse.diags_array(np.broadcast_to(weight, row.shape).ravel())
            return weights @ selection(
                np.where(used & (l >= 0), row, -1), mode_count(top) * polarizations
            )

        if not vector:
            return _Side(
                channel, degree, pick(index(l, alternating_sign(second) * m), m >= second, 1.0)
            )
        cosine = pick(2 * index(l, m) + second, m >= 0, np.where(m > 0, 0.5**0.5, 1))
        sine = pick(
            2 * index(l, -m) + 1 - second,
            m > 0,
            -1j * 0.5**0.5 * alternating_sign(channel[..., None]),
        )
        return _Side(channel, degree, cosine + sine)

    return side(lmax), side(lmax_out)


def _sum_and_difference(coefficients: CoaxialCoefficients, kd: jax.Array) -> _Channels:
    """A + B and A − B, in place of the order m at 2m and 2m + 1."""
    values, where = coefficients
    m, l, n = np.nonzero(where >= 0)
    # One entry more, of weight zero, ends the result.
    *same, across = np.pad(vector_weights(m, l) * vector_weights(m, n), [(0, 0), (0, 1)])
    above, own, below = (
        np.append(where[order % len(where), l, n], 0) for order in (m + 1, m, abs(m - 1))
    )
    terms = zip(same, (above, own, below), strict=True)
    to_a = sum(sparse.diags_array(w) @ selection(at, len(values)) for w, at in terms)

    @unfused
    def combined(values: jax.Array, kd: jax.Array) -> jax.Array:
        if values.shape[1] == 1:
            values = jnp.pad(values, [(0, 0), (0, 1), (0, 0)])
        # Every entry stands twice, so that XLA makes one loop of it all.
        a = sum_of_gathers(sparse.kron(to_a, [[1], [1]]), values)
        scalar = take(values, np.repeat(own, 2), 0)
        b = times_i(scalar) * kd.real
        if jnp.iscomplexobj(kd):
            b -= scalar * kd.imag
        return a + np.outer(across, [1, -1]).astype(values.dtype).reshape(-1, 1, 1) * b

    entries = np.full((len(where), 2, *where.shape[1:]), -1, np.int32)
    entries[m, :, l, n] = 2 * np.arange(m.size)[:, None] + np.arange(2)
    return _Channels(combined(jnp.asarray(values), kd), entries.reshape(-1, *where.shape[1:]))


def _with_blocks(values: Array, entries: np.ndarray, factor: jax.Array) -> _Channels:
    """Multiply the entries [channel, l, n] by a factor [l, n, batch] that has no symmetry."""
    channel, l, n = np.nonzero(entries >= 0)
    own = np.append(entries[channel, l, n], len(values) - 1)
    blocks = np.append(l * factor.shape[1] + n, 0).astype(np.int32)
    where = np.full_like(entries, -1)
    where[channel, l, n] = np.arange(channel.size)

    @unfused
    def weighted(values: Array, factor: jax.Array) -> jax.Array:
        return times_factor(take(values, own, 0), factor.reshape(-1, factor.shape[-1]), blocks)

    return _Channels(weighted(values, factor), where)


@unfused
def _by_degree(tile: jax.Array, factor: jax.Array, held: np.ndarray) -> jax.Array:
    """Multiply a tile that holds the modes `held` by a factor [degree, batch]."""
    degrees = modes(len(factor) - 1)[0][held]
    return times_factor(tile, factor, np.repeat(degrees, len(tile) // len(held)))


def _slot_pairs(old: _Side, new: _Side) -> tuple[np.ndarray, ...]:
    """The channel, l and n of each [bin, slot out, slot in], and whether it holds an entry."""
    l, n = np.maximum(new.degree[:, :, None], 0), np.maximum(old.degree[:, None], 0)
    linked = (new.channel[:, :, None] == old.channel[:, None]) & (old.channel[:, None] >= 0)
    return new.channel[:, :, None], l, n, linked


def _apply(matrices: _Channels, old: _Side, new: _Side, vectors: jax.Array) -> jax.Array:
    """Apply the block-diagonal matrix of each bin, [slot out, slot in]."""
    (values, where), (channel, l, n, linked) = matrices, _slot_pairs(old, new)
    entries = np.where(linked, where[channel, l, n], len(values) - 1)
    if isinstance(values, np.ndarray):  # Laplace's, which all vectors share
        columns = vectors.reshape(*vectors.shape[:2], -1)
        products = stacked_product(values[entries, 0, 0], columns)
        return products.reshape(*products.shape[:2], *vectors.shape[2:])
    return varying_product(values, entries, vectors)


def _by_channel(
    product: Callable[[jax.Array], jax.Array],
    tile: jax.Array,
    row_modes: tuple[np.ndarray, np.ndarray],
    polarizations: int,
) -> jax.Array:
    """Sort a tile into bins, call a product with the axes of `varying_product`, and sort it back.

    The last step also brings the (−1)^l, which would slow the product.
    """
    lmax, lmax_out = (isqrt(each.max()) for each in row_modes)
    old, new = _sides(lmax, lmax_out, polarizations)
    placed, placed_out = (
        each_polarization(selection(held, mode_count(top)), polarizations)
        for held, top in zip(row_modes, (lmax, lmax_out), strict=True)
    )
    vectors = sparse_product(old.from_modes @ placed.T, tile)
    products = product(vectors.reshape(*old.degree.shape, 2, *vectors.shape[1:]))
    # A matrix product keeps the two parts of a complex matrix apart, on an axis after the slots.
    of_parts = [1, 1j][: prod(products.shape[2:-3]) // 2]
    parts = sparse.kron([of_parts], sparse.eye_array(2))
    joined = sparse.kron(sparse.diags_array(1.0 * alternating_sign(new.degree.ravel())), parts)
    gathering = placed_out @ new.from_modes.T.conj() @ joined
    return sparse_product(gathering, products.reshape(-1, *products.shape[-3:]))


def translate_along_z(
    tile: jax.Array,
    coefficients: CoaxialCoefficients,
    kd: jax.Array | None,
    factors: BlockFactors,
    row_modes: tuple[np.ndarray, np.ndarray],
) -> jax.Array:
    """Translate a tile along z.

    Args:
        tile: The expansions.
        coefficients: The scalar translation coefficients.
        kd: k times the distance for vector waves, None for scalar ones.
        factors: Multipliers for each block of the matrices.
        row_modes: The mode in each row of the input and of the result; −1 for padding.
    """
    lmax, lmax_out = (isqrt(each.max()) for each in row_modes)
    polarizations = 1 if kd is None else 2
    old, new = _sides(lmax, lmax_out, polarizations)
    if kd is None:
        values, where = coefficients.values, np.repeat(coefficients.where, 2, axis=0)
    else:
        values, where = _sum_and_difference(coefficients, kd)
    l, n = np.ogrid[: lmax_out + 1, : lmax + 1]
    matrices = _Channels(values, where[:, np.maximum(l, n), np.minimum(l, n)])
    if factors.blocks is not None:
        matrices = _with_blocks(*matrices, factors.blocks)
    if factors.before is not None:
        tile = _by_degree(tile, factors.before, row_modes[0])
    tile = _by_channel(partial(_apply, matrices, old, new), tile, row_modes, polarizations)
    return tile if factors.after is None else _by_degree(tile, factors.after, row_modes[1])


def packed_matrices(matrices: jax.Array, lmax: int, polarizations: int) -> jax.Array:
    """Matrices [operator, channel, l, n] up to a degree, for `translate_alike_along_z`.

    The channel is m for scalar waves, and 2m for A + B or 2m + 1 for A − B. The result is
    [operator, bin, slot out and part, slot in].
    """
    channel, l, n, linked = _slot_pairs(*_sides(lmax, lmax, polarizations))
    channel = np.maximum(channel, 0) // (3 - polarizations)
    entries = np.ravel_multi_index((channel, l, n), matrices.shape[1:]).astype(np.int32)
    blocks = jnp.where(linked, take(matrices.reshape(len(matrices), -1), entries), 0)
    blocks *= alternating_sign(l).astype(np.int8)  # which `_by_channel` undoes
    if not jnp.iscomplexobj(blocks):
        return blocks
    return jnp.stack([blocks.real, blocks.imag], 3).reshape(*blocks.shape[:2], -1, blocks.shape[3])


def translate_alike_along_z(
    tile: jax.Array, matrices: jax.Array, row_modes: np.ndarray
) -> jax.Array:
    """Translate a whole tile by one of the `packed_matrices`, which takes matrix products only."""

    def product(vectors: jax.Array) -> jax.Array:
        bins, slots, *columns = vectors.shape
        products = matmul(matrices, vectors.reshape(bins, slots, -1))
        return products.reshape(bins, slots, -1, *columns)

    return _by_channel(product, tile, (row_modes, row_modes), len(tile) // len(row_modes))
