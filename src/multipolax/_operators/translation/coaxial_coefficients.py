"""Coefficients of the translation along z.

The translation's entries are (−1)^l C[m, l, n], where C is even in m and symmetric in l and n
(Gumerov and Duraiswami (4.82)). So only l ≥ n ≥ m ≥ 0 are computed. Their (4.79) is unstable. Here
degree n + 1 follows from degree n alone, by (4.26), (4.30) and (4.34) added with the weights of
`ladders.clebsch_gordan`.
"""

from functools import cache, partial
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import powers, take
from multipolax._base.fusion import unfused
from multipolax._base.ladders import STEPS, clebsch_gordan, ladder_weight
from multipolax._base.modes import alternating_sign
from multipolax._base.tracing import numpy_for
from multipolax._base.types import Array
from multipolax._operators.products import stacked_product
from multipolax._operators.real_basis import join_parts, split_parts

# The constant table grows as lmax⁴. Up to this many entries, a product with it beats the scan.
_LARGEST_TABLE = 4_000_000
# The scan's working set is a triangle in (m, l − n). A few scans of fixed shape follow its
# outline, each for at least this many degrees.
_MOST_SCANS, _LEAST_DEGREES = 4, 12


class RadialValues(NamedTuple):
    """The values z_q(kd) for q up to the sum of the degrees, from which all coefficients follow.

    If they are scaled by γ, so are the coefficients: C·γ^(l+n+1) from Hankel functions, and
    C/γ^(l−n) from Bessel's. A common factor of the values, such as the solver's 1/γ, carries over.
    """

    values: jax.Array  # [q, batch]
    singular: bool
    gamma: jax.Array | None

    @property
    def damping(self) -> tuple:
        """The factors that the scaling puts on a recurrence's terms from l − 1 and from l + 1."""
        square = 1 if self.gamma is None else self.gamma**2
        return (square, 1) if self.singular else (1, square)


class CoaxialCoefficients(NamedTuple):
    """C[m, l, n] is `values[where[m, l, n]]` for l ≥ n.

    `where` is −1 unless l ≥ n ≥ m, and the last of the values is zero.
    """

    values: Array  # [entry, part, batch], with one part if real; [entry, 1, 1] if constant
    where: np.ndarray

    def matrices(self, lmax: int, lmax_out: int) -> jax.Array:
        """Those of the translation, [m, l, n, batch], with zeros where a degree is below m."""
        l, n = np.ogrid[: lmax_out + 1, : lmax + 1]
        entries = self.where[:, np.maximum(l, n), np.minimum(l, n)] % len(self.values)
        signs = alternating_sign(l).astype(np.int8)[..., None]
        return take(join_parts(jnp.asarray(self.values)), entries, 0) * signs


@cache
def _weights(low: int, high: int) -> tuple[np.ndarray, np.ndarray]:
    """The ladder [from below or above, step, m, l] and the Clebsch–Gordan weights [n, step, m]."""
    m, l, n = np.arange(low + 1)[:, None], np.arange(2 * low + high + 2), np.arange(low + 1)
    ladder = [[ladder_weight(rise, step, l - rise, m - step) for step in STEPS] for rise in (1, -1)]
    clebsch = np.stack([clebsch_gordan(step, n, m).T for step in STEPS], 1)
    return np.array(ladder), clebsch


def _advance(state: Array, ladder: Array, clebsch: Array, damping: tuple) -> Array:
    """From C[m, l − n, part, batch] at degree n to the same at n + 1, two columns shorter.

    It runs in NumPy and in JAX. No valid entry reads the leftovers past the valid ones.
    """
    m = np.arange(len(state))
    weights = (clebsch[..., None] * ladder)[..., None, None]  # [below or above, step, m, l − n]

    def from_side(side: int, columns: Array) -> Array:
        rows = partial(numpy_for(columns).take, columns, axis=0, mode="clip")
        below, same, above = (rows(abs(m - step)) for step in STEPS)
        return weights[side, 0] * below + weights[side, 1] * same + weights[side, 2] * above

    return damping[0] * from_side(0, state[:, :-2]) + damping[1] * from_side(1, state[:, 2:])


def _start(radial: Array) -> Array:
    """C[0, l, 0] = √(2l+1) z_l(kd), from radial values [l, part, batch]."""
    l = np.arange(len(radial))[:, None, None]
    return radial * np.sqrt(2 * l + 1).astype(radial.dtype)


def _triangle(low: int, high: int) -> tuple[np.ndarray, ...]:
    """The m, l and n of all entries."""
    m, l, n = np.ogrid[: low + 1, : high + 1, : low + 1]
    return np.nonzero((l >= n) & (n >= m))


def _on_host(low: int, high: int, radial: np.ndarray, damping: tuple) -> np.ndarray:
    """The recurrence in NumPy for constant radial values [l, batch]; gives [entry, batch]."""
    ladder, clebsch = _weights(low, high)
    state: Array = np.pad(_start(radial[:, None])[None], [(0, low)] + [(0, 0)] * 3)
    m, l, n = _triangle(low, high)
    values = np.zeros((m.size, radial.shape[1]))
    for degree in range(low + 1):
        (here,) = np.nonzero(n == degree)
        values[here] = state[m[here], l[here] - degree, 0]
        if degree < low:
            weights = ladder[..., degree + 1 : degree - 1 + state.shape[1]]
            state = _advance(state, weights, clebsch[degree], damping)
    return values


def _locate(low: int, high: int, entries: np.ndarray) -> np.ndarray:
    where = np.full((low + 1, high + 1, low + 1), -1, np.int32)
    where[_triangle(low, high)] = entries
    return where


