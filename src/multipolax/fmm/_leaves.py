"""Between points and their boxes' expansions: multipoles from moments, and values from locals.

With waves scaled by the box's size ρ, exp(ikr)/(4πr) is Σ R_lm(source) S_lm(target)/(ρ(2l+1)), in
the real basis too. Derivatives at the points are ladders on the expansions. Arrays have the axes
[group, row, column], and [point, derivative, column].
"""

from collections.abc import Callable
from functools import cache, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import sparse

from multipolax._base.arrays import take
from multipolax._base.fusion import unfused
from multipolax._base.ladders import STEPS, ladder_weight
from multipolax._base.modes import degree_of, index, mode_count, modes
from multipolax._base.sharding import Device
from multipolax._base.types import Array
from multipolax._operators.products import selection, sum_of_gathers
from multipolax._operators.real_basis import real_basis
from multipolax._operators.rotation import euler
from multipolax._operators.rows import add_rows, read_rows
from multipolax.fmm._loops import piece_of, strided_loop
from multipolax.fmm._near import derivatives
from multipolax.fmm._tree import Plan, Side
from multipolax.special._bessel import normalised_bessel

# The values of waves held at once: 1 MB.
_WAVE_VALUES = 2**17


def multipoles_of(
    plan: Plan,
    side: Side,
    positions: jax.Array,
    moments: jax.Array,
    k: jax.Array | None,
    order: int,
    degree: int,
    rows: int,
) -> jax.Array:
    """What the points of each box add to its multipole expansion, [box, row, column]."""
    padded = jnp.pad(moments, [Device(), (0, 0), (0, 0)])
    odd = (2 * modes(degree)[0] + 1).astype(plan.sizes.dtype)[:, None]

    def add(
        total: jax.Array, members: jax.Array, boxes: jax.Array, waves: jax.Array, sizes: jax.Array
    ) -> jax.Array:
        sums = _product("mgp,gpac->amgc", waves, read_rows(padded, members))
        terms = list(sums)
        for at, (axis, lower) in reversed(list(enumerate(_lowerings(order), 1))):
            terms[lower] += _gradient(terms[at], axis, k, sizes, transposed=True)
        return add_rows(total, boxes, jnp.moveaxis(terms[0] / (odd * sizes)[..., None], 1, 0))

    empty = jnp.zeros_like(moments, shape=(len(plan.sizes), rows, moments.shape[-1]))
    return _over_groups(plan, side, positions, k, degree, add, empty)


def values_of(
    plan: Plan,
    side: Side,
    positions: jax.Array,
    local: jax.Array,
    k: jax.Array | None,
    order: int,
    degree: int,
    total: jax.Array,
) -> jax.Array:
    """Add the derivatives of the boxes' local expansions at their points to a total."""

    def add(
        total: jax.Array, members: jax.Array, boxes: jax.Array, waves: jax.Array, sizes: jax.Array
    ) -> jax.Array:
        terms = [jnp.moveaxis(read_rows(local, boxes, mode_count(degree)), 0, 1)]
        for axis, lower in _lowerings(order):
            terms.append(_gradient(terms[lower], axis, k, sizes, transposed=False))
        return add_rows(total, members, _product("mgp,amgc->gpac", waves, jnp.stack(terms)))

    return _over_groups(plan, side, positions, k, degree, add, total)


