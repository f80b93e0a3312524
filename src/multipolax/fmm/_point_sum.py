"""The sum over points as a linear operator, with derivatives by rule.

It takes moments [source, column, α] to values [target, column, β], where α and β are Cartesian
derivatives of the Green function. Moving a target takes one derivative more of the values, and
moving a source adds a moment of one order more. The Green function is symmetric, so the transpose
is the sum from the targets back to the sources.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.tree_util import PyTreeDef

from multipolax._base.arrays import binary_exponent, pad_last, power_of_two, take
from multipolax._base.sharding import Device, summed_over_devices
from multipolax._base.tangents import sum_present
from multipolax._base.types import Array, Shape, Tangent
from multipolax._operators.equation import EquationName
from multipolax._operators.primitive import apply
from multipolax._operators.tiling import even_size, tiled
from multipolax.fmm._leaves import multipoles_of, values_of
from multipolax.fmm._near import combined, derivatives, near_sum
from multipolax.fmm._passes import (
    Expansions,
    coaxial_tables,
    degrees_for_derivatives,
    local_expansions,
    rows_of,
)
from multipolax.fmm._tree import Plan

# Densities that go through the tree together. More would push a tile out of the cache.
_COLUMNS = 4


@dataclass(frozen=True)
class PointSum:
    """Its geometry is the sources, the targets, k, the device, and the plan's leaves."""

    equation: EquationName
    orders: tuple[int, int]  # of the moments and of the values
    structure: PyTreeDef  # of the plan
    ranks: tuple[int, ...]
    devices: int
    backward: bool = False
    k_order: int = 0  # the operator is this derivative in k

    def result_shape(self, coeffs: Shape, *geometry: Shape) -> Shape:
        return geometry[1][0], len(derivatives(self.orders[1]))

    def run(self, coeffs: jax.Array, *geometry: jax.Array) -> jax.Array:
        def one_sum(*arrays: jax.Array) -> jax.Array:
            columns, sources, targets, k, device, *leaves = (each[0] for each in arrays)
            plan = jax.tree.unflatten(self.structure, leaves)
            of_k = partial(self._sum, plan, jnp.moveaxis(columns, 0, -1), sources, targets, device)
            for _ in range(self.k_order):
                of_k = partial(_slope, of_k)
            return jnp.moveaxis(of_k(k), -1, 0)[None]

        shape = self.result_shape(coeffs.shape[2:], *(each.shape[1:] for each in geometry))
        return tiled(one_sum, (1, even_size(coeffs.shape[1], _COLUMNS)), shape, coeffs, *geometry)

    def _sum(
        self,
        plan: Plan,
        moments: jax.Array,
        sources: jax.Array,
        targets: jax.Array,
        device: jax.Array,
        k: jax.Array,
    ) -> jax.Array:
        wavenumber = None if self.equation == "laplace" else k
        sides = (plan.sources, plan.targets)[:: -1 if self.backward else 1]
        extra_degrees = degrees_for_derivatives(plan, sum(self.orders))
        expansions = Expansions(self.equation, extra_degrees=extra_degrees)
        degree, rows = plan.leaf_degree + extra_degrees, rows_of(plan, expansions)
        multipoles = multipoles_of(
            plan, sides[0], sources, moments, wavenumber, self.orders[0], degree, rows
        )
        tables = coaxial_tables(plan, expansions, k)
        local = local_expansions(
            plan, expansions, tables, multipoles, self.backward, Device(device, self.devices)
        )
        near = self._near(plan, moments, sources, targets, device, wavenumber)
        return values_of(plan, sides[1], targets, local, wavenumber, self.orders[1], degree, near)

    def _near(
        self,
        plan: Plan,
        moments: jax.Array,
        sources: jax.Array,
        targets: jax.Array,
        device: jax.Array,
        k: jax.Array | None,
    ) -> jax.Array:
        """In units near the tree's size, so that high powers of a distance stay in range."""
        bits = binary_exponent(jnp.asarray(plan.size))
        shrink = power_of_two(-bits)
        before, after = (
            power_of_two(-bits * np.sum(derivatives(order), 1, bits.dtype))[:, None]
            for order in self.orders
        )
        places = (
            (sources * shrink, targets * shrink)
            if self.backward
            else (targets * shrink, sources * shrink)
        )
        directions = (False, True) if plan.mutual else (self.backward,)
        scaled_k = None if k is None else k / shrink
        sums = near_sum(
            plan.near,
            places,
            moments * before,
            scaled_k,
            self.orders,
            directions,
            Device(device, self.devices),
        )
        return sums * after * (shrink / (4 * np.pi))

    def transpose(self, cotangent: jax.Array, *geometry: jax.Array) -> jax.Array:
        sources, targets, *others = geometry
        # Without targets of its own, a plan is the same in both directions.
        backward = not (self.backward or self._is_mutual)
        reverse = replace(self, orders=self.orders[::-1], backward=backward)
        return apply(reverse, cotangent, targets, sources, *others)

    @property
    def _is_mutual(self) -> bool:
        return jax.tree.unflatten(self.structure, self.ranks[5:]).mutual

    def jvp(self, primals: tuple, tangents: tuple[Tangent, ...]) -> tuple[jax.Array, Tangent]:
        (moments, *geometry), (dmoments, dsources, dtargets, dk, *_) = primals, tangents
        (given, wanted), changes = self.orders, []
        if dtargets is None:
            result = apply(self, *primals)
        else:
            extended = apply(replace(self, orders=(given, wanted + 1)), *primals)
            result = extended[..., : len(derivatives(wanted))]
            slopes = (take(extended, places) for places in combined(1, wanted)[1:])
            changes += [dtargets[..., axis, None] * slope for axis, slope in enumerate(slopes)]
        if dsources is not None:
            moved = reduce(
                jnp.add,
                (dsources[..., axis, None] * _raised(moments, given, axis) for axis in range(3)),
            )
            if dmoments is not None:
                moved += pad_last(dmoments, 0, moved.shape[-1] - dmoments.shape[-1])
            changes.append(apply(replace(self, orders=(given + 1, wanted)), moved, *geometry))
        elif dmoments is not None:
            changes.append(apply(self, dmoments, *geometry))
        if dk is not None:
            changes.append(
                dk[..., None, None] * apply(replace(self, k_order=self.k_order + 1), *primals)
            )
        return result, sum_present(*changes)


