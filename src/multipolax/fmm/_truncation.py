"""The error of cutting a translation off at a degree, for sources of random sign, in NumPy.

The Green function is ik/(4π) Σ (2l+1) j_l(kr) h_l(kR) P_l(cos γ), for a point at r from the centre
of its box and another at R. Averaged over γ, the terms past a degree have the mean square
Σ (2l+1) |j_l|² |h_l|², in units of |k/4π|². The averages over r and R are taken over the tree's own
points. For a particle, the degrees of its own waves are coupled to those of j and h.

A translation is cut at both ends, and the terms that lie past both cuts count too: for degrees l
and n, at most (2l+1)(2n+1) |j_l|² |j_n|² |h_l+n|², with h between the two centres. They fall the
most slowly of all where points lie in the corners of their boxes, as those of a grid do.

Everything is held as a logarithm, since the two factors leave the range of floats.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse
from scipy.special import gammaln, logsumexp

from multipolax.fmm._octree import Level, Octree, Points

# The most that a box may need. Tables of coaxial coefficients grow as its cube.
MAX_BOX_DEGREE = 90
# The series is summed to this degree, by which its terms are negligible.
_TOP = MAX_BOX_DEGREE + 20
# Distances are counted in bins of this fraction of a box's size.
_BIN = 1 / 40
# Distances between boxes are sampled this many times for each squared offset.
_SAMPLES = 2048
# Below this |k| times a box's size, the static limit has been reached.
_STATIC = 1e-4
# The log of a squared error that no tolerance allows, and that still leaves room in a float.
_HOPELESS = 100
# If all points were in one place, a squared error might exceed its mean by this factor.
_SCATTER_OF_ONE_BOX = 30
# In sizes of a box: how far its outer points lie from its centre, and how near the points come
# that its parent's translations reach.
_TYPICAL_RADIUS, _PARENTS_REACH = 0.8, 3.0


class Errors(NamedTuple):
    """For the translations of one level, grouped by their squared offset."""

    squares: np.ndarray  # [group]
    counts: np.ndarray
    tails: np.ndarray  # [group, degree]: the squared error of the whole group, over the reference


def _with_loss(z: np.ndarray) -> np.ndarray:
    return z.real + 1j * abs(z.imag)


def log_hankel(top: int, z: np.ndarray) -> np.ndarray:
    """log |h_l(z)|², [l, *z.shape]. With gain it is a bound, by that with as much loss."""
    logs, z = [-2 * (z.imag + np.log(abs(z)))], _with_loss(z)
    ratio = -1j + 0 * z
    for l in range(top):
        ratio = (2 * l + 1) / z - 1 / ratio
        logs.append(logs[-1] + 2 * np.log(abs(ratio)))
    return np.array(logs)


def _log_bessel(top: int, z: np.ndarray) -> np.ndarray:
    """log |j_l(z)|², [l, *z.shape], by downward recurrence of the ratios."""
    z, ratio, ratios = _with_loss(z), 0 * z, []
    for l in range(top + int(2 * abs(z).max()) + 10, 0, -1):
        ratio = z / (2 * l + 1 - z * ratio)
        ratios.append(ratio)
    zeroth = 2 * z.imag + 2 * np.log(abs(np.expm1(2j * z) / (2 * z)))
    return np.cumsum([zeroth, *(2 * np.log(np.abs(ratios[::-1][:top])))], 0)


@cache
def _log_coupling(lmax: int) -> tuple[np.ndarray, np.ndarray]:
    """The degrees q [l, n, term] in the product P_l·P_n, and log of (2q+1)·(l n q; 0 0 0)²."""
    l, n, term = np.ogrid[: _TOP + 1, : lmax + 1, : lmax + 1]
    present = term <= np.minimum(l, n)
    q = np.where(present, l + n - 2 * term, l + n)
    half = (l + n + q) // 2
    squared = 2 * gammaln(half + 1) - gammaln(2 * half + 2)  # DLMF 34.3.5
    for each in (l, n, q):
        squared = squared + gammaln(2 * (half - each) + 1) - 2 * gammaln(half - each + 1)
    return q, np.where(present, squared + np.log(2 * q + 1), -np.inf)


def _coupled(logs: np.ndarray, strengths: np.ndarray) -> np.ndarray:
    """From log |z_q|² [q, ...] to the same for a particle with these log strengths by degree."""
    q, weights = _log_coupling(len(strengths) - 1)
    weights = (weights + strengths[:, None])[(..., *[None] * (logs.ndim - 1))]
    return logsumexp(logs[q] + weights, (1, 2))


def _log_mean(
    function: Callable[[int, np.ndarray], np.ndarray],
    top: int,
    size_parameter: complex,
    distances: np.ndarray,
    weights: np.ndarray | float = 1 / _SAMPLES,
) -> np.ndarray:
    """The weighted sum of a squared radial function over distances [group, sample]: [l, group]."""
    bins, weights = np.broadcast_arrays((distances / _BIN).astype(int), weights)
    first, width = bins.min(), np.ptp(bins) + 1
    flat = (bins - first + width * np.arange(len(bins))[:, None]).ravel()
    fractions = np.bincount(flat, weights.ravel(), width * len(bins)).reshape(-1, width)
    logs = function(top, size_parameter * _BIN * (first + np.arange(width) + 0.5))
    with np.errstate(divide="ignore"):
        return logsumexp(logs[:, None] + np.log(fractions), -1)


class Content(NamedTuple):
    """What the points are: the radius of each, and the degree of the sources and of the targets."""

    radii: np.ndarray
    lmax: int
    target_lmax: int


class _End(NamedTuple):
    """The sources or the targets of a level's translations. Functions are logs of mean squares."""

    strengths: np.ndarray  # [degree] of a particle
    places: np.ndarray  # of a point for each sampled pair of boxes, [group, sample, 3]
    inner: np.ndarray  # j about a point's own box, wherever in its margin it lies: [l, group]
    inner_as_planned: np.ndarray
    outer: np.ndarray  # h about the other box


