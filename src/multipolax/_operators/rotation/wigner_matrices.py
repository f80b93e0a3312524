"""The rotation about x as a matrix for each angle, for tiles whose many columns share it.

In the real basis it keeps the degree and the parity in x. An entry is a series in the cosines of
the angle's multiples if its two harmonics have one parity in y, and in the sines if not.
"""

from functools import cache
from math import isqrt

import jax
import numpy as np
from scipy.linalg import block_diag

from multipolax._base.modes import index, mode_count, modes
from multipolax._operators.products import lay_out, pack, stacked_product, varying_product
from multipolax._operators.rotation.right_angle import right_angle


def _blocks(lmax: int) -> np.ndarray:
    """The block of each mode: twice its degree, plus 1 if it is odd in x."""
    l, m = modes(lmax)
    return 2 * l + (m + (m < 0)) % 2


@cache
def row_modes(lmax: int) -> np.ndarray:
    """The mode in each [bin, slot] of the product."""
    block = _blocks(lmax)
    members = [np.flatnonzero(block == each) for each in np.unique(block)]
    return lay_out(members, pack(list(map(len, members)), lmax + 1))


@cache
def _series(lmax: int) -> tuple[np.ndarray, np.ndarray]:
    """The weights [cos or sin, entry, multiple], and the flat entry of each [mode out, mode in].

    They follow from d(π/2)·Rz·d(π/2)ᵀ. The last entry is zero.
    """
    (l, m), block, size = modes(lmax), _blocks(lmax), mode_count(lmax)
    matrices, before, after = right_angle(lmax)
    turn = np.zeros((size + 1, size + 1))  # padding falls into the last row and column
    turn[np.ix_(after, before)] = block_diag(*matrices)
    turn, of_multiple = turn[:size, :size], abs(m)[:, None] == np.arange(lmax + 1)
    partners = turn, -np.sign(m) * turn[:, index(l, -m)]

    linked, differ_in_y = block[:, None] == block, (m[:, None] < 0) != (m < 0)
    pairs = [np.nonzero(linked & (differ_in_y == sine)) for sine in (False, True)]
    weights = np.zeros((2, len(pairs[0][0]) + 1, lmax + 1))
    where = np.full((size, size), 2 * weights.shape[1] - 1, np.int32)
    for sine, (out, into) in enumerate(pairs):
        weights[sine, : out.size] = (turn[out] * partners[sine][into]) @ of_multiple
        where[out, into] = sine * weights.shape[1] + np.arange(out.size)
    return weights, where


def entries_of(multiples: jax.Array) -> jax.Array:
    """The matrices [entry, batch], from the angle's [multiple, cos or sin, batch]."""
    entries = stacked_product(_series(len(multiples) - 1)[0], multiples.swapaxes(0, 1))
    return entries.reshape(-1, multiples.shape[-1])


def about_x(entries: jax.Array, top: int, tile: jax.Array, sense: int) -> jax.Array:
    """Rotate [row, column, batch] by ± the angle, whose entries go up to the degree `top`."""
    rows, where = row_modes(isqrt(len(tile)) - 1), _series(top)[1]
    positions = (where if sense == 1 else where.T)[rows[:, :, None], rows[:, None]]
    vectors = tile.reshape(*rows.shape, 1, 1, *tile.shape[1:])  # the parts are two more columns
    return varying_product(entries[:, None], positions, vectors).reshape(tile.shape)
