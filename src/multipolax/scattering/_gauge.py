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
from multipolax._operators.variation import displacement, known_zeros
from multipolax._scaling import running_product
from multipolax.special._bessel import compress, compressed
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


def decompression(exponents: jax.Array, gamma: jax.Array) -> jax.Array:
    """1/(g_l γ^l), degree first as the exponents are here. Either factor alone may overflow."""
    steps = power_of_two(-jnp.diff(exponents, axis=0, prepend=0))
    first = np.arange(len(exponents)).reshape(-1, *[1] * gamma.ndim) == 0
    return running_product(steps / jnp.where(first, 1, gamma))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def outgoing_waves(lmax: int, x: jax.Array, k: jax.Array, exponents: jax.Array) -> jax.Array:
    """S_lm/g_l at points x (..., 3)."""
    w, gamma = compress(lmax, k * length(x))
    spread = jnp.broadcast_to(extended(exponents, lmax), (*w.shape, lmax + 1))
    radial = compressed("h1", lmax, w, gamma) * (
        decompression(jnp.moveaxis(spread, -1, 0), gamma) / gamma
    )
    return per_mode(jnp.moveaxis(radial, 0, -1)) * harmonics(lmax, x)


@partial(outgoing_waves.defjvp, symbolic_zeros=True)
def _outgoing_waves_jvp(lmax: int, primals: tuple, tangents: tuple) -> tuple:
    (x, k, exponents), (dx, dk, _) = primals, known_zeros(tangents)
    waves = outgoing_waves(lmax + 1, *primals)
    step = displacement(False, x, k, dx, dk)
    parts = gradient_parts(waves, lmax, rungs("S", exponents, lmax), waves=True)
    return waves[..., : count(lmax)], along(jnp.zeros_like(x) if step is None else step, parts)
