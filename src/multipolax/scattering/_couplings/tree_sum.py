"""The sum of translations between particles through a planned tree."""

from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base.arrays import in_precision_of, power_of_two, unfused
from multipolax._base.modes import leading_degrees, mode_count, modes
from multipolax._base.platforms import on_cpu
from multipolax._base.record import pytree, static
from multipolax._base.scaling import running_product
from multipolax._operators.real_basis import (
    from_real_basis,
    join_parts,
    times_factor,
    to_real_basis,
)
from multipolax._operators.tiling import tile_width
from multipolax._operators.translation.operator import Translation
from multipolax.fmm._loops import add_rows, as_tile, from_tile, piece_of, read_rows, strided_loop
from multipolax.fmm._tree import Plan, Side
from multipolax.fmm._walk import Physics, coaxial_tables, rows_of, walk
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._couplings.pair_translation import PairTranslation

# Particles in a tile to or from their boxes, on a CPU and in double precision.
_LEAF_WIDTH = 24


@pytree
class TreeSum:
    """If the plan has targets of its own, they follow the sources in the cluster.

    The kernels run in the precision of the coefficients, and distances in that of the positions.
    """

    plan: Plan
    shares: int = static()
    backward: bool = static()  # from the plan's targets to its sources

    @property
    def ends(self) -> tuple[slice, slice]:
        if self.plan.mutual:
            return slice(None), slice(None)
        count = self.plan.sources.positions.shape[-2]
        first, rest = slice(count), slice(count, None)
        return (rest, first) if self.backward else (first, rest)

    def reversed(self) -> Self:
        return replace(self, backward=not (self.backward or self.plan.mutual))

    def summed(
        self, translation: PairTranslation, cluster: Cluster, coeffs: jax.Array, share: jax.Array
    ) -> jax.Array:
        cluster = cluster.with_degree(translation.top)
        senders, receivers = (
            replace(cluster, positions=cluster.positions[end], exponents=cluster.exponents[end])
            for end in self.ends
        )
        sides = (self.plan.sources, self.plan.targets)[:: -1 if self.backward else 1]
        physics = Physics("maxwell" if translation.vector else "helmholtz", translation.singular)
        plan, polarizations = self.plan, physics.polarizations

        sent = from_tile(to_real_basis(coeffs.swapaxes(0, 1)))  # [particle, row, column]
        empty = jnp.zeros_like(sent, shape=(len(plan.sizes), rows_of(plan, physics), len(coeffs)))
        up = Translation(physics.equation, "SS", 1, translation.lmax, plan.leaf_degree, scaled=True)
        multipoles = self._at_leaves(up, sides[0], senders, sent, empty)
        tables = coaxial_tables(plan, physics, cluster.k)
        local = walk(plan, physics, tables, multipoles, self.backward, (share, self.shares))

        total = self._near(translation, senders, receivers, sent, share)
        down = replace(up, kind="RR", lmax=plan.leaf_degree, lmax_out=translation.lmax_out)
        total = self._at_leaves(down, sides[1], receivers, local, total)
        return from_real_basis(as_tile(total), polarizations).swapaxes(0, 1)

    def _at_leaves(
        self,
        operator: Translation,
        side: Side,
        cluster: Cluster,
        given: jax.Array,
        total: jax.Array,
    ) -> jax.Array:
        """Add translations from particles to their boxes (S→S), or from boxes to particles (R→R).

        Both ends are scaled by the box's size, and the particles' are balanced besides.
        """
        upward, polarizations = operator.kind == "SS", 1 + operator.vector
        lmax = operator.lmax if upward else operator.lmax_out
        degrees = np.repeat(modes(lmax)[0], polarizations)
        width = _widened(_LEAF_WIDTH if on_cpu() else tile_width(self.plan.leaf_degree), given)

        def add(start: jax.Array, total: jax.Array) -> jax.Array:
            particles, counted = piece_of(side.groups[:, 0], start, width, side.used)
            boxes = piece_of(side.boxes, start, width, side.used)[0]
            sizes, exponents = (
                read_rows(self.plan.sizes, boxes),
                read_rows(cluster.exponents, particles),
            )
            outward = read_rows(cluster.positions, particles) - read_rows(self.plan.centres, boxes)
            factors = _scale_over_balance(
                operator.kind[0], exponents[:, : lmax + 1], cluster.k * sizes
            )
            origins, destinations, t = (
                (particles, boxes, -outward) if upward else (boxes, particles, outward)
            )
            t, k, sizes, factors = in_precision_of(given, t, cluster.k, sizes, factors)

            tile = as_tile(read_rows(given, origins, mode_count(operator.lmax) * polarizations))
            tile = unfused(times_factor)(tile, factors, degrees) if upward else tile
            tile = operator.on_tile(tile, t, jnp.broadcast_to(k, sizes.shape), sizes, sizes)
            tile = tile if upward else unfused(times_factor)(tile, factors, degrees)
            return add_rows(total, jnp.where(counted, destinations, len(total)), from_tile(tile))

        return strided_loop(0, side.used, width, (0, 1), add, total)

    def _near(
        self,
        translation: PairTranslation,
        senders: Cluster,
        receivers: Cluster,
        sent: jax.Array,
        share: jax.Array,
    ) -> jax.Array:
        plan, columns = self.plan, sent.shape[-1]
        width = _widened(translation.pairs_in_a_tile(columns), sent)
        places = [
            jnp.concatenate([each.positions, each.exponents], 1) for each in (receivers, senders)
        ]

        def add_pairs(start: jax.Array, total: jax.Array) -> jax.Array:
            *ends, counted = near_pairs(plan, start, width)
            if self.backward:
                ends = ends[::-1]
            here, there = (read_rows(*each) for each in zip(places, ends, strict=True))
            t, exponents = (here - there)[:, :3], jnp.stack([here[:, 3:], there[:, 3:]], 1).T
            # A point at a particle's very centre has no field; it must only stay finite.
            t = jnp.where(
                (t == 0).all(-1, keepdims=True) | ~counted[:, None], 1 / abs(senders.k), t
            )
            t, k, exponents = in_precision_of(sent, t, senders.k, exponents)
            tiles = [as_tile(read_rows(sent, end)) for end in ends]
            ends = [jnp.where(counted, end, len(total)) for end in ends]
            if not plan.mutual:
                arrived = translation.one_tile(tiles[1], t, k, exponents)
                return add_rows(total, ends[0], from_tile(arrived))
            both = translation.both_ways(tiles.__getitem__, t, k, exponents, counted)
            return add_rows(total, jnp.stack(ends), _ends_first(both))

        rows = mode_count(translation.lmax_out) * (1 + translation.vector)
        total = jnp.zeros_like(sent, shape=(len(receivers.positions), rows, columns))
        return strided_loop(0, plan.near.used, width, (share, self.shares), add_pairs, total)


