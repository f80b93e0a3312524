"""The far field, for every equation: the upward pass, the translations across, the downward pass.

Expansions are in the real basis, scaled by their box's size, and held as [box, row, column]. All
three passes are one loop over tiles of translations that share a coaxial matrix. So the program
depends on the few degrees in use, and not on the depth of the tree.
"""

from functools import partial
from math import ceil, factorial, log
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import in_precision_of, take
from multipolax._base.modes import mode_count
from multipolax._base.scaling import regular_factor, singular_factor
from multipolax._base.sharding import Device
from multipolax._base.tangents import derivative_of
from multipolax._base.types import Array
from multipolax._operators.equation import EquationName
from multipolax._operators.rotation import euler
from multipolax._operators.rows import add_rows, as_tile, batch_last, from_tile, read_rows
from multipolax._operators.translation import coaxial_matrix
from multipolax._operators.translation.coaxial_product import (
    packed_matrices,
    translate_alike_along_z,
)
from multipolax._operators.translation.kernel import distance_and_angles
from multipolax._operators.translation.operator import Geometry, Translation
from multipolax.fmm._loops import strided_loop
from multipolax.fmm._octree import REACH
from multipolax.fmm._tree import Plan

# A derivative multiplies the error by about the degree, and each degree more divides it by this.
_GAIN_PER_DEGREE = 2.1
# A circle about k has this radius over the distance. Its points then leave (1/2)^12/12!, or 5e-13.
_CIRCLE_RADIUS, _CIRCLE_POINTS = 0.5, 12


class Expansions(NamedTuple):
    """What the boxes hold."""

    equation: EquationName
    singular: bool = True  # or else the Green function's regular part, with j in place of h
    extra_degrees: int = 0  # beyond the planned ones

    @property
    def polarizations(self) -> int:
        return 2 if self.equation == "maxwell" else 1


def degrees_for_derivatives(plan: Plan, count: int) -> int:
    """The extra degrees that keep this many derivatives in space as accurate as the values."""
    return count * ceil(log(plan.schedule.degrees[-1], _GAIN_PER_DEGREE))


def rows_of(plan: Plan, expansions: Expansions) -> int:
    """The rows of one."""
    return (
        mode_count(plan.schedule.degrees[-1] + expansions.extra_degrees) * expansions.polarizations
    )


def coaxial_tables(plan: Plan, expansions: Expansions, k: jax.Array) -> list[jax.Array]:
    """For each degree in use, the packed coaxial matrices of every operator."""
    schedule, top = plan.schedule, plan.schedule.degrees[-1] + expansions.extra_degrees
    scalar: EquationName = "laplace" if expansions.equation == "laplace" else "helmholtz"

    def matrices(kind: str, d: Array, scale: Array, scale_out: Array) -> jax.Array:
        operator = Translation(scalar, kind, 1, top, top, scaled=True, along_z=True)
        return _derivative_in_k(operator, 0, Geometry(d, k, scale, scale_out))

    (distance, size), child = schedule.across.T, schedule.vertical
    if expansions.singular:
        across = matrices("SR", distance, size, size)
    else:  # R→R of the coefficients of S waves, which carry the scale factor of S
        factors = 1j * singular_factor(top, k * size) / regular_factor(top, 1 / (k * size))
        across = matrices("RR", distance, size, size) * factors.T[:, None, None]
    outward = child * 3**0.5 / 2
    down = matrices("RR", outward, 2 * child, child)
    # S→S by the opposite vector is the transpose of R→R, since c_R·c_S = ikρ(2l+1).
    odd = 2 * np.arange(top + 1, dtype=child.dtype) + 1
    up = down.mT * (odd / odd[:, None] / 2)

    tables = jnp.concatenate([across, up, down])
    if expansions.equation == "maxwell":
        a, b = coaxial_matrix.vector_matrices(
            tables, k * jnp.concatenate([distance, -outward, outward])
        )
        tables = jnp.stack([a + b, a - b], 2).reshape(len(a), -1, *a.shape[2:])
    elif expansions.equation == "laplace":
        tables = tables.real
    return [
        packed_matrices(tables, degree + expansions.extra_degrees, expansions.polarizations)
        for degree in schedule.degrees
    ]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _derivative_in_k(operator: Translation, order: int, geometry: Geometry) -> jax.Array:
    """That of coaxial matrices, by Cauchy's formula on a circle about k.

    Scaled matrices are entire in k, so this holds at k = 0, where their own rule is 0/0.
    """
    if order == 0:
        return coaxial_matrix.scalar_matrix(operator, geometry)
    turns = jnp.exp(2j * np.pi * jnp.arange(_CIRCLE_POINTS) / _CIRCLE_POINTS)
    radius = _CIRCLE_RADIUS / geometry.t

    def add_point(total: jax.Array, turn: jax.Array) -> tuple[jax.Array, None]:
        moved = geometry._replace(k=geometry.k + radius * turn)
        return total + coaxial_matrix.scalar_matrix(operator, moved) * turn.conj() ** order, None

    blank = jnp.zeros_like(coaxial_matrix.scalar_matrix(operator, geometry))
    total = lax.scan(add_point, blank, turns)[0]
    return total * (factorial(order) / _CIRCLE_POINTS / radius**order)[:, None, None, None]


