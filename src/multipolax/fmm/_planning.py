"""From concrete points to a `Plan`: an octree, a degree for each translation, and lists to run."""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import jax
import numpy as np

from multipolax._base.modes import mode_count
from multipolax._base.platforms import on_cpu
from multipolax.fmm import _lists
from multipolax.fmm._degrees import any_degrees, cheapest_degrees, few_degrees, work
from multipolax.fmm._lists import with_spare_room
from multipolax.fmm._octree import Octree, Points, build_octree
from multipolax.fmm._tree import LOSS_CHANGE, Plan, k_reach
from multipolax.fmm._truncation import MAX_BOX_DEGREE, Content, Errors, level_errors, passing_degree

# The estimate of the error is a mean, and the error at a few targets may lie this far above it.
_SAFETY = 2.5
# The errors of this many levels add up at a target; those of others are far smaller.
_LEVELS_THAT_ADD_UP = 3
# Planning in another tree's shapes may use up this much of that safety.
_LIKE_ALLOWANCE = 1.5
# The sizes of the root box that are tried, over the least. A level more has eight times the boxes.
_ROOT_SIZES = (1, 2 ** (1 / 3), 2 ** (2 / 3))
# The root's size and corner have this few bits, so that every centre is exact in any precision.
_ROOT_BITS = 6
# A box is at least this many margins wide, or the expansions would converge too slowly.
_MARGINS_IN_A_BOX = 8
# Above this |k| times its size, a box needs so high a degree that its points go into its children.
_LEAF_SIZE_PARAMETER = 4
# Loss or gain, and not the wavelength, may be to blame if Re k is within this many times Im k.
_LOSSY = 10
# Where loss or gain defeats the expansions, a direct sum of up to this many blocks takes over.
_MOST_BLOCKS = 10**7
# The numbers in one tile of translations: 128 kB, so that its few copies stay in the cache.
_TILE_NUMBERS = 2**14
_LEAST_WIDTH, _MOST_WIDTH = 8, 128
# An accelerator's tiles are this much wider. The lists of each offset are padded to whole tiles.
_ACCELERATOR_WIDENING = 16


class CostModel(NamedTuple):
    """What the parts of a kind of sum cost, and how they are grouped."""

    pair_work: float  # of a direct pair, in the unit of `work`
    numbers: int  # real numbers for each mode of an expansion
    leaf_group: int  # points in a group that makes or reads an expansion
    block: tuple[int, int]  # targets and sources in a block of the direct sum
    degrees: int  # how many may be in use: each is one more kernel to compile
    safety: float = _SAFETY  # by which the estimated error must undercut the tolerance


class Problem(NamedTuple):
    """What a tree is planned for. Radii and lmax are those of sources that are particles."""

    sources: np.ndarray
    targets: np.ndarray | None
    k: complex
    tol: float
    margin: float
    costs: CostModel
    radii: np.ndarray | None = None
    lmax: int | None = None


def make_plan(problem: Problem, like: Plan | None = None) -> tuple[Plan, float]:
    """The plan, in the shapes of `like` if they can hold it, and its cost in direct pairs."""
    points = _points(problem)
    tree = min(
        (_octree(problem, points, scale, like) for scale in _root_scales(like)),
        key=lambda t: t.cost,
    )
    if (chosen := _degrees(problem, tree, points, like)) is None:
        tree, chosen = _without_translations(problem, tree), ({}, any_degrees()[:1])
    (linked, kept), (degrees, allowed) = (
        _boxes_with_expansions(tree, _largest_leaf(problem)),
        chosen,
    )
    level_degrees = _level_degrees(problem, tree, kept, degrees)
    allowed = np.unique([*allowed, max(*level_degrees, *allowed)])

    numbers = _numbered(kept)
    home, leaf_degree = np.full(len(points.positions), -1), int(allowed[0])
    for level, boxes, number in zip(tree.levels, linked, numbers, strict=True):
        members, owner = tree.members(level, np.flatnonzero(boxes))
        home[members] = number[boxes][owner]  # the deepest box with a translation is the last
    for number, degree in zip(numbers, level_degrees, strict=True):
        if np.isin(number[number >= 0], home).any():
            leaf_degree = max(leaf_degree, degree)

    widths = tuple(_width(degree, problem.costs.numbers) for degree in allowed)
    count = len(problem.sources)
    plan = Plan(
        sources=_lists.side(problem.sources, home[:count], problem.costs.leaf_group),
        separate_targets=None
        if problem.targets is None
        else _lists.side(problem.targets, home[count:], problem.costs.leaf_group),
        centres=np.concatenate(
            [tree.centres(level)[boxes] for level, boxes in zip(tree.levels, kept, strict=True)]
        ),
        sizes=np.concatenate(
            [
                np.full(boxes.sum(), level.size)
                for level, boxes in zip(tree.levels, kept, strict=True)
            ]
        ),
        schedule=_lists.schedule(
            tree, numbers, degrees, level_degrees, tuple(map(int, allowed)), widths
        ),
        near=_lists.blocks(
            tree, points, problem.costs.block, problem.targets is None, problem.lmax is None
        ),
        radii=problem.radii,
        size=np.array(tree.levels[0].size),
        k=np.array(problem.k, complex),
        margin=np.array(problem.margin),
        tol=np.array(problem.tol),
        leaf_degree=leaf_degree,
        lmax=problem.lmax,
    )
    return with_spare_room(plan, like), tree.cost


