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
from jax.custom_batching import custom_vmap

from multipolax._indexing import leading_degrees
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


@custom_vmap
def _largest(counts: jax.Array) -> jax.Array:
    """The maximum, over the axes of a `vmap` too, so that a loop or a branch stays a single one."""
    return jnp.max(counts, initial=0)


_largest.def_vmap(lambda size, batched, counts: (_largest(counts), False))


def _odd_numbers(lmax: int, like: jax.Array) -> np.ndarray:
    return np.arange(1, 2 * lmax + 1, 2).astype(like.real.dtype)


def _reciprocal(z: jax.Array) -> jax.Array:
    """1/z, in a form that compiles and runs faster than XLA's complex division."""
    shrink = 1 / jnp.maximum(jnp.abs(z.real), jnp.abs(z.imag))
    x, y = z.real * shrink, z.imag * shrink  # XLA would merge two divisions, and underflow
    factor = shrink / (x * x + y * y)
    return lax.complex(x * factor, -y * factor)


def _upward_hankel(lmax: int, w: jax.Array, gamma: AnyArray) -> jax.Array:
    """h⁽¹⁾ by h_l+1 = (2l+1)/z·h_l − h_l−1 (DLMF 10.51.1), stable for Im z ≥ 0."""
    inverse, phase = _reciprocal(w), gamma * w.real
    wave = lax.complex(jnp.cos(phase), jnp.sin(phase)) * jnp.exp(-gamma * w.imag) * inverse

    def step(pair: tuple, odd: AnyArray) -> tuple[tuple, jax.Array]:
        below, here = pair
        return (gamma * gamma * here, odd * inverse * here - below), here

    return lax.scan(step, (gamma * wave, -1j * wave), _odd_numbers(lmax + 1, w))[1]


