"""The degree at which a result has converged, found by raising it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import pairwise
from math import ceil
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base import arguments, quantities
from multipolax._base.tracing import is_traced
from multipolax._base.validity import Validity

Value = TypeVar("Value")

# Degrees grow by this factor, so that a slow series shows itself, and by at least this step, since
# by symmetry every other degree may add nothing.
_GROWTH, _LEAST_STEP = 1.3, 2
# The error of a series that does not fall is taken as this many times its last change.
_MOST_CHANGES_TO_COME = 100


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
    come if that is more. So a slow series does not pass for a converged one. Each degree compiles
    anew: call this outside `jit`, and let `function` use `jit` itself.

    Args:
        function: Gives any pytree. Its floating-point leaves count together in one Euclidean norm,
            so give them like sizes. An axis that grows with lmax is padded with zeros, and entries
            that are NaN at every degree, as inside a particle, are left out.
        tol: The error allowed, relative to that norm.
        start: The first degree.
        stop: The last degree to try.

    Returns:
        A named tuple: the `value` at the last degree, that `lmax`, and the estimated `error`.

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
    degrees: list[int] = []
    results: list[list[np.ndarray]] = []
    lines, error = [], np.inf
    for lmax in _degrees(start, stop):
        value = function(lmax)
        degrees, results = [*degrees[-2:], lmax], [*results[-2:], _numbers(value, lmax)]
        if len(results) == 3:
            error = _error(degrees, _aligned(results))
        if error <= allowed:
            return Converged(value, lmax, error)
        shown = np.array2string(np.concatenate(results[-1], None), threshold=6, precision=8)
        lines.append(f"  lmax {lmax}: {shown}")
    raise RuntimeError(
        f"The result has not converged by stop={stop}: its error is about {error:.1e}, and tol is "
        f"{allowed:.1e}. Raise stop or tol. The values so far:\n" + "\n".join(lines)
    )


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


def _error(degrees: list[int], table: np.ndarray) -> float:
    """That of the last of three results, over its norm."""
    if not np.isfinite(table).all():
        return np.inf
    table = table / (abs(table).max(initial=0) or 1)  # in metres, squares might underflow
    changes, size = np.linalg.norm(np.diff(table, axis=0), axis=1), np.linalg.norm(table[-1])
    if not changes.any():
        return 0.0
    # If the result changes by c·l^−p for each unit of ln l, then c·l^−p/p is yet to come.
    logs = np.log(np.add(degrees, 0.5))
    middles, rates = [(a + b) / 2 for a, b in pairwise(logs)], changes / np.diff(logs)
    to_come = _MOST_CHANGES_TO_COME * changes[1]
    if rates[0] > rates[1] > 0:
        power = np.log(rates[0] / rates[1]) / (middles[1] - middles[0])
        to_come = min(to_come, rates[1] * np.exp(-power * (logs[2] - middles[1])) / power)
    return float(max(*changes, to_come) / size) if size else np.inf