def _points(problem: Problem) -> Points:
    clearances = problem.margin + (
        np.zeros(len(problem.sources)) if problem.radii is None else problem.radii
    )
    if problem.targets is None:
        everywhere = np.ones(len(problem.sources), bool)
        return Points(problem.sources, everywhere, everywhere, clearances)
    positions = np.concatenate([problem.sources, problem.targets])
    is_source = np.arange(len(positions)) < len(problem.sources)
    clearances = np.append(clearances, np.full(len(problem.targets), problem.margin))
    return Points(positions, is_source, ~is_source, clearances)


def _root_scales(like: Plan | None) -> Sequence[float]:
    return _ROOT_SIZES if like is None else _ROOT_SIZES[:1]


def _octree(problem: Problem, points: Points, scale: float, like: Plan | None) -> Octree:
    low, high = points.positions.min(0), points.positions.max(0)
    extent = (high - low).max() or 1.0
    grain = 2.0 ** (np.floor(np.log2(extent)) - _ROOT_BITS)
    size = grain * (np.ceil(extent * scale / grain) + 1)
    if like is not None and size < like.size < _ROOT_SIZES[-1] * 2 * size:
        size = float(like.size)
    # A flat cloud lies a third of the way up, where no level has it on the faces of its boxes.
    corner = np.where(high - low < size / 3, (low + high) / 2 - size / 3, low)
    rounding = np.finfo(jax.dtypes.canonicalize_dtype(float)).eps * (abs(corner).max() + size)
    least_size = max(_MARGINS_IN_A_BOX * problem.margin, 2 ** (_ROOT_BITS + 2) * rounding)

    def translation_cost(size: float, squares: np.ndarray) -> np.ndarray:
        degree = _usual_degree(problem, size, np.maximum(squares, 4))
        return problem.costs.numbers * work(degree) / problem.costs.pair_work

    return build_octree(
        points,
        grain * np.floor(corner / grain),
        size,
        (least_size, _largest_leaf(problem)),
        translation_cost,
    )


def _usual_degree(problem: Problem, size: float, squares: np.ndarray) -> np.ndarray:
    """A guess that serves to shape the tree, fitted to the degrees chosen for a uniform cube."""
    rate, waves, own = (
        0.8 / np.sqrt(squares),
        0.5 * abs(problem.k) * size,
        min(problem.lmax or 0, 1),
    )
    return np.log(problem.tol) / np.log(rate) + waves + own


def _largest_leaf(problem: Problem) -> float:
    return _LEAF_SIZE_PARAMETER / abs(problem.k) if problem.k else np.inf


