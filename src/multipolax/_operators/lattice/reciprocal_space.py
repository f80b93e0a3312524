"""The long-range part of Ewald's sum, over the orders Q = bloch + G. Lengths are times η.

S_lm is (−1/k)^l 𝒴_lm(∇) h_0, for the solid harmonic 𝒴 (Hobson). By Poisson's formula each order
adds exp(iQ·x) F to h_0, with F = ∫ ξ^−d exp(−Γ²/4ξ² − ρ²ξ²) dξ over ξ < 1, Γ² = Q² − k², and ρ
the distance from the lattice. That is a function of (x, y) times one of z, and 𝒴_lm(∇) is a
polynomial in ∂x ± i∂y, ∂x² + ∂y² and ∂z. All derivatives of F follow from ∇²F = Γ²F − 2·Gaussian.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.special import factorial, gammaln

from multipolax._base.arrays import dot, length, matmul, powers, rough_size, take
from multipolax._base.modes import alternating_sign, leading_degrees, modes
from multipolax._base.series import series
from multipolax._base.types import Array
from multipolax._operators.lattice.cell import Box, combined
from multipolax._operators.lattice.grazing import (
    is_on_threshold,
    normal_wavenumber,
    rounding_near_threshold,
)
from multipolax._operators.lattice.split import CHUNKS, Split
from multipolax.special._ewald import exponential_integrals, modified_bessel_k, scaled_erfc

# Beyond this ρη a chain's series in ρ² would cancel, and its orders converge without a split.
_FAR_FROM_A_CHAIN = 2
# Terms of that series, whose weights are (ρη)^2n/n!.
_CHAIN_TERMS = 32


class OrderSum(NamedTuple):
    waves: jax.Array
    sizes: jax.Array  # for each degree, the sum of the sizes of the terms
    grazing: jax.Array  # the number of orders on their threshold
    rounding: jax.Array  # the relative error that the orders near it leave


class _Orders(NamedTuple):
    wavevectors: jax.Array  # Q, [order, 3]
    decay: jax.Array  # Γ
    step: jax.Array  # −γ/k, the factor of each derivative


def orders_suffice(split: Split, t: jax.Array) -> jax.Array:
    """Whether the sum over orders is the whole sum, with no part over sites."""
    if len(split.cell.vectors) > 1:
        return jnp.zeros_like(split.sites_suffice)
    return (length(t - split.cell.along(t)) * split.eta > _FAR_FROM_A_CHAIN) & ~split.sites_suffice


def sum_over_orders(top: int, split: Split, t: jax.Array) -> tuple[OrderSum, jax.Array]:
    """The sum, and whether it could be done. t is a plain length."""
    dimensions, whole = len(split.cell.vectors), orders_suffice(split, t)
    size, radius = CHUNKS[dimensions], split.order_radius(top)
    if dimensions == 1:  # the terms then fall as Q^l exp(−Qρ)
        plain = jnp.abs(split.k) + split.exponent(2 * top) * split.eta / _FAR_FROM_A_CHAIN
        radius = jnp.where(whole, lax.stop_gradient(plain), radius)
    box = split.cell.orders_within(split.bloch, jnp.where(split.sites_suffice, 0, radius))
    separated = {1: _about_a_chain, 2: _about_a_plane, 3: _in_a_crystal}[dimensions]

    def chunk(number: jax.Array, operands: tuple[Split, Box, jax.Array, jax.Array]) -> OrderSum:
        split, box, t, whole = operands
        integers, counted = box.points(number, size)
        counted &= ~split.sites_suffice
        k, eta = split.k, split.eta
        wavevectors = split.bloch + combined(integers, split.cell.reciprocal)
        square = split.orders.normal_square(integers)
        w = jnp.where(counted, normal_wavenumber(square, k), 1)
        decay = jnp.where(counted, -1j * w * (k / eta), 1)
        orders = _Orders(wavevectors / eta, decay, -split.gamma * eta / k)
        lateral, axial = separated(top, orders, t * eta, whole)
        axial *= jnp.where(counted, jnp.exp(1j * dot(wavevectors, t)), 0)
        grazing = (counted & is_on_threshold(square)).sum(dtype=t.dtype)
        rounding = rounding_near_threshold(w).sum()
        return OrderSum(*_harmonics_of(top, lateral, axial), grazing, rounding)

    total = series(chunk, box.chunks(size), (split, box, t, whole))
    density = (np.pi**0.5 / (split.cell.size * split.eta)) ** dimensions
    factor = -2j / np.pi**0.5 * density * split.eta / split.k
    return total._replace(waves=total.waves * factor, sizes=total.sizes * abs(factor)), box.fits


@cache
def _monomials(top: int) -> tuple[np.ndarray, ...]:
    """𝒴_lm = Σ_j weights·(x ± iy)^|m| (x² + y²)^j z^n, with n = l − |m| − 2j.

    Returns the pairs m and j that occur, and for each [mode, j] its pair, its n and its weight.
    """
    orders, steps = np.ogrid[-top : top + 1, : top // 2 + 1]
    occurs = abs(orders) + 2 * steps <= top
    l, m = (each[:, None] for each in modes(top))
    present, order = abs(m) + 2 * steps <= l, abs(m)
    n = np.where(present, l - order - 2 * steps, 0)
    logarithm = (gammaln(l - order + 1) + gammaln(l + order + 1)) / 2 - np.log(2) * (l - n)
    logarithm -= gammaln(steps + 1) + gammaln(order + steps + 1) + gammaln(n + 1)
    signs = present * alternating_sign(np.maximum(m, 0) + steps)
    weights = signs * np.sqrt((2 * l + 1) / (4 * np.pi)) * np.exp(logarithm)
    pairs = (np.cumsum(occurs).reshape(occurs.shape) - 1)[m + top, steps]
    listed = np.nonzero(occurs)
    return listed[0] - top, listed[1], pairs, n, weights


def _harmonics_of(top: int, lateral: jax.Array, axial: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Sum [pair of m and j, order] times [n, order] to the waves, and to their terms' sizes."""
    m, _, pairs, n, weights = _monomials(top)
    weights = weights.astype(axial.real.dtype)
    moments = matmul(lateral, axial.T)
    waves = (take(moments.ravel(), pairs * (top + 1) + n) * weights).sum(-1)
    zonal = modes(top)[1] == 0  # these cancel most
    factors = (rough_size(each) for each in (lateral[m == 0], axial.T))
    sizes = lax.stop_gradient(matmul(*factors))
    return waves, (sizes[np.arange(len(sizes)), n[zonal]] * abs(weights[zonal])).sum(-1)


