"""A tree over particles. This file is all that the solver knows of the fast multipole method."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base.arrays import in_precision_of, power_of_two
from multipolax._base.fusion import unfused
from multipolax._base.modes import leading_degrees, mode_count, modes
from multipolax._base.platforms import on_cpu
from multipolax._base.record import pytree, static
from multipolax._base.scaling import running_product
from multipolax._base.sharding import Device
from multipolax._base.tracing import is_traced, on_host
from multipolax._base.types import Array, ArrayLike
from multipolax._base.validity import Validity
from multipolax._operators.real_basis import times_factor
from multipolax._operators.rows import add_rows, as_tile, from_tile, read_rows
from multipolax._operators.tiling import tile_width, widened
from multipolax._operators.translation.operator import Translation
from multipolax.fmm._degrees import work
from multipolax.fmm._input import DEFAULT_TOL as DEFAULT_TOL
from multipolax.fmm._input import concrete, concrete_options, concrete_points
from multipolax.fmm._loops import State, piece_of, strided_loop
from multipolax.fmm._passes import Expansions, coaxial_tables, local_expansions, rows_of
from multipolax.fmm._planning import CostModel, Problem, make_plan
from multipolax.fmm._tree import (
    Plan,
    Side,
    plans_of,
    require_planned_k,
    require_planned_places,
    tree_of,
)
from multipolax.fmm._tree import Tree as Tree

# A particle may grow by this fraction of its planned radius, and by the margin.
_GROWTH = 0.1
# A near pair costs as much as this many shared translations at the particles' degree (measured).
_PAIR_COST = 0.9
# A solve compiles the passes several times over, so it takes few degrees.
_DEGREES = 3
# The estimate takes each particle to answer as if a twin touched it, so it is safe by itself.
_SAFETY = 0.7
# Particles in a tile to or from their boxes, on a CPU and in double precision.
_LEAF_WIDTH = 24


class Spheres(NamedTuple):
    """The particles that a tree is to serve."""

    positions: Array
    radii: Array
    k: Array
    lmax: int
    vector: bool


class Origins(NamedTuple):
    """Those of the senders' or of the receivers' waves, which are scaled by powers of two."""

    positions: jax.Array
    # [particle, degree]: S waves are divided by 2 to this power, and R waves multiplied by it.
    exponents: jax.Array


@pytree
class ParticleTree:
    """It leads from particles to each other, or to points, which are receivers of degree 0."""

    plan: Plan
    backward: bool = static()  # from the points to the particles

    @classmethod
    def of(
        cls, spheres: Spheres, tol: ArrayLike, margin: ArrayLike = 0, like: Self | None = None
    ) -> tuple[Self, float]:
        """The tree for concrete input, and its cost in direct pairs."""
        k, tolerance, distance = concrete_options(on_host(spheres.k).ravel()[0], tol, margin)
        centres = concrete_points("positions", spheres.positions)
        radii = np.broadcast_to(concrete("radius", spheres.radii), len(centres))
        allowed = radii + np.maximum(_GROWTH * radii, distance)
        numbers = 2 * (1 + spheres.vector)
        pair_work = _PAIR_COST * numbers * float(work(spheres.lmax))
        costs = _costs(pair_work, numbers)._replace(safety=_SAFETY)
        problem = Problem(centres, None, k, tolerance, distance, costs, allowed, spheres.lmax)
        plan, pairs = make_plan(problem, _plan_of(like))
        return cls(plan, backward=False), pairs

    def to_points(self, points: Array, like: Self | None = None) -> Self:
        """The tree for the Cartesian components of a field, which have one degree more."""
        plan, lmax = self.plan, self._lmax + 1
        problem = Problem(
            concrete("positions", plan.sources.positions),
            concrete_points("points", points),
            complex(plan.k),
            float(plan.tol),
            float(plan.margin),
            _costs(float(work(lmax)), numbers=2),
            concrete("radius", cast(Array, plan.radii)),
            lmax,
        )
        return replace(self, plan=make_plan(problem, _plan_of(like))[0])

    @property
    def is_concrete(self) -> bool:
        return not is_traced(on_host(self.plan.sources.positions))

    @property
    def positions(self) -> Array:
        """Those of the particles, as planned."""
        return self.plan.sources.positions

    @property
    def points(self) -> Array:
        return self.plan.targets.positions

    @property
    def k(self) -> Array:
        return self.plan.k

    @property
    def mutual(self) -> bool:
        """Whether the receivers are the senders. Each near pair then stands for both directions."""
        return self.plan.mutual

    @property
    def _lmax(self) -> int:
        return cast(int, self.plan.lmax)

    def reversed(self) -> Self:
        return replace(self, backward=not (self.backward or self.mutual))

    def require_serves(self, validity: Validity, spheres: Spheres) -> None:
        if spheres.lmax > self._lmax:
            raise ValueError(
                f"The tree was planned for lmax {self._lmax}, but the particles have "
                f"{spheres.lmax}. Call plan again."
            )
        plan = self.plan
        require_planned_places(validity, plan, plan.sources, "positions", spheres.positions)
        require_planned_k(validity, plan, on_host(spheres.k).ravel()[0])
        too_large = on_host(spheres.radii) > on_host(cast(Array, plan.radii))
        validity.require(
            ~too_large.any(),
            lambda _, too_large: (
                f"Particle {np.argmax(too_large)} has outgrown the radius that the tree allows it. "
                "Call plan again, with the largest radii that may occur."
            ),
            too_large,
        )

    def require_serves_points(self, validity: Validity, points: Array) -> None:
        require_planned_places(validity, self.plan, self.plan.targets, "points", points)

    def over_near_pairs(
        self,
        width: int,
        device: Device,
        body: Callable[[jax.Array, jax.Array, jax.Array, State], State],
        state: State,
    ) -> State:
        """`body(receivers, senders, counted, state)` for the near pairs, `width` at a time."""
        near = self.plan.near

        def piece(start: jax.Array, state: State) -> State:
            blocks, counted = piece_of(near.blocks, start, width, near.used)
            targets = read_rows(near.targets[:, 0], blocks[:, 0])
            sources = read_rows(near.sources[:, 0], blocks[:, 1])
            receivers, senders = (sources, targets) if self.backward else (targets, sources)
            return body(receivers, senders, counted, state)

        return strided_loop(0, near.used, width, device, piece, state)

    def add_far_pairs(
        self,
        translation: Translation,
        k: jax.Array,
        ends: tuple[Origins, Origins],
        sent: jax.Array,
        received: jax.Array,
        device: Device,
    ) -> jax.Array:
        """Add the S→R or R→R translations of all other pairs, from the first end to the second.

        The coefficients are in the real basis, [particle, row, column]. The kernels run in their
        precision, and distances in that of the positions.
        """
        plan, expansions = self.plan, Expansions(translation.equation, translation.kind == "SR")
        sides = (plan.sources, plan.targets)[:: -1 if self.backward else 1]
        up = replace(translation, kind="SS", lmax_out=plan.leaf_degree, scaled=True)
        down = replace(translation, kind="RR", lmax=plan.leaf_degree, scaled=True)

        shape = len(plan.sizes), rows_of(plan, expansions), sent.shape[-1]
        empty = jnp.zeros_like(sent, shape=shape)
        multipoles = self._at_leaves(up, k, sides[0], ends[0], sent, empty)
        tables = coaxial_tables(plan, expansions, k)
        local = local_expansions(plan, expansions, tables, multipoles, self.backward, device)
        return self._at_leaves(down, k, sides[1], ends[1], local, received)

    def _at_leaves(
        self,
        operator: Translation,
        k: jax.Array,
        side: Side,
        particles: Origins,
        given: jax.Array,
        total: jax.Array,
    ) -> jax.Array:
        """Add translations from particles to their boxes (S→S), or from boxes to particles (R→R).

        Both ends are scaled by the box's size, and the particles' are balanced besides.
        """
        upward, polarizations = operator.kind == "SS", 1 + operator.vector
        lmax = operator.lmax if upward else operator.lmax_out
        degrees = np.repeat(modes(lmax)[0], polarizations)
        width = widened(_LEAF_WIDTH if on_cpu() else tile_width(self.plan.leaf_degree), given)

        def add(start: jax.Array, total: jax.Array) -> jax.Array:
            numbers, counted = piece_of(side.groups[:, 0], start, width, side.used)
            boxes = piece_of(side.boxes, start, width, side.used)[0]
            sizes, exponents = (
                read_rows(self.plan.sizes, boxes),
                read_rows(particles.exponents, numbers),
            )
            outward = read_rows(particles.positions, numbers) - read_rows(self.plan.centres, boxes)
            factors = _scale_over_balance(operator.kind[0], exponents[:, : lmax + 1], k * sizes)
            origins, destinations, t = (
                (numbers, boxes, -outward) if upward else (boxes, numbers, outward)
            )
            t, rounded_k, sizes, factors = in_precision_of(given, t, k, sizes, factors)

            tile = as_tile(read_rows(given, origins, mode_count(operator.lmax) * polarizations))
            tile = unfused(times_factor)(tile, factors, degrees) if upward else tile
            tile = operator.on_tile(tile, t, jnp.broadcast_to(rounded_k, sizes.shape), sizes, sizes)
            tile = tile if upward else unfused(times_factor)(tile, factors, degrees)
            return add_rows(total, jnp.where(counted, destinations, len(total)), from_tile(tile))

        return strided_loop(0, side.used, width, Device(), add, total)


def _costs(pair_work: float, numbers: int) -> CostModel:
    """Each particle is a group of its own."""
    return CostModel(pair_work, numbers, leaf_group=1, block=(1, 1), degrees=_DEGREES)


def _scale_over_balance(family: str, exponents: jax.Array, size_parameter: jax.Array) -> jax.Array:
    """1/(c_S·g), or c_R/g: [degree, particle]. As a running product, it stays in range."""
    l = leading_degrees(exponents.shape[1] - 1, size_parameter)
    steps = power_of_two(-jnp.diff(exponents, prepend=0)).T
    if family == "S":
        return -1j * running_product(steps * abs(2 * l - 1) / size_parameter)
    return running_product(steps * jnp.where(l > 0, (2 * l + 1) / size_parameter, 1))


def _plan_of(tree: ParticleTree | None) -> Plan | None:
    return None if tree is None else tree.plan


def public_tree(among: ParticleTree, to_points: ParticleTree | None) -> Tree:
    return tree_of(among.plan, _plan_of(to_points))


def particle_trees(tree: Tree, name: str) -> tuple[ParticleTree, ParticleTree | None]:
    """The inverse of `public_tree`, for a user's argument of this name."""
    among, to_points = plans_of(tree, name, particles=True)
    return ParticleTree(among, False), None if to_points is None else ParticleTree(to_points, False)
