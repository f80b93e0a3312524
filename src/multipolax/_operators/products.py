"""Products of small matrices with a tile, whose first axis they act on."""

from collections.abc import Callable, Sequence
from functools import reduce
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import sparse

from multipolax._base.arrays import ceil_div, take, times_real
from multipolax._base.fusion import unfused
from multipolax._base.types import Array, Shape

# XLA's matrix products take microseconds to set up. Written out, a sum is faster if it has at most
# this many terms, or serves at most this many columns.
_SHORT_SUM, _FEW_COLUMNS = 5, 4
# A longer sum than this becomes a loop over pieces, so that programs do not grow with the degree.
_WRITTEN_OUT = 17
# A gather is slow unless it copies runs of about this many numbers.
SHORTEST_RUN = 8


def _sum_over_slots(
    term: Callable[[Array, jax.Array], jax.Array], table: np.ndarray, stack: jax.Array
) -> jax.Array:
    """Σ term(table[n], stack[:, n : n + 1]), written out. A term is linear in the stack.

    XLA runs such a sum three times as fast as a reduction.
    """
    term = jax.jit(term)  # so that it is traced and lowered once

    def piece(rows: Array, slots: jax.Array) -> jax.Array:
        return reduce(jnp.add, map(term, rows, jnp.split(slots, len(rows), 1)))

    number = len(table)
    fewest = ceil_div(number, _WRITTEN_OUT)
    pieces = min(fewest, fewest + 1, key=lambda count: -number % count)  # the one that pads less
    if pieces == 1:
        return piece(table, stack)
    more = (0, -number % pieces)
    table = np.pad(table, [more] + [(0, 0)] * (table.ndim - 1))
    stack = jnp.pad(stack, [(0, 0), more] + [(0, 0)] * (stack.ndim - 2))
    slots = stack.reshape(len(stack), pieces, -1, *stack.shape[2:])
    cut = table.reshape(pieces, -1, *table.shape[1:]), slots.swapaxes(0, 1)

    @unfused  # Fused with the slices, it would not be vectorised.
    def add_piece(total: jax.Array, given: tuple) -> tuple[jax.Array, None]:
        return total + piece(*given), None

    result = jax.eval_shape(term, table[0], stack[:, :1])
    return lax.scan(add_piece, jnp.zeros(result.shape, result.dtype), cut)[0]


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
    """Apply a complex matrix with few entries a row to [row, part, ...].

    The two parts may come joined, as one complex part. In the result they are apart.
    """
    if jnp.iscomplexobj(tile):
        product = sum_of_gathers(matrix, tile)
        return jnp.concatenate([product.real, product.imag], 1)
    if not np.any(matrix.imag.data):
        return sum_of_gathers(matrix.real, tile)
    real = sparse.kron(matrix.real, np.eye(2)) + sparse.kron(matrix.imag, [[0, -1], [1, 0]])
    return sum_of_gathers(real, tile.reshape(-1, *tile.shape[2:])).reshape(-1, *tile.shape[1:])


def sum_of_gathers(matrix: sparse.sparray, tile: jax.Array) -> jax.Array:
    """Apply a sparse matrix to [row, ...], with one gather for each term."""
    entries = sparse.csr_array(matrix, copy=True)
    entries.eliminate_zeros()
    lengths = np.diff(entries.indptr)

    def term(number: int) -> jax.Array:
        at = np.where(number < lengths, entries.indptr[:-1] + number, entries.nnz)
        weights = np.append(entries.data, 0)[at].reshape(-1, *[1] * (tile.ndim - 1))
        gathered = take(tile, np.append(entries.indices, 0)[at], 0)
        if not weights.imag.any():
            return times_real(gathered, weights.real.astype(tile.real.dtype))
        return gathered * weights.astype(tile.dtype)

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
    return _sum_over_slots(jnp.multiply, columns, stack)


@unfused
def varying_product(values: jax.Array, entries: np.ndarray, vectors: jax.Array) -> jax.Array:
    """Matrices that vary over the batch, times [bin, slot, vector, part, column, batch].

    Entry [bin, slot out, slot in] is that row of the values [entry, part, batch]. With an index for
    every column, XLA reads the values in place and stores no matrices. The result has its parts
    joined: the loop is bound by its loads, and one that gives both parts needs half as many.
    """
    parts, table = values.shape[1], values.reshape(-1, values.shape[2])
    shape = (*entries.shape[:2], vectors.shape[2], vectors.shape[4])

    def term(rows: Array, slot: jax.Array) -> jax.Array:
        entry = [take(table, jnp.broadcast_to(rows + part, shape), 0) for part in range(parts)]
        return _product_of_parts(entry, jnp.unstack(slot, axis=3))

    rows = parts * np.moveaxis(entries, 2, 0)[..., None, None]
    return _sum_over_slots(term, rows, vectors)[:, :, :, None]


def _product_of_parts(left: Sequence[jax.Array], right: Sequence[jax.Array]) -> jax.Array:
    """Each factor is its real part, and its imaginary one if it has any."""
    products = [one * other for one in left for other in right]
    if len(products) == 4:
        return lax.complex(products[0] - products[3], products[1] + products[2])
    return lax.complex(*products) if len(products) == 2 else products[0]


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