def level_errors(
    tree: Octree,
    level: Level,
    points: Points,
    content: Content,
    k: complex,
    margin: float,
    inherited: np.ndarray,
) -> tuple[Errors, np.ndarray]:
    """The errors, and for each box the log of the squared far field that a target in it has had.

    `inherited` is that field from the levels above. The reference for the errors is all that the
    level's targets receive from this distance or farther, so that each scale is accurate alone.
    """
    size, pairs, centres = level.size, level.translated, tree.centres(level)
    size_parameter = k * size if abs(k * size) > _STATIC else _STATIC + 0j
    top, slack, rng = _TOP + content.lmax, margin / size, np.random.default_rng(0)
    all_squares = (level.offsets(pairs) ** 2).sum(1)
    squares, group, counts = np.unique(all_squares, return_inverse=True, return_counts=True)
    point_pairs = level.point_pairs(pairs)
    sampled = np.stack([_sample(rng, level, pairs[group == each]) for each in range(len(counts))])
    roles = points.is_target, points.is_source

    def one_end(end: int, lmax: int) -> _End:
        boxes, box_of_pair = np.unique(pairs[:, end], return_inverse=True)
        members, owner = tree.members(level, boxes)
        members, owner = members[roles[end][members]], owner[roles[end][members]]
        strengths = _log_strengths(lmax, size_parameter * content.radii[members] / size)

        # A point counts in each group as often as it has partners there.
        own = np.linalg.norm(points.positions[members] - centres[boxes[owner]], axis=1) / size
        bins = (own / _BIN).astype(int)
        histograms = sparse.coo_array((np.ones(len(bins)), (owner, bins)))
        partners = (level.sources, level.targets)[end][pairs[:, 1 - end]]
        fractions = (sparse.coo_array((partners, (group, box_of_pair))) @ histograms).toarray()
        fractions, radii = (
            fractions / fractions.sum(1, keepdims=True),
            _BIN * (np.arange(bins.max() + 1) + 0.5),
        )
        inner = (
            _log_mean(_log_bessel, top, size_parameter, radii + each, fractions)
            for each in (slack, 0)
        )

        places = points.positions[_some_members(rng, tree, level, sampled[..., end], roles[end])]
        other = np.linalg.norm(places - centres[sampled[..., 1 - end]], axis=-1)
        outer = _log_mean(log_hankel, top, size_parameter, other / size - slack)
        return _End(strengths, places, *(_coupled(each, strengths) for each in (*inner, outer)))

    target, source = one_end(0, content.target_lmax), one_end(1, content.lmax)
    least = max(1, 2 * content.radii.max(initial=0) / size)
    unit = 2 * np.log(abs(size_parameter) / size)  # which makes fields alike on every level

    def mean_field(offsets: np.ndarray) -> np.ndarray:
        """The log of its square between pairs [group, sample, 3].

        Near pairs count as a box apart, but with their own decay; coincident ones not at all.
        """
        distances = np.linalg.norm(offsets, axis=-1) / size
        counted_at = np.maximum(distances, least)
        factors = (distances > 0) * np.exp(2 * size_parameter.imag * (counted_at - distances))
        hankel = _log_mean(log_hankel, top, size_parameter, counted_at, factors / _SAMPLES)
        at_target = _coupled(hankel, target.strengths)[: content.lmax + 1]
        return logsumexp(at_target + source.strengths[:, None], 0) + unit

    fields = mean_field(target.places - source.places)
    fractions = level.sources[pairs[:, 1]] * np.exp(fields - fields.max())[group]
    with np.errstate(divide="ignore"):
        received = np.log(np.bincount(pairs[:, 0], fractions, len(centres))) + fields.max()
    far, boxes = np.logaddexp(inherited, received), np.unique(pairs[:, 0])
    reference = logsumexp(far[boxes], b=level.targets[boxes])
    if len(near := level.neighbours[np.isin(level.neighbours[:, 0], boxes)]):
        ends = zip(_sample(rng, level, near).T, roles, strict=True)
        here, there = (points.positions[_some_members(rng, tree, level, *each)] for each in ends)
        of_near = mean_field((here - there)[None])[0] + np.log(level.point_pairs(near).sum())
        reference = np.logaddexp(reference, of_near)

    tails = _log_tails(target, source, log_hankel(2 * _TOP, size_parameter * np.sqrt(squares)))
    group_pairs = np.log(np.bincount(group, point_pairs))[:, None]
    errors = np.exp(np.minimum(tails + group_pairs + unit - reference, _HOPELESS))
    # Where a few boxes hold most of the points, the error of one sum strays far from its mean.
    concentration = max((each @ each) / each.sum() ** 2 for each in (level.sources, level.targets))
    errors *= 1 + _SCATTER_OF_ONE_BOX * concentration
    return Errors(squares, counts, errors), far


