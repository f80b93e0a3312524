"""The coupling by the fast multipole method: near pairs directly, and the rest through a tree."""

from collections.abc import Callable
from dataclasses import field, replace
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from multipolax._base.arrays import length
from multipolax._base.modes import degree_of
from multipolax._base.record import pytree
from multipolax._base.sharding import replicated, summed_over_devices, varying_alike
from multipolax._base.tracing import on_host
from multipolax._base.types import Array
from multipolax._base.validity import Validity
from multipolax.fmm._loops import read_rows, strided_loop
from multipolax.fmm._tree import Plan, require_planned_k, require_planned_places
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._couplings.free_space import FreeSpace, by_reciprocity
from multipolax.scattering._couplings.pair_sum import pair_sum
from multipolax.scattering._couplings.pair_translation import PairTranslation
from multipolax.scattering._couplings.protocol import Location, location_in
from multipolax.scattering._couplings.tree_plan import field_plan_if_faster
from multipolax.scattering._couplings.tree_sum import TreeSum, near_pairs
from multipolax.scattering._overlap import intrusion
from multipolax.scattering._particles.protocol import Particle
from multipolax.scattering._quantities import MONOPOLE, Quantity, cartesian_components

# Near pairs that are checked for overlap together.
_CHECKED_PAIRS = 4096


@pytree
class TreeCoupling(FreeSpace):
    plan: Plan
    field_plan: Plan | None = None  # from the particles to the points of a field
    single_precision: bool = field(default=False, metadata={"static": True})  # for GMRES's products

    def summed(
        self, translation: PairTranslation, cluster: Cluster, coeffs: jax.Array, share: jax.Array
    ) -> jax.Array:
        summation = TreeSum(self.plan, self.shares, backward=False)
        return summation.summed(translation, cluster, coeffs, share)

    def prepared(self, cluster: Cluster) -> Partial:
        if not self.single_precision:
            return super().prepared(cluster)
        return Partial(by_reciprocity, Partial(_rounded_product, self, cluster))

    def check(self, validity: Validity, positions: Array, particle: Particle) -> None:
        plan = self.plan
        if particle.lmax > (plan.lmax or 0):
            raise ValueError(
                f"The tree was planned for lmax {plan.lmax}, but the particles have "
                f"{particle.lmax}. Call plan again."
            )
        require_planned_places(validity, plan, plan.sources, "positions", positions)
        require_planned_k(validity, plan, on_host(particle.k).ravel()[0])
        too_large = on_host(particle.radius) > on_host(cast(Array, plan.radii))
        validity.require(
            ~too_large.any(),
            lambda _: (
                f"Particle {np.argmax(too_large)} has outgrown the radius that the tree allows it. "
                "Call plan again, with the largest radii that may occur."
            ),
        )
        super().check(validity, positions, particle)

    def deepest_overlaps(self, positions: jax.Array, radii: jax.Array) -> jax.Array:
        """The plan keeps all but the near pairs apart."""

        def depth(i: jax.Array, j: jax.Array) -> jax.Array:
            reach = read_rows(radii, i) + read_rows(radii, j)
            return intrusion(read_rows(positions, i), read_rows(positions, j), reach)

        return _largest_of_near_pairs(self.plan, depth, jnp.zeros_like(radii + positions[:, 0]))

    def stand_in(self, count: int) -> tuple[Self, Array]:
        return self, self.plan.sources.positions

    def stand_in_k(self) -> Array:
        return self.plan.k

    def observing(self, validity: Validity, cluster: Cluster, points: Array) -> "TreeCoupling":
        listed, planned = replicated(points).reshape(-1, 3), self.field_plan
        if planned is not None and planned.targets.positions.shape == listed.shape:
            require_planned_places(validity, planned, planned.targets, "points", listed)
            return self
        return replace(self, field_plan=field_plan_if_faster(self.plan, listed))

    def locate(self, cluster: Cluster, radii: jax.Array, points: jax.Array) -> Location:
        if self.field_plan is None:
            return super().locate(cluster, radii, points)
        listed = replicated(points).reshape(-1, 3)

        def holder(point: jax.Array, particle: jax.Array) -> jax.Array:
            offsets = read_rows(listed, point) - read_rows(cluster.positions, particle)
            return jnp.where(length(offsets) < read_rows(radii, particle), particle, 0)

        numbers = _largest_of_near_pairs(
            self.field_plan, holder, jnp.zeros_like(listed[:, 0], jnp.int32)
        )
        return location_in(cluster.positions, radii, numbers.reshape(points.shape[:-1]))

    def field(
        self,
        quantity: Quantity,
        cluster: Cluster,
        radii: jax.Array,
        scattered: jax.Array,
        points: jax.Array,
    ) -> jax.Array:
        """A point is a target of degree 0, for each Cartesian component of the field."""
        if self.field_plan is None:
            return super().field(quantity, cluster, radii, scattered, points)
        components = cartesian_components(quantity, cluster, scattered).swapaxes(-2, -3)
        listed, lmax = replicated(points).reshape(-1, 3), degree_of(components)
        exponents = jnp.pad(cluster.with_degree(lmax).exponents, [(0, len(listed)), (0, 0)])
        both = Cluster(jnp.concatenate([cluster.positions, listed]), cluster.k, exponents, False)

        def one_share(
            share: jax.Array | int, summation: TreeSum, both: Cluster, coeffs: jax.Array
        ) -> jax.Array:
            return pair_sum(summation, PairTranslation(True, False, lmax, 0), both, coeffs, share)

        summation = TreeSum(self.field_plan, self.shares, backward=False)
        local = summed_over_devices(one_share, self.mesh, summation, both, components[..., None, :])
        values = MONOPOLE * jnp.moveaxis(local[..., 0, 0], -1, 0)
        return values.reshape(*points.shape[:-1], *values.shape[1:])


def _rounded_product(coupling: TreeCoupling, cluster: Cluster, scattered: jax.Array) -> jax.Array:
    return coupling.product(cluster, scattered.astype(np.complex64)).astype(scattered.dtype)


def _largest_of_near_pairs(
    plan: Plan, function: Callable[[jax.Array, jax.Array], jax.Array], least: jax.Array
) -> jax.Array:
    """For each target, the largest function(target, source) over its near sources."""

    def raised(start: jax.Array, largest: jax.Array) -> jax.Array:
        targets, sources, counted = near_pairs(plan, start, _CHECKED_PAIRS)
        rows = jnp.where(counted, targets, len(largest))
        return largest.at[rows].max(function(targets, sources), mode="drop")

    least, plan = varying_alike((least, plan))
    return strided_loop(0, plan.near.used, _CHECKED_PAIRS, (0, 1), raised, least)