@derivative_of(_derivative_in_k)
def _derivative_in_k_jvp(
    operator: Translation, order: int, primals: tuple, tangents: tuple
) -> tuple:
    slope = _derivative_in_k(operator, order + 1, *primals)
    return _derivative_in_k(operator, order, *primals), tangents[0].k * slope


def local_expansions(
    plan: Plan,
    expansions: Expansions,
    tables: list[jax.Array],
    multipoles: jax.Array,
    backward: bool,
    device: Device,
) -> jax.Array:
    """The local expansions of all boxes, from what their own points add to their multipoles.

    `backward` goes from the targets to the sources. The translations across the tree are split
    among the devices.
    """
    schedule, boxes = plan.schedule, len(plan.sizes)
    offsets = np.indices((2 * REACH + 1,) * 3).reshape(3, -1).T - REACH
    angles = distance_and_angles(jnp.asarray(offsets, plan.sizes.dtype))[1]
    phases = euler.multiples(schedule.degrees[-1] + expansions.extra_degrees, angles)
    phases = jnp.moveaxis(phases, -1, 0)  # [direction, multiple, cos or sin, angle]
    phases, *tables = in_precision_of(multipoles, phases, *tables)

    def run_tile(number: int, across: jax.Array, start: jax.Array, buffer: jax.Array) -> jax.Array:
        degree, width = schedule.degrees[number] + expansions.extra_degrees, schedule.widths[number]
        origins, destinations, directions = (
            lax.dynamic_slice_in_dim(each, start, width, allow_negative_indices=False)
            for each in (schedule.origins, schedule.destinations, schedule.directions)
        )
        if backward:  # the boxes change places, and the offset its sign
            reversed_lists = (
                destinations - boxes,
                jnp.where(destinations < 2 * boxes, origins + boxes, destinations),
                len(offsets) - 1 - directions,
            )
            lists = zip(reversed_lists, (origins, destinations, directions), strict=True)
            origins, destinations, directions = (jnp.where(across, *each) for each in lists)
        rows = mode_count(degree) * expansions.polarizations
        tile = as_tile(read_rows(buffer, origins, rows))
        rotations = euler.Rotations(batch_last(read_rows(phases, directions, degree + 1)))
        matrices = lax.dynamic_index_in_dim(
            tables[number], take(schedule.operators, start), keepdims=False
        )

        tile = rotations.to_axis(tile, degree)
        tile = translate_alike_along_z(tile, matrices, rotations.row_modes(degree))
        tile = rotations.from_axis(tile, degree)
        return add_rows(buffer, destinations, from_tile(tile))

    def run_pass(step: jax.Array, buffer: jax.Array) -> jax.Array:
        across, bounds = step == schedule.passes // 2, take(schedule.bounds, step, 0)
        part = Device(jnp.where(across, device.number, 0), jnp.where(across, device.total, 1))
        for number, width in enumerate(schedule.widths):
            span = bounds[number], bounds[number + 1]
            buffer = strided_loop(*span, width, part, partial(run_tile, number, across), buffer)
        return buffer

    buffer = jnp.concatenate([multipoles, jnp.zeros_like(multipoles)])
    return lax.fori_loop(0, schedule.passes, run_pass, buffer)[boxes:]