def _widened(width: int, values: jax.Array) -> int:
    """A tile holds twice as many numbers in single precision."""
    return width * np.dtype(np.complex128).itemsize // values.dtype.itemsize


def near_pairs(plan: Plan, start: jax.Array, width: int) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Some of the near pairs: their targets, their sources, and which are in use."""
    blocks, counted = piece_of(plan.near.blocks, start, width, plan.near.used)
    targets = read_rows(plan.near.targets[:, 0], blocks[:, 0])
    return targets, read_rows(plan.near.sources[:, 0], blocks[:, 1]), counted


def _scale_over_balance(family: str, exponents: jax.Array, size_parameter: jax.Array) -> jax.Array:
    """1/(c_S·g), or c_R/g: [degree, particle]. As a running product, it stays in range."""
    l = leading_degrees(exponents.shape[1] - 1, size_parameter)
    steps = power_of_two(-jnp.diff(exponents, prepend=0)).T
    if family == "S":
        return -1j * running_product(steps * abs(2 * l - 1) / size_parameter)
    return running_product(steps * jnp.where(l > 0, (2 * l + 1) / size_parameter, 1))


@unfused
def _ends_first(tiles: jax.Array) -> jax.Array:
    """[row, part, end, column, batch] to complex [end, batch, row, column]."""
    return join_parts(tiles).transpose(1, 3, 0, 2)