def point_sum(
    plan: Plan,
    equation: EquationName,
    orders: tuple[int, int],
    mesh: Mesh | None,
    moments: jax.Array,
    *geometry: Array,
) -> jax.Array:
    """Moments (..., sources, α) to values (..., targets, β), given the sources, targets and k."""
    leaves, structure = jax.tree.flatten(plan)
    ranks = 2, 2, 2, 0, 0, *map(jnp.ndim, leaves)  # moments, sources, targets, k, device, leaves
    operator = PointSum(equation, orders, structure, ranks, 1 if mesh is None else mesh.size)

    def on_device(
        device: jax.Array | int, moments: jax.Array, geometry: tuple, leaves: list
    ) -> jax.Array:
        return apply(operator, moments, *geometry, device, *leaves)

    return summed_over_devices(on_device, mesh, moments, geometry, leaves)


def _slope(function: Callable[[jax.Array], jax.Array], k: jax.Array) -> jax.Array:
    return jax.jvp(function, (k,), (jnp.ones_like(k),))[1]


def _raised(moments: jax.Array, order: int, axis: int) -> jax.Array:
    """Each moment as that of one more derivative along an axis."""
    origin = np.full(len(derivatives(order + 1)), -1)
    origin[combined(1, order)[1 + axis]] = np.arange(moments.shape[-1])
    return jnp.where(origin >= 0, take(moments, np.maximum(origin, 0)), 0)
