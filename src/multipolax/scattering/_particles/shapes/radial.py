"""The scaled radial functions on a surface, and their products without the terms that cancel."""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import powers, take
from multipolax._base.ladders import GradientFactors
from multipolax._base.modes import leading_degrees
from multipolax._base.scaling import running_product
from multipolax._base.types import Array
from multipolax._operators.real_basis import join_parts, split_parts
from multipolax.special._bessel import normalised_bessel

# Terms of a product's power series that are kept beyond those of negative power.
_TERMS = 26


class RadialFunctions(NamedTuple):
    """At distances ρ from the origin, in units of the radius R: [degree, node]."""

    inner: jax.Array  # j_l(index·kr)
    regular: jax.Array  # j_l(kr)
    neumann: jax.Array  # y_l(kr), with the scale of h_l
    regular_weight: jax.Array  # [degree, 1]: h_l is i·neumann + regular_weight·regular

    def at_nodes(self, nodes: slice) -> "RadialFunctions":
        inner, regular, neumann, weight = self
        return RadialFunctions(inner[:, nodes], regular[:, nodes], neumann[:, nodes], weight)


def radial_functions(top: int, x: jax.Array, index: jax.Array, rho: jax.Array) -> RadialFunctions:
    """For the size x = kR."""
    z, rising = x * rho, powers(rho, top + 1)
    inner, regular = jnp.moveaxis(normalised_bessel(top, jnp.stack([index * z, z])), 1, 0)

    def ascend(pair: tuple, l: Array) -> tuple[tuple, jax.Array]:  # DLMF 10.51.1
        return (pair[1], pair[1] - z * z / ((2 * l + 1) * (2 * l + 3)) * pair[0]), pair[0]

    start = jnp.cos(z), jnp.cos(z) + z * jnp.sin(z)
    neumann = lax.scan(ascend, start, np.arange(top + 1, dtype=rho.dtype))[1]
    l = leading_degrees(top, rho)
    weight = -running_product(jnp.where(l > 0, x * x / (4 * l * l - 1), x))
    falling = powers(1 / rho, top + 2)[1:]
    return RadialFunctions(inner * rising, regular * rising, neumann * falling, weight)


def neighbour_factors(family: str, top: int, x: jax.Array) -> GradientFactors:
    """The scale of degrees l + 1 and l − 1 over that of degree l, at the size x."""
    l = np.arange(top + 1, dtype=x.real.dtype)
    if family == "R":
        return GradientFactors(x / (2 * l + 3), (2 * l + 1) / x)
    return GradientFactors((2 * l + 1) / x, x / (2 * l - 1))


def odd_pairs(top: int) -> tuple[np.ndarray, ...]:
    """The degrees n and l whose sum is odd. Those with n ≥ l + 3 come first."""
    n, l = np.nonzero(np.indices((top + 1,) * 2).sum(0) % 2)
    order = np.argsort(n < l + 3, kind="stable")
    return n[order], l[order]


@cache
def _series_table(top: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pairs n, l whose ρ² y_n(xρ) j_l(zρ) has negative powers, and [pair, q, j] of its series.

    That is the weight of x^2i/(2i)!·z^2j/(2j)! in the term q = i + j (DLMF 10.53).
    """
    n, l = odd_pairs(top)
    n, l = n[n >= l + 3], l[n >= l + 3]
    terms = np.arange(top // 2 + _TERMS)
    odd = 2 * terms - 1
    of_y, of_j = (
        np.cumprod(np.where(terms > 0, -odd / below, 1), -1)
        for below in (odd - 2 * n[:, None], odd + 2 * l[:, None] + 2)
    )
    i = terms[:, None] - terms
    return n, l, np.where(i >= 0, of_y[:, np.maximum(i, 0)] * of_j[:, None], 0)


class Series(NamedTuple):
    """The products ρ² y_n j_l with n + l odd and n ≥ l + 3, as Laurent series in ρ².

    Over a spheroid, each negative power adds exactly nothing to Q, but is so large that its
    rounding would swamp the rest (Somerville, Auguié and Le Ru, 2012 and 2013).
    """

    n: np.ndarray
    l: np.ndarray
    negative: jax.Array  # [pair, p], of ρ^(−2p−2)
    others: jax.Array  # [pair, p], of ρ^2p
    negative_sizes: jax.Array  # the sums of the sizes of their terms, which bound the rounding
    other_sizes: jax.Array

    def fixed_up_to(self, top: int) -> "Series":
        """The series of the pairs up to a lower degree, without their derivatives."""
        count, terms = np.sum(self.n <= top), top // 2  # the pairs are in order of n
        negative, others, negative_sizes, other_sizes = lax.stop_gradient(self[2:])
        return Series(
            self.n[:count],
            self.l[:count],
            negative[:count, :terms],
            others[:count],
            negative_sizes[:count, :terms],
            other_sizes[:count],
        )

    def without_negative_part(self, products: jax.Array, rho: jax.Array) -> jax.Array:
        """By subtraction or by the series, whichever has the smaller error: [pair, node]."""
        rising = powers(rho * rho, self.others.shape[1])
        of_series = _summed(self.other_sizes, rising)
        of_subtraction = _summed(self.negative_sizes, _falling(self.negative, rho))
        return jnp.where(
            of_series < of_subtraction,
            _summed(self.others, rising),
            products - _summed(self.negative, _falling(self.negative, rho)),
        )


def product_series(top: int, x: jax.Array, index: jax.Array) -> Series:
    real, (n, l, table) = x.real.dtype, _series_table(top)
    q = np.arange(table.shape[1])
    steps = (
        jnp.stack([x, index * x]) ** 2 / np.maximum(2 * q * (2 * q - 1), 1).astype(real)[:, None]
    )
    of_x, of_z = running_product(jnp.where(q[:, None] > 0, steps, 1)).T
    terms = take(of_x, np.maximum(q[:, None] - q, 0)) * of_z
    parts = jnp.stack([terms.real, terms.imag])
    series = lax.complex(
        *jnp.einsum("pqj,cqj->cpq", table.astype(real), parts, precision="highest")
    )
    sizes = jnp.einsum("pqj,qj->pq", abs(table).astype(real), lax.stop_gradient(abs(parts).sum(0)))

    first = (n - l - 1)[:, None] // 2  # the term of power zero
    below, above = first - 1 - np.arange(top // 2), first + np.arange(_TERMS)

    def chosen(values: jax.Array, terms: np.ndarray) -> jax.Array:
        places = np.arange(len(n))[:, None] * len(q) + np.maximum(terms, 0)
        return jnp.where(terms >= 0, take(values.ravel(), places), 0)

    # The last term stands for those that are cut off, so it counts in full.
    weights = np.append(np.ones(_TERMS - 1), 1 / np.finfo(real).eps).astype(real)
    kept = chosen(series, below), chosen(series, above)
    return Series(n, l, *kept, chosen(sizes, below), chosen(sizes, above) * weights)


def _falling(coefficients: jax.Array, rho: jax.Array) -> jax.Array:
    return powers(1 / (rho * rho), coefficients.shape[1] + 1)[1:]


def _summed(coefficients: jax.Array, powers: jax.Array) -> jax.Array:
    """Real or complex [pair, p] times real [p, node]."""
    parts = split_parts(coefficients)
    return join_parts(jnp.einsum("acp,px->acx", parts, powers, precision="highest"))
