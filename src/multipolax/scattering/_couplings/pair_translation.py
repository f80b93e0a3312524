"""The balanced translation from one particle to another."""

from collections.abc import Callable
from dataclasses import dataclass
from math import isqrt

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base.arrays import power_of_two, unfused
from multipolax._base.modes import alternating_sign, mode_count, modes
from multipolax._base.platforms import on_cpu
from multipolax._base.scaling import BlockFactors
from multipolax._operators.real_basis import from_real_basis, times_factor, to_real_basis
from multipolax._operators.tiling import tile_shape, tile_width, tiled
from multipolax._operators.translation.coaxial_coefficients import (
    CoaxialCoefficients,
    RadialValues,
    helmholtz_coefficients,
)
from multipolax._operators.translation.kernel import distance_and_angles, translate_tile
from multipolax.scattering import _balancing as balancing
from multipolax.special._bessel import scaled_radial

# A tile of fewer pairs than this leaves vector registers empty, and one of more leaves the cache.
# The most is no power of two, whose strides would put a transposed tile on few lines of the cache.
_LEAST_PAIRS, _MOST_PAIRS = 16, 56


@dataclass(frozen=True)
class PairTranslation:
    """S→R, or R→R if not `singular`. Exponents are [degree, target or source, batch]."""

    singular: bool
    vector: bool
    lmax: int
    lmax_out: int

    @property
    def width(self) -> int:
        return tile_width((self.lmax + self.lmax_out) // 2)

    def pairs_in_a_tile(self, columns: int) -> int:
        fitting = max(2 * self.width // max(columns, 2), min(self.width, _LEAST_PAIRS))
        return min(fitting, _MOST_PAIRS) if on_cpu() else fitting

    @property
    def top(self) -> int:
        return max(self.lmax, self.lmax_out)

    @unfused
    def both_ways(
        self,
        tile_of: Callable[[int], jax.Array],
        t: jax.Array,
        k: jax.Array,
        exponents: jax.Array,
        counted: jax.Array,
    ) -> jax.Array:
        """What each end of a pair receives from the tiles sent: [row, part, end, column, batch].

        t [batch, 3] points from end 1 to end 0, and pairs that are not `counted` give zero. Both
        directions share one set of coefficients: the translation by −t is that by t between two
        parities.
        """
        translate, factors = self._along(t, k, exponents)

        @unfused
        def sent() -> jax.Array:
            forward = self._weighted(tile_of(1), factors, 1, False)
            return jnp.concatenate([forward, self._weighted(tile_of(0), factors, 0, True)], 2)

        @unfused
        def received(arrived: jax.Array) -> jax.Array:
            ends = enumerate(jnp.split(arrived, 2, 2))
            both = [self._weighted(tile, factors, end, end == 1) for end, tile in ends]
            return jnp.stack([jnp.where(counted, tile, 0) for tile in both], 2)

        return received(translate(sent()))

    def one_tile(
        self, tile: jax.Array, t: jax.Array, k: jax.Array, exponents: jax.Array
    ) -> jax.Array:
        """Translate a tile by t, from end 1 to end 0."""
        translate, factors = self._along(t, k, exponents)
        tile = translate(unfused(self._weighted)(tile, factors, 1, False))
        return unfused(self._weighted)(tile, factors, 0, False)

    def matrices(self, t: jax.Array, k: jax.Array, exponents: jax.Array) -> jax.Array:
        """The scalar matrix, or A and B, for each t: [batch, in, matrix, out], from degree 0."""
        size = mode_count(self.lmax)
        units = np.zeros((size, 1 + self.vector, size), np.int8)
        units[:, 0] = np.eye(size)
        spread = jnp.broadcast_to(jnp.asarray(units, complex), (len(t), *units.shape))
        geometry = t, jnp.broadcast_to(k, len(t)), balancing.extended(exponents, self.top)
        shape = tile_shape(spread.shape, self.width)

        def translated(
            coeffs: jax.Array, t: jax.Array, k: jax.Array, exponents: jax.Array
        ) -> jax.Array:
            tile = self.one_tile(to_real_basis(coeffs), t, k, exponents.T)
            return from_real_basis(tile, 1 + self.vector)

        return tiled(
            translated, shape, (1 + self.vector, mode_count(self.lmax_out)), spread, *geometry
        )

    def _along(
        self, t: jax.Array, k: jax.Array, exponents: jax.Array
    ) -> tuple[Callable[[jax.Array], jax.Array], jax.Array]:
        """The translation of a tile by t, and the factors that balance it at either end."""
        distance, angles = distance_and_angles(t)
        degrees, kd = (self.lmax, self.lmax_out), k * distance

        @unfused
        def coaxial() -> tuple[CoaxialCoefficients, jax.Array]:
            if self.singular:
                radial, factors = unfused(balancing.scaled_hankel)(sum(degrees), kd, exponents)
            else:
                radial = RadialValues(unfused(scaled_radial)("j", sum(degrees), kd), False, None)
                factors = power_of_two(-exponents)
            return helmholtz_coefficients(min(degrees), max(degrees), radial), factors

        coefficients, factors = coaxial()
        others = coefficients, kd if self.vector else None, BlockFactors(), degrees
        return lambda tile: translate_tile(tile, angles, *others), factors

    def _weighted(self, tile: jax.Array, factors: jax.Array, end: int, parity: bool) -> jax.Array:
        """A tile times the factors of one end, and if asked its parity: (−1)^l, negated for N."""
        polarizations = 1 + self.vector
        l = np.repeat(modes(isqrt(len(tile) // polarizations) - 1)[0], polarizations)
        tile = times_factor(tile, factors.reshape(-1, factors.shape[-1]), 2 * l + end)
        if not parity:
            return tile
        signs = alternating_sign(l + self.vector * np.arange(l.size)).astype(np.int8)
        return tile * signs[:, None, None, None]
