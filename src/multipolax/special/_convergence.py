"""The degree at which a result has converged, found by raising it."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from itertools import pairwise
from math import ceil
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base import arguments, quantities
from multipolax._base.rounding import accumulated_error
from multipolax._base.serialization import exported_as
from multipolax._base.tracing import is_traced
from multipolax._base.validity import Validity

Value = TypeVar("Value")

# Degrees grow by this factor, so that a slow series shows itself, and by at least this step, since
# by symmetry every other degree may add nothing.
_GROWTH, _LEAST_STEP = 1.3, 2
# The error of a series that does not fall is taken as this many times its last change.
_MOST_CHANGES_TO_COME = 100
# A degree that has passed is confirmed at this many higher ones, or at more while the changes grow.
_CONFIRMATIONS = 2
# Changes below this fraction of tol may be the noise of a solve, and do not count as growing.
_NEGLIGIBLE = 1e-4


@exported_as("multipolax.special._convergence.Converged")
class Converged(NamedTuple, Generic[Value]):
    """What `converge_lmax` returns."""

    value: Value
    lmax: int
    error: float


def converge_lmax(
    function: Callable[[int], Value], *, tol: float, start: int = 2, stop: int = 64
) -> Converged[Value]:
    """Call `function(lmax)` at growing degrees until its result is right to `tol`.

    The error is the larger of the last two changes, or what a power law through them leaves to
    come if that is more. So a slow series does not pass for a converged one. A degree that passes
    is confirmed at two or more higher ones, up to `stop`, since a series can rest on a plateau and
    then move on. If `function` fails at those, a warning says that the result is unconfirmed.

    Each degree compiles anew: call this outside `jit`, and let `function` use `jit` itself.

    Args:
        function: Gives any pytree. Its floating-point leaves count together in one Euclidean norm,
            so give them like sizes. An axis that grows with lmax is padded with zeros, and entries
            that are NaN at every degree, as inside a particle, are left out.
        tol: The error allowed, relative to that norm.
        start: The first degree.
        stop: The last degree to try.

    Returns:
        A named tuple: the `value` at the first degree that passed and was confirmed, that `lmax`,
        and the estimated `error`.

    Raises:
        RuntimeError: If the result has not converged by `stop`. The message lists the values.

    Examples:
        >>> def extinction(lmax):
        ...     sphere = mx.scattering.mie_sphere(1.0, 3.0, 1.5, lmax=lmax)
        ...     return sphere.average_cross_sections().extinction
        >>> value, lmax, error = mx.converge_lmax(extinction, tol=1e-3, start=4)
        >>> round(float(value), 2), lmax
        (96.64, 8)
    """
    allowed = float(quantities.tolerance(Validity(), tol))
    start = arguments.integer("start", start)
    stop = arguments.integer("stop", stop, start + 2)  # two changes take three degrees
    trials: list[_Trial] = []
    for lmax in _degrees(start, stop):
        try:
            trials.append(_next_trial(trials, function(lmax), lmax))
        except (ValueError, RuntimeError, OverflowError) as error:
            if (passed := _first_passed(trials, allowed)) is None:
                raise
            message = f"lmax {passed.lmax} meets tol, but cannot be confirmed at lmax {lmax}"
            warnings.warn(f"{message}: {error}", RuntimeWarning, stacklevel=2)
            return passed
        passed, last = _first_passed(trials, allowed), trials[-1]
        if passed is not None:
            confirmations = sum(each.lmax > passed.lmax for each in trials)
            is_settled = not last.is_growing or last.change <= _NEGLIGIBLE * allowed
            if lmax == stop or (confirmations >= _CONFIRMATIONS and is_settled):
                return passed
    lines = (
        f"  lmax {each.lmax}: "
        + np.array2string(np.concatenate(each.numbers, None), threshold=6, precision=8)
        for each in trials
    )
    raise RuntimeError(
        f"The result has not converged by stop={stop}: its error is about {trials[-1].error:.1e}, "
        f"and tol is {allowed:.1e}. Raise stop or tol. The values so far:\n" + "\n".join(lines)
    )


class _Trial(NamedTuple):
    """The result at one degree. Its changes are relative to its norm."""

    lmax: int
    value: Any
    numbers: list[np.ndarray]
    change: float = np.inf  # from the trial before
    error: float = np.inf
    is_growing: bool = False  # whether the change for each unit of ln l exceeds the one before


def _next_trial(earlier: list[_Trial], value: object, lmax: int) -> _Trial:
    trial = _Trial(lmax, value, _numbers(value, lmax))
    if len(earlier) < 2:
        return trial
    last_three = [*earlier[-2:], trial]
    changes = _changes(last_three)
    if not changes.any() or not np.isfinite(changes).all():
        return trial._replace(change=changes[1], error=changes.max())
    # If the result changes by c·l^−p for each unit of ln l, then c·l^−p/p is yet to come.
    logs = np.log([each.lmax + 0.5 for each in last_three])
    middles, rates = [(a + b) / 2 for a, b in pairwise(logs)], changes / np.diff(logs)
    to_come = _MOST_CHANGES_TO_COME * changes[1]
    if rates[0] > rates[1] > 0:
        power = np.log(rates[0] / rates[1]) / (middles[1] - middles[0])
        to_come = min(to_come, rates[1] * np.exp(-power * (logs[2] - middles[1])) / power)
    error = max(*changes, to_come)
    return trial._replace(change=changes[1], error=error, is_growing=rates[1] > rates[0])


def _first_passed(trials: list[_Trial], tol: float) -> Converged | None:
    """The first trial that meets tol, and that the later ones do not contradict."""
    for number, trial in enumerate(trials):
        if trial.error > tol:
            continue
        last = trials[-1]
        is_rounding = last.change <= max(map(accumulated_error, last.numbers))
        distances = [_changes([trial, later])[0] for later in trials[number + 1 :]]
        error = max([trial.error, *distances])
        if error <= tol and (last.error <= tol or is_rounding):
            return Converged(trial.value, trial.lmax, float(error))
    return None


def _degrees(start: int, stop: int) -> Iterator[int]:
    yield start
    lmax = min(max(start + _LEAST_STEP, ceil(_GROWTH * start)), (start + stop) // 2)
    while lmax < stop:
        yield lmax
        lmax = max(lmax + _LEAST_STEP, ceil(_GROWTH * lmax))
        lmax = stop if lmax + _LEAST_STEP > stop else lmax
    yield stop


def _numbers(value: object, lmax: int) -> list[np.ndarray]:
    if is_traced(value):
        raise TypeError(
            "converge_lmax needs known results, since degrees are static. Call it outside jit, "
            "vmap and grad, and use those inside its function."
        )
    leaves = map(np.asarray, jax.tree.leaves(value))
    numbers = [leaf for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.inexact)]
    if not any(leaf.size for leaf in numbers):
        raise TypeError(f"The function must return floating-point numbers, got {value!r:.80}.")
    if not any(np.isfinite(leaf).any() for leaf in numbers):
        raise ValueError(
            f"The result at lmax {lmax} is all NaN or infinite. Call the function within "
            "raise_on_bad_values() to learn why."
        )
    return numbers


def _aligned(results: list[list[np.ndarray]]) -> np.ndarray:
    """[degree, entry], without the entries that are always NaN."""
    if len({tuple(leaf.ndim for leaf in leaves) for leaves in results}) > 1:
        raise ValueError("The function must return the same kind of result at every degree.")
    columns = []
    for versions in zip(*results, strict=True):
        shape = np.max([each.shape for each in versions], 0).astype(int)
        columns.append(np.stack([_padded(each, shape).ravel() for each in versions]))
    table = np.concatenate(columns, 1)
    return table[:, ~np.isnan(table).all(0)]


def _padded(array: np.ndarray, shape: np.ndarray) -> np.ndarray:
    padded = np.zeros(shape, complex)
    padded[tuple(map(slice, array.shape))] = array
    return padded


def _changes(trials: list[_Trial]) -> np.ndarray:
    """The norms of the steps between them, over that of the last."""
    table = _aligned([each.numbers for each in trials])
    if not np.isfinite(table).all():
        return np.full(len(trials) - 1, np.inf)
    table = table / (abs(table).max(initial=0) or 1)  # in metres, squares might underflow
    changes, size = np.linalg.norm(np.diff(table, axis=0), axis=1), np.linalg.norm(table[-1])
    return changes / size if size else np.where(changes > 0, np.inf, 0)
