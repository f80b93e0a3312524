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

from multipolax._indexing import sign, take
from multipolax._ladder import STEPS, coupling, weight
from multipolax._operators.rows import powers, split, stacked_product, stage
from multipolax._types import AnyArray

# The constant table grows as lmax⁴. Up to this many entries, a product with it beats the scan.
_LARGEST_TABLE = 4_000_000
# The scan's working set is a triangle in (m, l − n). Stages of fixed shape follow its outline.
_STAGES = 4


class Radials(NamedTuple):
    """The values z_q(kd) for q up to the sum of the degrees, from which all coefficients follow.

    If they are compressed by γ, so are the coefficients: C·γ^(l+n+1) from Hankel functions, and
    C/γ^(l−n) from Bessel's.
    """

    values: AnyArray  # [q, batch]
    singular: bool
    gamma: AnyArray | None

    @property
    def damping(self) -> tuple:
        """The factors that compression puts on a recurrence's terms from l − 1 and from l + 1."""
        square = 1 if self.gamma is None else self.gamma**2
        return (square, 1) if self.singular else (1, square)


class Coefficients(NamedTuple):
    """C[m, l, n] is `values[where[m, l, n]]` for l ≥ n; `where` is −1 unless l ≥ n ≥ m."""

    values: AnyArray  # [entry, part, batch], or [entry, 1, 1] for a real constant
    where: np.ndarray


@cache
def _weights(low: int, high: int) -> tuple[np.ndarray, np.ndarray]:
    """The ladder [from below or above, step, m, l] and the coupling [n, step, m]."""
    m, l, n = np.arange(low + 1)[:, None], np.arange(2 * low + high + 2), np.arange(low + 1)
    ladder = [[weight(rise, step, l - rise, m - step) for step in STEPS] for rise in (1, -1)]
    return np.array(ladder), np.array([-coupling(step, n, m).T for step in STEPS]).swapaxes(0, 1)


def _advance(state: AnyArray, ladder: AnyArray, couplings: AnyArray, damping: tuple) -> AnyArray:
    """From C[m, l − n, part, batch] at degree n to the same at n + 1, two columns shorter.

    It runs in NumPy and in JAX. No valid entry reads the leftovers past the valid ones.
    """
    m, total = np.arange(len(state)), 0
    for rungs, columns, factor in zip(ladder, (state[:, :-2], state[:, 2:]), damping, strict=True):
        neighbours = (columns[np.minimum(abs(m - step), m[-1])] for step in STEPS)
        terms = zip(couplings, rungs, neighbours, strict=True)
        total += factor * sum(
            (share[:, None] * rung)[..., None, None] * c for share, rung, c in terms
        )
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
            rungs = ladder[..., degree + 1 : degree - 1 + state.shape[1]]
            state = _advance(state, rungs, couplings[degree], damping)
    return values


def _locate(low: int, high: int, entries: np.ndarray) -> np.ndarray:
    where = np.full((low + 1, high + 1, low + 1), -1, np.int32)
    where[_triangle(low, high)] = entries
    return where


def _groups(low: int, high: int, direction: int) -> np.ndarray:
    _, l, n = _triangle(low, high)
    return l - direction * n if direction else (l + n) % 2