def _azimuthal(top: int, x: jax.Array, y: jax.Array) -> jax.Array:
    """(x ± iy)^|m| for each pair of m and j."""
    m = _monomials(top)[0]
    both = powers(jnp.stack([x + 1j * y, x - 1j * y]), top + 1)
    return take(both.reshape(-1, *x.shape), 2 * abs(m) + (m < 0), 0)


def _lateral_plane_waves(top: int, orders: _Orders) -> jax.Array:
    x, y, _ = 1j * orders.step * orders.wavevectors.T
    laplacians = powers(x * x + y * y, top // 2 + 1)
    return _azimuthal(top, x, y) * take(laplacians, _monomials(top)[1], 0)


def _axial_plane_waves(top: int, orders: _Orders) -> jax.Array:
    return powers(1j * orders.step * orders.wavevectors[:, 2], top + 1)


def _in_a_crystal(top: int, orders: _Orders, x: jax.Array, whole: jax.Array) -> tuple:
    square = orders.decay**2
    integral = 2 * jnp.exp(-square / 4) / square
    return _lateral_plane_waves(top, orders), _axial_plane_waves(top, orders) * integral


def _about_a_plane(top: int, orders: _Orders, x: jax.Array, whole: jax.Array) -> tuple:
    """F is √π/2Γ times the sum of exp(±Γz) erfc(Γ/2 ± z)."""
    decay, step, z = orders.decay, orders.step, x[2]
    gaussian = jnp.exp(-decay * decay / 4 - z * z)
    signed = np.array([[1], [-1]], np.int8) * z
    rising, falling = np.pi**0.5 / 2 * scaled_erfc(decay / 2 + signed, decay * signed, gaussian)

    def differentiate(state: tuple, n: Array) -> tuple[tuple, jax.Array]:
        here, above, hermite_below, hermite = state  # the last two are the Gaussian's derivatives
        next_hermite = -2 * step * (z * hermite + n * step * hermite_below)
        after = step * step * (decay * decay * here - 2 * hermite)
        return (above, after, hermite, next_hermite), here

    start = (rising + falling) / decay, step * (rising - falling), 0 * gaussian, gaussian
    axial = lax.scan(differentiate, start, np.arange(top + 1, dtype=z.dtype))[1]
    return _lateral_plane_waves(top, orders), axial


def _about_a_chain(top: int, orders: _Orders, x: jax.Array, whole: jax.Array) -> tuple:
    """(∂x ± i∂y)^m F is (−2(x ± iy))^m times F's integral with ξ^2m in it, which is J_m here."""
    decay, step, square = orders.decay, orders.step, x[0] ** 2 + x[1] ** 2
    near = jnp.where(whole, 0, square)
    terms = np.arange(_CHAIN_TERMS)
    weights = powers(-near, _CHAIN_TERMS) / (2 * factorial(terms)).astype(square.dtype)
    integrals = exponential_integrals(top + _CHAIN_TERMS, decay / 2)
    in_series = (take(integrals, np.arange(top + 1)[:, None] + terms, 0) * weights[:, None]).sum(1)
    rho = jnp.sqrt(jnp.where(whole, square, 1))
    reach = jnp.where(whole, rho, 1)  # powers of it go from x ± iy to J_m, to keep both in range
    moments = jnp.where(whole, _without_split(top, decay, rho), in_series)

    m = leading_degrees(top, decay)
    gaussian = jnp.where(whole, 0, jnp.exp(-decay * decay / 4 - near)) * jnp.ones_like(moments)

    def apply_laplacian(state: tuple, j: Array) -> tuple[tuple, jax.Array]:
        here, laguerre_below, laguerre = state  # the last two are the Gaussian's (DLMF 18.9.13)
        factor = -4 * step * step
        next_laguerre = (2 * j + 1 + m - near) * laguerre - factor * j * (j + m) * laguerre_below
        after = step * step * (decay * decay * here - 2 * laguerre)
        return (after, laguerre, factor * next_laguerre), here

    start = moments, 0 * gaussian, gaussian
    radial = lax.scan(apply_laplacian, start, np.arange(top // 2 + 1, dtype=square.dtype))[1]
    order, j, *_ = _monomials(top)
    azimuthal = _azimuthal(top, *(-2 * step * x[:2] / reach))[:, None]
    return azimuthal * radial[j, abs(order)], _axial_plane_waves(top, orders)


def _without_split(top: int, decay: jax.Array, rho: jax.Array) -> jax.Array:
    """ρ^m J_m over all ξ, which is (Γ/2)^m K_m(Γρ): DLMF 10.32.10 and 10.29.1."""
    zeroth, first = modified_bessel_k(decay * rho)

    def ascend(pair: tuple, m: Array) -> tuple[tuple, jax.Array]:
        return (pair[1], decay * decay / 4 * pair[0] + (m + 1) / rho * pair[1]), pair[0]

    return lax.scan(ascend, (zeroth, decay / 2 * first), np.arange(top + 1, dtype=rho.dtype))[1]
