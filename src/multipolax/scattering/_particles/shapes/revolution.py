"""The null-field integrals of a body with an axis and a mirror plane, one order m at a time.

The mirror plane halves the integrals, and parts the waves of each order into two sets that do not
mix, each with one polarization for each degree.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import roots_legendre

from multipolax._base.arrays import pad_last, take
from multipolax._base.ladders import GradientFactors, ladder_weight
from multipolax._base.modes import index, modes
from multipolax._base.types import Array
from multipolax._operators.real_basis import join_parts, split_parts
from multipolax.scattering._particles.shapes.radial import (
    neighbour_factors,
    product_series,
    radial_functions,
)
from multipolax.scattering._particles.shapes.surface import NullField, Scatterer
from multipolax.special._harmonics import solid_harmonics


class Meridian(NamedTuple):
    """Nodes along the upper half of a meridian."""

    theta: jax.Array
    weights: jax.Array  # for dθ
    rho: jax.Array  # r over the circumscribing radius
    slope: jax.Array  # r'/r


def gauss_nodes(
    count: int, start: Array | float, end: Array | float
) -> tuple[jax.Array, jax.Array]:
    nodes, weights = map(jnp.asarray, roots_legendre(count))
    half = jnp.subtract(end, start) / 2
    return half * (nodes + 1) + start, jnp.abs(half) * weights


class _Products(NamedTuple):
    """ρ² times a radial function of the host's degree n and one of the body's degree l."""

    table: jax.Array  # [pair with n + l odd, node]
    rows: np.ndarray  # [n, l]: the pair's place in it
    outer: GradientFactors
    inner: GradientFactors

    def of(self, outer: str, inner: str, n: np.ndarray, l: np.ndarray) -> jax.Array:
        """For two of the forms of `_neighbours`: [pair, node]."""
        terms = (
            (first * second)[:, None] * take(self.table, self.rows[n_near, l_near], 0)
            for n_near, first in _neighbours(outer, n, self.outer)
            for l_near, second in _neighbours(inner, l, self.inner)
        )
        return reduce(jnp.add, terms)


def _neighbours(
    form: str, l: np.ndarray, factors: GradientFactors
) -> list[tuple[np.ndarray, Array]]:
    """z_l, z_l/x, z_l' or (x z_l)'/x as a sum of functions of neighbouring degrees (DLMF 10.51)."""
    if form == "z":
        return [(l, np.ones(len(l), np.int8))]
    below, above = {"z/x": (1, 1), "z'": (l, -l - 1), "(xz)'/x": (l + 1, -l)}[form]
    real = factors.up.real.dtype
    return [
        (abs(l - 1), take(factors.down, l) * (below / (2 * l + 1)).astype(real)),
        (l + 1, take(factors.up, l) * (above / (2 * l + 1)).astype(real)),
    ]


def null_field_of_revolution(
    scatterer: Scatterer, x: jax.Array, meridian: Meridian, rim: Meridian | None = None
) -> NullField:
    """For the size x = kR. `rim` gives the integral of the negative powers of `Series`, if any."""
    top, lmax, vector = scatterer.resolution, scatterer.lmax, scatterer.vector
    rho = meridian.rho
    radial = radial_functions(top + 1, x, scatterer.index, rho)
    n, l = np.nonzero(np.indices((top + 2,) * 2).sum(0) % 2)
    rows = np.zeros((top + 2,) * 2, int)
    rows[n, l] = np.arange(len(n))
    inner = take(radial.inner, l, 0) * rho * rho
    regular, neumann = (take(each, n, 0) * inner for each in (radial.regular, radial.neumann))

    series = product_series(top + 1, x, scatterer.index)
    cancelling = rows[series.n, series.l]
    neumann = neumann.at[cancelling].set(series.without_negative_part(neumann[cancelling], rho))
    if rim is not None:
        on_rim = jnp.zeros((len(n), len(rim.rho)), complex)
        on_rim = on_rim.at[cancelling].set(series.negative_part(rim.rho))
        neumann, regular = jnp.concatenate([neumann, on_rim], 1), pad_last(regular, 0, len(rim.rho))
        meridian = jax.tree.map(jnp.append, meridian, rim)
    outgoing = 1j * neumann + take(radial.regular_share, n, 0) * regular

    inside = neighbour_factors("R", top, scatterer.index * x)
    angular = _angular_functions(vector, lmax, top, meridian.theta)
    matrices = [
        (_of_light if vector else _of_sound)(
            scatterer,
            _Products(table, rows, neighbour_factors(family, top, x), inside),
            angular,
            meridian,
            np.meshgrid(np.arange(vector, last + 1), np.arange(vector, top + 1), indexing="ij"),
        )
        for family, table, last in (("S", outgoing, top), ("R", regular, lmax))
    ]
    # Degrees below the order have no wave; a 1 on the diagonal keeps them apart.
    degrees = np.arange(vector, top + 1)
    absent = (degrees < np.arange(lmax + 1)[:, None, None, None]) & np.eye(len(degrees), dtype=bool)
    q, regular_q = (
        each.reshape(-1, *each.shape[2:]) for each in (matrices[0] + absent, matrices[1])
    )
    return NullField(q, regular_q, degrees, *_layout(vector, lmax))


class _Angular(NamedTuple):
    """Y, its slope τ in θ, and π = mY/sin θ: [degree, node, m].

    For light, Y is multiplied by √(l(l+1)) and the others are divided by it.
    """

    y: jax.Array
    tau: jax.Array
    pi: jax.Array

    def at(self, degrees: np.ndarray) -> "_Angular":
        return jax.tree.map(lambda each: take(each, degrees, 0), self)


def _angular_functions(vector: bool, lmax: int, top: int, theta: jax.Array) -> _Angular:
    sin, (m, l) = jnp.sin(theta), np.ogrid[: lmax + 1, : top + 1]
    every = solid_harmonics(top, jnp.stack([sin, 0 * sin, jnp.cos(theta)], -1)).real.T
    norm = np.sqrt(np.maximum(l * (l + 1), 1)) if vector else 1

    def of_order(step: int, weights: np.ndarray) -> jax.Array:
        present = (abs(m + step) <= l) & (m <= l)
        weights = np.where(present, weights, 0).astype(sin.dtype)
        return take(every, np.where(present, index(l, m + step), 0), 0) * weights[..., None]

    raised, lowered = (of_order(step, ladder_weight(0, step, l, m) / norm) for step in (1, -1))
    functions = of_order(0, norm + 0 * m), (raised - lowered) / 2, of_order(0, m / norm) / sin
    return _Angular(*(jnp.moveaxis(each, 0, -1) for each in functions))


def _integral(meridian: Meridian, *terms: tuple[jax.Array, jax.Array]) -> jax.Array:
    """Of a sum of angular parts [pair, node, m] times radial ones [pair, node]: [m, pair]."""
    weights = meridian.weights * jnp.sin(meridian.theta)
    angular = jnp.concatenate([each * weights[:, None] for each, _ in terms], 1)
    radial = split_parts(jnp.concatenate([each for _, each in terms], -1))
    return join_parts(jnp.matmul(radial, angular, precision="highest")).T


def _of_sound(
    scatterer: Scatterer, products: _Products, angular: _Angular, meridian: Meridian, grid: Sequence
) -> jax.Array:
    """∮ (p ∂ψ* − ψ* ∂p) for the host's wave ψ and the body's p, as [m, 1, n, l]."""
    even, slope = (grid[0] + grid[1]) % 2 == 0, meridian.slope[:, None]
    n, l = grid[0][even], grid[1][even]
    host, body, radial = angular.at(n), angular.at(l), partial(products.of, n=n, l=l)
    of_field, of_slope = scatterer.of_field, scatterer.of_slope
    values = _integral(
        meridian,
        (host.y * body.y, of_field * radial("z'", "z") - of_slope * radial("z", "z'")),
        (slope * host.tau * body.y, -of_field * radial("z/x", "z")),
        (slope * host.y * body.tau, of_slope * radial("z", "z/x")),
    )
    return jnp.where(even, take(values, np.cumsum(even).reshape(even.shape) - 1), 0)[:, None]


def _of_light(
    scatterer: Scatterer, products: _Products, angular: _Angular, meridian: Meridian, grid: Sequence
) -> jax.Array:
    """∮ (E × ∇×W* + ∇×E × W*) for the host's wave W and the body's E, as [m, set, n, l].

    The names below give the host's wave first. Set s has the polarization (n + s) mod 2.
    """
    even, slope = (grid[0] + grid[1]) % 2 == 0, meridian.slope[:, None]

    def parts(chosen: np.ndarray) -> tuple[_Angular, _Angular, Callable]:
        n, l = grid[0][chosen], grid[1][chosen]
        return angular.at(n), angular.at(l), partial(products.of, n=n, l=l)

    host, body, radial = parts(even)
    along = host.pi * body.pi + host.tau * body.tau
    n_with_m = _integral(
        meridian, (along, radial("(xz)'/x", "z")), (slope * host.y * body.tau, radial("z/x", "z"))
    )
    m_with_n = -_integral(
        meridian, (along, radial("z", "(xz)'/x")), (slope * host.tau * body.y, radial("z", "z/x"))
    )
    host, body, radial = parts(~even)
    across = host.pi * body.tau + host.tau * body.pi
    m_with_m = -1j * _integral(meridian, (across, radial("z", "z")))
    n_with_n = -1j * _integral(
        meridian,
        (across, radial("(xz)'/x", "(xz)'/x")),
        (slope * host.y * body.pi, radial("z/x", "(xz)'/x")),
        (slope * host.pi * body.y, radial("(xz)'/x", "z/x")),
    )
    # The curl exchanges M and N: the host's in the first term, and the body's in the second.
    first, second = jnp.append(n_with_m, n_with_n, 1), jnp.append(m_with_n, m_with_m, 1)
    by_polarization = jnp.concatenate(
        [
            scatterer.of_field * first + scatterer.of_slope * second,
            scatterer.of_field * second + scatterer.of_slope * first,
        ],
        1,
    )
    pair = np.argsort(np.argsort(~even, None, kind="stable")).reshape(even.shape)
    polarization = (grid[0] + np.arange(2)[:, None, None]) % 2
    return take(by_polarization, polarization * even.size + pair)


def _layout(vector: bool, lmax: int) -> tuple[np.ndarray, np.ndarray]:
    """The order −m has the matrix of m, but for the sign between M and N."""
    (l, m), side = modes(lmax, int(vector)), lmax + 1 - vector
    sets = (l + np.arange(1 + vector)[:, None]) % 2 * vector  # [P, mode]
    blocks = abs(m) * (1 + vector) + sets
    joined = (blocks[..., None, None] == blocks) & (m[:, None, None] == m)
    exchanged = np.arange(1 + vector)[:, None, None, None] != np.arange(1 + vector)[:, None]
    entries = ((blocks * side + l - vector) * side)[..., None, None] + l - vector + 0 * sets
    return (joined * np.where(exchanged & (m < 0), -1, 1)).astype(np.int8), entries.astype(np.int32)
