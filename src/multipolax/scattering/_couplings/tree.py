"""The coupling by the fast multipole method: near pairs directly, and the rest through a tree."""

from dataclasses import replace
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.modes import degree_of
from multipolax._base.record import pytree
from multipolax._base.sharding import replicated, summed_over_devices, varying_alike
from multipolax._base.tracing import on_host
from multipolax._base.types import Array
from multipolax._base.validity import Validity
from multipolax.fmm._loops import read_rows, strided_loop
from multipolax.fmm._tree import Plan, require_planned_k, require_planned_places
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._couplings import radiation
from multipolax.scattering._couplings.free_space import FreeSpace
from multipolax.scattering._couplings.pair_sum import pair_sum
from multipolax.scattering._couplings.pair_translation import PairTranslation
from multipolax.scattering._couplings.tree_plan import field_plan_if_faster
from multipolax.scattering._couplings.tree_sum import TreeSum, near_pairs
from multipolax.scattering._overlap import intrusion
from multipolax.scattering._particles.protocol import Particle

# Near pairs that are checked for overlap together.
_CHECKED_PAIRS = 4096


@pytree
class TreeCoupling(FreeSpace):
    plan: Plan
    field_plan: Plan | None = None  # from the particles to the points of a field

    def summed(
        self, translation: PairTranslation, cluster: Cluster, coeffs: jax.Array, share: jax.Array
    ) -> jax.Array:
        summation = TreeSum(self.plan, self.shares, backward=False)
        return summation.summed(translation, cluster, coeffs, share)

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
        return _deepest_intrusions(self.plan, positions, radii, positions, radii)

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

    def outside(self, cluster: Cluster, radii: jax.Array, points: jax.Array) -> jax.Array:
        if self.field_plan is None:
            return super().outside(cluster, radii, points)
        listed = replicated(points).reshape(-1, 3)
        radii = jnp.broadcast_to(radii, len(cluster.positions))
        depths = _deepest_intrusions(
            self.field_plan, listed, jnp.zeros(len(listed)), cluster.positions, radii
        )
        return (depths <= 0).reshape(points.shape[:-1])

    def field(
        self, cluster: Cluster, radii: jax.Array, scattered: jax.Array, points: jax.Array
    ) -> jax.Array:
        """A point is a target of degree 0, for each Cartesian component of the field."""
        if self.field_plan is None:
            return super().field(cluster, radii, scattered, points)
        components = jnp.moveaxis(radiation.cartesian_components(cluster, scattered), -2, -3)
        listed, lmax = replicated(points).reshape(-1, 3), degree_of(components)
        exponents = jnp.pad(cluster.with_degree(lmax).exponents, [(0, len(listed)), (0, 0)])
        both = Cluster(jnp.concatenate([cluster.positions, listed]), cluster.k, exponents, False)

        def one_share(
            share: jax.Array | int, summation: TreeSum, both: Cluster, coeffs: jax.Array
        ) -> jax.Array:
            return pair_sum(summation, PairTranslation(True, False, lmax, 0), both, coeffs, share)

        summation = TreeSum(self.field_plan, self.shares, backward=False)
        local = summed_over_devices(one_share, self.mesh, summation, both, components[..., None, :])
        field = (
            jnp.moveaxis(local[..., 0, 0], -1, 0) / np.sqrt(4 * np.pi).item()
        )  # R_00 at its centre
        return field.reshape(*points.shape[:-1], *field.shape[1:])


def _deepest_intrusions(
    plan: Plan, targets: jax.Array, target_radii: jax.Array, sources: jax.Array, radii: jax.Array
) -> jax.Array:
    """For each target, the depth of its deepest overlap with a near source."""
    targets, target_radii, sources, radii = lax.stop_gradient(
        (targets, target_radii, sources, radii)
    )

    def deepen(start: jax.Array, depths: jax.Array) -> jax.Array:
        i, j, counted = near_pairs(plan, start, _CHECKED_PAIRS)
        reach = read_rows(target_radii, i) + read_rows(radii, j)
        depth = intrusion(read_rows(targets, i), read_rows(sources, j), reach)
        return depths.at[i].max(jnp.where(counted, depth, -jnp.inf), mode="drop")

    depths, plan, targets, sources, radii = varying_alike(
        (target_radii - jnp.inf, plan, targets, sources, radii)
    )
    return strided_loop(0, plan.near.used, _CHECKED_PAIRS, (0, 1), deepen, depths)
