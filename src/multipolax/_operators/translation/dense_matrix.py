"""Dense translation matrices. The scalar ones are built as [..., in, out]."""

from dataclasses import replace
from functools import partial, reduce
from math import isqrt

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import length, take, times_real
from multipolax._base.ladders import STEPS, clebsch_gordan, dot_components, ladder_weight
from multipolax._base.modes import conjugate_harmonics, index, mode_count, modes, parity, per_mode
from multipolax._base.tangents import derivative_of, sum_present
from multipolax._base.types import Array
from multipolax._operators.primitive import apply
from multipolax._operators.rotation import euler
from multipolax._operators.translation.operator import Geometry, Translation
from multipolax.special._harmonics import harmonics

# Rotation vectorises better but does more arithmetic. Above this degree the recurrence compiles
# sooner, and is the faster for a narrow matrix.
_ROTATION_UP_TO = 64


def _lower_triangle(low: int, high: int, first: jax.Array, damping: tuple) -> jax.Array:
    """T[(n, m), (l, s)] for n ≤ low and n ≤ l ≤ high, from its row n = 0.

    Gumerov and Duraiswami's (4.26), (4.30) and (4.34), which are Chew's recurrences, added as in
    `ladders.clebsch_gordan`. The state is [(l, s), n + m, part].
    """
    real, size, width = first.real.dtype, mode_count(low + high), 2 * low + 1
    l, s = modes(low + high)
    terms = []
    for step in STEPS:
        for rise, factor in zip((1, -1), damping, strict=True):
            weights = np.where(
                l - rise <= low + high, ladder_weight(rise, step, l - rise, s - step), 0
            )
            source = np.where(weights != 0, index(l - rise, s - step), np.arange(size))
            terms.append((step, source, factor * weights.astype(real)[:, None, None]))
    n = np.arange(low + 1)
    clebsch_weights = [
        -clebsch_gordan(step, n[:, None], np.arange(width) - n[:, None] - 1) for step in STEPS
    ]

    def raise_degree(carry: tuple, given: tuple) -> tuple[tuple, None]:
        (state, matrix), (n, weight) = carry, given
        matrix = lax.dynamic_update_slice(matrix, state[: mode_count(high)], (0 * n, n * n, 0 * n))
        padded = jnp.pad(state, [(0, 0), (2, 0), (0, 0)])
        raised = sum(
            weights
            * weight[1 - step, :, None]
            * take(padded, source, 0)[:, 1 - step : 1 - step + width]
            for step, source, weights in terms
        )
        needed = (n < l) & (l < low + high - n)
        return (jnp.where(needed[:, None, None], raised, 0), matrix), None

    state = jnp.pad(
        jnp.stack([first.real, first.imag], -1)[:, None], [(0, 0), (0, width - 1), (0, 0)]
    )
    matrix = jnp.pad(state[: mode_count(high)], [(0, 0), (0, mode_count(low) - width), (0, 0)])
    matrix = lax.scan(
        raise_degree, (state, matrix), (n, np.stack(clebsch_weights, 1).astype(real))
    )[0][1]
    return lax.complex(matrix[..., 0], matrix[..., 1]).T


def _one_by_recurrence(
    operator: Translation, t: jax.Array, k: jax.Array, *scales: jax.Array
) -> jax.Array:
    low, high = operator.degrees
    radial, factors = operator.radial_values(length(t), k, *scales)
    first = (
        per_mode(radial.values)
        * harmonics(low + high, t).conj()
        * parity(low + high)
        * (4 * np.pi) ** 0.5
    )
    lower = _lower_triangle(low, high, first, radial.damping)
    # Kim's (29) gives the other triangle.
    upper = conjugate_harmonics(conjugate_harmonics(lower * parity(high)).T * parity(low))
    n, l = (jnp.asarray(modes(top)[0]) for top in (operator.lmax, operator.lmax_out))

    def fitted(part: jax.Array) -> jax.Array:
        part = part[: n.size, : l.size]
        return jnp.pad(part, [(0, n.size - part.shape[0]), (0, l.size - part.shape[1])])

    matrix = jnp.where(l >= n[:, None], fitted(lower), fitted(upper))
    return (
        matrix * take(take(jnp.asarray(factors.joined()).T, l), n, 0) if operator.scaled else matrix
    )


def _by_recurrence(operator: Translation, *geometry: jax.Array) -> jax.Array:
    """The scalar matrix in O(lmax⁴)."""
    one = partial(_one_by_recurrence, operator)
    return jnp.vectorize(one, signature="(x),(),(),()->(n,l)")(*geometry)


