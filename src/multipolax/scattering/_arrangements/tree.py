"""Particles that stay near the places for which a tree was planned. It knows their neighbours."""

from collections.abc import Callable
from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp

from multipolax._base.arrays import length
from multipolax._base.record import pytree
from multipolax._base.sharding import Device, replicated, varying_alike
from multipolax._base.tracing import is_traced, on_host
from multipolax._base.types import Array
from multipolax._base.validity import Validity
from multipolax._operators.rows import read_rows
from multipolax.fmm._particles import ParticleTree, Spheres
from multipolax.scattering._arrangements.finite import Finite
from multipolax.scattering._arrangements.protocol import Location, location_in
from multipolax.scattering._overlap import intrusion
from multipolax.scattering._particles.protocol import Particle
from multipolax.scattering._sources.protocol import IncidentWave
from multipolax.scattering._sums.tree import TreeSum

# Near pairs that are looked at together.
_CHECKED_PAIRS = 4096
# Below this many pairs of a particle and a point, their direct sum is done before a tree compiles.
_LEAST_FIELD_PAIRS = 10**7
# A point takes as long through a tree as this many particles take directly (measured).
_PARTICLES_PER_POINT = 1000


def spheres_of(particle: Particle, positions: Array) -> Spheres:
    return Spheres(positions, particle.radius, particle.k, particle.lmax, particle.vector)


@pytree
class InTree(Finite):
    pairs: TreeSum

    def check(self, validity: Validity, particle: Particle, wave: IncidentWave) -> None:
        self.pairs.tree.require_serves(validity, spheres_of(particle, self.positions))
        super().check(validity, particle, wave)

    def deepest_overlaps(self, radii: jax.Array) -> jax.Array:
        """The plan keeps all but the near pairs apart."""

        def depth(i: jax.Array, j: jax.Array) -> jax.Array:
            reach = read_rows(radii, i) + read_rows(radii, j)
            return intrusion(read_rows(self.positions, i), read_rows(self.positions, j), reach)

        least = jnp.zeros_like(radii + self.positions[:, 0])
        return _largest_of_near_pairs(self.pairs.tree, depth, least)

    def placeholder(self, radius: Array) -> tuple[Self, Array]:
        return replace(self, positions=self.pairs.tree.positions), self.pairs.tree.k

    def for_points(self, validity: Validity, points: Array) -> Self:
        """With the tree that was planned for them, or with a new one if that pays."""
        listed, tree, planned = (
            replicated(points).reshape(-1, 3),
            self.pairs.tree,
            self.pairs.to_points,
        )
        if planned is not None and planned.points.shape == listed.shape:
            planned.require_serves_points(validity, listed)
            return self
        count = len(self.positions)
        pays = count >= _PARTICLES_PER_POINT and count * len(listed) >= _LEAST_FIELD_PAIRS
        can_plan = pays and tree.is_concrete and not is_traced(on_host(listed))
        to_points = tree.to_points(listed) if can_plan else None
        return replace(self, pairs=replace(self.pairs, to_points=to_points))

    def locate(self, radii: jax.Array, points: jax.Array) -> Location:
        if self.pairs.to_points is None:
            return super().locate(radii, points)
        listed = replicated(points).reshape(-1, 3)

        def holder(point: jax.Array, particle: jax.Array) -> jax.Array:
            offsets = read_rows(listed, point) - read_rows(self.positions, particle)
            return jnp.where(length(offsets) < read_rows(radii, particle), particle, 0)

        numbers = _largest_of_near_pairs(
            self.pairs.to_points, holder, jnp.zeros_like(listed[:, 0], jnp.int32)
        )
        return location_in(self.positions, radii, numbers.reshape(points.shape[:-1]))


def _largest_of_near_pairs(
    tree: ParticleTree, function: Callable[[jax.Array, jax.Array], jax.Array], least: jax.Array
) -> jax.Array:
    """For each target, the largest function(target, source) over its near sources."""

    def raised(
        targets: jax.Array, sources: jax.Array, counted: jax.Array, largest: jax.Array
    ) -> jax.Array:
        rows = jnp.where(counted, targets, len(largest))
        return largest.at[rows].max(function(targets, sources), mode="drop")

    least, tree = varying_alike((least, tree))
    return tree.over_near_pairs(_CHECKED_PAIRS, Device(), raised, least)