def _boxes_with_expansions(
    tree: Octree, largest_leaf: float
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """On each level, the boxes where points may enter the tree, and all on the way between them."""
    linked = [
        np.bincount(level.translated.ravel(), minlength=len(level.cells)) > 0
        for level in tree.levels
    ]
    above, below = [each.copy() for each in linked], [each.copy() for each in linked]
    for depth, level in enumerate(tree.levels[1:], 1):
        above[depth] |= above[depth - 1][level.parent]
        if 2 * level.size > largest_leaf and len(level.translated):
            linked[depth] |= above[depth]
            below[depth] |= above[depth]
    for depth, level in reversed(list(enumerate(tree.levels[1:], 1))):
        below[depth - 1][level.parent[below[depth]]] = True
    return linked, [up & down for up, down in zip(above, below, strict=True)]


def _numbered(kept: list[np.ndarray]) -> list[np.ndarray]:
    """The number of each kept box in the whole tree, and −1 for the others."""
    whole = np.concatenate(kept)
    numbers = np.where(whole, np.cumsum(whole) - 1, -1)
    return np.split(numbers, np.cumsum([len(each) for each in kept])[:-1])


def _degrees(
    problem: Problem, tree: Octree, points: Points, like: Plan | None
) -> tuple[dict[int, dict[int, int]], np.ndarray] | None:
    """The degree for each depth and squared offset, and the few that occur; if any will do."""
    largest = max((level.size for level in tree.levels if len(level.translated)), default=0)
    if abs(problem.k) * largest > MAX_BOX_DEGREE:
        return None
    of_each_k = [_errors(problem, tree, points, k) for k in _hardest_ks(problem, tree)]
    errors = {
        depth: first._replace(tails=np.max([each[depth].tails for each in of_each_k], 0))
        for depth, first in of_each_k[0].items()
    }
    budget = (problem.tol / problem.costs.safety) ** 2 / min(
        max(len(errors), 1), _LEVELS_THAT_ADD_UP
    )

    def choose(allowed: np.ndarray, budget: float) -> dict[int, dict[int, int]] | None:
        chosen = {}
        for depth, (squares, counts, tails) in errors.items():
            degrees = cheapest_degrees(tails, counts, budget, allowed)
            if degrees is None:
                return None
            chosen[depth] = dict(zip(squares.tolist(), degrees.tolist(), strict=True))
        return chosen

    if like is not None:
        allowed = np.array(like.schedule.degrees)
        for allowance in (1, _LIKE_ALLOWANCE):
            if (chosen := choose(allowed, budget * allowance**2)) is not None:
                return chosen, allowed
    if not errors:
        return {}, any_degrees()[:1]
    if (free := choose(any_degrees(), budget)) is None:
        return None
    each = np.concatenate([list(level.values()) for level in free.values()])
    allowed = few_degrees(
        each, np.concatenate([level.counts for level in errors.values()]), problem.costs.degrees
    )
    return choose(allowed, budget) or free, allowed


def _errors(problem: Problem, tree: Octree, points: Points, k: complex) -> dict[int, Errors]:
    radii = np.zeros(len(points.positions))
    if problem.radii is not None:
        radii[: len(problem.radii)] = problem.radii
    content = Content(radii, problem.lmax or 0, problem.lmax or 0 if problem.targets is None else 0)
    errors, far = {}, np.full(1, -np.inf)
    for depth, level in enumerate(tree.levels):
        far = far[level.parent]
        if len(level.translated):
            errors[depth], far = level_errors(tree, level, points, content, k, problem.margin, far)
    return errors


def _hardest_ks(problem: Problem, tree: Octree) -> list[complex]:
    """The shortest waves that the tree serves; if they decay, with the least and the most loss."""
    size = tree.levels[0].size
    reach = float(k_reach(np.array(problem.k), np.array(size)))
    k, more_loss = (
        complex(abs(problem.k.real) + reach, problem.k.imag),
        min(reach, LOSS_CHANGE / size),
    )
    return [k] if abs(k.imag) * size < 1 else [k - 1j * more_loss, k + 1j * more_loss]


def _without_translations(problem: Problem, tree: Octree) -> Octree:
    """The root alone, in place of a tree that no degree serves because of its loss or gain."""
    root = tree.levels[0]
    pairs, decay = float(root.sources[0] * root.targets[0]), abs(problem.k.imag) * root.size
    if decay < max(1, abs(problem.k.real) * root.size / _LOSSY):
        raise ValueError(
            f"No tree can be planned for a region {abs(problem.k) * root.size / (2 * np.pi):.3g} "
            f"wavelengths across at tol = {problem.tol:.1e}: its largest boxes would need a degree "
            f"above {MAX_BOX_DEGREE}. Split the region, raise tol, or lower the margin."
        )
    if pairs > _MOST_BLOCKS * prod(problem.costs.block):
        raise ValueError(
            f"No tree can be planned at tol = {problem.tol:.1e} for waves that screening, loss or "
            f"gain changes by exp({decay:.3g}) across the region, and there are too many points "
            "for a direct sum. Split the region, or leave out the points that are out of reach."
        )
    return tree._replace(levels=[root._replace(direct=root.neighbours)], cost=pairs)


def _level_degrees(
    problem: Problem, tree: Octree, kept: list[np.ndarray], degrees: dict[int, dict[int, int]]
) -> list[int]:
    """What each level's expansions must hold, for its own translations and those above it."""
    held, reach = (
        [0],
        problem.margin + (0 if problem.radii is None else float(problem.radii.mean()) / 2),
    )
    for depth, level in enumerate(tree.levels[1:], 1):
        passing = 0
        if held[-1] and kept[depth].any():
            tol = problem.tol / problem.costs.safety / _SAFETY
            needed = max(
                passing_degree(level.size, k, reach, tol) for k in _hardest_ks(problem, tree)
            )
            passing = min(held[-1], needed)
        held.append(max([passing, *degrees.get(depth, {}).values()]))
    return held


def _width(degree: int, numbers: int) -> int:
    fitting = _TILE_NUMBERS // (mode_count(degree) * numbers)
    width = int(np.clip(fitting // _LEAST_WIDTH * _LEAST_WIDTH, _LEAST_WIDTH, _MOST_WIDTH))
    return width if on_cpu() else _ACCELERATOR_WIDENING * width