def _bessel_parts(
    lmax: int, w: jax.Array, gamma: AnyArray, growth: AnyArray
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """j times growth/exp|Im z|, the ratios j_l+1/j_l, and where upward recurrence was used.

    Elsewhere j follows from the ratios, which are found downward and are valid only there.
    """
    z = gamma * w
    size, loss = jnp.abs(z), jnp.abs(z.imag)
    # Below the turning point, upward errors grow as exp(l²·|Im z|/|z|²); downward ones fall so.
    upward = (size > lmax + 1) & (lmax**2 * (loss / size) <= size)
    past_turning = jnp.maximum(size, lmax) + 8 * jnp.cbrt(size) + 8
    damped = jnp.sqrt(lmax**2 + 48 * size**2 / loss) + 8
    start = jnp.where(upward | ~jnp.isfinite(size), 0, jnp.fmin(past_turning, damped))
    top = _largest(start.astype(int))

    def descend(above: jax.Array, odd: AnyArray) -> tuple[jax.Array, jax.Array]:
        pivot = odd + 2 - gamma * z * above
        pivot = jnp.where(pivot == 0, jnp.finfo(size.dtype).eps, pivot)  # a zero of j
        return (w * pivot.conj() * (1 / (pivot.real**2 + pivot.imag**2)),) * 2

    def approach(count: jax.Array, above: jax.Array) -> jax.Array:
        return descend(above, 2 * (top - count) + 1)[0]

    last = lax.fori_loop(0, top - lmax, approach, jnp.zeros_like(z))
    ratios = lax.scan(descend, last, _odd_numbers(lmax + 1, z), reverse=True)[1]

    sinh = -jnp.expm1(-2 * loss) / 2 * growth
    cosh, sinh = growth - sinh, jnp.where(z.imag < 0, -sinh, sinh)
    sin, cos, inverse = jnp.sin(z.real), jnp.cos(z.real), _reciprocal(jnp.where(size > 0, z, 1))
    zeroth = jnp.where(size > 0, lax.complex(sin * cosh, cos * sinh) * inverse, 1)
    before = lax.complex(cos * cosh, -sin * sinh) * inverse
    # Near a zero of j₀ its ratio to j₁ is ill-conditioned, but the closed form of j₁ is not.
    from_closed_form = (size > 2) & (jnp.abs(sin) < 0.5) & (loss < 1)

    def ascend(pair: tuple, given: tuple) -> tuple[tuple, jax.Array]:
        (below, here), (odd, ratio) = pair, given
        direct = upward | (from_closed_form & (odd == 1))
        above = jnp.where(direct, (odd * inverse * here - below) * (1 / gamma), ratio * here)
        return (here, above), here

    return (
        lax.scan(ascend, (before, zeroth), (_odd_numbers(lmax + 1, z), ratios))[1],
        ratios,
        upward,
    )


def _bessel(lmax: int, w: jax.Array, gamma: AnyArray) -> jax.Array:
    return _bessel_parts(lmax, w, gamma, jnp.exp(jnp.abs(gamma * w.imag)))[0]


def _hankel(lmax: int, w: jax.Array, gamma: AnyArray) -> jax.Array:
    """h⁽¹⁾, as 2j − h⁽²⁾ where it is the one that grows with |Im z|."""
    growing = (gamma * w).imag < _UPWARD_LIMIT
    upward = _upward_hankel(lmax, jnp.where(growing, w.conj(), w), gamma)

    def reflected() -> jax.Array:
        odd = 2 * leading_degrees(lmax, w) + 1
        bessel = _bessel(lmax, w, gamma) * gamma**odd
        return jnp.where(growing, 2 * bessel - upward.conj(), upward)

    return lax.cond(_largest(growing.astype(int)) > 0, reflected, lambda: upward)


def compressed(radial: Radial, lmax: int, w: jax.Array, gamma: AnyArray = 1.0) -> jax.Array:
    """j_l(γw)/γ^l or h_l(γw)·γ^(l+1), shape (lmax+1, *w.shape). Not for differentiation."""
    if radial == "j":
        return _bessel(lmax, w.astype(complex), gamma)
    if not jnp.iscomplexobj(w):  # spares compiling the route through j, a third of a translation
        values = _upward_hankel(lmax, w.astype(complex), gamma)
        return values if radial == "h1" else values.conj()
    return _hankel(lmax, w, gamma) if radial == "h1" else _hankel(lmax, w.conj(), gamma).conj()


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def radial_function(radial: Radial, lmax: int, z: jax.Array) -> jax.Array:
    """j, h⁽¹⁾ or h⁽²⁾ of complex z, shape (..., lmax+1)."""
    return jnp.moveaxis(compressed(radial, lmax, z), 0, -1)


@radial_function.defjvp
def _radial_function_jvp(radial: Radial, lmax: int, primals: tuple, tangents: tuple) -> tuple:
    values = radial_function(radial, lmax + 1, *primals)
    l = np.arange(lmax + 1, dtype=values.real.dtype)
    below = jnp.concatenate([jnp.zeros_like(values[..., :1]), values[..., :-2]], -1)
    slopes = l / (2 * l + 1) * below - (l + 1) / (2 * l + 1) * values[..., 1:]  # DLMF 10.51.2
    return values[..., :-1], slopes * tangents[0][..., None]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def bessel_pair(lmax: int, z: jax.Array) -> jax.Array:
    """(j_l, j_l+1) up to a common factor for each degree, [pair, l, *z.shape], for z ≠ 0.

    Like the logarithmic derivative it never overflows, and unlike it, it has no poles.
    """
    values, ratios, upward = _bessel_parts(lmax + 1, z, 1.0, 1.0)
    pair = jnp.stack(
        [jnp.where(upward, values[:-1], 1), jnp.where(upward, values[1:], ratios[:-1])]
    )
    return pair / jnp.abs(pair).max(0)


@bessel_pair.defjvp
def _bessel_pair_jvp(lmax: int, primals: tuple, tangents: tuple) -> tuple:
    """The common factor varies as z^(−l)."""
    (z,), pair = primals, bessel_pair(lmax, *primals)
    even = 2 * leading_degrees(lmax, z) + 2
    return pair, jnp.stack([-pair[1], pair[0] - even / z * pair[1]]) * tangents[0]


def hankel_ratios(lmax: int, z: jax.Array) -> jax.Array:
    """h⁽¹⁾_l+1/h⁽¹⁾_l, [l, *z.shape]. Rounding grows as exp(−2 Im z) below the real axis."""
    inverse = 1 / z
    step = lambda below, odd: (odd * inverse - 1 / below,) * 2  # noqa: E731
    return lax.scan(step, jnp.full_like(z, -1j), _odd_numbers(lmax + 1, z))[1]