def _groups(low: int, high: int, q_sense: int) -> np.ndarray:
    _, l, n = _triangle(low, high)
    return l - q_sense * n if q_sense else (l + n) % 2


@cache
def _table(low: int, high: int, q_sense: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """C as a linear map of z_q: the weights [group, entry, p], the q of [group, p], and `where`.

    An entry holds every second q from l − n to l + n. Its group fixes the q from which p counts:
    the parity of l + n for q_sense 0, l − n for q_sense 1, and l + n, downward, for −1.
    So a scaled sum starts at its dominant q, and only positive powers of γ² occur.
    """
    _, l, n = _triangle(low, high)
    group = _groups(low, high, q_sense)
    order = np.argsort(group, kind="stable")
    rank = np.argsort(order) - np.searchsorted(group[order], group)
    p = np.arange(low + 1 if q_sense else (low + high) // 2 + 1)
    q = np.arange(group.max() + 1)[:, None] + 2 * (q_sense or 1) * p
    # A start that holds z_2i and z_2i+1 together serves both parities at once.
    pairs = np.repeat(np.eye((low + high) // 2 + 1), 2, axis=0)[: low + high + 1]
    held = ((l - n)[:, None] <= q[group]) & (q[group] <= (l + n)[:, None])
    q = np.clip(q, 0, low + high)
    table = np.zeros((len(q), rank.max() + 2, p.size))
    table[group, rank] = held * np.take_along_axis(
        _on_host(low, high, pairs, (1, 1)), q[group] // 2, 1
    )
    return table, q, _locate(low, high, group * table.shape[1] + rank)


def _by_table(low: int, high: int, q_sense: int, radial: RadialValues) -> CoaxialCoefficients:
    table, q, where = _table(low, high, q_sense)

    @unfused
    def gathered(values: jax.Array, gamma: jax.Array | None) -> jax.Array:
        terms = split_parts(take(values, q.ravel(), 0)).reshape(*q.shape, -1, values.shape[-1])
        return terms if gamma is None else terms * powers(gamma**2, q.shape[1])[:, None]

    terms = gathered(radial.values, radial.gamma)
    values = stacked_product(table, terms)
    return CoaxialCoefficients(values.reshape(-1, *terms.shape[2:]), where)


def _by_scan(low: int, high: int, radial: jax.Array, damping: tuple) -> CoaxialCoefficients:
    ladder, clebsch = (each.astype(radial.dtype) for each in _weights(low, high))
    state = _start(radial)[None]
    m, l, n = _triangle(low, high)
    pieces: list[jax.Array] = []
    entries = 0 * l
    bounds = np.linspace(0, low + 1, min(_MOST_SCANS, low // _LEAST_DEGREES + 1) + 1, dtype=int)
    for first, end in pairwise(bounds):
        orders, width, kept = min(end, low) + 1, low + high + 1 - 2 * first, high + 1 - first
        state = jnp.pad(state[:, :width], [(0, orders - len(state)), (0, 2), (0, 0), (0, 0)])

        def step(state: jax.Array, given: tuple, kept: int = kept) -> tuple[jax.Array, jax.Array]:
            orders, width = len(state), state.shape[1] - 2
            weights = lax.dynamic_slice_in_dim(ladder[:, :, :orders], given[0] + 1, width, axis=3)
            advanced = _advance(state, weights, given[1], damping)
            return state.at[:, :width].set(advanced), state[:, :kept]

        given = np.arange(first, end), clebsch[first:end, :, :orders]
        state, history = lax.scan(step, state, given)
        place = sum(map(len, pieces)) + ((n - first) * orders + m) * kept + l - n
        entries = np.where((first <= n) & (n < end), place, entries)
        pieces.append(history.reshape(-1, *radial.shape[1:]))
    values = jnp.concatenate([*pieces, jnp.zeros_like(radial[:1])])
    return CoaxialCoefficients(values, _locate(low, high, entries))


def helmholtz_coefficients(low: int, high: int, radial: RadialValues) -> CoaxialCoefficients:
    """The coefficients for n ≤ low and l ≤ high."""
    q_sense = 0 if radial.gamma is None else -1 if radial.singular else 1
    sizes = np.bincount(_groups(low, high, q_sense))
    if sizes.size * sizes.max() * ((low + high) // 2 + 1) <= _LARGEST_TABLE:
        return _by_table(low, high, q_sense, radial)
    return _by_scan(low, high, split_parts(radial.values), radial.damping)


@cache
def laplace_coefficients(
    low: int, high: int, singular: bool, w: float, dtype: np.dtype
) -> CoaxialCoefficients:
    """The scaled coefficients at k = 0, which are real constants."""
    odd = np.arange(1, 2 * (low + high) + 2, 2)
    radial = np.cumprod(abs(odd - 2) / w) if singular else np.cumprod(w / odd) / w
    values = _on_host(low, high, radial[:, None], (0, 1) if singular else (1, 0)).astype(dtype)
    where = _locate(low, high, np.arange(len(values)))
    return CoaxialCoefficients(np.pad(values, [(0, 1), (0, 0)])[:, None], where)


def vector_weights(m: np.ndarray, l: np.ndarray) -> np.ndarray:
    """Weights of C[m+1], C[m] and C[m−1] in A, and of ikd·C[m] in B: Dufva's (67) and (75).

    Each weight of block (l, n) is the product of this function's values at l and at n.
    """
    same = [ladder_weight(0, step, l, m) / np.sqrt(1 + abs(step)) for step in STEPS]
    return np.array([*same, np.sqrt(m) * (l > 0)]) / np.sqrt(np.maximum(l * (l + 1), 1))
