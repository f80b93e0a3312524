"""The octree's interactions as padded lists of indices, in NumPy."""

from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from multipolax._base.types import Array, Shape
from multipolax.fmm._octree import REACH, Octree, Points, ragged
from multipolax.fmm._tree import Blocks, Plan, Schedule, Side

# A list is made this much longer than it must be, so that it can hold the points' later places.
_SPARE_FRACTION, _SPARE_ENTRIES = 0.5, 64
# The lists of passes and of operators have room for this many more levels.
_SPARE_LEVELS = 2
# The squared offsets that translations have on one level.
_DISTANCES = 15
# Any index past the end of its array: reading it is clipped, and adding to it is dropped.
_NOWHERE = np.iinfo(np.int32).max // 2


Lists = TypeVar("Lists", Side, Blocks)


def _in_groups(
    members: np.ndarray, owner: np.ndarray, width: int, padding: int
) -> tuple[np.ndarray, np.ndarray]:
    """Members, sorted by owner, as [group, width] with one owner a group, and those owners."""
    counts = np.bincount(owner)
    groups = (counts + width - 1) // width
    table = np.full((groups.sum(), width), padding, np.int32)
    table.ravel()[width * (np.cumsum(groups) - groups)[owner] + ragged(counts)[1]] = members
    return table, ragged(groups)[0]


def side(positions: np.ndarray, home: np.ndarray, width: int) -> Side:
    """`home` is the box whose expansions each point makes or reads, or −1."""
    order = np.argsort(home, kind="stable")[np.sum(home < 0) :]
    groups, boxes = _in_groups(order, home[order], width, len(positions))
    return Side(positions, groups, boxes.astype(np.int32), np.array(len(groups), np.int32))


def blocks(
    tree: Octree, points: Points, shape: tuple[int, int], mutual: bool, halved: bool
) -> Blocks:
    """The direct sums. Unless `halved`, blocks hold one pair, and each mutual pair occurs once."""
    count = int(points.is_source.sum())
    first_target = 0 if mutual else count
    tables: list[tuple[np.ndarray, ...]] = []
    for level in tree.levels:
        pairs = level.direct[level.direct[:, 0] <= level.direct[:, 1]] if mutual else level.direct
        pairs = pairs[np.argsort(pairs[:, 0], kind="stable")]
        boxes, box_of_pair = np.unique(pairs[:, 0], return_inverse=True)
        targets, owner = tree.members(level, boxes)
        kept = points.is_target[targets]
        padding = len(points.positions) - first_target
        target_groups, target_owner = _in_groups(
            targets[kept] - first_target, owner[kept], shape[0], padding
        )

        sources, pair = tree.members(level, pairs[:, 1])
        sources, pair = sources[points.is_source[sources]], pair[points.is_source[sources]]
        source_groups, source_owner = _in_groups(sources, box_of_pair[pair], shape[1], count)
        weights = np.where(mutual & (pairs[pair, 0] == pairs[pair, 1]), 1, 2)
        halves = _in_groups(weights, box_of_pair[pair], shape[1], 0)[0].astype(np.int8)

        # Every group of a box's targets meets every group of its sources.
        per_box = np.bincount(source_owner, minlength=len(boxes))
        target, rank = ragged(per_box[target_owner])
        source = (np.cumsum(per_box) - per_box)[target_owner[target]] + rank
        joined = np.stack([target, source], 1)
        if not halved:
            joined = joined[
                (halves[source, 0] == 2) | (target_groups[target, 0] < source_groups[source, 0])
            ]
        joined += [sum(len(table[end]) for table in tables) for end in (0, 1)]
        tables.append((target_groups, source_groups, halves, joined.astype(np.int32)))
    targets, sources, halves, joined = map(np.concatenate, zip(*tables, strict=True))
    return Blocks(targets, sources, halves, joined, np.array(len(joined), np.int32))


def schedule(
    tree: Octree,
    numbers: list[np.ndarray],
    degrees: dict[int, dict[int, int]],
    level_degrees: list[int],
    allowed: tuple[int, ...],
    widths: tuple[int, ...],
) -> Schedule:
    """The translations. Until `with_spare_room`, a local expansion's row is −1 − its box."""
    across: list[tuple[float, float]] = []
    vertical: list[float] = []
    sideways: list[_Batch] = []
    upward: list[list[_Batch]] = []
    downward: list[list[_Batch]] = []
    for depth, level in enumerate(tree.levels[1:], 1):
        number, offsets = numbers[depth], level.offsets(level.translated)
        squares = (offsets**2).sum(1)
        for square, degree in degrees.get(depth, {}).items():
            targets, sources = number[level.translated[squares == square]].T
            sideways.append(
                _Batch(sources, -1 - targets, offsets[squares == square], (0, len(across)), degree)
            )
            across.append((level.size * square**0.5, level.size))

        (children,) = np.nonzero((number >= 0) & (numbers[depth - 1][level.parent] >= 0))
        if children.size:
            child, parent = number[children], numbers[depth - 1][level.parent[children]]
            outward, degree = (
                2 * (level.cells[children] % 2) - 1,
                max(level_degrees[depth - 1 : depth + 1]),
            )
            upward.insert(0, [_Batch(child, parent, outward, (1, len(vertical)), degree)])
            downward.append([_Batch(-1 - parent, -1 - child, outward, (2, len(vertical)), degree)])
            vertical.append(level.size)

    passes = [*upward, sideways, *downward]
    columns, bounds, length = [np.zeros((4, 0), np.int32)], [], 0
    for batches in passes:
        bounds.append([length])
        for rank, width in enumerate(widths):
            for batch in batches:
                if np.searchsorted(allowed, batch.degree) == rank:
                    columns.append(batch.padded(width))
                    length += columns[-1].shape[1]
            bounds[-1].append(length)
    origins, destinations, directions, operators = np.concatenate(columns, 1)
    return Schedule(
        origins,
        destinations,
        directions.astype(np.int16),
        operators.astype(np.int16),
        np.array(bounds, np.int32),
        np.array(len(passes), np.int32),
        np.reshape(across, (-1, 2)),
        np.array(vertical),
        allowed,
        widths,
    )


