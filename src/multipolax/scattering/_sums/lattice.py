"""The sum over a plane lattice, by Ewald's method."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import length, take
from multipolax._base.modes import degree_of, mode_count
from multipolax._base.nans import nan_unless, substitute
from multipolax._base.quantities import SOME_DIRECTION
from multipolax._base.record import pytree
from multipolax._operators.fields.chunks import in_chunks, over_points
from multipolax._operators.lattice.cell import Cell
from multipolax._operators.lattice.ewald import LatticeSum, lattice_sum
from multipolax._operators.lattice.grazing import BlochWave
from multipolax._operators.translation.gaunt import GauntSum
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._coupling import Accuracy, Coupling, StoredWaves, scale_factors
from multipolax.scattering._overlap import intrusion
from multipolax.scattering._quantities import superposed
from multipolax.scattering._sums.protocol import Sum
from multipolax.special._bessel import wave_scale

# The numbers that a lattice sum holds at once, for each wave.
_COST_PER_WAVE = 32


@pytree
class EwaldSum(Sum):
    cell: Cell  # reduced
    bloch: BlochWave

    def within(self, index: jax.Array) -> "EwaldSum":
        return EwaldSum(self.cell, self.bloch.within(index))

    def coupling(self, cluster: Cluster) -> Coupling:
        gaunt, cell = GauntSum(cluster.vector, cluster.lmax, cluster.lmax), self.cell
        # Each particle sees its own images alike, so the first offset serves them all.
        other = ~np.eye(len(cluster.positions), dtype=bool)
        targets, sources = (np.append(0, each) for each in np.nonzero(other))
        offsets = take(cluster.positions, targets, 0) - take(cluster.positions, sources, 0)
        is_own = targets == sources
        if cluster.active is not None:  # The pairs of an inactive particle repeat that first sum.
            is_own = is_own | ~(take(cluster.active, targets) & take(cluster.active, sources))
        offsets = (
            jnp.where(is_own[:, None], 0, offsets) if len(targets) > 1 else jnp.zeros_like(offsets)
        )
        nearest = length(offsets - cell.nearest_site(offsets, is_own)).min()
        gamma = wave_scale(gaunt.top, jnp.abs(cluster.k) * nearest)
        sums = self._sums(gaunt.top, cluster.k, gamma, offsets)
        accuracy = Accuracy(sums.accurate, sums.rounding).on_all()
        numbers = other * np.cumsum(other).reshape(other.shape)
        waves = take(jnp.where(accuracy.accurate, sums.waves, 0), numbers, 0).swapaxes(1, 2)
        factors = scale_factors(cluster, gamma)
        return StoredWaves(gaunt, waves, gamma, factors, factors, accuracy).in_fastest_form()

    def at_points(
        self, cluster: Cluster, radii: jax.Array, components: jax.Array, points: jax.Array
    ) -> jax.Array:
        top = degree_of(components)
        gamma = wave_scale(top, jnp.abs(cluster.k) * radii.min())
        components *= scale_factors(cluster.with_degree(top), gamma)

        def at(shared: tuple, points: jax.Array) -> jax.Array:
            lattice, cluster, radii, gamma, components = shared
            offsets = points[:, None] - cluster.positions
            sites = lattice.cell.nearest_site(offsets)
            on_surface = lax.stop_gradient(
                sites + radii[:, None] * SOME_DIRECTION.astype(sites.dtype)
            )
            offsets = substitute(
                offsets, intrusion(offsets, sites, radii)[..., None] <= 0, on_surface
            )
            sums = lattice._sums(top, cluster.k, gamma, offsets.reshape(-1, 3))
            waves = nan_unless(sums.waves, sums.accurate, 1).reshape(*offsets.shape[:2], -1)
            return superposed(components, waves)

        cost = _COST_PER_WAVE * len(radii) * mode_count(top)
        return over_points(at, (self, cluster, radii, gamma, components), cost, points)

    def _sums(self, top: int, k: jax.Array, gamma: jax.Array, offsets: jax.Array) -> LatticeSum:
        summed = jax.vmap(partial(lattice_sum, top, self.cell, k, self.bloch, gamma))
        return in_chunks(summed, _COST_PER_WAVE * mode_count(top), (offsets, 1))
