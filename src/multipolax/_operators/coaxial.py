"""Coefficients of the translation along z.

Only C[m, l, n] with l ≥ n ≥ m ≥ 0 are computed: C is even in m, and (−1)^l C is symmetric in l and
n (Gumerov and Duraiswami (4.82)). Their (4.79) is unstable. Here degree n + 1 follows from degree
n alone, by (4.26), (4.30) and (4.34) added with the weights of `_ladder.coupling`.
"""

from functools import cache
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._indexing import sign
from multipolax._ladder import STEPS, coupling, weight
from multipolax._operators.rows import split, stage
from multipolax._types import AnyArray

# The constant table grows as lmax⁴. Up to this many entries, a product with it beats the scan.
_LARGEST_TABLE = 300_000
# The scan's working set is a triangle in (m, l − n). Stages of fixed shape follow its outline.
_STAGES = 4


class Coefficients(NamedTuple):
    """C[m, l, n] is `values[where[m, l, n]]` for l ≥ n; `where` is −1 unless l ≥ n ≥ m."""

    values: AnyArray  # [entry, part, batch], or [entry, 1, 1] for a real constant
    where: np.ndarray


@cache
def _weights(low: int, high: int) -> tuple[np.ndarray, np.ndarray]:
    """The ladder [from below or above, step, m, l] and the coupling [n, step, m]."""
    m, l, n = np.arange(low + 1)[:, None], np.arange(low + high + 2), np.arange(low)
    ladder = [[weight(rise, step, l - rise, m - step) for step in STEPS] for rise in (1, -1)]
    return np.array(ladder), np.array([-coupling(step, n, m).T for step in STEPS]).swapaxes(0, 1)


def _advance(state: AnyArray, ladder: AnyArray, couplings: AnyArray, damping: tuple) -> AnyArray:
    """From C[m, l − n] at degree n to the same at n + 1, in NumPy or JAX.

    The last two columns of the result lack their neighbours, and no valid entry reads them.
    """
    orders, width = state.shape[:2]
    total = 0
    for terms, shift, factor in zip(ladder, (0, 2), damping, strict=True):
        columns = np.minimum(np.arange(width) + shift, width - 1)
        part = 0
        for step, rung, share in zip(STEPS, terms, couplings, strict=True):
            source = np.minimum(abs(np.arange(orders) - step), orders - 1)
            neighbour = state.reshape(-1, *state.shape[2:])[source[:, None] * width + columns]
            part += (share[:, None] * rung)[:, :, None, None] * neighbour
        total += factor * part
    return total


def _start(radial: AnyArray) -> AnyArray:
    """C[0, l, 0] = (−1)^l √(2l+1) z_l(kd), from radial values [l, part, batch]."""
    l = np.arange(len(radial))[:, None, None]
    return radial * (sign(l) * np.sqrt(2 * l + 1)).astype(radial.dtype)


def _triangle(low: int, high: int) -> tuple[np.ndarray, ...]:
    """The m, l and n of all entries."""
    m, l, n = np.ogrid[: low + 1, : high + 1, : low + 1]
    return np.nonzero((l >= n) & (n >= m))


def _on_host(low: int, high: int, radial: np.ndarray, damping: tuple) -> np.ndarray:
    """The recurrence in NumPy for constant radial values [l, batch]; gives [entry, batch]."""
    ladder, couplings = _weights(low, high)
    state = np.zeros((low + 1, len(radial), 1, radial.shape[1]))
    state[0] = _start(radial[:, None])
    m, l, n = _triangle(low, high)
    values = np.zeros((m.size, radial.shape[1]))
    for degree in range(low + 1):
        (here,) = np.nonzero(n == degree)
        values[here] = state[m[here], l[here] - degree, 0]
        if degree < low:
            rungs = ladder[..., degree + 1 : degree + 1 + state.shape[1]]
            state = _advance(state, rungs, couplings[degree], damping)[:, :-2]
    return values


def _locate(low: int, high: int, entries: np.ndarray) -> np.ndarray:
    where = np.full((low + 1, high + 1, low + 1), -1, np.int32)
    where[_triangle(low, high)] = entries
    return where


