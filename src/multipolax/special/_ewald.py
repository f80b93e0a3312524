"""The functions of complex argument that Ewald's sums need, and that JAX lacks."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import wofz

from multipolax._base.arrays import abs_squared, reciprocal
from multipolax._base.fusion import unfused
from multipolax._base.types import Array

# Steps of the power series of E_1, and of its continued fraction, which takes over at this |z|.
_STEPS, _FRACTION_FROM = 72, 4
# The trapezoid rule for K_m in log t. The step holds 15 digits for phases of z up to 3π/4.
_LOGARITHMS = np.arange(-38, 2, 1 / 15)


@unfused
def scaled_erfc(z: jax.Array, exponent: jax.Array, gaussian: jax.Array) -> jax.Array:
    """exp(exponent)·erfc(z), given exp(exponent − z²), though either factor may overflow."""
    left = z.real < 0
    tail = gaussian * wofz(1j * jnp.where(left, -z, z))
    return jnp.where(left, 2 * jnp.exp(jnp.where(left, exponent, 0)) - tail, tail)


def exponential_integrals(top: int, root: jax.Array) -> jax.Array:
    """E_1…E_top of z = root², on the sheet of the root, as [order, ...].

    Where Re z < 0, |z| must be below 16. Errors are small beside max(1, |E_1|), not beside E_n.
    """
    z, real = root * root, root.real.dtype
    far = (z.real > 0) & (abs_squared(z) > _FRACTION_FROM**2)
    small, large = jnp.where(far, 0, z), jnp.where(far, z, _FRACTION_FROM)

    def step(state: tuple, n: Array) -> tuple[tuple, None]:  # DLMF 6.6.2 and 6.9.1
        power_series, fraction = state
        power_series = -small / n * (1 / n + power_series)
        return (power_series, n * n * reciprocal(large + 2 * n + 1 - fraction)), None

    blank = jnp.zeros_like(z)
    power_series, fraction = lax.scan(step, (blank, blank), np.arange(_STEPS, 0, -1, dtype=real))[0]
    decay = jnp.exp(-z)
    first = jnp.where(
        far, decay / (large + 1 - fraction), -np.euler_gamma - 2 * jnp.log(root) - power_series
    )

    def ascend(here: jax.Array, n: Array) -> tuple[jax.Array, jax.Array]:  # DLMF 8.19.12
        return (decay - z * here) / n, here

    return lax.scan(ascend, first, np.arange(1, top + 1, dtype=real))[1]


def modified_bessel_k(z: jax.Array) -> tuple[jax.Array, jax.Array]:
    """K_0 and K_1, by DLMF 10.32.8 with the square of t as its variable."""
    t = np.exp(_LOGARITHMS)
    weights = 2 * (_LOGARITHMS[1] - _LOGARITHMS[0]) * t * np.exp(-t * t)
    squares, weights = (t * t).astype(z.real.dtype), weights.astype(z.real.dtype)
    root = jnp.sqrt(2 * z[..., None] + squares)
    decay = jnp.exp(-z)
    return decay * (weights / root).sum(-1), decay / z * (weights * squares * root).sum(-1)
