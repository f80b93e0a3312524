"""The coupling in a homogeneous host. A subclass says only how the sum over particles is done."""

from abc import abstractmethod
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jax.tree_util import Partial

from multipolax._base.arrays import real_inner_product, take
from multipolax._base.modes import conjugate_harmonics, resize
from multipolax._base.record import pytree, static
from multipolax._base.sharding import summed_over_devices
from multipolax._base.tangents import derivative_of
from multipolax._base.tracing import call_now_if_known
from multipolax._base.types import Array
from multipolax._base.validity import Validity
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._couplings import radiation
from multipolax.scattering._couplings.pair_sum import displaced, pair_sum, particle_displacements
from multipolax.scattering._couplings.pair_translation import PairTranslation
from multipolax.scattering._couplings.protocol import Coupling
from multipolax.scattering._interaction import Interaction
from multipolax.scattering._overlap import deepest_overlaps, require_no_overlap
from multipolax.scattering._particles.protocol import Particle
from multipolax.scattering._quantities import Quantity

# Unit spheres at this spacing are well apart.
STAND_IN_SPACING = 3.0


@pytree
class FreeSpace(Coupling):
    mesh: Mesh | None = static()  # the devices that share the sum

    @abstractmethod
    def summed(
        self, translation: PairTranslation, cluster: Cluster, coeffs: jax.Array, share: jax.Array
    ) -> jax.Array:
        """Σ over j ≠ i of the translations from j to i, on [column, particle, P, mode].

        Of `self.shares` equal parts of that work, part number `share` is done.
        """

    @property
    def shares(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def ends(self) -> tuple[slice, slice]:
        return slice(None), slice(None)

    def reversed(self) -> Self:
        return self

    def deepest_overlaps(self, positions: jax.Array, radii: jax.Array) -> jax.Array:
        return deepest_overlaps(positions, radii)

    def check(self, validity: Validity, positions: Array, particle: Particle) -> None:
        if len(positions) > 1:
            depths = call_now_if_known(_deepest_overlaps, self, positions, particle.radius)
            require_no_overlap(validity, depths, positions, particle.radius)

    def stand_in(self, count: int) -> tuple[Self, Array]:
        side = int(np.cbrt(count)) + 1
        sites = jnp.stack(jnp.unravel_index(jnp.arange(count), (side,) * 3), -1)
        return self, STAND_IN_SPACING * sites

    def vanishes(self, count: int) -> bool:
        return count == 1

    def interaction(self, cluster: Cluster) -> Interaction:
        return _PairInteraction(self, cluster)

    def product(self, cluster: Cluster, scattered: jax.Array) -> jax.Array:
        translation = PairTranslation(True, cluster.vector, cluster.lmax, cluster.lmax)
        return self.translated(translation, cluster, scattered)

    def translated(
        self, translation: PairTranslation, cluster: Cluster, coeffs: jax.Array
    ) -> jax.Array:
        """`summed` with derivatives, over any leading axes, and on all devices of the mesh."""
        if self.vanishes(coeffs.shape[-3]):
            return resize(jnp.zeros_like(coeffs), translation.lmax_out)

        def one_share(
            share: jax.Array | int, coupling: FreeSpace, cluster: Cluster, coeffs: jax.Array
        ) -> jax.Array:
            return pair_sum(coupling, translation, cluster, coeffs, share)

        return summed_over_devices(one_share, self.mesh, self, cluster, coeffs)

    def prepared(self, cluster: Cluster) -> Partial:
        return Partial(by_reciprocity, Partial(type(self).product, self, cluster))

    def matrix(self, cluster: Cluster) -> jax.Array:
        count, exponents = len(cluster.positions), cluster.exponents
        source, target = jnp.indices((count, count)).reshape(2, -1)
        same = (source == target)[:, None]
        t = cluster.positions[target] - cluster.positions[source]
        blocks = PairTranslation(True, cluster.vector, cluster.lmax, cluster.lmax).matrices(
            jnp.where(same, 1 / jnp.abs(cluster.k), t),
            cluster.k,
            jnp.stack([exponents[target], exponents[source]], 1),
        )
        blocks = jnp.where(same[..., None, None], 0, blocks).reshape(
            count, count, *blocks.shape[1:]
        )
        # [source, target, in, A or B, out]: A joins like polarizations, and B unlike ones.
        polarizations = np.arange(blocks.shape[3])
        return take(blocks, polarizations[:, None] ^ polarizations, 3).transpose(1, 3, 5, 0, 4, 2)

    def field(
        self,
        quantity: Quantity,
        cluster: Cluster,
        radii: jax.Array,
        scattered: jax.Array,
        points: jax.Array,
    ) -> jax.Array:
        return radiation.near_field(quantity, cluster, radii, scattered, points)

    def far_field(self, cluster: Cluster, scattered: jax.Array, directions: jax.Array) -> jax.Array:
        return radiation.far_field(cluster, scattered, directions)

    def radiated_power(self, cluster: Cluster, scattered: jax.Array) -> jax.Array:
        plain = scattered * cluster.inverse_balance
        return real_inner_product(plain, plain) + _interference(self, cluster, scattered)


@pytree
class _PairInteraction(Interaction):
    """Nothing is stored: each product translates afresh."""

    coupling: FreeSpace
    cluster: Cluster

    def product(self, scattered: jax.Array) -> jax.Array:
        return self.coupling.product(self.cluster, scattered)

    def prepared(self) -> Partial:
        return self.coupling.prepared(self.cluster)

    def matrix(self) -> jax.Array:
        return self.coupling.matrix(self.cluster)


def by_reciprocity(product: Partial, scattered: jax.Array, transposed: bool) -> jax.Array:
    """W or its transpose: Kim's (29) and (17) together leave only m → −m and (−1)^m."""
    if not transposed:
        return product(scattered)
    return conjugate_harmonics(product(conjugate_harmonics(scattered)))


@jax.jit
def _deepest_overlaps(coupling: FreeSpace, positions: jax.Array, radius: jax.Array) -> jax.Array:
    radii = jnp.broadcast_to(radius, len(positions))
    return coupling.deepest_overlaps(*lax.stop_gradient((positions, radii)))


@jax.custom_jvp
def _interference(coupling: FreeSpace, cluster: Cluster, coeffs: jax.Array) -> jax.Array:
    """The power that pairs of particles radiate together: aᴴ·W·a, for the R→R coupling W."""
    translation = PairTranslation(False, cluster.vector, cluster.lmax, cluster.lmax)
    return real_inner_product(coeffs, coupling.translated(translation, cluster, coeffs))


@derivative_of(_interference)
def _interference_jvp(primals: tuple, tangents: tuple) -> tuple:
    """For real k, W is Hermitian and D anti-Hermitian: one product serves, not two."""
    (coupling, cluster, coeffs), (_, moved, dcoeffs) = primals, tangents
    translation = PairTranslation(False, cluster.vector, cluster.lmax, cluster.lmax + 1)
    extended = coupling.translated(translation, cluster, coeffs)
    received = resize(extended, cluster.lmax)
    dk = None if moved.k is None else moved.k.real
    step = particle_displacements(cluster.positions, cluster.k.real, moved.positions, dk)
    change = real_inner_product(
        coeffs, displaced(step, cluster.exponents, extended, "R", cluster.lmax)
    )
    if dcoeffs is not None:
        change += real_inner_product(dcoeffs, received)
    return real_inner_product(coeffs, received), 2 * change
