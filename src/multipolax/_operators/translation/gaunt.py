"""Translation matrices from the outgoing waves S_LM(t), in which they are linear.

So a sum or an integral of translations needs that of these waves alone. Entry (l, m; n, s) is
4π Σ_L i^(l+L−n) S_LM ∮ W*_lm·W_ns Y*_LM with M = s − m, where W is a wave's pattern: Y, or for
light X = L·Y/√(l(l+1)) and i u×X (Stein, 1961; Cruzan, 1962). Gauss's rule gives the integral,
which for sound is Gaunt's coefficient. Each entry takes only the degrees L that can add to it, or
the rounding of the higher ones would swamp it.

The waves come scaled, as S_LM·γ^L, and the matrix goes out times γ^(l+n).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial, reduce
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import roots_legendre, sph_legendre_p_all

from multipolax._base.arrays import powers, take, times_real
from multipolax._base.modes import alternating_sign, index, modes
from multipolax._operators.fields.chunks import in_chunks


@dataclass(frozen=True)
class GauntSum:
    """`part` is "whole" for a translation; "vertical" keeps only z components of the patterns."""

    vector: bool
    lmax: int
    lmax_out: int
    part: Literal["whole", "vertical"] = "whole"

    @property
    def top(self) -> int:
        """The highest degree of the waves."""
        return self.lmax + self.lmax_out + 2 * (self.part == "vertical")

    @property
    def excess(self) -> np.ndarray:
        """By how much the highest L of an entry exceeds l + n: [P out, P in]."""
        out, into = np.indices((1 + self.vector,) * 2)
        return out + into if self.part == "vertical" else -(out ^ into)

    def blocks(self, waves: jax.Array, gamma: jax.Array) -> jax.Array:
        """From [L and M] to the distinct blocks of the matrix, [block, mode out, mode in].

        A whole translation has A, between like polarizations, and B. Otherwise all four differ.
        """
        kernels, sides = self._kernels(waves, gamma), range(len(self.excess))

        def of_some(rows: jax.Array, overlap: jax.Array) -> jax.Array:
            return times_real(take(kernels, rows, 0), overlap).sum(-1)

        block = partial(self._over_entries, of_some, 1, gamma)
        rows = sides[:1] if self.part == "whole" else sides
        return jnp.stack([block(out, into) for out in rows for into in sides])

    @property
    def block_numbers(self) -> np.ndarray:
        """Which of `blocks` joins [P out, P in]."""
        every = np.arange(self.excess.size).reshape(self.excess.shape)
        return -self.excess if self.part == "whole" else every

    def matrix(self, waves: jax.Array, gamma: jax.Array) -> jax.Array:
        """From [L and M] to [P, mode out, P, mode in]."""
        return take(self.blocks(waves, gamma), self.block_numbers, 0).transpose(0, 2, 1, 3)

    def applied(self, moments: jax.Array, gamma: jax.Array) -> jax.Array:
        """From sums of waves times coefficients, [L and M, P, mode in], to [P, mode out].

        Each mode has waves of its own here. So the sum over the nodes comes first, which all
        targets share under `vmap`, and that over L second.
        """
        size, real = moments.shape[-1], moments.real.dtype
        weighted, table = _weighted_legendre(self.top).astype(real), _lower_degrees(self.top)
        falling = powers(-gamma * gamma, table.shape[-1])

        def from_one(out: int, into: int) -> jax.Array:
            def of_some(rows: jax.Array, overlap: jax.Array) -> jax.Array:
                listed = take(table, rows, 0)  # [mode out, mode in, L]
                waves = jnp.maximum(listed, 0)
                integrals = (take(weighted, waves, 0) * overlap[:, :, None]).sum(-1)
                places = waves * size + np.arange(size, dtype=np.int32)[:, None]
                terms = take(moments[:, into].ravel(), places)
                return times_real(terms, jnp.where(listed < 0, 0, integrals * falling)).sum((1, 2))

            return self._over_entries(of_some, len(falling), gamma, out, into)

        sides = range(len(self.excess))
        return jnp.stack([sum(from_one(out, into) for into in sides) for out in sides])

    def _kernels(self, waves: jax.Array, gamma: jax.Array) -> jax.Array:
        """Σ over L = highest, highest − 2… of ±waves·P_LM: [highest and M, node]."""
        top, real = self.top, waves.real.dtype
        degrees, orders = np.ogrid[: top + 1, -top : top + 1]
        places = index(degrees, np.clip(orders, -degrees, degrees))
        weighted = np.where((abs(orders) <= degrees)[..., None], _weighted_legendre(top)[places], 0)
        by_order = take(waves, places, 0)
        parts = jnp.stack([by_order.real, by_order.imag], -1)
        terms = parts[:, :, None] * weighted.astype(real)[..., None]
        below = degrees - degrees.T
        signs = np.where((below >= 0) & (below % 2 == 0), alternating_sign(below // 2), 0)
        steps = take(powers(gamma, top + 1), abs(below)) * signs.astype(real)
        sums = jnp.tensordot(steps, terms, 1, precision="highest").reshape(-1, *terms.shape[2:])
        return jax.lax.complex(sums[..., 0], sums[..., 1])

    def _rows(self, excess: int) -> jax.Array:
        """The highest L and the M of each entry, as one number: [mode out, mode in]."""
        (l, m), (n, s), width = modes(self.lmax_out), modes(self.lmax), 2 * self.top + 1
        of_out = jnp.asarray((l + excess) * width + self.top - m, jnp.int32)
        # Only the monopoles, which light lacks, would fall before the first row.
        return jnp.maximum(of_out[:, None] + (n * width + s).astype(np.int32), 0)

    def _over_entries(
        self,
        function: Callable[[jax.Array, jax.Array], jax.Array],
        terms: int,
        gamma: jax.Array,
        out: int,
        into: int,
    ) -> jax.Array:
        """A function of the entries between two polarizations, for some modes out at a time.

        It gets their `_rows`, and the product of their two patterns, [mode out, mode in, node]. It
        may hold so many terms for each of those.
        """
        real, l, excess = gamma.dtype, modes(self.lmax_out)[0], int(self.excess[out, into])
        left = self._patterns(self.lmax_out, out) * alternating_sign(l)[:, None]
        right = self._patterns(self.lmax, into).astype(real)

        def of_some(rows: jax.Array, left: jax.Array) -> jax.Array:
            overlap = reduce(jnp.add, (left[:, at, None] * each for at, each in enumerate(right)))
            return function(rows, overlap)

        given = (self._rows(excess), 1), (left.swapaxes(0, 1).astype(real), 2)
        return in_chunks(of_some, terms * right[0].size, *given) * (1j / gamma) ** excess

    def _patterns(self, lmax: int, polarization: int) -> np.ndarray:
        """[component, mode, node], without their phases."""
        (l, m), (_, legendre, slope, sin) = modes(lmax), _angular_functions(self.top)
        if not self.vector:
            return legendre[None, l, m]
        norm = np.sqrt(np.maximum(l * (l + 1), 1))[:, None]
        both = np.stack([m[:, None] * legendre[l, m] / sin, slope[l, m]]) / norm  # π and τ
        if self.part == "vertical":
            return both[polarization, None] * sin
        return np.roll(both, polarization, 0)


@cache
def _angular_functions(top: int) -> tuple[np.ndarray, ...]:
    """Weights, Y and its slope in θ as [l, m, node], and sin θ. Every integrand is even in z."""
    count = top // 2 + 1
    cos, weights = (each[count:] for each in roots_legendre(2 * count))
    theta = np.arccos(cos)
    return weights, *sph_legendre_p_all(top, top, theta, diff_n=1), np.sin(theta)


def _weighted_legendre(top: int) -> np.ndarray:
    """Y_LM times the weights of the integral, [L and M, node]."""
    weights, legendre, *_ = _angular_functions(top)
    return 16 * np.pi**2 * weights * legendre[modes(top)]


def _lower_degrees(top: int) -> np.ndarray:
    """The waves of L = highest, highest − 2…, or −1 where L < |M|: [highest and M, L]."""
    highest, orders, below = np.ogrid[: top + 1, -top : top + 1, : top + 1 : 2]
    degrees = highest - below
    waves = np.where(abs(orders) <= degrees, index(degrees, orders), -1)
    return waves.reshape(-1, below.size).astype(np.int32)
