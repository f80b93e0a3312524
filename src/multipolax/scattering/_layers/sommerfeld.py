"""Sommerfeld's integrals, after the azimuth: ∫ q dq/w · f 𝒴_LM(q, 0, w) J_M(kqρ) exp(ikwz).

Lengths here are times |k|. Each integral, for M ≥ 0, comes times (R/ρ)^M for a fixed length R. That
makes it a smooth function of ρ², on the axis too.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.special import gammaln

from multipolax._base.arrays import abs_squared, powers, take
from multipolax._base.modes import leading_degrees, modes
from multipolax._base.record import pytree
from multipolax._base.scaling import running_product
from multipolax._base.series import series
from multipolax._base.types import Array
from multipolax.scattering._layers.contour import Contour, is_rough
from multipolax.scattering._layers.spectrum import Integrand
from multipolax.special._cylindrical import cylindrical_bessel
from multipolax.special._harmonics import solid_harmonics

# Terms of the power series of J_M, which serves for arguments below 2.
_TERMS = 13


@cache
def nonnegative_orders(top: int) -> tuple[np.ndarray, np.ndarray]:
    """The modes with M ≥ 0, and their M."""
    m = modes(top)[1]
    return np.flatnonzero(m >= 0), m[m >= 0]


@pytree
class Distances:
    """A grid of them, which shares one contour."""

    squares: jax.Array  # ρ², [lateral]
    heights: jax.Array  # z, [vertical]
    scale: jax.Array  # R


def integrals(
    integrand: Integrand, distances: Distances, level: Array
) -> tuple[jax.Array, jax.Array]:
    """[lateral, vertical, f, L and M], and whether they are accurate."""
    stack, size = integrand.stack, jnp.abs(integrand.k)
    rho, z = jnp.sqrt(lax.stop_gradient(distances.squares)), distances.heights
    longest = rho.max() + z.max() + size * jnp.abs(level - stack.top)
    cutoff = integrand.cutoff(z.min() / size, level)
    contour = Contour.of(stack, integrand.k, cutoff, rho.min(), longest)
    values, rough = series(_panel, contour.panels, (integrand, distances, contour, level))
    return values, contour.serves & (rough == 0) & jnp.isfinite(values).all()


def _panel(
    number: jax.Array, operands: tuple[Integrand, Distances, Contour, Array]
) -> tuple[jax.Array, jax.Array]:
    integrand, distances, contour, level = operands
    phase = integrand.k / lax.stop_gradient(jnp.abs(integrand.k))
    nodes, steps = lax.stop_gradient(contour).panel(number)
    q = nodes / phase
    response = integrand.stack.response(integrand.k, q * q)
    w, (kept, orders) = response.normals[0], nonnegative_orders(integrand.top)

    harmonics = solid_harmonics(integrand.top, integrand.gamma * jnp.stack([q, 0 * q, w], -1))
    bessel = _bessel_over_power(integrand.top, nodes, distances)
    lateral = take(bessel, orders, 0) * take(harmonics, kept).T[:, None]
    vertical = jnp.exp(1j * phase * w * distances.heights[:, None]) * (q * steps / phase / w)
    vertical = vertical[:, None] * integrand.weights(response, jnp.asarray(level))
    values = jnp.einsum("lan,bfn->abfl", lateral, vertical, precision="highest")
    return values, is_rough(response.reflection.p).astype(steps.real.dtype)


def _bessel_over_power(top: int, nodes: jax.Array, distances: Distances) -> jax.Array:
    """J_M(Qρ)·(R/ρ)^M as [M, lateral, node]."""
    squares, scale = distances.squares[:, None], distances.scale
    quarter = nodes * nodes * squares / 4
    small = abs_squared(quarter) < 1
    rho = jnp.sqrt(jnp.where(small, scale * scale, squares))
    plain = cylindrical_bessel(top, jnp.where(small, 1, nodes * rho)) * powers(scale / rho, top + 1)

    m, j = np.ogrid[: top + 1, :_TERMS]  # DLMF 10.2.2
    shares = np.exp(gammaln(m + 1) - gammaln(j + 1) - gammaln(m + j + 1)).astype(squares.dtype)
    terms = powers(jnp.where(small, -quarter, 0), _TERMS)
    orders = leading_degrees(top, quarter)
    ratios = jnp.where(small, nodes * scale / 2, 0) / np.maximum(orders, 1)
    leading = running_product(jnp.where(orders > 0, ratios, 1))
    return jnp.where(small, leading * jnp.tensordot(shares, terms, 1, precision="highest"), plain)