def _over_groups(
    plan: Plan,
    side: Side,
    positions: jax.Array,
    k: jax.Array | None,
    degree: int,
    add: Callable[..., jax.Array],
    total: jax.Array,
) -> jax.Array:
    width = max(_WAVE_VALUES // (mode_count(degree) * side.groups.shape[1]), 1)

    def step(start: jax.Array, total: jax.Array) -> jax.Array:
        members, counted = piece_of(side.groups, start, width, side.used)
        members = jnp.where(counted[:, None], members, len(positions))
        boxes = piece_of(side.boxes, start, width, side.used)[0]
        sizes, centres = read_rows(plan.sizes, boxes), read_rows(plan.centres, boxes)
        offsets = (read_rows(positions, members) - centres[:, None]) / sizes[:, None, None]
        offsets = jnp.where((members < len(positions))[..., None], offsets, 0)
        waves = _regular_waves(degree, offsets, None if k is None else k * sizes[:, None])
        return add(total, members, boxes, waves, sizes)

    return strided_loop(0, side.used, width, Device(), step, total)


def _product(axes: str, waves: jax.Array, values: jax.Array) -> jax.Array:
    """A matrix product that spares real waves the arithmetic of complex ones."""
    if jnp.iscomplexobj(waves) or not jnp.iscomplexobj(values):
        return jnp.einsum(axes, waves, values, precision="highest")
    parts = jnp.einsum(
        axes, waves, jnp.concatenate([values.real, values.imag], -1), precision="highest"
    )
    return lax.complex(*jnp.split(parts, 2, -1))


def _regular_waves(degree: int, offsets: jax.Array, size_parameter: jax.Array | None) -> jax.Array:
    """Scaled R waves in the real basis, [mode, group, point], at offsets in units of the scale."""
    (l, m), (x, y, z) = modes(degree), jnp.unstack(offsets.reshape(-1, 3), axis=-1)
    square = x * x + y * y + z * z

    def raise_degree(pair: tuple, given: Array) -> tuple[tuple, jax.Array]:
        below, here = pair
        along, back, start = (each[:, None] for each in given)
        above = along * z * here - back * square * below + start
        return (here, above), above

    blank = jnp.zeros_like(z, shape=(degree + 1, len(z)))
    legendre = lax.scan(raise_degree, (blank, blank), _legendre_weights(degree).astype(z.dtype))[1]
    azimuthal = euler.multiples(degree, jnp.stack([x, y]))

    @unfused
    def assembled(*tables: jax.Array) -> jax.Array:
        rows = l * (degree + 1) + abs(m), 2 * abs(m) + (m < 0), l
        factors = (
            take(table.reshape(-1, len(z)), at, 0) for table, at in zip(tables, rows, strict=False)
        )
        return reduce(jnp.multiply, factors)

    tables = [legendre, azimuthal]
    if size_parameter is not None:
        argument = size_parameter * jnp.sqrt(square).reshape(offsets.shape[:-1])
        tables.append(normalised_bessel(degree, argument.ravel()))
    return assembled(*tables).reshape(-1, *offsets.shape[:-1])


@cache
def _legendre_weights(degree: int) -> np.ndarray:
    """[l, weight, m] of the recurrence in l for r^l Y_lm/(x + iy)^m (DLMF 14.10.3)."""
    l, m = np.ogrid[: degree + 1, : degree + 1]
    below = m < l
    along = np.sqrt(np.where(below, (4 * l * l - 1) / np.maximum(l * l - m * m, 1), 0))
    back = along * np.sqrt(np.where(below, ((l - 1) ** 2 - m * m) / abs(4 * (l - 1) ** 2 - 1), 0))
    sectorial = np.cumprod(np.where(m > 0, -np.sqrt((2 * m + 1) / np.maximum(2 * m, 1)), 1))
    start = (l == m) * sectorial * np.sqrt(np.where(m > 0, 2, 1) / (4 * np.pi))
    return np.stack([along, back, start], 1)


@cache
def _lowerings(order: int) -> list[tuple[int, int]]:
    """For each derivative but the zeroth: an axis, and the derivative with one less along it."""
    every = derivatives(order)
    axes = [int(np.argmax(powers)) for powers in every[1:]]
    lower = (
        tuple(np.subtract(powers, np.eye(3, dtype=int)[axis]))
        for powers, axis in zip(every[1:], axes, strict=True)
    )
    return list(zip(axes, map(every.index, lower), strict=True))


def _gradient(
    coeffs: jax.Array, axis: int, k: jax.Array | None, sizes: jax.Array, transposed: bool
) -> jax.Array:
    """A component of the gradient of scaled R expansions [mode, group, column], at their degree."""
    down, up = (each.T if transposed else each for each in _ladders(degree_of(coeffs.T), axis))
    result = sum_of_gathers(down, coeffs) / sizes[:, None]
    return result if k is None else result + sum_of_gathers(up, coeffs) * (k * sizes * k)[:, None]


@cache
def _ladders(degree: int, axis: int) -> list[sparse.sparray]:
    """In the real basis: the gradient's term that lowers the degree, and that which raises it."""
    (l, m), basis = modes(degree), real_basis(degree)
    cartesian_weights = [(0.5, 0, 0.5), (-0.5j, 0, 0.5j), (0, 1, 0)][axis]
    ladders = []
    for rise, factor in ((-1, 2 * l + 1), (1, 1 / (2 * l + 3))):
        matrix = 0
        for step, weight in zip(STEPS, cartesian_weights, strict=True):
            entries = weight * factor * ladder_weight(rise, step, l, m) * (l + rise <= degree)
            rows = np.where(entries != 0, index(l + rise, m + step), -1)
            matrix += selection(rows, len(l)).T @ sparse.diags_array(entries)
        ladders.append((basis @ matrix @ basis.T.conj()).real)
    return ladders
