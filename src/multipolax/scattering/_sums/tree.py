"""The sum by the fast multipole method: near pairs directly, and the rest through a tree."""

from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from multipolax._base.arrays import in_precision_of
from multipolax._base.fusion import unfused
from multipolax._base.modes import degree_of, mode_count
from multipolax._base.record import pytree, static
from multipolax._base.sharding import Device, replicated
from multipolax._operators.equation import EquationName
from multipolax._operators.real_basis import from_real_basis, join_parts, to_real_basis
from multipolax._operators.rows import add_rows, as_tile, from_tile, read_rows
from multipolax._operators.tiling import widened
from multipolax._operators.translation.operator import Translation
from multipolax.fmm._particles import Origins, ParticleTree
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._quantities import MONOPOLE
from multipolax.scattering._sums.finite import FiniteSum, by_reciprocity
from multipolax.scattering._sums.pair_translation import PairTranslation


@pytree
class TreeSum(FiniteSum):
    """For a field, the cluster lists the particles and then the points; `ends` parts them."""

    tree: ParticleTree
    to_points: ParticleTree | None  # for a field
    single_precision: bool = static()  # for GMRES's products

    @property
    def ends(self) -> tuple[slice, slice]:
        if self.tree.mutual:
            return super().ends
        count = self.tree.positions.shape[-2]
        particles, points = slice(count), slice(count, None)
        return (points, particles) if self.tree.backward else (particles, points)

    def reversed(self) -> Self:
        return replace(self, tree=self.tree.reversed())

    def summed(
        self, translation: PairTranslation, cluster: Cluster, coeffs: jax.Array, device: Device
    ) -> jax.Array:
        cluster = cluster.with_degree(translation.top)
        senders, receivers = (
            Origins(cluster.positions[end], cluster.exponents[end]) for end in self.ends
        )
        equation: EquationName = "maxwell" if translation.vector else "helmholtz"
        kind = "SR" if translation.singular else "RR"
        far = Translation(equation, kind, 1, translation.lmax, translation.lmax_out, scaled=False)

        sent = from_tile(to_real_basis(coeffs.swapaxes(0, 1)))  # [particle, row, column]
        total = self._near(translation, cluster.k, senders, receivers, sent, device)
        total = self.tree.add_far_pairs(far, cluster.k, (senders, receivers), sent, total, device)
        return from_real_basis(as_tile(total), 1 + translation.vector).swapaxes(0, 1)

    def prepared(self, cluster: Cluster) -> Partial:
        if not self.single_precision:
            return super().prepared(cluster)
        return Partial(by_reciprocity, Partial(_rounded_product, self, cluster))

    def at_points(
        self, cluster: Cluster, radii: jax.Array, components: jax.Array, points: jax.Array
    ) -> jax.Array:
        """A point is a receiver of degree 0, for each component."""
        if self.to_points is None:
            return super().at_points(cluster, radii, components, points)
        listed, lmax = replicated(points).reshape(-1, 3), degree_of(components)
        exponents = jnp.pad(cluster.with_degree(lmax).exponents, [(0, len(listed)), (0, 0)])
        both = Cluster(jnp.concatenate([cluster.positions, listed]), cluster.k, exponents, False)
        scalars = components.swapaxes(-2, -3)[..., None, :]
        to_points = replace(self, tree=self.to_points, to_points=None)
        local = to_points.translated(PairTranslation(True, False, lmax, 0), both, scalars)
        values = MONOPOLE * jnp.moveaxis(local[..., 0, 0], -1, 0)
        return values.reshape(*points.shape[:-1], *values.shape[1:])

    def _near(
        self,
        translation: PairTranslation,
        k: jax.Array,
        senders: Origins,
        receivers: Origins,
        sent: jax.Array,
        device: Device,
    ) -> jax.Array:
        places = [jnp.concatenate(each, 1) for each in (receivers, senders)]

        def add_pairs(
            targets: jax.Array, sources: jax.Array, counted: jax.Array, total: jax.Array
        ) -> jax.Array:
            here, there = read_rows(places[0], targets), read_rows(places[1], sources)
            t, exponents = (here - there)[:, :3], jnp.stack([here[:, 3:], there[:, 3:]], 1).T
            # A point at a particle's very centre has no field; it must only stay finite.
            t = jnp.where((t == 0).all(-1, keepdims=True) | ~counted[:, None], 1 / abs(k), t)
            t, rounded_k, exponents = in_precision_of(sent, t, k, exponents)
            tiles = [as_tile(read_rows(sent, end)) for end in (targets, sources)]
            ends = [jnp.where(counted, end, len(total)) for end in (targets, sources)]
            if not self.tree.mutual:
                arrived = translation.one_tile(tiles[1], t, rounded_k, exponents)
                return add_rows(total, ends[0], from_tile(arrived))
            both = translation.both_ways(tiles.__getitem__, t, rounded_k, exponents, counted)
            return add_rows(total, jnp.stack(ends), _ends_first(both))

        rows, columns = mode_count(translation.lmax_out) * (1 + translation.vector), sent.shape[-1]
        total = jnp.zeros_like(sent, shape=(len(receivers.positions), rows, columns))
        width = widened(translation.pairs_in_a_tile(columns), sent)
        return self.tree.over_near_pairs(width, device, add_pairs, total)


def _rounded_product(pairs: TreeSum, cluster: Cluster, scattered: jax.Array) -> jax.Array:
    return pairs.product(cluster, scattered.astype(np.complex64)).astype(scattered.dtype)


@unfused
def _ends_first(tiles: jax.Array) -> jax.Array:
    """[row, part, end, column, batch] to complex [end, batch, row, column]."""
    return join_parts(tiles).transpose(1, 3, 0, 2)