class _Batch(NamedTuple):
    """Translations that share a coaxial matrix: that of (across, up or down; its number)."""

    origins: np.ndarray
    destinations: np.ndarray
    offsets: np.ndarray
    operator: tuple[int, int]
    degree: int

    def padded(self, width: int) -> np.ndarray:
        """The four lists of a `Schedule`, filled up to a multiple of the width."""
        directions = np.ravel_multi_index(tuple(self.offsets.T + REACH), (2 * REACH + 1,) * 3)
        operators = np.full(len(directions), 3 * self.operator[1] + self.operator[0])
        lists = np.array([self.origins, self.destinations, directions, operators], np.int32)
        lists = np.pad(
            lists[:, np.argsort(self.destinations, kind="stable")],
            [(0, 0), (0, -len(directions) % width)],
            "edge",
        )
        lists[1, len(directions) :] = _NOWHERE
        return lists


def with_spare_room(plan: Plan, like: Plan | None) -> Plan:
    """The plan on the device, with its lists as long as those of `like` if they all fit there."""
    if like is not None and plan.leaf_degree <= like.leaf_degree:
        raised = replace(plan, leaf_degree=like.leaf_degree)
        if _fits(raised, like):
            plan = jax.tree.map(
                lambda ours, theirs: _lengthened(ours, theirs.shape[:1]), raised, like
            )
            return _finished(plan)

    def spare(array: Array, more: int | None = None) -> np.ndarray:
        more = int(_SPARE_FRACTION * len(array)) + _SPARE_ENTRIES if more is None else more
        return _lengthened(array, (len(array) + more,))

    def spare_lists(record: Lists) -> Lists:
        return jax.tree.map(lambda array: spare(array) if array.ndim else array, record)

    def spare_side(side: Side) -> Side:
        return replace(spare_lists(side), positions=side.positions)

    schedule = plan.schedule
    room = _SPARE_ENTRIES + _DISTANCES * _SPARE_LEVELS * max(schedule.widths)
    more = int(_SPARE_FRACTION * len(schedule.origins)) + room
    schedule = replace(
        schedule,
        origins=spare(schedule.origins, more),
        destinations=spare(schedule.destinations, more),
        directions=spare(schedule.directions, more),
        operators=spare(schedule.operators, more),
        bounds=spare(schedule.bounds, 2 * _SPARE_LEVELS),
        across=spare(schedule.across, _DISTANCES),
        vertical=spare(schedule.vertical, _SPARE_LEVELS),
    )
    return _finished(
        replace(
            plan,
            sources=spare_side(plan.sources),
            separate_targets=plan.separate_targets and spare_side(plan.separate_targets),
            centres=spare(plan.centres),
            sizes=spare(plan.sizes),
            schedule=schedule,
            near=spare_lists(plan.near),
        )
    )


def _fits(plan: Plan, like: Plan) -> bool:
    """Whether the two serve as many points in the same way, and no list of the first is longer."""

    def outline(plan: Plan) -> tuple:
        return jax.tree.structure(plan), len(plan.sources.positions), len(plan.targets.positions)

    pairs = zip(jax.tree.leaves(plan), jax.tree.leaves(like), strict=True)
    return outline(plan) == outline(like) and all(
        ours.shape[1:] == theirs.shape[1:] and ours.shape <= theirs.shape for ours, theirs in pairs
    )


def _lengthened(array: Array, length: Shape) -> np.ndarray:
    """With entries that are never counted, but harmless to compute with."""
    if not length:
        return np.asarray(array)
    more = [(0, length[0] - len(array))] + [(0, 0)] * (array.ndim - 1)
    return np.pad(array, more, "edge") if len(array) else np.pad(array, more, constant_values=1)


def _finished(plan: Plan) -> Plan:
    """Number the rows and operators, now that the lists have their lengths, and leave the host."""
    schedule, boxes = plan.schedule, len(plan.sizes)
    origins, destinations = (
        np.where(rows < 0, boxes - 1 - rows, rows)
        for rows in (schedule.origins, schedule.destinations)
    )
    number, kind = np.divmod(schedule.operators, 3)
    firsts = np.cumsum([0, len(schedule.across), len(schedule.vertical)]).astype(np.int16)
    schedule = replace(
        schedule, origins=origins, destinations=destinations, operators=firsts[kind] + number
    )
    with jax.ensure_compile_time_eval():
        return jax.device_put(replace(plan, schedule=schedule))  # `asarray` compiles for each shape