@cache
def _table(low: int, high: int, direction: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """C as a linear map of z_q: the weights [group, entry, p], the q of [group, p], and `where`.

    An entry holds every second q from l − n to l + n. Its group fixes the q from which p counts:
    the parity of l + n for direction 0, l − n for direction 1, and l + n, downward, for −1.
    """
    _, l, n = _triangle(low, high)
    group = _groups(low, high, direction)
    order = np.argsort(group, kind="stable")
    rank = np.argsort(order) - np.searchsorted(group[order], group)
    p = np.arange(low + 1 if direction else (low + high) // 2 + 1)
    q = np.arange(group.max() + 1)[:, None] + 2 * (direction or 1) * p
    # A start that holds z_2i and z_2i+1 together serves both parities at once.
    pairs = np.repeat(np.eye((low + high) // 2 + 1), 2, axis=0)[: low + high + 1]
    held = ((l - n)[:, None] <= q[group]) & (q[group] <= (l + n)[:, None])
    q = np.clip(q, 0, low + high)
    table = np.zeros((len(q), rank.max() + 1, p.size))
    table[group, rank] = held * np.take_along_axis(
        _on_host(low, high, pairs, (1, 1)), q[group] // 2, 1
    )
    return table, q, _locate(low, high, group * table.shape[1] + rank)


def _by_table(low: int, high: int, direction: int, radial: Radials) -> Coefficients:
    table, q, where = _table(low, high, direction)
    terms = take(split(radial.values), q, 0)
    if radial.gamma is not None:
        terms *= stage(powers)(radial.gamma**2, q.shape[1])[:, None]
    values = stacked_product(table, terms)
    return Coefficients(values.reshape(-1, *terms.shape[2:]), where)


def _by_scan(low: int, high: int, radial: jax.Array, damping: tuple) -> Coefficients:
    ladder, couplings = (each.astype(radial.dtype) for each in _weights(low, high))
    state = _start(radial)[None]
    m, l, n = _triangle(low, high)
    pieces: list[jax.Array] = []
    entries = 0 * l
    bounds = np.linspace(0, low + 1, min(_STAGES, low // 12 + 1) + 1, dtype=int)
    for first, end in pairwise(bounds):
        orders, width, kept = min(end, low) + 1, low + high + 1 - 2 * first, high + 1 - first
        state = jnp.pad(state[:, :width], [(0, orders - len(state)), (0, 2), (0, 0), (0, 0)])

        def step(state: jax.Array, given: tuple, kept: int = kept) -> tuple[jax.Array, jax.Array]:
            orders, width = len(state), state.shape[1] - 2
            rungs = lax.dynamic_slice_in_dim(ladder[:, :, :orders], given[0] + 1, width, axis=3)
            return state.at[:, :width].set(_advance(state, rungs, given[1], damping)), state[
                :, :kept
            ]

        given = np.arange(first, end), couplings[first:end, :, :orders]
        state, history = lax.scan(step, state, given)
        place = sum(map(len, pieces)) + ((n - first) * orders + m) * kept + l - n
        entries = np.where((first <= n) & (n < end), place, entries)
        pieces.append(history.reshape(-1, *radial.shape[1:]))
    return Coefficients(jnp.concatenate(pieces), _locate(low, high, entries))


def helmholtz(low: int, high: int, radial: Radials) -> Coefficients:
    """The coefficients for n ≤ low and l ≤ high."""
    direction = 0 if radial.gamma is None else -1 if radial.singular else 1
    sizes = np.bincount(_groups(low, high, direction))
    if sizes.size * sizes.max() * ((low + high) // 2 + 1) <= _LARGEST_TABLE:
        return _by_table(low, high, direction, radial)
    return _by_scan(low, high, split(radial.values), radial.damping)


@cache
def laplace(low: int, high: int, singular: bool, w: float, dtype: np.dtype) -> Coefficients:
    """The compressed coefficients at k = 0, which are real constants."""
    odd = np.arange(1, 2 * (low + high) + 2, 2)
    radial = np.cumprod(abs(odd - 2) / w) if singular else np.cumprod(w / odd) / w
    values = _on_host(low, high, radial[:, None], Radials(radial, singular, 0).damping).astype(
        dtype
    )
    return Coefficients(values[:, None], _locate(low, high, np.arange(len(values))))


def vector_weights(m: np.ndarray, l: np.ndarray) -> np.ndarray:
    """Weights of C[m+1], C[m] and C[m−1] in A, and of ikd·C[m] in B: Dufva's (67) and (75).

    Each weight of block (l, n) is the product of this function's values at l and at n.
    """
    same = [weight(0, step, l, m) / np.sqrt(1 + abs(step)) for step in STEPS]
    return np.array([*same, np.sqrt(m) * (l > 0)]) / np.sqrt(np.maximum(l * (l + 1), 1))
