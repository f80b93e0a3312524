"""Products of small matrices with a tile, whose first axis they act on."""

from collections.abc import Callable, Sequence
from functools import reduce
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import sparse

from multipolax._base.arrays import ceil_div, take, unfused
from multipolax._base.types import Array, Shape

# XLA's matrix products take microseconds to set up. Written out, a sum is faster if it has at most
# this many terms, or serves at most this many columns.
_SHORT_SUM, _FEW_COLUMNS = 5, 4
# A longer sum than this becomes a loop over pieces, so that programs do not grow with the degree.
_WRITTEN_OUT = 17
# A gather is slow unless it copies runs of about this many numbers.
SHORTEST_RUN = 8


def _sum_of_terms(term: Callable[..., jax.Array], table: np.ndarray, padding: int = 0) -> jax.Array:
    """Σ term(n, table[n]), written out. It must vanish for a row of `padding`.

    XLA runs such a sum three times as fast as a reduction.
    """
    number = len(table)
    fewest = ceil_div(number, _WRITTEN_OUT)
    pieces = min(fewest, fewest + 1, key=lambda count: -number % count)  # the one that pads less
    size = ceil_div(number, pieces)
    counter = np.arange(number, dtype=np.uint32)

    def piece(counter: Array, rows: Array) -> jax.Array:
        return reduce(jnp.add, (term(counter[n], rows[n]) for n in range(size)))

    def in_pieces(array: np.ndarray, filler: int) -> np.ndarray:
        extra = np.full((pieces * size - number, *array.shape[1:]), filler, array.dtype)
        return np.concatenate([array, extra]).reshape(pieces, size, *array.shape[1:])

    if pieces == 1:
        return piece(counter, table)
    cut, piece = (in_pieces(counter, 0), in_pieces(table, padding)), jax.jit(piece)
    result = jax.eval_shape(piece, *(each[0] for each in cut))
    start = jnp.zeros(result.shape, result.dtype)
    return lax.scan(lambda total, rows: (total + piece(*rows), None), start, cut)[0]


def spread_rows(table: jax.Array, positions: np.ndarray, columns: Shape) -> jax.Array:
    """Rows of [row, batch] at the positions, to multiply [*positions, *columns, batch] with.

    With an index for every column, XLA reads the table in place, within the loop that uses it.
    """
    positions = positions.reshape(*positions.shape, *[1] * len(columns)).astype(np.int32)
    if table.shape[-1] >= SHORTEST_RUN:
        positions = np.tile(positions, columns)
    return take(table, positions, 0)


@unfused
def sparse_product(matrix: sparse.sparray, tile: jax.Array) -> jax.Array:
    """Apply a complex matrix with few entries a row to [row, part, ...]."""
    if not np.any(matrix.imag.data):
        return sum_of_gathers(matrix, tile)
    real = sparse.kron(matrix.real, np.eye(2)) + sparse.kron(matrix.imag, [[0, -1], [1, 0]])
    return sum_of_gathers(real, tile.reshape(-1, *tile.shape[2:])).reshape(-1, *tile.shape[1:])


def sum_of_gathers(matrix: sparse.sparray, tile: jax.Array) -> jax.Array:
    """Apply the real part of a sparse matrix to [row, ...], with one gather for each term."""
    entries = sparse.csr_array(matrix.real, copy=True)
    entries.eliminate_zeros()
    lengths = np.diff(entries.indptr)

    def term(number: int) -> jax.Array:
        at = np.where(number < lengths, entries.indptr[:-1] + number, entries.nnz)
        weights = np.append(entries.data, 0)[at].astype(tile.dtype)
        gathered = take(tile, np.append(entries.indices, 0)[at], 0)
        return gathered * weights.reshape(-1, *[1] * (tile.ndim - 1))

    return reduce(jnp.add, map(term, range(max(lengths.max(), 1))))


def stacked_product(matrices: np.ndarray, stack: jax.Array) -> jax.Array:
    """Matrices [block, out, in] times [block, in, ...]."""
    matrices = matrices.astype(stack.dtype)
    if stack.shape[1] <= _SHORT_SUM or prod(stack.shape[2:]) <= _FEW_COLUMNS:
        return _written_out_product(matrices, stack)
    return jnp.einsum("goi,gi...->go...", matrices, stack, precision="highest")


@unfused
def _written_out_product(matrices: np.ndarray, stack: jax.Array) -> jax.Array:
    columns = matrices.transpose(2, 0, 1)[(..., *[None] * (stack.ndim - 2))]
    return _sum_of_terms(lambda n, column: column * lax.dynamic_index_in_dim(stack, n, 1), columns)


@unfused
def varying_product(values: jax.Array, entries: np.ndarray, vectors: jax.Array) -> jax.Array:
    """Matrices that vary over the batch, times [bin, slot, column, batch].

    Entry [bin, slot out, slot in] is that row of the values [entry, part, batch], whose last row is
    zero. The result is [bin, slot, part, column, batch]. With an index for every column, XLA reads
    the values in place and stores no matrices.
    """
    parts, table = values.shape[1], values.reshape(-1, values.shape[2])
    shape = (*entries.shape[:2], parts, vectors.shape[2])
    positions = parts * entries[..., None, None] + np.arange(parts, dtype=np.int32)[:, None]

    def term(n: jax.Array, positions: Array) -> jax.Array:
        column = take(table, jnp.broadcast_to(positions, shape), 0)
        return column * lax.dynamic_index_in_dim(vectors, n, 1)[:, :, None]

    return _sum_of_terms(term, np.moveaxis(positions, 2, 0), padding=len(table) - 1)


def selection(positions: np.ndarray, size: int) -> sparse.sparray:
    """Matrix whose row r picks entry positions[r] of `size`, or nothing where that is negative."""
    positions = positions.ravel()
    (used,) = np.nonzero(positions >= 0)
    return sparse.csr_array((np.ones(used.size), (used, positions[used])), (positions.size, size))


def pack(sizes: Sequence[int], capacity: int) -> list[list[int]]:
    """Group blocks into few bins, by first fit in order of falling size.

    The blocks of a bin make one block-diagonal matrix, so that a triangle of blocks becomes a
    stack of equal matrices with little padding.
    """
    bins: list[list[int]] = []
    room = np.full(len(sizes), capacity)
    for block in np.argsort(np.negative(sizes), kind="stable"):
        choice = int(np.argmax(room >= sizes[block]))
        room[choice] -= sizes[block]
        if choice == len(bins):
            bins.append([])
        bins[choice].append(int(block))
    return bins


def lay_out(blocks: Sequence[np.ndarray], bins: list[list[int]]) -> np.ndarray:
    """The members of each bin's blocks side by side, [bin, slot], with −1 in unused slots."""
    members = [np.concatenate([blocks[block] for block in group]) for group in bins]
    slots = np.full((len(bins), max(map(len, members))), -1)
    for slot, used in zip(slots, members, strict=True):
        slot[: len(used)] = used
    return slots
