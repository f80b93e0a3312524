"""A planned tree: arrays of fixed shapes that go into a jitted function, and what they serve."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import length
from multipolax._base.nans import substitute
from multipolax._base.record import pytree, record, static, unchecked
from multipolax._base.tracing import call_now_if_concrete, is_traced, numpy_for, on_host
from multipolax._base.types import Array
from multipolax._base.validity import Validity

# A tree serves any k within this fraction of its own, or within 1/size of it if that is more.
_K_FRACTION = 0.1
# Their imaginary part may differ by this over the size: the far field's decay changes with it.
LOSS_CHANGE = 4


@pytree
class Schedule:
    """The translations of all passes, in the order in which they run.

    Rows 0…boxes−1 of their buffer hold multipole expansions, and the rest local ones.
    """

    origins: Array  # [translation]: the row that it reads
    destinations: Array  # the row that it adds to; past the buffer for padding
    directions: Array  # its offset, as a flat index into a cube of side 2·REACH + 1
    operators: Array  # its coaxial matrix, among those across, then up, then down
    bounds: Array  # [pass, degree + 1]: where the translations of each degree start
    passes: Array  # the number in use. Those up the tree precede one across and those down it
    across: Array  # [operator, distance or box size], of S→R
    vertical: Array  # [operator]: the child's size
    degrees: tuple[int, ...] = static()
    widths: tuple[int, ...] = static()  # for each degree, the translations that run together


@pytree
class Side:
    """The sources or the targets. Points that share their smallest box are listed in groups."""

    positions: Array  # as planned
    groups: Array  # [group, member]; past the last point for padding
    boxes: Array  # [group]
    used: Array  # the number of groups


@pytree
class Blocks:
    """The direct sums: each block joins a group of targets with a group of sources."""

    targets: Array  # [group, member]; past the last point for padding
    sources: Array
    halves: Array  # [group, member]: the weight of a source, in halves; see `Plan.mutual`
    blocks: Array  # [block, target or source group]
    used: Array  # the number of blocks


@pytree
class Plan:
    sources: Side
    separate_targets: Side | None
    centres: Array  # [box, 3]
    sizes: Array  # [box]
    schedule: Schedule
    near: Blocks
    radii: Array | None  # of particles: the most that each may have
    size: Array  # of the root box
    k: Array
    margin: Array
    tol: Array
    leaf_degree: int = static()  # of the expansions that points make and read
    lmax: int | None = static()  # of particles

    @property
    def targets(self) -> Side:
        return self.separate_targets or self.sources

    @property
    def mutual(self) -> bool:
        """Whether the targets are the sources. A block then acts in both directions.

        A pair within one box is listed twice, at half weight.
        """
        return self.separate_targets is None


@record
class Tree:
    """What `plan` returns: a pytree, to pass into a jitted function as an argument."""

    _plan: Plan
    _field_plan: Plan | None  # from particles to the points of a field

    def __init__(self) -> None:
        raise TypeError("A Tree comes from `plan`.")

    def __repr__(self) -> str:
        count = getattr(self._plan.sources.positions, "shape", "?")[0]
        what = "sources" if self._plan.lmax is None else "particles"
        return f"Tree({count} {what}, degrees={self._plan.schedule.degrees})"


def tree_of(plan: Plan, field_plan: Plan | None = None) -> Tree:
    return unchecked(Tree, _plan=plan, _field_plan=field_plan)


def plans_of(tree: Tree, name: str, particles: bool) -> tuple[Plan, Plan | None]:
    """What a user's tree holds, once it is known to be of the right kind."""
    maker = "scattering.plan" if particles else "fmm.plan"
    if not isinstance(tree, Tree) or (tree._plan.lmax is not None) != particles:
        raise TypeError(f"{name} must be a Tree from {maker}, got {tree!r:.80}.")
    return tree._plan, tree._field_plan


def k_reach(k: Array, size: Array) -> Array:
    """How far from its planned k a tree serves."""
    numpy = numpy_for(k, size)
    return numpy.maximum(_K_FRACTION * numpy.abs(k), 1 / size)


def require_planned_k(validity: Validity, plan: Plan, k: Array) -> Array:
    """k, if the tree serves it; where traced and not served, the planned one."""
    planned, size = on_host(plan.k), on_host(plan.size)
    change = on_host(k) - planned
    served = (abs(change) <= k_reach(planned, size)) & (abs(change.imag) * size <= LOSS_CHANGE)
    validity.require(
        served,
        lambda _, k, planned, size: (
            f"The tree was planned for k = {planned:.6g}, and serves within "
            f"{k_reach(planned, size):.3g} of it (Im k within {LOSS_CHANGE / size:.3g}), but k is "
            f"{k:.6g}. Call plan again."
        ),
        k,
        planned,
        size,
    )
    placeholder = plan.k if jnp.iscomplexobj(k) else plan.k.real
    return substitute(k, served, placeholder) if is_traced(served) else k


def require_planned_places(
    validity: Validity, plan: Plan, side: Side, name: str, positions: Array
) -> Array:
    """The positions, if all are within the margin; where traced and not, the planned ones."""
    if positions.shape != side.positions.shape:
        raise ValueError(
            f"The tree was planned for {name} of shape {side.positions.shape}, got "
            f"{positions.shape}. Call plan again."
        )
    excess = call_now_if_concrete(_excess, positions, side.positions, plan.margin)
    within = (excess <= 0).all()
    validity.require(
        within,
        lambda _, excess, margin: (
            f"{name}[{np.argmin(excess <= 0)}] is not finite, or has left the margin of "
            f"{margin:.3g} about its planned place. Call plan again, with like=tree."
        ),
        excess,
        plan.margin,
    )
    return substitute(positions, within, side.positions) if is_traced(within) else positions


@jax.jit
def _excess(positions: jax.Array, planned: jax.Array, margin: jax.Array) -> jax.Array:
    positions = lax.stop_gradient(positions)
    rounding = 4 * jnp.finfo(positions.dtype).eps * (jnp.abs(planned).max(-1) + margin)
    return length(positions - planned) - margin - rounding
