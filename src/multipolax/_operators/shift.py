"""The translation along z applied to rows: a small matrix for each order, and for each vector."""

from functools import cache
from math import isqrt
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from multipolax._indexing import count, index, modes, sign, take
from multipolax._operators.coaxial import Coefficients, vector_weights
from multipolax._operators.rows import (
    each_polarization,
    lay_out,
    mix,
    multiply,
    pack,
    selection,
    stacked_product,
    stage,
)
from multipolax._scaling import Factors


class _Side(NamedTuple):
    """What each [bin, slot] of the product's input or output holds; −1 marks padding.

    Every matrix serves two vectors. For scalar waves they are the cosine and the sine of its order.
    B joins the cosine of M with the sine of N, and the reverse; there the two vectors are the sum
    of each such pair, for the matrix A + B, or its difference, for A − B.
    """

    channel: np.ndarray  # 2m, or 2m + 1 for A − B
    degree: np.ndarray
    from_modes: sparse.sparray  # from rows in the real basis to [bin, slot, vector]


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
                np.where(used & (l >= 0), row, -1), count(top) * polarizations
            )

        if not vector:
            return _Side(channel, degree, pick(index(l, sign(second) * m), m >= second, 1.0))
        cosine = pick(2 * index(l, m) + second, m >= 0, np.where(m > 0, 0.5**0.5, 1))
        sine = pick(2 * index(l, -m) + 1 - second, m > 0, -1j * 0.5**0.5 * sign(channel[..., None]))
        return _Side(channel, degree, cosine + sine)

    return side(lmax), side(lmax_out)


def _sum_and_difference(coefficients: Coefficients, kd: jax.Array) -> Coefficients:
    """A + B and A − B, in place of the order m at 2m and 2m + 1."""
    values, where = coefficients
    m, l, n = np.nonzero(where >= 0)
    *same, across = vector_weights(m, l) * vector_weights(m, n)
    neighbours = (where[order % len(where), l, n] for order in (m + 1, m, abs(m - 1)))
    terms = zip(same, neighbours, strict=True)
    to_a = sum(sparse.diags_array(w) @ selection(at, len(values)) for w, at in terms)
    own = where[m, l, n]

    @stage
    def combine() -> jax.Array:
        a = mix.__wrapped__(to_a, values)  # type: ignore[attr-defined]
        b = multiply(take(values, own, 0)[:, :, None], 1j * kd[None])[:, :, 0]
        weights = np.outer(across, [1, -1]).astype(values.dtype)[..., None, None]
        return a[:, None] + weights * b[:, None]

    entries = np.full((len(where), 2, *where.shape[1:]), -1, np.int32)
    entries[m, :, l, n] = 2 * np.arange(m.size)[:, None] + np.arange(2)
    return Coefficients(
        combine().reshape(-1, *values.shape[1:]), entries.reshape(-1, *where.shape[1:])
    )


def _with_blocks(values: jax.Array, entries: np.ndarray, factor: jax.Array) -> Coefficients:
    """Multiply the entries [channel, l, n] by a factor [l, n, batch] that has no symmetry."""
    channel, l, n = np.nonzero(entries >= 0)
    own, blocks = entries[channel, l, n], (l * factor.shape[1] + n).astype(np.int32)
    where = np.full_like(entries, -1)
    where[channel, l, n] = np.arange(own.size)

    @stage
    def weighted(values: jax.Array, factor: jax.Array) -> jax.Array:
        factors = take(factor.reshape(-1, factor.shape[-1]), blocks, 0)
        return multiply(take(values, own, 0)[:, :, None], factors)[:, :, 0]

    return Coefficients(weighted(values, factor), where)


@stage
def _by_degree(rows: jax.Array, factor: jax.Array, order: np.ndarray) -> jax.Array:
    """Multiply rows that hold the modes `order` by a factor [degree, batch]."""
    degrees = modes(len(factor) - 1)[0][order]
    return multiply(rows, take(factor, np.repeat(degrees, len(rows) // len(order)), 0))


@stage
def _products(
    values: jax.Array, entries: np.ndarray, signs: np.ndarray, vectors: jax.Array
) -> jax.Array:
    """Each part of the matrices times [bin, slot, column, batch]: [bin, slot, part, column, batch].

    Written out term by term, the sum runs three times as fast as a reduction. With an index for
    every column, XLA reads the values in place and stores no matrices.
    """
    parts, total = values.shape[1], jnp.zeros((), vectors.dtype)
    shape = (*entries.shape[:2], parts, vectors.shape[2])
    for n in range(vectors.shape[1]):
        at = parts * entries[:, :, n, None, None] + np.arange(parts, dtype=np.int32)[:, None]
        column = take(values.reshape(-1, values.shape[2]), jnp.broadcast_to(at, shape), 0)
        total += column * signs[:, :, n, None, None, None] * vectors[:, n, None, None]
    return total


def _apply(matrices: Coefficients, old: _Side, new: _Side, vectors: jax.Array) -> jax.Array:
    """Apply the block-diagonal matrix of each bin, [slot out, slot in]."""
    values, where = matrices
    l, n = np.maximum(new.degree[:, :, None], 0), np.maximum(old.degree[:, None], 0)
    linked = (new.channel[:, :, None] == old.channel[:, None]) & (old.channel[:, None] >= 0)
    entries = np.where(linked, where[new.channel[:, :, None], l, n], 0)
    signs = (linked * sign(np.maximum(l, n) - l)).astype(vectors.dtype)
    if isinstance(values, np.ndarray):  # Laplace's, which all vectors share
        return stacked_product(values[entries, 0, 0] * signs, vectors)[:, :, None]
    return _products(values, entries, signs, vectors)


def shift(
    rows: jax.Array,
    coefficients: Coefficients,
    kd: jax.Array | None,
    factors: Factors,
    orders: tuple[np.ndarray, np.ndarray],
) -> jax.Array:
    """Translate rows in the real basis along z.

    Args:
        rows: The expansions.
        coefficients: The scalar translation coefficients.
        kd: k times the distance for vector waves, None for scalar ones.
        factors: Multipliers for each block of the matrices.
        orders: The mode in each row of the input and of the result; −1 for padding.
    """
    lmax, lmax_out = (isqrt(order.max()) for order in orders)
    polarizations = 1 if kd is None else 2
    old, new = _sides(lmax, lmax_out, polarizations)
    if kd is None:
        values, where = coefficients.values, np.repeat(coefficients.where, 2, axis=0)
    else:
        values, where = _sum_and_difference(coefficients, kd)
    l, n = np.ogrid[: lmax_out + 1, : lmax + 1]
    matrices = Coefficients(values, where[:, np.maximum(l, n), np.minimum(l, n)])
    if factors.blocks is not None:
        matrices = _with_blocks(*matrices, factors.blocks)
    if factors.before is not None:
        rows = _by_degree(rows, factors.before, orders[0])

    placed, placed_out = (
        each_polarization(selection(order, count(top)), polarizations)
        for order, top in zip(orders, (lmax, lmax_out), strict=True)
    )
    vectors = mix(old.from_modes @ placed.T, rows).reshape(*old.degree.shape, -1, rows.shape[-1])
    products = _apply(matrices, old, new, vectors)
    parts = sparse.kron([[1, 1j][: products.shape[2]]], sparse.eye_array(2))
    joined = sparse.kron(sparse.eye_array(new.degree.size), parts)
    gathering = placed_out @ new.from_modes.T.conj() @ joined
    rows = mix(gathering, products.reshape(-1, *rows.shape[1:]))
    return rows if factors.after is None else _by_degree(rows, factors.after, orders[1])
