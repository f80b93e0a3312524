"""The rotation by a right angle about y, d(π/2), which is a constant.

In the real basis it splits, by the parities of the harmonics in x, y and z, into four blocks for
each degree.
"""

from functools import cache
from math import comb
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from multipolax._base.modes import alternating_sign
from multipolax._operators.products import lay_out, pack


class RightAngle(NamedTuple):
    """The rotation that takes z to x, as a stack of small matrices."""

    matrices: np.ndarray  # [bin, slot after, slot before]
    before: np.ndarray  # the mode in each row that it reads; −1 for padding
    after: np.ndarray  # the mode in each row that it writes


@cache
def _wigner_at_right_angle(l: int) -> np.ndarray:
    """d^l(π/2) for m', m ≥ 0. Its columns are eigenvectors of L_x: recur inward from m' = l."""
    m = np.arange(l + 1)
    d = np.zeros((l + 2, l + 1))
    d[l] = alternating_sign(l - m) * np.sqrt(
        [comb(2 * l, l + order) / 4**l for order in range(l + 1)]
    )
    for row in range(l, 0, -1):
        above = np.sqrt((l - row) * (l + row + 1)) * d[row + 1]
        d[row - 1] = (2 * m * d[row] - above) / np.sqrt((l + row) * (l - row + 1))
    return d[:-1]


@cache
def right_angle(lmax: int) -> RightAngle:
    blocks: list[np.ndarray] = []
    before, after = [], []
    for l in range(lmax + 1):
        norm = np.sqrt(np.where(np.arange(l + 1) > 0, 2, 1))
        d = _wigner_at_right_angle(l) * np.outer(norm, norm)
        for sine, odd in np.ndindex(2, 2):
            orders = np.arange(sine, l + 1)
            old, new = orders[orders % 2 == odd], orders[(l + orders + odd) % 2 == sine]
            if old.size:
                blocks.append(d[np.ix_(new, old)])
                before.append(l * (l + 1) + alternating_sign(sine) * old)
                after.append(l * (l + 1) + alternating_sign(sine) * new)
    bins = pack([len(block) for block in blocks], lmax // 2 + 1)
    matrices = np.zeros((len(bins), lmax // 2 + 1, lmax // 2 + 1))
    for matrix, group in zip(matrices, bins, strict=True):
        joined = block_diag(*[blocks[block] for block in group])
        matrix[: len(joined), : len(joined)] = joined
    return RightAngle(matrices, lay_out(before, bins).ravel(), lay_out(after, bins).ravel())
