"""The gauge in which a cluster is solved: a power of two g_l for each particle and degree.

Scattered coefficients are multiplied by g and incident ones divided by it. With g near 1/√T, the
system is balanced and no entry overflows at any size or degree. The gauge is a constant to JAX, and
is held as its exponents, (..., degrees), so that changes of gauge are exact.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._indexing import count, per_mode
from multipolax._ladder import Rungs, along, gradient_parts
from multipolax._operators.coaxial import Radials
from multipolax._operators.variation import displacement, known_zeros
from multipolax.special._bessel import compressed, least_argument
from multipolax.special._harmonics import harmonics, length


def power_of_two(exponents: jax.Array) -> jax.Array:
    """Exactly 2^exponents for whole exponents; 0 below the range, the largest power above it."""
    info = jnp.finfo(exponents.dtype)
    biased = jnp.clip(lax.stop_gradient(exponents) + (info.maxexp - 1), 0, 2 * info.maxexp - 2)
    return lax.bitcast_convert_type(biased.astype(f"int{info.bits}") << info.nmant, info.dtype)


def of_size(lmax: int, size: jax.Array) -> jax.Array:
    """Exponents that follow |h_l/h_0| at |k|·radius = size, by the WKB ratio of its recurrence."""
    half_odd = np.arange(lmax + 1, dtype=size.dtype) - 0.5
    steps = jnp.arccosh(jnp.maximum(half_odd / lax.stop_gradient(size)[..., None], 1))
    return jnp.round(jnp.cumsum(steps, -1) / np.log(2).item())


def extended(exponents: jax.Array, lmax: int) -> jax.Array:
    """The gauge up to degree lmax, continued in a straight line where it must be."""
    top = exponents.shape[-1] - 1
    if lmax <= top:
        return exponents[..., : lmax + 1]
    slope = exponents[..., top, None] - exponents[..., max(top - 1, 0), None]
    more = exponents[..., top, None] + slope * np.arange(1, lmax - top + 1, dtype=exponents.dtype)
    return jnp.concatenate([exponents, more], -1)


def rungs(family: str, exponents: jax.Array, lmax: int) -> Rungs:
    """The rungs of ∇/k up to degree lmax for the gauged waves R·g or S/g."""
    steps = jnp.diff(extended(exponents, lmax + 1)) * (1 if family == "S" else -1)
    below = jnp.concatenate([steps[..., :1], steps[..., :-1]], -1)
    return Rungs(power_of_two(steps), power_of_two(-below))


def hankel(top: int, z: jax.Array, exponents: jax.Array) -> tuple[Radials, jax.Array]:
    """Compressed h⁽¹⁾_q(z)·γ^q up to q = top, and the factors 1/(g_l γ^l) that gauge them.

    The degree is the first axis of both, and of the exponents. Since γ is a power of two too, the
    factors are exact, even where g or γ^l alone is out of range.
    """
    bits = jnp.minimum(jnp.round(jnp.log2(jnp.abs(z) / least_argument(top))), 0)
    gamma, inverse = power_of_two(bits), power_of_two(-bits)
    l = np.arange(len(exponents), dtype=bits.dtype).reshape(-1, *[1] * (exponents.ndim - 1))
    values = compressed("h1", top, z * inverse, gamma) * inverse
    return Radials(values, True, gamma), power_of_two(-exponents - l * bits)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def outgoing_waves(lmax: int, x: jax.Array, k: jax.Array, exponents: jax.Array) -> jax.Array:
    """S_lm/g_l at points x (..., 3)."""
    z = k * length(x)
    spread = jnp.broadcast_to(extended(exponents, lmax), (*z.shape, lmax + 1))
    radial, factors = hankel(lmax, z, jnp.moveaxis(spread, -1, 0))
    return per_mode(jnp.moveaxis(radial.values * factors, 0, -1)) * harmonics(lmax, x)


@partial(outgoing_waves.defjvp, symbolic_zeros=True)
def _outgoing_waves_jvp(lmax: int, primals: tuple, tangents: tuple) -> tuple:
    (x, k, exponents), (dx, dk, _) = primals, known_zeros(tangents)
    waves = outgoing_waves(lmax + 1, *primals)
    step = displacement(False, x, k, dx, dk)
    parts = gradient_parts(waves, lmax, rungs("S", exponents, lmax), waves=True)
    return waves[..., : count(lmax)], along(jnp.zeros_like(x) if step is None else step, parts)
