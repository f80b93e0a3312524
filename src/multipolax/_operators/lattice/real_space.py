"""The short-range part of Ewald's sum, over the sites near t. Lengths are times the split η.

S_lm(x) = (2/(ik√π)) (2/k)^l r^l Y_lm ∫ ξ^2l exp(−r²ξ² + k²/4ξ²) dξ, and this part takes ξ > 1
(Linton, 2010). Like every wave here, it comes times γ^l.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import wofz

from multipolax._base.arrays import dot, length, powers
from multipolax._base.modes import modes, per_mode
from multipolax._base.quantities import SOME_DIRECTION
from multipolax._base.series import series
from multipolax._base.types import Array
from multipolax._operators.lattice.cell import Box, combined
from multipolax._operators.lattice.split import CHUNKS, Split
from multipolax.special._ewald import scaled_erfc
from multipolax.special._harmonics import solid_harmonics

# Terms in r² about a site that is left out. They make five derivatives in t exact.
_SELF_TERMS = 3


def sum_over_sites(top: int, split: Split, t: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The waves up to degree top, and whether the sum could be done. t is a plain length."""
    size, on_site = CHUNKS[len(split.cell.vectors)], split.cell.holds(t)
    box = split.cell.sites_near(t, split.site_radius(top))

    def chunk(number: jax.Array, operands: tuple[Split, Box, jax.Array, jax.Array]) -> jax.Array:
        split, box, t, on_site = operands
        integers, counted = box.points(number, size)
        counted &= ~(on_site & (integers == box.centre).all(-1))
        sites = combined(integers, split.cell.vectors)
        x = jnp.where(counted[:, None], t - sites, split.cell.size * SOME_DIRECTION.astype(t.dtype))
        distance = length(x)
        phase = jnp.where(counted, 1j * dot(sites, split.bloch), 0)
        radial = jnp.where(counted, _radial(top, split, distance * split.eta, phase), 0)
        return (per_mode(radial.T) * solid_harmonics(top, x / distance[:, None])).sum(0)

    waves = series(chunk, box.chunks(size), (split, box, t, on_site))
    own = jnp.where(on_site, combined(box.centre, split.cell.vectors), t)
    excess = _long_range_part(top, split, (t - own) * split.eta)
    excess *= jnp.exp(1j * jnp.where(on_site, dot(own, split.bloch), 0))
    return waves - jnp.where(on_site & ~split.sites_suffice, excess, 0), box.fits


def _radial(top: int, split: Split, r: jax.Array, phase: jax.Array) -> jax.Array:
    """What stands for γ^l h_l(kr)·exp(phase), [degree, site]. By parts, it has h_l's recurrence."""
    k, gamma, whole = split.k / split.eta, split.gamma, split.sites_suffice
    tame = jnp.where(whole, 0, k)
    gaussian = jnp.where(whole, 0, jnp.exp(tame * tame / 4 - r * r + jnp.where(whole, 0, phase)))
    signs = np.array([[1], [-1]], np.int8)
    # Far enough to the left erfc is 2, which gives h_l itself.
    arguments = jnp.where(whole, -signs, r + 0.5j * signs * tame)
    outward, inward = scaled_erfc(arguments, 1j * signs * k * r + phase, gaussian)
    inverse = 1 / k / r
    step, growth = gamma * inverse, 2 * gamma / k * r

    def ascend(state: tuple, odd: Array) -> tuple[tuple, jax.Array]:
        below, here, boundary = state  # γ² times the degree below, and the integrand at ξ = 1
        above = (odd * here + boundary) * step - below
        return (gamma * gamma * here, above, boundary * growth), here

    start = (
        gamma * (outward - inward) * inverse / 2,
        -0.5j * (outward + inward) * inverse,
        gaussian * (-2j / np.pi**0.5 / k),
    )
    return lax.scan(ascend, start, np.arange(1, 2 * top + 2, 2, dtype=r.dtype))[1]


def _long_range_part(top: int, split: Split, x: jax.Array) -> jax.Array:
    """The part ξ < 1 of one site's wave, for x near 0: the sum over orders holds it."""
    k = split.k / split.eta
    k = jnp.where(split.sites_suffice, 1, k)
    # No derivative that is exact reaches a degree beyond this one.
    last = min(top, 2 * _SELF_TERMS - 1)
    at_one = jnp.exp(k * k / 4)
    integrals = [at_one * (1 + 0.5j * np.pi**0.5 * k * wofz(k / 2))]
    for l in range(1, last + _SELF_TERMS):
        integrals.append((at_one + k * k / 2 * integrals[-1]) / (2 * l + 1))
    moments, square = jnp.stack(integrals), dot(x, x)
    radial = moments[: last + 1] - square * moments[1:-1] + square * square / 2 * moments[2:]
    radial *= powers(2 * split.gamma / k, last + 1) * (-2j / np.pi**0.5 / k)
    spare = len(modes(top)[0]) - len(modes(last)[0])
    return jnp.pad(per_mode(radial) * solid_harmonics(last, x), (0, spare))
