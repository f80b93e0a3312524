"""Translations between all pairs of particles, in memory that grows with their number only."""

from dataclasses import dataclass
from math import isqrt

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._indexing import count, modes, sign, take
from multipolax._operators import coaxial
from multipolax._operators.rows import from_rows, stage, to_rows
from multipolax._operators.tiling import even_share, tile_shape, tile_width, tiled
from multipolax._operators.translation import translate_rows
from multipolax._scaling import Factors
from multipolax.scattering import _gauge as gauge
from multipolax.special._bessel import compressed
from multipolax.special._harmonics import length


@dataclass(frozen=True)
class Link:
    """The gauged translation from one particle to another: S→R, or R→R if not `singular`."""

    singular: bool
    vector: bool
    lmax: int
    lmax_out: int

    @property
    def width(self) -> int:
        return tile_width((self.lmax + self.lmax_out) // 2)

    def _prepare(self, t: jax.Array, k: jax.Array, exponents: jax.Array) -> tuple:
        """Coefficients, kd, and factors [l, ..., batch] from exponents of that shape.

        The factors of both ends turn compressed coefficients into gauged ones.
        """
        (low, high), kd = sorted((self.lmax, self.lmax_out)), k * length(t)
        if self.singular:
            radial, factors = gauge.hankel(low + high, kd, exponents)
        else:
            radial = coaxial.Radials(compressed("j", low + high, kd), False, None)
            factors = gauge.power_of_two(-exponents)
        return coaxial.helmholtz(low, high, radial), kd if self.vector else None, factors

    def _weighted(self, rows: jax.Array, factors: jax.Array, backward: bool) -> jax.Array:
        """Rows times factors [l, batch]. The link for −t is that for t between two parities."""
        l = np.repeat(modes(isqrt(len(rows) // (1 + self.vector)) - 1)[0], 1 + self.vector)
        weights = take(factors, l, 0)
        if backward:
            weights *= sign(l + self.vector * np.arange(l.size)).astype(np.int8)[:, None]
        return rows * weights[:, None, None]

    def one_way(
        self, coeffs: jax.Array, t: jax.Array, k: jax.Array, exponents: jax.Array
    ) -> jax.Array:
        """Translate [batch, column, P, mode] by t; exponents are [batch, target or source, l]."""
        coefficients, kd, factors = self._prepare(t, k, exponents.T)
        rows = stage(self._weighted)(to_rows(coeffs), factors[:, 1], False)
        rows = translate_rows(rows, t, coefficients, kd, Factors(), (self.lmax, self.lmax_out))
        return from_rows(stage(self._weighted)(rows, factors[:, 0], False), 1 + self.vector)

    def matrices(self, t: jax.Array, k: jax.Array, exponents: jax.Array) -> jax.Array:
        """The scalar matrix, or A and B, for each t: [batch, in, matrix, out], from degree 0."""
        units = np.zeros((count(self.lmax), 1 + self.vector, count(self.lmax)), np.int8)
        units[:, 0] = np.eye(count(self.lmax))
        tile = tile_shape((len(t), len(units)), self.width)
        spread = jnp.broadcast_to(jnp.asarray(units, complex), (len(t), *units.shape))
        exponents = gauge.extended(exponents, max(self.lmax, self.lmax_out))
        return tiled(
            self.one_way,
            tile,
            count(self.lmax_out),
            spread,
            t,
            jnp.broadcast_to(k, len(t)),
            exponents,
        )

    def all_pairs(
        self,
        coeffs: jax.Array,
        positions: jax.Array,
        k: jax.Array,
        exponents: jax.Array,
        share: jax.Array,
        shares: int,
    ) -> jax.Array:
        """Σ over j ≠ i of the links from j to i, on [column, particle, P, mode].

        The pairs (i, i + s) for s up to half the count, taken round a ring, meet each pair once
        and need slices only. Both directions share one set of coefficients. Of `shares` equal parts
        of this work, part number `share` is done.
        """
        columns, number = coeffs.shape[:2]
        size = even_share(number, max(2 * self.width // max(columns, 2), min(self.width, 16)))
        blocks = -(-number // size)
        ring = np.arange(blocks * size + number // 2) % number
        sources = to_rows(coeffs.swapaxes(0, 1))[..., ring]
        centres = positions[ring].T
        exponents = gauge.extended(exponents, max(self.lmax, self.lmax_out))[ring].T

        def add_block(step: jax.Array, total: jax.Array) -> jax.Array:
            start, apart = step % blocks * size, step // blocks + 1
            ends = start, start + apart

            def cut(array: jax.Array, end: int) -> jax.Array:
                return lax.dynamic_slice_in_dim(array, ends[end], size, array.ndim - 1)

            t = (cut(centres, 0) - cut(centres, 1)).T
            coefficients, kd, factors = self._prepare(
                t, k, jnp.stack([cut(exponents, 0), cut(exponents, 1)], 1)
            )
            fresh = start + jnp.arange(size) < jnp.where(2 * apart == number, apart, number)

            @stage
            def outgoing() -> jax.Array:
                both = (
                    self._weighted(cut(sources, 1 - end), factors[:, 1 - end], end == 1)
                    for end in (0, 1)
                )
                return jnp.concatenate(list(both), 2)

            rows = translate_rows(
                outgoing(), t, coefficients, kd, Factors(), (self.lmax, self.lmax_out)
            )
            for end, arrived in enumerate(jnp.split(rows, 2, 2)):
                arrived = self._weighted(arrived, factors[:, end] * fresh, end == 1)
                total = lax.dynamic_update_slice_in_dim(
                    total, cut(total, end) + arrived, ends[end], 3
                )
            return total

        steps, rows = blocks * (number // 2), count(self.lmax_out) * (1 + self.vector)
        first, end = (0, steps) if shares == 1 else (steps * (share + i) // shares for i in (0, 1))
        total = lax.fori_loop(
            first, end, add_block, jnp.zeros_like(sources, shape=(rows, *sources.shape[1:]))
        )
        total = jnp.pad(total, [(0, 0)] * 3 + [(0, -ring.size % number)])
        return from_rows(
            total.reshape(rows, 2, columns, -1, number).sum(3), 1 + self.vector
        ).swapaxes(0, 1)
