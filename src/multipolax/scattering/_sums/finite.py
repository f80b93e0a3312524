"""What all sums over a finite cluster share. A subclass gives only `summed`."""

import sys
from abc import abstractmethod
from dataclasses import replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh
from jax.tree_util import Partial

from multipolax._base.arrays import real_inner_product
from multipolax._base.modes import conjugate_harmonics, degree_of, resize
from multipolax._base.nans import substitute
from multipolax._base.quantities import SOME_DIRECTION
from multipolax._base.record import pytree, static
from multipolax._base.sharding import Device, summed_over_devices
from multipolax._base.tangents import derivative_of
from multipolax._operators.fields.chunks import over_points
from multipolax.scattering import _balancing as balancing
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._coupling import Coupling
from multipolax.scattering._overlap import intrusion
from multipolax.scattering._quantities import superposed
from multipolax.scattering._sums.matrix import pair_blocks, pair_matrix
from multipolax.scattering._sums.operator import displaced, pair_sum, particle_displacements
from multipolax.scattering._sums.pair_translation import PairTranslation
from multipolax.scattering._sums.protocol import Sum


@pytree
class FiniteSum(Sum):
    mesh: Mesh | None = static()  # the devices that split the sum
    most_columns: ClassVar[int] = 8  # that share one pass over the pairs, and still fit the cache

    @abstractmethod
    def summed(
        self, translation: PairTranslation, cluster: Cluster, coeffs: jax.Array, device: Device
    ) -> jax.Array:
        """One device's part of Σ over j ≠ i of the translations from j to i.

        It acts on [column, particle, P, mode], for any `PairTranslation`. It needs no derivative
        and no transpose, which follow from the ladder D and from reciprocity.
        """

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def ends(self) -> tuple[slice, slice]:
        """The particles of the cluster that send, and those that receive."""
        return slice(None), slice(None)

    def reversed(self) -> Self:
        """The sum from the receivers to the senders."""
        return self

    def coupling(self, cluster: Cluster) -> Coupling | None:
        return _AmongPairs(self, cluster) if len(cluster.positions) > 1 else None

    def product(self, cluster: Cluster, scattered: jax.Array) -> jax.Array:
        return self.translated(PairTranslation.within(cluster), cluster, scattered)

    def prepared(self, cluster: Cluster) -> Partial:
        """As `Coupling.prepared`."""
        return Partial(by_reciprocity, Partial(type(self).product, self, cluster))

    def translated(
        self, translation: PairTranslation, cluster: Cluster, coeffs: jax.Array
    ) -> jax.Array:
        """`summed` with derivatives, over any leading axes, and on all devices of the mesh."""

        def on_device(
            number: jax.Array | int, pairs: FiniteSum, cluster: Cluster, coeffs: jax.Array
        ) -> jax.Array:
            return pair_sum(pairs, translation, cluster, coeffs, number)

        return summed_over_devices(on_device, self.mesh, self, cluster, coeffs)

    def interference(self, cluster: Cluster, scattered: jax.Array) -> jax.Array | int:
        """The power that pairs of particles radiate together: sᴴ·W·s, with R→R in place of S→R."""
        return _interference(self, cluster, scattered) if len(cluster.positions) > 1 else 0

    def at_points(
        self, cluster: Cluster, radii: jax.Array, components: jax.Array, points: jax.Array
    ) -> jax.Array:
        """Particle by particle. A point inside one is moved to its surface."""

        def at(shared: tuple, points: jax.Array) -> jax.Array:
            cluster, radii, components = shared
            on_surface = lax.stop_gradient(radii)[..., None] * SOME_DIRECTION.astype(points.dtype)
            outside = intrusion(points[:, None], cluster.positions, radii) <= 0
            offsets = substitute(
                points[:, None] - cluster.positions, outside[..., None], on_surface
            )
            waves = balancing.outgoing_waves(
                degree_of(components), offsets, cluster.k, cluster.exponents
            )
            return superposed(components, waves)

        cost = len(radii) * components.shape[-1]
        return over_points(at, (cluster, radii, components), cost, points)


@pytree
class MatrixSum(FiniteSum):
    """A product with the whole matrix, which for a few particles compiles soonest."""

    most_columns = sys.maxsize

    def summed(
        self, translation: PairTranslation, cluster: Cluster, coeffs: jax.Array, device: Device
    ) -> jax.Array:
        if translation.lmax <= translation.lmax_out:
            blocks = pair_blocks(translation, cluster)
            a, *b = jnp.einsum("tblsn,csqn->bctql", blocks, coeffs, precision="highest")
        else:  # By reciprocity, the two products in a derivative share one matrix.
            reverse = replace(translation, lmax=translation.lmax_out, lmax_out=translation.lmax)
            blocks, sent = pair_blocks(reverse, cluster), conjugate_harmonics(coeffs)
            received = jnp.einsum("sbntl,csqn->bctql", blocks, sent, precision="highest")
            a, *b = conjugate_harmonics(received)
        return a + b[0][:, :, ::-1] if b else a  # B exchanges M and N


@pytree
class _AmongPairs(Coupling):
    """Nothing is stored: each product translates afresh."""

    pairs: FiniteSum
    cluster: Cluster

    def product(self, scattered: jax.Array) -> jax.Array:
        return self.pairs.product(self.cluster, scattered)

    def prepared(self) -> Partial:
        return self.pairs.prepared(self.cluster)

    def matrix(self) -> jax.Array:
        return pair_matrix(PairTranslation.within(self.cluster), self.cluster)


def by_reciprocity(product: Partial, scattered: jax.Array, transposed: bool) -> jax.Array:
    """W or its transpose: Kim's (29) and (17) together leave only m → −m and (−1)^m."""
    if not transposed:
        return product(scattered)
    return conjugate_harmonics(product(conjugate_harmonics(scattered)))


@jax.custom_jvp
def _interference(pairs: FiniteSum, cluster: Cluster, coeffs: jax.Array) -> jax.Array:
    translation = PairTranslation(False, cluster.vector, cluster.lmax, cluster.lmax)
    return real_inner_product(coeffs, pairs.translated(translation, cluster, coeffs))


@derivative_of(_interference)
def _interference_jvp(primals: tuple, tangents: tuple) -> tuple:
    """For real k, W is Hermitian and D anti-Hermitian: one product serves, not two."""
    (pairs, cluster, coeffs), (_, moved, dcoeffs) = primals, tangents
    translation = PairTranslation(False, cluster.vector, cluster.lmax, cluster.lmax + 1)
    # With two columns this has the kernels of the product behind the gradient of the solve.
    extended = pairs.translated(translation, cluster, jnp.stack([coeffs, coeffs]))[0]
    received = resize(extended, cluster.lmax)
    dk = None if moved.k is None else moved.k.real
    step = particle_displacements(cluster.positions, cluster.k.real, moved.positions, dk)
    change = real_inner_product(
        coeffs, displaced(step, cluster.exponents, extended, "R", cluster.lmax)
    )
    if dcoeffs is not None:
        change += real_inner_product(dcoeffs, received)
    return real_inner_product(coeffs, received), 2 * change