@cache
def _table(low: int, high: int) -> tuple[np.ndarray, np.ndarray]:
    """C as a linear map of z_q, [parity, entry, q // 2]: q has the parity of l + n."""
    _, l, n = _triangle(low, high)
    odd = (l + n) % 2
    rank = np.where(odd, np.cumsum(odd), np.cumsum(1 - odd)) - 1
    # A start that holds z_2p and z_2p+1 together serves both parities at once.
    pairs = np.repeat(np.eye((low + high) // 2 + 1), 2, axis=0)[: low + high + 1]
    table = np.zeros((2, rank.max() + 1, pairs.shape[1]))
    table[odd, rank] = _on_host(low, high, pairs, (1, 1))
    return table, _locate(low, high, odd * table.shape[1] + rank)


def _by_table(low: int, high: int, radial: jax.Array) -> Coefficients:
    table, where = _table(low, high)
    padded = jnp.pad(radial, [(0, len(radial) % 2), (0, 0), (0, 0)])
    by_parity = padded.reshape(len(padded) // 2, 2, -1).swapaxes(0, 1)
    values = jnp.matmul(table.astype(radial.dtype), by_parity, precision=lax.Precision.HIGHEST)
    return Coefficients(values.reshape(-1, *radial.shape[1:]), where)


def _by_scan(low: int, high: int, radial: jax.Array, damping: tuple) -> Coefficients:
    ladder, couplings = (each.astype(radial.dtype) for each in _weights(low, high))
    ladder = np.pad(ladder, [(0, 0)] * 3 + [(0, low)])
    state = _start(radial)[None]
    m, l, n = _triangle(low, high)
    pieces, entries = [state[0, : high + 1]], l.copy()
    for first, last in pairwise(
        np.unique(np.linspace(0, low, min(_STAGES, low // 6 + 1) + 1, dtype=int))
    ):
        width, kept = low + high + 1 - 2 * first, high - first
        state = jnp.pad(state[:, :width], [(0, last + 1 - len(state))] + [(0, 0)] * 3)

        def step(state: jax.Array, given: tuple, kept: int = kept) -> tuple[jax.Array, jax.Array]:
            orders, width = state.shape[:2]
            rungs = lax.dynamic_slice_in_dim(ladder[:, :, :orders], given[0] + 1, width, axis=3)
            state = stage(_advance)(state, rungs, given[1], damping)
            return state, state[:, :kept]

        given = np.arange(first, last), couplings[first:last, :, : last + 1]
        state, history = lax.scan(step, state, given)
        place = sum(map(len, pieces)) + ((n - first - 1) * (last + 1) + m) * kept + l - n
        entries = np.where((first < n) & (n <= last), place, entries)
        pieces.append(history.reshape(-1, *radial.shape[1:]))
    return Coefficients(jnp.concatenate(pieces), _locate(low, high, entries))


def damping_of(singular: bool, gamma: AnyArray) -> tuple:
    """Factors on the terms from l − 1 and l + 1 that keep compressed values compressed.

    The recurrence then gives C·γ^(l+n+1) from Hankel functions and C/γ^(l−n) from Bessel's.
    """
    return (gamma * gamma, 1) if singular else (1, gamma * gamma)


def helmholtz(low: int, high: int, radial: jax.Array, damping: tuple | None) -> Coefficients:
    """The coefficients for n ≤ low and l ≤ high, from complex radial values [low+high+1, batch]."""
    size = (low + 1) * (low + 2) * (3 * high + 3 - 2 * low) // 6 * ((low + high) // 2 + 1)
    if damping is None and size <= _LARGEST_TABLE:
        return _by_table(low, high, split(radial))
    return _by_scan(low, high, split(radial), damping or (1, 1))


@cache
def laplace(low: int, high: int, singular: bool, w: float, dtype: np.dtype) -> Coefficients:
    """The compressed coefficients at k = 0, which are real constants."""
    odd = np.arange(1, 2 * (low + high) + 2, 2)
    radial = np.cumprod(abs(odd - 2) / w) if singular else np.cumprod(w / odd) / w
    values = _on_host(low, high, radial[:, None], damping_of(singular, 0)).astype(dtype)
    return Coefficients(values[:, None], _locate(low, high, np.arange(len(values))))


def vector_weights(m: np.ndarray, l: np.ndarray) -> np.ndarray:
    """Weights of C[m+1], C[m] and C[m−1] in A, and of ikd·C[m] in B: Dufva's (67) and (75).

    Each weight of block (l, n) is the product of this function's values at l and at n.
    """
    same = [weight(0, step, l, m) / np.sqrt(1 + abs(step)) for step in STEPS]
    return np.array([*same, np.sqrt(m) * (l > 0)]) / np.sqrt(np.maximum(l * (l + 1), 1))
