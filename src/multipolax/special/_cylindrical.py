"""Cylindrical Bessel functions J_m of integer order, for real or complex arguments."""

from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import (
    abs_squared,
    all_across_vmap,
    binary_exponent,
    ceil_div,
    hypot,
    power_of_two,
    powers,
    reciprocal,
    take,
)
from multipolax._base.modes import alternating_sign, leading_degrees
from multipolax._base.scaling import running_product
from multipolax._base.tangents import derivative_of, value_and_tangent
from multipolax._base.types import Array

# From this |z| on, this many terms of Hankel's expansion (DLMF 10.17.3) give full precision.
_ASYMPTOTIC_FROM, _ASYMPTOTIC_TERMS = 25, 20
# Miller's recurrence starts _AIRY_WIDTHS·∛|z| + _EXTRA_ORDERS orders above the turning point.
_AIRY_WIDTHS, _EXTRA_ORDERS = 9, 8
# Above the highest requested order, each iteration of its loop takes this many steps.
_UNROLLED_STEPS = 4


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def cylindrical_bessel(max_order: int, z: jax.Array) -> jax.Array:
    """Return J_m(z) for m = 0…max_order, with shape (max_order+1, *z.shape).

    Large arguments use the asymptotic expansion and upward recurrence, and the others use Miller's
    downward recurrence. The left half plane follows from J_m(−z) = (−1)^m J_m(z).
    """
    # Upward recurrence is stable well below the turning point m = |z|.
    limit = max(_ASYMPTOTIC_FROM, 2 * max_order)
    sign = jnp.where(z.real < 0, -1, 1).astype(z.real.dtype)
    z, large = sign * z, abs_squared(z) > limit**2

    def fill_in_small(values: jax.Array) -> jax.Array:
        small = _miller_recurrence(max_order, jnp.where(large, 1, z), limit)
        return jnp.where(large, values, small)

    # Miller's recurrence takes most of the time, so it is skipped if all arguments are large, as
    # they are in the tail of an integral.
    values = _asymptotic_and_upward(max_order, jnp.where(large, z, limit))
    values = lax.cond(all_across_vmap(large), lambda values: values, fill_in_small, values)
    return jnp.where(leading_degrees(max_order, z) % 2 == 1, sign * values, values)


