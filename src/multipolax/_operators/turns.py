"""Rotation of rows by z–x–z Euler angles, with no Wigner matrix built per vector.

A turn about z mixes the cosine and sine of each order. A turn about x is a turn about z between
two quarter turns about y, and the quarter turn is a constant. In the real basis it splits, by the
parities of the harmonics in x, y and z, into four blocks for each degree.
"""

from functools import cache
from math import comb
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.linalg import block_diag

from multipolax._indexing import count, index, modes, sign, take
from multipolax._operators.rows import lay_out, pack, powers, split, stacked_product, stage


class QuarterTurn(NamedTuple):
    """The rotation that takes z to x, as a stack of small matrices."""

    matrices: np.ndarray  # [bin, slot after, slot before]
    before: np.ndarray  # the mode in each row that it reads; −1 for padding
    after: np.ndarray  # the mode in each row that it writes


@cache
def _wigner_at_right_angle(l: int) -> np.ndarray:
    """d^l(π/2) for m', m ≥ 0. Its columns are eigenvectors of L_x: recur inward from m' = l."""
    m = np.arange(l + 1)
    d = np.zeros((l + 2, l + 1))
    d[l] = sign(l - m) * np.sqrt([comb(2 * l, l + order) / 4**l for order in range(l + 1)])
    for row in range(l, 0, -1):
        above = np.sqrt((l - row) * (l + row + 1)) * d[row + 1]
        d[row - 1] = (2 * m * d[row] - above) / np.sqrt((l + row) * (l - row + 1))
    return d[:-1]


@cache
def quarter_turn(lmax: int) -> QuarterTurn:
    blocks, before, after = [], [], []
    for l in range(lmax + 1):
        norm = np.sqrt(np.where(np.arange(l + 1) > 0, 2, 1))
        d = _wigner_at_right_angle(l) * np.outer(norm, norm)
        for sine, odd in np.ndindex(2, 2):
            orders = np.arange(sine, l + 1)
            old, new = orders[orders % 2 == odd], orders[(l + orders + odd) % 2 == sine]
            if old.size:
                blocks.append(d[np.ix_(new, old)])
                before.append(index(l, sign(sine) * old))
                after.append(index(l, sign(sine) * new))
    bins = pack([len(block) for block in blocks], lmax // 2 + 1)
    matrices = np.zeros((len(bins), lmax // 2 + 1, lmax // 2 + 1))
    for matrix, group in zip(matrices, bins, strict=True):
        joined = block_diag(*[blocks[block] for block in group])
        matrix[: len(joined), : len(joined)] = joined
    return QuarterTurn(matrices, lay_out(before, bins).ravel(), lay_out(after, bins).ravel())


def angles_of(vector: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Cosines and sines [azimuth or tilt, batch] of the Rz·Rx that takes z along [batch, 3]."""
    x, y, z = vector.T
    across = jnp.hypot(x, y)
    adjacent, opposite = jnp.stack([-y, z]), jnp.stack([x, across])
    radius = jnp.stack([across, jnp.hypot(across, z)])
    undefined = radius == 0
    return jnp.where(undefined, 1, adjacent / radius), jnp.where(undefined, 0, opposite / radius)


def multiples(lmax: int, cos: jax.Array, sin: jax.Array) -> jax.Array:
    """Cosines and sines of 0…lmax times some angles: [multiple, cos or sin, *angles]."""
    return stage(lambda: split(powers(lax.complex(cos, sin), lmax + 1)))()


@stage
def _about_z(
    rows: jax.Array,
    phases: jax.Array,
    sense: int,
    lmax: int,
    source: np.ndarray,
    target: np.ndarray,
) -> jax.Array:
    """Turn [mode, column, batch] about z, and reorder its modes from `source` to `target`."""
    position = np.zeros(count(lmax) + 1, int)
    position[source] = np.arange(source.size)
    l, m = (each[np.maximum(target, 0)] for each in modes(lmax))
    cos, sin = (take(phases[:, part], abs(m), 0)[:, None] for part in (0, 1))
    sin = sin * (sense * np.sign(m)).astype(rows.dtype)[:, None, None]
    own, partner = (take(rows, position[index(l, order)], 0) for order in (m, -m))
    return cos * own - sin * partner


def _product(matrices: np.ndarray, rows: jax.Array) -> jax.Array:
    stacked = rows.reshape(*matrices.shape[:2], -1)
    return stacked_product(matrices, stacked).reshape(rows.shape)


def _about_x(rows: jax.Array, phases: jax.Array, sense: int, lmax: int) -> jax.Array:
    matrices, before, _ = quarter_turn(lmax)
    rows = _product(matrices.swapaxes(1, 2), rows)
    return _product(matrices, _about_z(rows, phases, sense, lmax, before, before))


def _grouped(rows: jax.Array, size: int) -> jax.Array:
    """[mode, column, batch]: polarizations and parts all turn alike."""
    return rows.reshape(size, -1, rows.shape[-1])


def about_z(rows: jax.Array, azimuth: jax.Array, lmax: int) -> jax.Array:
    """Turn rows in mode order about z, and leave them in the order `quarter_turn(lmax).after`."""
    target = quarter_turn(lmax).after
    turned = _about_z(_grouped(rows, count(lmax)), azimuth, 1, lmax, np.arange(count(lmax)), target)
    return turned.reshape(-1, *rows.shape[1:])


def to_axis(rows: jax.Array, phases: jax.Array, lmax: int) -> jax.Array:
    """Undo Rz(azimuth)·Rx(tilt), from mode order to the order `quarter_turn(lmax).after`."""
    target = quarter_turn(lmax).after
    turned = _about_z(
        _grouped(rows, count(lmax)), phases[:, :, 0], -1, lmax, np.arange(count(lmax)), target
    )
    return _about_x(turned, phases[:, :, 1], -1, lmax).reshape(-1, *rows.shape[1:])


def from_axis(rows: jax.Array, phases: jax.Array, lmax: int) -> jax.Array:
    """Apply Rz(azimuth)·Rx(tilt), from the order `quarter_turn(lmax).after` to mode order."""
    source = quarter_turn(lmax).after
    turned = _about_x(_grouped(rows, source.size), phases[:, :, 1], 1, lmax)
    turned = _about_z(turned, phases[:, :, 0], 1, lmax, source, np.arange(count(lmax)))
    return turned.reshape(-1, *rows.shape[1:])
