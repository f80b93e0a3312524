"""The sum over a regular grid, by FFT."""

from functools import partial

import jax
import numpy as np
from jax import lax
from jax.tree_util import Partial

from multipolax._base.arrays import in_whole_batch
from multipolax._base.record import pytree
from multipolax._base.sharding import Device
from multipolax._base.tracing import call_now_if_concrete, is_traced, on_host
from multipolax._base.types import Array
from multipolax.scattering import _balancing as balancing
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._sums.convolution import Kernel, Sites, convolve, transformed_kernel
from multipolax.scattering._sums.finite import FiniteSum, by_reciprocity
from multipolax.scattering._sums.pair_translation import PairTranslation
from multipolax.scattering._sums.pairs import AllPairs

# The factor by which the FFT may magnify rounding, and leave the default residuals in reach.
_MOST_GROWTH = {"float64": 1e3, "float32": 10}


@pytree
class GridSum(FiniteSum):
    sites: Sites

    def summed(
        self, translation: PairTranslation, cluster: Cluster, coeffs: jax.Array, device: Device
    ) -> jax.Array:
        return self._convolution(translation, cluster)(coeffs)

    def prepared(self, cluster: Cluster) -> Partial:
        return Partial(by_reciprocity, self._convolution(PairTranslation.within(cluster), cluster))

    def _convolution(self, translation: PairTranslation, cluster: Cluster) -> Partial:
        exponents = balancing.extended(cluster.exponents, translation.top)
        spacing = self.sites.spacing(cluster.positions)
        kernel = transformed_kernel(translation, self.sites, spacing, cluster.k, exponents)
        return Partial(_convolve_columns, self.sites, kernel, exponents)


def _convolve_columns(
    sites: Sites, kernel: Kernel, exponents: jax.Array, coeffs: jax.Array
) -> jax.Array:
    return lax.map(partial(convolve, sites, kernel, exponents), coeffs)


@pytree
class GridOrPairs(GridSum):
    """For traced sizes, which show only at run time whether the FFT serves."""

    by_fft: jax.Array

    def summed(
        self, translation: PairTranslation, cluster: Cluster, coeffs: jax.Array, device: Device
    ) -> jax.Array:
        by_fft, by_pairs = (
            partial(each, translation, cluster, coeffs, device)
            for each in (super().summed, AllPairs(None).summed)
        )
        return lax.cond(self.by_fft, by_fft, by_pairs)

    def prepared(self, cluster: Cluster) -> Partial:
        ways = super().prepared(cluster), AllPairs(None).prepared(cluster)
        return Partial(_either, self.by_fft, *ways)


def _either(
    by_fft: jax.Array, fft: Partial, pairs: Partial, coeffs: jax.Array, transposed: bool
) -> jax.Array:
    return lax.cond(by_fft, lambda: fft(coeffs, transposed), lambda: pairs(coeffs, transposed))


def grid_sum(sites: Sites, positions: Array, radii: Array, lmax: int) -> FiniteSum:
    """By FFT, or over all pairs if the particles are too unequal for it.

    The FFT takes one balance, that of the largest particle. Its kernel then reaches about
    (largest diameter/least distance)^(2·lmax), and magnifies rounding as much.
    """
    most_ratio = _MOST_GROWTH[positions.dtype.name] ** (1 / max(2 * lmax, 1))
    # That ratio is at most 1 for equal particles, and at most 2 on a full grid.
    if radii.size == 1 or (sites.occupied.all() and most_ratio >= 2):
        return GridSum(None, sites)
    spacing = on_host(call_now_if_concrete(jax.jit(Sites.spacing), sites, positions))
    offsets = np.argwhere(sites.offsets_in_use).astype(spacing.dtype)
    nearest = ((offsets * spacing) ** 2).sum(-1).min() ** 0.5
    by_fft = 2 * on_host(radii).max() <= most_ratio * nearest
    if is_traced(by_fft):
        return GridOrPairs(None, sites, in_whole_batch(by_fft))
    return GridSum(None, sites) if by_fft else AllPairs(None)
