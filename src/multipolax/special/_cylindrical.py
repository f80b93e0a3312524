"""Bessel functions J_m of all whole orders, for real or complex arguments."""

from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import (
    abs_squared,
    binary_exponent,
    ceil_div,
    in_whole_batch,
    power_of_two,
    reciprocal,
)
from multipolax._base.modes import leading_degrees
from multipolax._base.scaling import running_product
from multipolax._base.tangents import derivative_of
from multipolax._base.types import Array

# From this |z| on, Hankel's expansion reaches rounding with this many terms (DLMF 10.17.3).
_ASYMPTOTIC, _TERMS = 25, 20
# Miller's recurrence starts this many times ∛|z| orders past the turning point, and a few more.
_AIRY_WIDTHS, _SPARE_ORDERS = 9, 8
# Above the orders that are wanted it takes this many steps in one kernel.
_STRIDE = 4


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def cylindrical_bessel(top: int, z: jax.Array) -> jax.Array:
    """J_0…J_top, shape (top+1, *z.shape)."""
    # Upward recurrence is stable well below the turning point m = |z|.
    limit, sign = max(_ASYMPTOTIC, 2 * top), jnp.where(z.real < 0, -1, 1).astype(z.real.dtype)
    z, large = sign * z, abs_squared(z) > limit**2

    def with_the_small(values: jax.Array) -> jax.Array:
        return jnp.where(large, values, _downward(top, jnp.where(large, 1, z), limit))

    # Miller's recurrence takes most of the time, and the tail of an integral has no use for it.
    values = _upward(top, jnp.where(large, z, limit))
    values = lax.cond(in_whole_batch(large), lambda values: values, with_the_small, values)
    return jnp.where(leading_degrees(top, z) % 2 == 1, sign * values, values)


@derivative_of(cylindrical_bessel)
def _cylindrical_bessel_jvp(top: int, primals: tuple, tangents: tuple) -> tuple:
    values = cylindrical_bessel(top + 1, *primals)
    below = jnp.concatenate([-values[1:2], values[:-2]])
    return values[:-1], (below - values[1:]) / 2 * tangents[0]  # DLMF 10.6.1


def _upward(top: int, z: jax.Array) -> jax.Array:
    inverse, sin, cos = reciprocal(z), jnp.sin(z), jnp.cos(z)

    def series(order: int) -> list[jax.Array]:
        """Hankel's P and Q."""
        n = np.arange(1, _TERMS)
        terms = np.cumprod([1, *((4 * order**2 - (2 * n - 1) ** 2) / (8 * n))])
        even, odd = (
            reduce(lambda total, term: term - total * inverse**2, terms[first::2][::-1].tolist())
            for first in (0, 1)
        )
        return [even, odd * inverse]

    (p0, q0), (p1, q1), size = series(0), series(1), jnp.sqrt(inverse / np.pi)
    zeroth = size * (p0 * (cos + sin) - q0 * (sin - cos))
    first = size * (p1 * (sin - cos) + q1 * (sin + cos))

    def ascend(pair: tuple, order: Array) -> tuple[tuple, jax.Array]:
        return (pair[1], 2 * (order + 1) * inverse * pair[1] - pair[0]), pair[0]

    return lax.scan(ascend, (zeroth, first), np.arange(top + 1, dtype=z.real.dtype))[1]


def _downward(top: int, z: jax.Array, limit: int) -> jax.Array:
    """Miller's recurrence for J_m·m!/(z/2)^m, which has no pole, normalised by DLMF 10.12.5.

    That sum is exp(∓iz) = J_0 + 2 Σ (∓i)^m J_m, with the sign that makes it large.
    """
    real, spare = z.real.dtype, limit + int(_AIRY_WIDTHS * np.cbrt(limit)) + _SPARE_ORDERS - top
    half = z / 2
    quarter, rotated = half * half, jnp.where(z.imag < 0, 1j, -1j) * half

    def descend(state: tuple, orders: Array) -> tuple[tuple, tuple]:
        above, here, total = state
        for first, second in 1 / (orders[:, None] + np.array([1, 2], np.int8)):
            above, here = here, here - quarter * above * (first * second)
            total = here + rotated * total * first
        # Rescaled by a power of two, no order leaves the range of floats.
        shrink = power_of_two(-binary_exponent(total))
        return (above * shrink, here * shrink, total * shrink), (here * shrink, shrink)

    state = jnp.zeros_like(z), jnp.ones_like(z), jnp.ones_like(rotated)
    orders = np.arange(top + 1 + ceil_div(spare, _STRIDE) * _STRIDE, dtype=real)[::-1]
    higher, wanted = orders[: -top - 1].reshape(-1, _STRIDE), orders[-top - 1 :, None]
    state = lax.scan(lambda *given: (descend(*given)[0], None), state, higher)[0]
    (_, zeroth, total), (values, shrinks) = lax.scan(descend, state, wanted)
    norm = jnp.exp(2 * rotated) * reciprocal(2 * total - zeroth)
    steps = half * shrinks[:0:-1] / leading_degrees(top, z)[1:]
    first = norm if jnp.iscomplexobj(z) else norm.real
    return values[::-1] * running_product(jnp.concatenate([first[None], steps]))
