"""Spherical Bessel and Hankel functions of all degrees, anywhere in the complex plane.

The recurrences take z = γw and give the scaled values j_l(z)/γ^l and h_l(z)·γ^(l+1), degree first.
A real γ < 1 keeps them in range when |z| is far below the degree; γ = 1 gives the functions.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import (
    abs_squared,
    binary_exponent,
    largest_in_batch,
    pad_last,
    power_of_two,
    powers,
    reciprocal,
    times_real,
)
from multipolax._base.fusion import unfused
from multipolax._base.modes import leading_degrees
from multipolax._base.scaling import regular_factor
from multipolax._base.tangents import derivative_of
from multipolax._base.types import Array, Radial

# Upward recurrence for h⁽¹⁾ amplifies rounding by up to exp(−2 Im z). Below this it is avoided.
_UPWARD_LIMIT = -0.25
# A downward recurrence forgets its start to 16 digits within this many times ∛|z| degrees past the
# turning point l = |z|, by the decay of the Airy function; and this many more serve small |z|.
_AIRY_WIDTHS = _SPARE_DEGREES = 8
# Below the turning point it forgets as exp(−l²·|Im z|/|z|²). This exponent gives 20 digits.
_FORGOTTEN = 48


def least_argument(lmax: int) -> float:
    """The least |w|: with it, degrees up to lmax span no more than exp(±lmax/e)."""
    return max(2 * lmax / math.e, 1.0)


def wave_scale(lmax: int, z: jax.Array) -> jax.Array:
    """A power of two γ ≤ 1, for which h_l·γ^l stays in range up to lmax from this argument on.

    |z|/γ comes to lie within a factor of √2 or 2 of the least argument.
    """
    return power_of_two(jnp.minimum(binary_exponent(z * (2**0.5 / least_argument(lmax))), 0))


def radial_of(singular: bool, hankel: int) -> Radial:
    return "j" if not singular else "h1" if hankel == 1 else "h2"


def split_argument(lmax: int, z: jax.Array) -> tuple[jax.Array, jax.Array]:
    """z as (w, γ)."""
    floor, size = least_argument(lmax), jnp.abs(z)
    phase = jnp.where(size > 0, z / jnp.where(size > 0, size, 1), 1)
    return jnp.where(size < floor, floor * phase, z), jnp.minimum(size / floor, 1)


def scaled_radial(
    radial: Radial,
    lmax: int,
    w: jax.Array,
    gamma: jax.Array | float = 1.0,
    like: Array | None = None,
    gain: jax.Array | None = None,
) -> jax.Array:
    """j_l(γw)/γ^l or h_l(γw)·γ^(l+1), shape (lmax+1, *w.shape). Not for differentiation.

    `like` has the phase of w, as k has that of kd. If all devices hold it, they need not confer on
    which recurrence to take. With `gain`, from `screening`, h comes times exp(gain).
    """
    if radial == "j":
        return _bessel(lmax, w, gamma)
    if radial == "h2":
        mirrored = None if like is None else like.conj()
        return scaled_radial("h1", lmax, w.conj(), gamma, mirrored, gain).conj()
    if jnp.iscomplexobj(w):
        return _hankel(lmax, w, gamma, like, gain)
    return _upward_hankel(lmax, w, gamma, None)


def screening(radial: Radial, z: jax.Array) -> jax.Array | None:
    """The x ≥ 0 for which a Hankel function has decayed by exp(−x); None if there is no decay.

    Scaled waves take that factor last, as the function alone may underflow where they do not.
    """
    if radial == "j" or not jnp.iscomplexobj(z):
        return None
    return jnp.maximum(z.imag if radial == "h1" else -z.imag, 0)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def radial_function(radial: Radial, lmax: int, z: jax.Array) -> jax.Array:
    """j, h⁽¹⁾ or h⁽²⁾, shape (..., lmax+1). Only j of a real z is real."""
    return jnp.moveaxis(scaled_radial(radial, lmax, z), 0, -1)


@derivative_of(radial_function)
def _radial_function_jvp(radial: Radial, lmax: int, primals: tuple, tangents: tuple) -> tuple:
    values = radial_function(radial, lmax + 1, *primals)
    l = np.arange(lmax + 1, dtype=values.real.dtype)
    below, above = pad_last(values[..., :-2], 1, 0), values[..., 1:]
    slopes = l / (2 * l + 1) * below - (l + 1) / (2 * l + 1) * above  # DLMF 10.51.2
    return values[..., :-1], slopes * tangents[0][..., None]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def normalised_bessel(lmax: int, z: jax.Array) -> jax.Array:
    """(2l+1)!! j_l(z)/z^l, which is 1 at z = 0: [l, *z.shape]."""
    w, gamma = split_argument(lmax, z)
    return scaled_radial("j", lmax, w, gamma) * regular_factor(lmax, 1 / w)


@derivative_of(normalised_bessel)
def _normalised_bessel_jvp(lmax: int, primals: tuple, tangents: tuple) -> tuple:
    (z,), values = primals, normalised_bessel(lmax + 1, *primals)
    slopes = -z / (2 * leading_degrees(lmax, z) + 3) * values[1:]  # DLMF 10.51.3
    return values[:-1], slopes * tangents[0]


def upward_is_stable(lmax: int, z: jax.Array) -> jax.Array:
    """For every solution: below the turning point, errors grow as exp(l²·|Im z|/|z|²) at most."""
    square = abs_squared(z)
    return (square > (lmax + 1) ** 2) & (lmax**2 * jnp.abs(z.imag) <= square)


def bessel_ratios(
    lmax: int, w: jax.Array, gamma: jax.Array | float, needed: jax.Array
) -> jax.Array:
    """j_l+1/(γ j_l), by downward recurrence (DLMF 10.51.1). Right only where they are `needed`."""
    z = gamma * w
    size, rounding = jnp.abs(z), jnp.finfo(z.dtype).eps
    past_turning_point = jnp.maximum(size, lmax) + _AIRY_WIDTHS * jnp.cbrt(size)
    damped = jnp.sqrt(lmax**2 + _FORGOTTEN * size**2 / (jnp.abs(z.imag) + rounding))
    start = jnp.minimum(past_turning_point, damped) + _SPARE_DEGREES
    top = largest_in_batch(jnp.where(needed & jnp.isfinite(size), start, 0).astype(jnp.int32))

    def descend(state: tuple) -> tuple:
        count, above, ratios = state  # the degree is count − 1
        pivot = (2 * count + 1).astype(size.dtype) - gamma * z * above
        pivot = jnp.where(pivot == 0, rounding, pivot)  # at a zero of j
        ratio = w * pivot.conj() * (1 / abs_squared(pivot))
        row = jnp.minimum(count - 1, lmax).astype(jnp.uint32)
        return count - 1, ratio, lax.dynamic_update_index_in_dim(ratios, ratio, row, 0)

    blank = jnp.zeros_like(z)
    state = top, blank, jnp.broadcast_to(blank, (lmax + 1, *z.shape))
    return lax.while_loop(lambda state: state[0] > 0, descend, state)[2]


def odd_numbers(lmax: int, like: jax.Array) -> np.ndarray:
    """2l + 1 for l = 0…lmax, in the precision of `like`."""
    return np.arange(1, 2 * lmax + 2, 2).astype(like.real.dtype)


@unfused
def _upward_hankel(
    lmax: int, w: jax.Array, gamma: jax.Array | float, gain: jax.Array | None
) -> jax.Array:
    """h⁽¹⁾ by h_l+1 = (2l+1)/z·h_l − h_l−1 (DLMF 10.51.1), from h₋₁ = exp(iz)/z and h₀ = −i h₋₁."""
    phase = gamma * w.real
    wave = lax.complex(jnp.cos(phase), jnp.sin(phase))
    if jnp.iscomplexobj(w):
        exponent = -gamma * w.imag if gain is None else gain - gamma * w.imag
        wave = times_real(wave, jnp.exp(exponent))
    inverse = reciprocal(w)
    zeroth = -1j * wave * inverse

    def ascend(pair: tuple, odd: Array) -> tuple[tuple, jax.Array]:
        below, here = pair
        below = jnp.where(odd == 1, 1j * gamma * here, gamma * gamma * below)
        return (here, odd * inverse * here - below), here

    return lax.scan(ascend, (zeroth, zeroth), odd_numbers(lmax, w))[1]


def _hankel(
    lmax: int, w: jax.Array, gamma: jax.Array | float, like: Array | None, gain: jax.Array | None
) -> jax.Array:
    """h⁽¹⁾ of complex z. Where upward recurrence would fail, it is conj(2j − h⁽¹⁾) of conj(z)."""
    z = gamma * w
    mirrored = (z.imag < _UPWARD_LIMIT) & ~upward_is_stable(lmax, z)
    w = jnp.where(mirrored, w.conj(), w)
    upward = _upward_hankel(lmax + 1, w, gamma, gain)

    def through_bessel() -> jax.Array:
        here, above = upward[:-1], upward[1:]
        ratios = bessel_ratios(lmax, w, gamma, mirrored)
        scales = gamma * powers(gamma * gamma * jnp.ones_like(w.real), lmax + 1)
        # The Wronskian j_l h_l+1 − j_l+1 h_l = −i/z² (DLMF 10.50.1) gives j from its ratios.
        wronskian = w * w * (above - gamma * gamma * ratios * here)
        bessel = -1j * scales * reciprocal(jnp.where(mirrored, wronskian, 1))
        return jnp.where(mirrored, (2 * bessel - here).conj(), here)

    needed = mirrored if like is None else like.imag < 0
    anywhere = largest_in_batch(needed.astype(jnp.int32)) > 0
    return lax.cond(anywhere, through_bessel, lambda: upward[:-1])


def _bessel(lmax: int, w: jax.Array, gamma: jax.Array | float) -> jax.Array:
    """j by upward recurrence where that is stable, and elsewhere from j₀ and the ratios."""
    z = gamma * w
    upward = upward_is_stable(lmax, z)
    ratios = bessel_ratios(lmax, w, gamma, ~upward)
    nonzero = jnp.where(z == 0, 1, z)
    inverse = reciprocal(nonzero)
    sin, cos = jnp.sin(z), jnp.cos(z)
    # Near a zero of j₀ its ratio to j₁ is ill-conditioned, but the first step upward is not.
    near_a_zero = (abs_squared(z) > 4) & (abs_squared(sin) < 0.25)
    upward_below = jnp.where(upward, np.inf, jnp.where(near_a_zero, 2, 0))  # a bound on 2l + 1
    unscaling = 1 / jnp.where(z == 0, 1, gamma)

    def ascend(pair: tuple, given: tuple) -> tuple[tuple, jax.Array]:
        (below, here), (odd, ratio) = pair, given
        recurred = (odd * inverse * here - below) * unscaling
        return (here, jnp.where(odd < upward_below, recurred, ratio * here)), here

    start = cos * inverse, jnp.where(z == 0, 1, sin * inverse)
    return lax.scan(ascend, start, (odd_numbers(lmax, z), ratios))[1]
