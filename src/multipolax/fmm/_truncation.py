"""The error of cutting a translation off at a degree, for sources of random sign, in NumPy.

The Green function is ik/(4π) Σ (2l+1) j_l(kr) h_l(kR) P_l(cos γ), for a point at r from the centre
of its box and another at R. Averaged over γ, the terms past a degree have the mean square
Σ (2l+1) |j_l|² |h_l|², in units of |k/4π|². The averages over r and R are taken over the tree's own
points. For a particle, the degrees of its own waves are coupled to those of j and h.

Everything is held as a logarithm, since the two factors leave the range of floats.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp

from multipolax.fmm._octree import REACH, Level, Octree, Points

# The most that a box may need. Tables of coaxial coefficients grow as its cube.
MAX_BOX_DEGREE = 90
# The series is summed to this degree, by which its terms are negligible.
_TOP = MAX_BOX_DEGREE + 20
# Distances are counted in bins of this share of a box's size.
_BIN = 1 / 40
# Distances between boxes are sampled this many times for each squared offset.
_SAMPLES = 2048
# Below this |k| times a box's size, the static limit has been reached.
_STATIC = 1e-4
# In sizes of a box: how far its outer points lie from its centre, and how near the points come
# that its parent's translations reach.
_TYPICAL_RADIUS, _PARENTS_REACH = 0.8, 3.0


class Errors(NamedTuple):
    """For the translations of one level, grouped by their squared offset."""

    squares: np.ndarray  # [group]
    counts: np.ndarray
    tails: np.ndarray  # [group, degree]: the squared error of the whole group, over the reference


def log_hankel(top: int, z: np.ndarray) -> np.ndarray:
    """log |h_l(z)|², [l, *z.shape], for Im z ≥ 0."""
    ratio, logs = -1j + 0 * z, [-2 * (z.imag + np.log(abs(z)))]
    for l in range(top):
        ratio = (2 * l + 1) / z - 1 / ratio
        logs.append(logs[-1] + 2 * np.log(abs(ratio)))
    return np.array(logs)


def _log_bessel(top: int, z: np.ndarray) -> np.ndarray:
    """log |j_l(z)|², [l, *z.shape], by downward recurrence of the ratios."""
    ratio, ratios = 0 * z, []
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
    weights: np.ndarray,
) -> np.ndarray:
    """The weighted mean of a squared radial function over distances [group, sample]: [l, group]."""
    bins = (distances / _BIN).astype(int)
    first, width = bins.min(), np.ptp(bins) + 1
    flat = (bins - first + width * np.arange(len(bins))[:, None]).ravel()
    shares = np.bincount(flat, weights.ravel(), width * len(bins)).reshape(-1, width)
    logs = function(top, size_parameter * _BIN * (first + np.arange(width) + 0.5))
    with np.errstate(divide="ignore"):
        return logsumexp(logs[:, None] + np.log(shares / shares.sum(1, keepdims=True)), -1)


class Content(NamedTuple):
    """What the points are: the radius of each, and the degree of the sources and of the targets."""

    radii: np.ndarray
    lmax: int
    target_lmax: int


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
    top, slack = _TOP + content.lmax, margin / size
    all_squares = (level.offsets(pairs) ** 2).sum(1)
    squares, group, counts = np.unique(all_squares, return_inverse=True, return_counts=True)

    rng = np.random.default_rng(0)
    by_group, firsts = np.argsort(group, kind="stable"), np.cumsum(counts) - counts
    sampled = pairs[
        by_group[firsts[:, None] + rng.integers(counts[:, None], size=(len(counts), _SAMPLES))]
    ]
    sample_weights = level.point_pairs(sampled.reshape(-1, 2)).reshape(len(counts), -1)

    def one_side(end: int, role: np.ndarray, lmax: int) -> tuple[np.ndarray, ...]:
        """For its points: log strengths, log |j|² about their box, log |h|² about the other."""
        boxes = np.unique(pairs[:, end])
        members, owner = tree.members(level, boxes)
        members, owner = members[role[members]], owner[role[members]]
        strengths = _log_strengths(lmax, size_parameter * content.radii[members] / size)
        own = np.linalg.norm(points.positions[members] - centres[boxes[owner]], axis=1) / size
        inner = _log_mean(_log_bessel, top, size_parameter, own[None] + slack, np.ones(len(own)))

        held, place = np.bincount(owner), np.searchsorted(boxes, sampled[..., end])
        chosen = members[(np.cumsum(held) - held)[place] + rng.integers(held[place])]
        other = np.linalg.norm(points.positions[chosen] - centres[sampled[..., 1 - end]], axis=-1)
        outer = _log_mean(log_hankel, top, size_parameter, other / size - slack, sample_weights)
        return strengths, _coupled(inner, strengths), _coupled(outer, strengths)

    target, source = (
        one_side(0, points.is_target, content.target_lmax),
        one_side(1, points.is_source, content.lmax),
    )
    terms = np.logaddexp(source[1] + target[2], target[1] + source[2])
    terms += np.log(2 * np.arange(_TOP + 1) + 1)[:, None]
    tails = np.logaddexp.accumulate(terms[:0:-1])[::-1][: MAX_BOX_DEGREE + 1].T

    # The squared field between two points at each distance, and what each box so receives.
    least = max(1, 2 * content.radii.max(initial=0) / size)
    distances = np.maximum(np.sqrt(np.arange(3 * REACH**2 + 1)), least)
    at_target = _coupled(log_hankel(top, size_parameter * distances), target[0])
    fields = logsumexp(at_target[: content.lmax + 1] + source[0][:, None], 0)
    unit = 2 * np.log(abs(size_parameter) / size) + fields[0]  # the same on every level
    relative = np.exp(fields - fields[0])

    def received(pairs: np.ndarray, squares: np.ndarray) -> np.ndarray:
        each = level.sources[pairs[:, 1]] * relative[squares]
        with np.errstate(divide="ignore"):
            return np.log(np.bincount(pairs[:, 0], each, len(centres))) + unit

    far = np.logaddexp(inherited, received(pairs, all_squares))
    near = received(level.neighbours, (level.offsets(level.neighbours) ** 2).sum(1).clip(1))
    boxes = np.unique(pairs[:, 0])
    reference = logsumexp(np.logaddexp(far, near)[boxes], b=level.targets[boxes])
    group_pairs = np.log(np.bincount(group, level.point_pairs(pairs)))[:, None]
    errors = np.exp(tails + group_pairs + unit - fields[0] - reference)
    return Errors(squares, counts, errors), far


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
