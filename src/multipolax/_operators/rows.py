"""The layout in which the kernels run, and the constant maps between its row orders.

A tile of coefficients is a real array [row, part, column, batch]. The part is 0 for real and 1 for
imaginary; columns share their geometry; the batch runs over geometries. With the batch last, each
step of a kernel is a matrix product or a loop over long contiguous runs. A row holds one mode, or
for vector waves one mode of M followed by that of N.
"""

from collections.abc import Callable, Sequence
from functools import cache, reduce, wraps
from math import isqrt, prod
from operator import add
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from scipy import sparse

from multipolax._indexing import count, degree_of, index, modes, sign, take
from multipolax._types import AnyArray

# XLA's matrix products take microseconds to set up. Written out, a sum is faster if it has at most
# this many terms, or serves at most this many columns.
_SHORT_SUM, _FEW_COLUMNS = 5, 4


def stage(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """Keep XLA from fusing a function with its neighbours.

    Left alone, XLA folds a chain of gathers into one scalar loop that recomputes every early stage
    for each use, at four times the cost. JAX 0.10 drops `optimization_barrier` before it fuses.
    """

    @wraps(function)
    def staged(*arguments: Any) -> jax.Array:
        # Axes of length 1 stay outside: XLA would copy an array only to order them differently.
        arrays = {at: each for at, each in enumerate(arguments) if isinstance(each, jax.Array)}
        shapes = []

        def squeezed(given: dict[int, jax.Array]) -> jax.Array:
            whole = {at: each.reshape(arrays[at].shape) for at, each in given.items()}
            result = function(*(whole.get(at, each) for at, each in enumerate(arguments)))
            shapes.append(result.shape)
            return result.squeeze()

        result = jax.jit(squeezed)(jax.tree.map(jnp.squeeze, arrays))
        return set_xla_metadata(result, inlineable="false").reshape(shapes[0])

    return staged


@stage
def _parts_first(coeffs: jax.Array) -> jax.Array:
    flipped = coeffs.transpose(3, 2, 1, 0).reshape(-1, *coeffs.shape[1::-1])
    return jnp.stack([flipped.real, flipped.imag], 1)


def to_rows(coeffs: jax.Array) -> jax.Array:
    """Complex [batch, column, polarization, mode] to rows in mode order and the real basis."""
    matrix = each_polarization(real_basis(degree_of(coeffs)), coeffs.shape[2])
    return mix(matrix, _parts_first(coeffs))


def from_rows(rows: jax.Array, polarizations: int) -> jax.Array:
    """Inverse of `to_rows`."""
    lmax = isqrt(len(rows) // polarizations) - 1
    rows = mix(each_polarization(real_basis(lmax).T.conj(), polarizations), rows)
    joined = lax.complex(rows[:, 0], rows[:, 1])
    return joined.reshape(-1, polarizations, *joined.shape[1:]).transpose(3, 2, 1, 0)


def split(values: jax.Array) -> jax.Array:
    """Complex [row, batch] to [row, part, batch]."""
    return jnp.stack([values.real, values.imag], 1)


def powers(base: jax.Array, number: int) -> jax.Array:
    """base⁰…base^(number−1) along a new first axis, by squaring: one pass, with no loop to run."""
    exponents = np.arange(number).reshape(-1, *[1] * base.ndim)
    result = jnp.ones_like(base, shape=(number, *base.shape))
    for bit in range((number - 1).bit_length()):
        result, base = result * jnp.where(exponents >> bit & 1, base, 1), base * base
    return result


def times_i(rows: jax.Array) -> jax.Array:
    """Multiply by i an array whose last axes are [part, column, batch]."""
    return rows[..., ::-1, :, :] * np.array([-1, 1], rows.dtype)[:, None, None]


def multiply(rows: jax.Array, factor: jax.Array) -> jax.Array:
    """Multiply [row, part, column, batch] by a real or complex [row, batch] factor."""
    factor = factor[:, None, None]
    if not jnp.iscomplexobj(factor):
        return rows * factor
    return rows * factor.real + times_i(rows) * factor.imag


@stage
def mix(matrix: sparse.sparray, rows: jax.Array) -> jax.Array:
    """Apply a constant complex matrix with few entries a row, as a sum of gathers."""
    if np.any(matrix.imag.data):
        real = sparse.kron(matrix.real, np.eye(2)) + sparse.kron(matrix.imag, [[0, -1], [1, 0]])
        return _gather_sum(real, rows.reshape(-1, *rows.shape[2:])).reshape(-1, *rows.shape[1:])
    return _gather_sum(matrix, rows)


def _gather_sum(matrix: sparse.sparray, rows: jax.Array) -> jax.Array:
    entries = sparse.csr_array(matrix.real, copy=True)
    entries.eliminate_zeros()
    lengths = np.diff(entries.indptr)
    total: AnyArray = 0
    for term in range(max(lengths.max(), 1)):
        at = np.where(term < lengths, entries.indptr[:-1] + term, entries.nnz)
        weights = np.append(entries.data, 0)[at].astype(rows.dtype)
        gathered = take(rows, np.append(entries.indices, 0)[at], 0)
        total += gathered * weights.reshape(-1, *[1] * (rows.ndim - 1))
    return total


def stacked_product(matrices: np.ndarray, stack: jax.Array) -> jax.Array:
    """Constant matrices [block, out, in] times [block, in, ...]."""
    matrices = matrices.astype(stack.dtype)
    if stack.shape[1] <= _SHORT_SUM or prod(stack.shape[2:]) <= _FEW_COLUMNS:
        return _written_out(matrices, stack)
    return jnp.einsum("goi,gi...->go...", matrices, stack, precision="highest")


@stage
def _written_out(matrices: np.ndarray, stack: jax.Array) -> jax.Array:
    columns = matrices.transpose(2, 0, 1)[(..., *[None] * (stack.ndim - 2))]
    return reduce(add, (column * stack[:, i, None] for i, column in enumerate(columns)))


def selection(positions: np.ndarray, size: int) -> sparse.sparray:
    """Matrix whose row r picks entry positions[r] of `size`, or nothing where that is negative."""
    positions = positions.ravel()
    (used,) = np.nonzero(positions >= 0)
    return sparse.csr_array((np.ones(used.size), (used, positions[used])), (positions.size, size))


def each_polarization(matrix: sparse.sparray, polarizations: int) -> sparse.sparray:
    """Extend a matrix between modes to rows."""
    return sparse.kron(matrix, sparse.eye_array(polarizations), "csr")


@cache
def real_basis(lmax: int) -> sparse.sparray:
    """Unitary map to the coefficients of cos mφ (at order m ≥ 0) and sin mφ (at −m).

    Rotations are real in this basis, so that they treat the two parts as two columns.
    """
    l, m = modes(lmax)
    own = np.where(m == 0, 1, np.where(m > 0, 1, -1j * sign(m)) / np.sqrt(2))
    opposite = np.where(m == 0, 0, np.where(m > 0, sign(m), 1j) / np.sqrt(2))
    flip = selection(index(l, -m), count(lmax))
    return sparse.diags_array(own) + sparse.diags_array(opposite) @ flip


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
