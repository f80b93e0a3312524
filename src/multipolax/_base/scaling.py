"""What `scale=` does to the waves.

R_l is multiplied by c_R = (2l+1)!!/(kρ)^l and S_l by c_S = ±i(kρ)^(l+1)/(2l−1)!!. Neither is ever
formed where k may vanish: with scaled radial values of z = kd = γw, only the length
`gamma_over_k` = d/w = γ/k enters, and it stays finite. Laplace waves are the scaled waves of k = 0.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import times_real
from multipolax._base.ladders import GradientFactors
from multipolax._base.modes import leading_degrees
from multipolax._base.types import Array


class BlockFactors(NamedTuple):
    """Block (l, n) of a translation is multiplied by after[l]·blocks[l, n]·before[n]."""

    after: jax.Array | None = None
    blocks: jax.Array | None = None
    before: jax.Array | None = None

    def joined(self) -> jax.Array | int:
        """Their product, which broadcasts to [l, n, batch]; 1 if there is none."""
        product: jax.Array | int = 1 if self.blocks is None else self.blocks
        product = product if self.after is None else product * self.after[:, None]
        return product if self.before is None else product * self.before


def running_product(terms: jax.Array) -> jax.Array:
    """Cumulative product along the first axis."""
    return lax.scan(lambda total, term: (total * term,) * 2, jnp.ones_like(terms[0]), terms)[1]


def hankel_sign(hankel: int) -> complex:
    """The ±i of c_S."""
    return 1j if hankel == 1 else -1j


def regular_factor(lmax: int, inverse: jax.Array) -> jax.Array:
    """c_R for kρ = 1/inverse, degree first."""
    l = leading_degrees(lmax, inverse)
    return running_product(jnp.where(l > 0, (2 * l + 1) * inverse, 1))


def singular_factor(lmax: int, size: jax.Array) -> jax.Array:
    """c_S without its ±i for kρ = size, degree first."""
    return running_product(size / abs(2 * leading_degrees(lmax, size) - 1))


def _regular_blocks(
    lmax: int,
    lmax_out: int,
    gamma_over_k: jax.Array,
    gamma_k: jax.Array,
    old: jax.Array,
    new: jax.Array,
) -> jax.Array:
    """Factors [l, n] for R→R, built outward from the diagonal so that t = 0 is no special case."""
    l, n = (
        leading_degrees(lmax_out, gamma_over_k)[:, None],
        leading_degrees(lmax, gamma_over_k)[:, None],
    )
    diagonal = (new / old) ** np.minimum(l, n.swapaxes(0, 1))
    lower = running_product(jnp.where(l > n.swapaxes(0, 1), gamma_k * new / (2 * l + 1), 1))
    upper = running_product(jnp.where(n > l.swapaxes(0, 1), (2 * n + 1) * gamma_over_k / old, 1))
    return diagonal * lower * upper.swapaxes(0, 1)


def block_factors(
    kind: str,
    lmax: int,
    lmax_out: int,
    gamma_over_k: jax.Array,
    gamma_k: jax.Array,
    scales: tuple,
    decay: jax.Array | None = None,
) -> BlockFactors:
    """What turns the coefficients from scaled radial values into those of scaled waves.

    `gamma_over_k` is γ/k, `gamma_k` is γk, and `scales` holds the old and the new ρ. The
    factors of S→R lack their ±i, and share exp(−decay) between them.
    """
    old, new = scales
    l, n = leading_degrees(lmax_out, gamma_over_k), leading_degrees(lmax, gamma_over_k)
    if kind == "SR":
        targets = running_product(jnp.where(l > 0, new / gamma_over_k / (2 * l + 1), 1))
        sources = singular_factor(lmax, old / gamma_over_k)
        if decay is not None:
            targets, sources = (
                times_real(each, jnp.exp(-decay / 2)) for each in (targets, sources)
            )
        return BlockFactors(after=targets, before=sources)
    if kind == "RR":
        return BlockFactors(blocks=_regular_blocks(lmax, lmax_out, gamma_over_k, gamma_k, old, new))
    # c_R·c_S = ±ikρ(2l+1) makes S→S the transpose of R→R.
    transposed = _regular_blocks(lmax_out, lmax, gamma_over_k, gamma_k, new, old).swapaxes(0, 1)
    return BlockFactors(blocks=transposed * (old / new) * ((2 * n + 1) / (2 * l[:, None] + 1)))


def size_exponents(family: str, l: np.ndarray) -> np.ndarray:
    """The power of kρ in the factor of degree l."""
    return (-l if family == "R" else l + 1).astype(np.int16)


def scaled_gradient_factors(family: str, lmax: int, k: Array, scale: Array) -> GradientFactors:
    """The gradient factors of scaled waves: k·c_l/c_l±1."""
    l = np.arange(lmax + 1, dtype=scale.dtype)
    steep, shallow = (2 * l + 1) / scale[..., None], (k * scale * k)[..., None]
    if family == "R":
        return GradientFactors(shallow / (2 * l + 3), steep)
    return GradientFactors(steep, shallow / (2 * l - 1))