def _log_tails(target: _End, source: _End, between_centres: np.ndarray) -> np.ndarray:
    """The mean squared error for one pair of points, [group, degree], given log |h|² [l, group]."""
    l = np.arange(_TOP + 1)
    weights = np.log(2 * l + 1)[:, None]
    terms = np.logaddexp(source.inner + target.outer, target.inner + source.outer)
    terms += weights

    # The terms past both cuts, by the lesser of their two degrees.
    at_target, at_source = target.inner_as_planned + weights, source.inner_as_planned + weights
    both = at_target[:, None] + at_source + between_centres[l[:, None] + l]
    both = np.where((l[:, None] <= l)[..., None], np.logaddexp(both, both.swapaxes(0, 1)), -np.inf)
    terms = np.logaddexp(terms, logsumexp(both, 1))

    # With loss the terms of a translation far exceed their sum, and so does their rounding.
    eps = np.finfo(jax.dtypes.canonicalize_dtype(float)).eps
    rounding = (
        logsumexp(at_target, 0) + logsumexp(at_source, 0) + between_centres[0] + 2 * np.log(eps)
    )
    tails = np.logaddexp.accumulate(terms[:0:-1])[::-1][: MAX_BOX_DEGREE + 1]
    return np.logaddexp(tails, rounding).T


def _sample(rng: np.random.Generator, level: Level, pairs: np.ndarray) -> np.ndarray:
    """Pairs of boxes, each as often as it holds pairs of points."""
    running = np.cumsum(level.point_pairs(pairs))
    return pairs[np.searchsorted(running, running[-1] * (1 - rng.random(_SAMPLES)))]


def _some_members(
    rng: np.random.Generator, tree: Octree, level: Level, boxes: np.ndarray, role: np.ndarray
) -> np.ndarray:
    """For each of these boxes, one of its sources or targets at random."""
    having_role = role[tree.order]
    before = np.append(0, np.cumsum(having_role))
    first, last = (before[level.start[boxes] + each] for each in (0, level.population[boxes]))
    return tree.order[having_role][rng.integers(first, last)]


def _log_strengths(lmax: int, size_parameters: np.ndarray) -> np.ndarray:
    """Of each degree of a particle: the log mean of its power, up to a constant.

    It answers as 1/|h_n|² at its surface, to a field that grows with n no faster than that of a
    touching twin. The monopole is left out, since without it the series converges the slower.
    """
    if lmax == 0:
        return np.zeros(1)
    surface, twin = log_hankel(lmax, size_parameters), log_hankel(lmax, 2 * size_parameters)
    logs = logsumexp(twin - 2 * surface - (twin[1] - 2 * surface[1]), 1) - np.log(
        len(size_parameters)
    )
    return np.append(-np.inf, (logs + np.log(2 * np.arange(lmax + 1) + 1))[1:])


def passing_degree(size: float, k: complex, reach: float, tol: float) -> int:
    """The degree that a box needs to pass its field on to its parent's translations.

    Its points stand for sources that are spread over `reach`.
    """
    size_parameter = np.array(k * size if abs(k * size) > _STATIC else _STATIC + 0j)
    inner, outer = (
        _log_bessel(_TOP, (_TYPICAL_RADIUS + reach / size) * size_parameter),
        log_hankel(_TOP, _PARENTS_REACH * size_parameter),
    )
    terms = inner + outer - outer[0] + np.log(2 * np.arange(_TOP + 1) + 1)
    tails = np.logaddexp.accumulate(terms[:0:-1])[::-1]
    return int(np.sum(tails > 2 * np.log(tol)))