def _translated_units(
    operator: Translation,
    factors: tuple[Array | int, Array | int],
    t: jax.Array,
    *others: jax.Array,
) -> jax.Array:
    """T[(n, m), (l, s)], times a factor (..., modes) for its rows and one for its columns.

    For a t in the plane x = 0, orders (−m, −s) have the entry of (m, s), so only the unit vectors
    with m ≥ 0 are translated. Turning t out of that plane by α multiplies it by exp(i(m − s)α).
    """
    (n, m), (l, s) = modes(operator.lmax), modes(operator.lmax_out)
    distances = euler.distances_of(t)
    across, azimuth = distances[0], euler.angles_of(t, distances)[:, 0]
    in_plane = jnp.stack([0 * across, -across, t[..., 2]], -1)[..., None, :]
    units = jnp.eye(m.size, dtype=complex)[m >= 0, None]
    half = apply(operator, units, in_plane, *(each[..., None] for each in others))[..., 0, :]
    rows = jnp.concatenate([half, take(half, index(l, -s))], -2)
    held = np.concatenate([index(n, m)[m >= 0], index(n, -m)[m >= 0]])  # the mode of each row
    # Applied before the rows are sorted, the factors take no pass over memory of their own.
    cos, sin = jnp.moveaxis(euler.multiples(max(operator.degrees), azimuth), 0, -1)

    def phases(orders: np.ndarray) -> jax.Array:
        signs = np.sign(orders).astype(np.int8)
        return lax.complex(take(cos, abs(orders)), take(sin, abs(orders)) * signs)

    rows *= take(factors[0] * phases(m), held)[..., None]
    rows *= (factors[1] * phases(-s))[..., None, :]
    return take(rows, np.unique(held, return_index=True)[1], -2)


def _by_rotation(
    operator: Translation, t: jax.Array, k: jax.Array, scale: jax.Array, scale_out: jax.Array
) -> jax.Array:
    """The scalar matrix in O(lmax⁵), from the unit vectors of its shorter side."""
    if operator.lmax < operator.lmax_out:
        return _translated_units(operator, (1, 1), t, k, scale, scale_out)
    # Kim's (29), with y → −y for m → −m. This also spares the caller a transpose in memory.
    reciprocal_operator, before, after = operator.reciprocal(scale, scale_out)
    mirrored = t * np.array([1, -1, 1], t.dtype)
    return _translated_units(reciprocal_operator, (before, after), mirrored, k, scale_out, scale).mT


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def scalar_matrix(method: str, operator: Translation, geometry: Geometry) -> jax.Array:
    """The matrix by "recurrence" or by "rotation". No derivative passes through either."""
    return (_by_recurrence if method == "recurrence" else _by_rotation)(
        operator, *map(jnp.asarray, geometry)
    )


@derivative_of(scalar_matrix)
def _scalar_matrix_jvp(
    method: str, operator: Translation, primals: tuple, all_tangents: tuple
) -> tuple:
    (geometry,), (tangents,) = primals, all_tangents
    extended = scalar_matrix(method, replace(operator, lmax_out=operator.lmax_out + 1), geometry)
    matrix = extended[..., : mode_count(operator.lmax_out)]
    # Each row is one expansion, so the rows stand where the polarizations do.
    change = operator.change_of_result(extended, geometry, tangents)
    rescaling = operator.scale_changes(geometry, tangents)[0]
    return matrix, sum_present(
        change, None if rescaling is None else per_mode(rescaling)[..., None] * matrix
    )


def vector_matrices(scalar: jax.Array, t: Array, k: Array) -> tuple[jax.Array, jax.Array]:
    """A and B from the scalar matrix, by Dufva's (67) and (75). All three are [..., out, in]."""
    padded = jnp.pad(scalar, [(0, 0)] * (scalar.ndim - 2) + [(0, 1), (0, 1)])
    rows, columns = (modes(isqrt(size) - 1, 1) for size in scalar.shape[-2:])

    def neighbours(down: int, right: int) -> jax.Array:
        return padded[..., 1 + down :, 1 + right :][..., : len(rows[0]), : len(columns[0])]

    def norm(l: np.ndarray) -> np.ndarray:
        return (1 / np.sqrt(l * (l + 1))).astype(t.dtype)

    def ladder(step: int, l: np.ndarray, m: np.ndarray) -> np.ndarray:
        return ladder_weight(0, step, l, m).astype(t.dtype) * norm(l)

    def same(step: int) -> jax.Array:
        by_row = jnp.asarray(ladder(step, *rows) / (1 + abs(step)))  # NumPy would store the product
        return times_real(neighbours(step, step), by_row[:, None] * ladder(step, *columns))

    parts = [times_real(neighbours(-step, 0), ladder(-step, *rows)[:, None]) for step in STEPS]
    across = dot_components(1j * (k[..., None] * t)[..., None, :], parts)
    return reduce(jnp.add, map(same, STEPS)), times_real(across, norm(columns[0]))


def default_method(operator: Translation) -> str:
    return "rotation" if max(operator.degrees) <= _ROTATION_UP_TO else "recurrence"
