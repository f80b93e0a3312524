"""Spherical Bessel and Hankel functions of all degrees, anywhere in the complex plane.

The recurrences take z = γw and give j_l(z)/γ^l and h_l(z)·γ^(l+1), degree first. A real γ < 1
keeps the values in range when |z| is far below the degree; γ = 1 gives the functions themselves.
"""

from functools import partial
from math import e

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._types import AnyArray, Radial

# Upward recurrence for h⁽¹⁾ amplifies rounding by exp(−2 Im z). Below this it is avoided.
_UPWARD_LIMIT = -0.25


def least_argument(lmax: int) -> float:
    """The least |w|: with it, degrees up to lmax span no more than exp(±lmax/e)."""
    return max(2 * lmax / e, 1.0)


def compress(lmax: int, z: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Split z into (w, γ)."""
    floor = least_argument(lmax)
    size = jnp.abs(z)
    phase = jnp.where(size > 0, z / jnp.where(size > 0, size, 1), 1)
    return jnp.where(size < floor, floor * phase, z), jnp.minimum(size / floor, 1)


def _odd_numbers(lmax: int, like: jax.Array) -> np.ndarray:
    return np.arange(1, 2 * lmax + 1, 2).astype(like.real.dtype)


def _upward_hankel(lmax: int, w: jax.Array, gamma: AnyArray) -> jax.Array:
    """h⁽¹⁾ by h_l+1 = (2l+1)/z·h_l − h_l−1 (DLMF 10.51.1), stable for Im z ≥ 0."""
    inverse = 1 / w
    wave = jnp.exp(1j * gamma * w) * inverse

    def step(pair: tuple, odd: jax.Array) -> tuple[tuple, jax.Array]:
        below, here = pair
        return (gamma * gamma * here, odd * inverse * here - below), here

    return lax.scan(step, (gamma * wave, -1j * wave), _odd_numbers(lmax + 1, w))[1]


def _bessel(lmax: int, w: jax.Array, gamma: AnyArray) -> jax.Array:
    """j upward where that is stable, and elsewhere from its ratios, found downward."""
    z = gamma * w
    size, loss = jnp.abs(z), jnp.abs(z.imag)
    # Below the turning point, upward errors grow as exp(l²·|Im z|/|z|²); downward ones fall so.
    upward = (size > lmax + 1) & (lmax**2 * loss <= size**2)
    past_turning = jnp.maximum(size, lmax) + 8 * jnp.cbrt(size) + 8
    damped = jnp.sqrt(lmax**2 + 48 * size**2 / loss) + 8
    start = jnp.where(upward | ~jnp.isfinite(size), 0, jnp.fmin(past_turning, damped))

    def descend(above: jax.Array, odd: AnyArray) -> tuple[jax.Array, jax.Array]:
        pivot = odd - gamma * z * above
        pivot = jnp.where(pivot == 0, jnp.finfo(size.dtype).eps, pivot)  # a zero of j
        ratio = w * pivot.conj() / (pivot.real**2 + pivot.imag**2)
        return ratio, ratio

    top = jnp.max(start, initial=0).astype(int)
    tail = lax.fori_loop(
        0, top - lmax, lambda i, above: descend(above, 2 * (top - i) + 1)[0], jnp.zeros_like(z)
    )
    odd = _odd_numbers(lmax, z)
    ratios = lax.scan(descend, tail, odd + 2, reverse=True)[1]  # j_l/j_l−1 for l = 1…lmax

    safe = jnp.where(size > 0, z, 1)
    zeroth = jnp.where(size > 0, jnp.sin(safe) / safe, 1)
    inverse, before = 1 / safe, jnp.cos(safe) / safe
    # Near a zero of j₀ its ratio to j₁ is ill-conditioned, but the closed form of j₁ is not.
    from_closed_form = (size > 2) & (jnp.abs(zeroth) < jnp.abs(before))

    def ascend(pair: tuple, given: tuple) -> tuple[tuple, jax.Array]:
        (below, here), (odd, ratio) = pair, given
        direct = upward | (from_closed_form & (odd == 1))
        above = jnp.where(direct, (odd * inverse * here - below) / gamma, ratio * here)
        return (here, above), above

    return jnp.concatenate([zeroth[None], lax.scan(ascend, (before, zeroth), (odd, ratios))[1]])


def _hankel(lmax: int, w: jax.Array, gamma: AnyArray) -> jax.Array:
    """h⁽¹⁾, as 2j − h⁽²⁾ where it is the one that grows with |Im z|."""
    growing = (gamma * w).imag < _UPWARD_LIMIT
    upward = _upward_hankel(lmax, jnp.where(growing, w.conj(), w), gamma)

    def reflected() -> jax.Array:
        odd = _odd_numbers(lmax + 1, w).reshape(-1, *[1] * w.ndim)
        bessel = _bessel(lmax, w, gamma) * gamma**odd
        return jnp.where(growing, 2 * bessel - upward.conj(), upward)

    return lax.cond(growing.any(), reflected, lambda: upward)


def compressed(radial: Radial, lmax: int, w: jax.Array, gamma: AnyArray = 1.0) -> jax.Array:
    """j_l(γw)/γ^l or h_l(γw)·γ^(l+1), shape (lmax+1, *w.shape). Not for differentiation."""
    if radial == "j":
        return _bessel(lmax, w, gamma)
    return _hankel(lmax, w, gamma) if radial == "h1" else _hankel(lmax, w.conj(), gamma).conj()


def slopes(values: jax.Array, up: AnyArray = 1, down: AnyArray = 1) -> jax.Array:
    """Derivatives of all degrees but the last (DLMF 10.51.2), along the last axis.

    `up` and `down` weigh the neighbours l + 1 and l − 1 of rescaled functions.
    """
    l = np.arange(values.shape[-1] - 1).astype(values.real.dtype)
    below = jnp.concatenate([jnp.zeros_like(values[..., :1]), values[..., :-2]], -1)
    return l / (2 * l + 1) * down * below - (l + 1) / (2 * l + 1) * up * values[..., 1:]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def radial_function(radial: Radial, lmax: int, z: jax.Array) -> jax.Array:
    """j, h⁽¹⁾ or h⁽²⁾ of complex z, shape (..., lmax+1)."""
    return jnp.moveaxis(compressed(radial, lmax, z), 0, -1)


@radial_function.defjvp
def _radial_function_jvp(radial: Radial, lmax: int, primals: tuple, tangents: tuple) -> tuple:
    values = radial_function(radial, lmax + 1, *primals)
    return values[..., :-1], slopes(values) * tangents[0][..., None]
