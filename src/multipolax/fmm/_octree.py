"""The adaptive octree and its interaction lists, in NumPy.

Pairs of boxes on one level are refined together, in a dual traversal. A pair of neighbours is split
if that saves work; a pair that is well separated is translated if that is cheaper than its direct
sum. So translations join boxes of one size only, at the usual 316 offsets.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# Components of an offset between interacting boxes lie within ± this.
REACH = 3
_OCTANTS = np.indices((2, 2, 2)).reshape(3, -1).T
# Of the pairs of children of two neighbours, about this fraction is well separated.
_SEPARATED_FRACTION = 0.8
# The squared offset of a translation of typical cost.
_TYPICAL_OFFSET = 8


class Points(NamedTuple):
    """Sources and targets in one list. A point may be both."""

    positions: np.ndarray
    is_source: np.ndarray
    is_target: np.ndarray
    clearances: np.ndarray  # how far each may reach from its position


class Level(NamedTuple):
    """The boxes of one size. Box b holds the points order[start[b] : start[b] + population[b]]."""

    size: float
    cells: np.ndarray  # [box, 3]: integer coordinates
    parent: np.ndarray
    start: np.ndarray
    population: np.ndarray
    sources: np.ndarray  # the number in each box
    targets: np.ndarray
    neighbours: np.ndarray  # [pair, target or source box], before any is split
    translated: np.ndarray  # likewise
    direct: np.ndarray

    def offsets(self, pairs: np.ndarray) -> np.ndarray:
        return self.cells[pairs[:, 0]] - self.cells[pairs[:, 1]]

    def point_pairs(self, pairs: np.ndarray) -> np.ndarray:
        return self.targets[pairs[:, 0]] * self.sources[pairs[:, 1]]


class Octree(NamedTuple):
    corner: np.ndarray
    order: np.ndarray
    levels: list[Level]
    cost: float  # in direct pairs

    def centres(self, level: Level) -> np.ndarray:
        return self.corner + (level.cells + 0.5) * level.size

    def members(self, level: Level, boxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points of some boxes, box after box, and the place in `boxes` of each one's own."""
        owner, rank = ragged(level.population[boxes])
        return self.order[level.start[boxes][owner] + rank], owner


def ragged(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For lists of these lengths laid end to end, the list and the place in it of each entry."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


def build_octree(
    points: Points,
    corner: np.ndarray,
    size: float,
    leaf_sizes: tuple[float, float],
    translation_cost: Callable[[float, np.ndarray], np.ndarray],
) -> Octree:
    """`translation_cost` is in direct pairs, for a box size and squared offsets.

    No box is smaller than leaf_sizes[0], and one larger than leaf_sizes[1] keeps all its children.
    """
    count = len(points.positions)
    sources, targets = (role.sum(keepdims=True, dtype=float) for role in points[1:3])
    zero, itself = np.zeros(1, int), np.zeros((1, 2), np.int32)
    root = np.zeros((1, 3), int), zero, zero, zero + count, sources, targets
    level = Level(size, *root, neighbours=itself, translated=itself[:0], direct=itself[:0])
    tree, cost = Octree(corner, np.arange(count), [], 0), 0.0
    clearance = points.clearances.max(keepdims=True)
    while len(level.cells):
        children, child_of, child_clearance = _children(tree, level, points)
        target, source = level.neighbours.T
        with_targets = np.append(children.targets > 0, False)[child_of]
        with_sources = np.append(children.sources > 0, False)[child_of]

        # Boxes are split only while their nearest translation keeps clear of their contents.
        child_pairs = with_targets.sum(1)[target] * with_sources.sum(1)[source]
        translations = child_pairs * translation_cost(children.size, np.array(_TYPICAL_OFFSET))
        splits = _SEPARATED_FRACTION * level.point_pairs(level.neighbours) > translations
        splits &= (clearance[target] + clearance[source] <= children.size) & (
            children.size >= leaf_sizes[0]
        )
        level = level._replace(direct=np.concatenate([level.direct, level.neighbours[~splits]]))
        tree.levels.append(level)
        cost += level.point_pairs(level.direct).sum()

        target, source = target[splits], source[splits]
        pair, first, second = np.nonzero(with_targets[target, :, None] & with_sources[source, None])
        pairs = np.stack([child_of[target[pair], first], child_of[source[pair], second]], 1)
        squares = (children.offsets(pairs) ** 2).sum(1)
        separated = squares > 3  # a neighbour is at most one box away along each axis
        prices = translation_cost(children.size, np.arange(3 * REACH**2 + 1))[squares]
        translates = separated & (children.point_pairs(pairs) > prices)
        cost += prices[translates].sum()
        lists = {
            "neighbours": ~separated,
            "translated": translates,
            "direct": separated & ~translates,
        }
        keep_all = level.size > leaf_sizes[1] and len(pairs) > 0
        level, used = _only_used(
            children, {name: pairs[kept] for name, kept in lists.items()}, keep_all
        )
        clearance = child_clearance[used]
    return tree._replace(cost=cost)


def _children(tree: Octree, level: Level, points: Points) -> tuple[Level, np.ndarray, np.ndarray]:
    """The boxes of the next level, their number at [box, octant] or −1, and their clearances.

    This sorts the tree's points by octant within each box.
    """
    owner, rank = ragged(level.population)
    places = level.start[owner] + rank
    members = tree.order[places]
    keys = 8 * owner + (points.positions[members] >= tree.centres(level)[owner]) @ [4, 2, 1]
    sorting = np.argsort(keys, kind="stable")
    tree.order[places], keys = members[sorting], keys[sorting]
    firsts = np.flatnonzero(np.diff(keys, prepend=-1))
    parent, octant = np.divmod(keys[firsts], 8)
    child_of = np.full((len(level.cells), 8), -1, np.int32)
    child_of[parent, octant] = np.arange(len(firsts))
    members = tree.order[places]
    children = level._replace(
        size=level.size / 2,
        cells=2 * level.cells[parent] + _OCTANTS[octant],
        parent=parent,
        start=places[firsts],
        population=np.diff(firsts, append=len(keys)),
        sources=np.add.reduceat(points.is_source[members], firsts, dtype=float),
        targets=np.add.reduceat(points.is_target[members], firsts, dtype=float),
    )
    return children, child_of, np.maximum.reduceat(points.clearances[members], firsts)


def _only_used(
    level: Level, lists: dict[str, np.ndarray], keep_all: bool
) -> tuple[Level, np.ndarray]:
    """A level with these lists of pairs, and without the boxes that are in none."""
    used = np.full(len(level.cells), keep_all)
    for pairs in lists.values():
        used[pairs] = True
    number = (np.cumsum(used) - 1).astype(np.int32)
    of_boxes = ("cells", "parent", "start", "population", "sources", "targets")
    kept = {name: getattr(level, name)[used] for name in of_boxes}
    renumbered = {name: number[pairs] for name, pairs in lists.items()}
    return Level(size=level.size, **kept, **renumbered), used