@derivative_of(cylindrical_bessel)
def _cylindrical_bessel_jvp(max_order: int, primals: tuple, tangents: tuple) -> tuple:
    values = cylindrical_bessel(max_order + 1, *primals)
    below = jnp.concatenate([-values[1:2], values[:-2]])
    return values[:-1], (below - values[1:]) / 2 * tangents[0]  # DLMF 10.6.1


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def cylindrical_waves(max_order: int, k: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    """Return Z_m = J_m(kρ)·exp(imφ) at the points (x, y), for −max_order ≤ m ≤ max_order.

    The order is the last axis. Unlike its two factors, Z_m is differentiable at ρ = 0.
    """
    rho, m = hypot(x, y, 0 * x), np.arange(-max_order, max_order + 1)
    phases = powers(lax.complex(x, y) / jnp.where(rho > 0, rho, 1), max_order + 1)
    bessel, phases = (
        take(jnp.moveaxis(each, 0, -1), abs(m))
        for each in (cylindrical_bessel(max_order, k * rho), phases)
    )
    signs = alternating_sign(m).astype(np.int8)
    return bessel * jnp.where(m < 0, signs * phases.conj(), phases)


@derivative_of(cylindrical_waves)
def _cylindrical_waves_jvp(max_order: int, primals: tuple, tangents: tuple) -> tuple:
    """Differentiate by 2 δZ_m = Z_m−1 δ(k(x + iy)) − Z_m+1 δ(k(x − iy)), from DLMF 10.6.2."""
    values = cylindrical_waves(max_order + 1, *primals)
    _, changes = value_and_tangent(
        lambda k, x, y: (k * (x + 1j * y), k * (x - 1j * y)), primals, tangents
    )
    below, above = (each[..., None] / 2 for each in changes)
    return values[..., 1:-1], values[..., :-2] * below - values[..., 2:] * above


def _asymptotic_and_upward(max_order: int, z: jax.Array) -> jax.Array:
    """Return J_m for large |z| with Re z ≥ 0.

    J_0 and J_1 come from Hankel's asymptotic expansion (DLMF 10.17.3),

        J_m = √(2/(πz)) (P cos ω − Q sin ω),      ω = z − mπ/2 − π/4,

    and the higher orders from J_m+1 = (2m/z) J_m − J_m−1.
    """
    inverse, sin, cos = reciprocal(z), jnp.sin(z), jnp.cos(z)

    def asymptotic_series(order: int) -> list[jax.Array]:
        """Return the series P and Q in 1/z, by Horner's rule."""
        n = np.arange(1, _ASYMPTOTIC_TERMS)
        terms = np.cumprod([1, *((4 * order**2 - (2 * n - 1) ** 2) / (8 * n))])
        even, odd = (
            reduce(lambda total, term: term - total * inverse**2, terms[first::2][::-1].tolist())
            for first in (0, 1)
        )
        return [even, odd * inverse]

    (p0, q0), (p1, q1) = asymptotic_series(0), asymptotic_series(1)
    amplitude = jnp.sqrt(inverse / np.pi)
    zeroth = amplitude * (p0 * (cos + sin) - q0 * (sin - cos))
    first = amplitude * (p1 * (sin - cos) + q1 * (sin + cos))

    def ascend(pair: tuple, order: Array) -> tuple[tuple, jax.Array]:
        return (pair[1], 2 * (order + 1) * inverse * pair[1] - pair[0]), pair[0]

    return lax.scan(ascend, (zeroth, first), np.arange(max_order + 1, dtype=z.real.dtype))[1]


def _miller_recurrence(max_order: int, z: jax.Array, limit: int) -> jax.Array:
    """Return J_m for |z| ≤ limit, by Miller's downward recurrence.

    It runs on u_m = J_m·m!/(z/2)^m, whose recurrence has no pole at z = 0:

        u_m = u_m+1 − (z/2)² u_m+2 / ((m+1)(m+2)).

    The unknown common factor follows from exp(∓iz) = J_0 + 2 Σ_m≥1 (∓i)^m J_m (DLMF 10.12.5), with
    the sign for which the exponential is large. `total` accumulates Σ_m≥0 (∓i)^m J_m by Horner's
    rule during the descent.
    """
    extra = limit + int(_AIRY_WIDTHS * np.cbrt(limit)) + _EXTRA_ORDERS - max_order
    half = z / 2
    half_squared, i_half = half * half, jnp.where(z.imag < 0, 1j, -1j) * half

    def descend(state: tuple, orders: Array) -> tuple[tuple, tuple]:
        above, here, total = state
        for first, second in 1 / (orders[:, None] + np.array([1, 2], np.int8)):
            above, here = here, here - half_squared * above * (first * second)
            total = here + i_half * total * first
        # Rescale by a power of two, so that no order overflows or underflows.
        rescale = power_of_two(-binary_exponent(total))
        return (above * rescale, here * rescale, total * rescale), (here * rescale, rescale)

    state = jnp.zeros_like(z), jnp.ones_like(z), jnp.ones_like(i_half)
    count = max_order + 1 + ceil_div(extra, _UNROLLED_STEPS) * _UNROLLED_STEPS
    orders = np.arange(count, dtype=z.real.dtype)[::-1]
    higher = orders[: -max_order - 1].reshape(-1, _UNROLLED_STEPS)
    requested = orders[-max_order - 1 :, None]
    state = lax.scan(lambda *step: (descend(*step)[0], None), state, higher)[0]
    (_, zeroth, total), (values, rescales) = lax.scan(descend, state, requested)
    norm = jnp.exp(2 * i_half) * reciprocal(2 * total - zeroth)
    steps = half * rescales[:0:-1] / leading_degrees(max_order, z)[1:]
    first = norm if jnp.iscomplexobj(z) else norm.real
    return values[::-1] * running_product(jnp.concatenate([first[None], steps]))
