"""Public helpers for the mode axis and for choosing its length."""

from __future__ import annotations

from typing import cast

import jax
import numpy as np
from scipy.special import spherical_jn

from multipolax._base import arguments
from multipolax._base import modes as mode_order
from multipolax._base.raising import can_raise
from multipolax._base.sharding import public
from multipolax._base.tracing import is_traced
from multipolax._base.types import Array, ArrayLike
from multipolax._base.validity import Validity


def modes(lmax: int, lmin: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Degree and order of each entry of a coefficient axis.

    Args:
        lmax: Highest degree.
        lmin: Lowest degree: 0 for scalar waves, 1 for vector waves.

    Returns:
        The NumPy integer arrays `l` and `m`.

    Examples:
        >>> mx.modes(1)
        (array([0, 1, 1, 1]), array([ 0, -1,  0,  1]))
    """
    lmin = arguments.degree("lmin", lmin)
    return mode_order.modes(arguments.degree("lmax", lmax, least=lmin), lmin)


@public
def mode_index(l: ArrayLike, m: ArrayLike) -> Array | int:
    """Position l² + l + m of a scalar mode. That of a vector mode is one less.

    Args:
        l: Degrees, as integers or integer arrays.
        m: Orders, with |m| ≤ l. An integer has no NaN, so traced ones are not checked.

    Examples:
        >>> mx.mode_index(2, -1)
        5
    """
    degree, order = _integers("l", l), _integers("m", m)
    position, validity = degree * degree + degree + order, Validity()
    if can_raise(position):
        validity.require(
            (-degree <= order) & (order <= degree),
            lambda _, l, m: f"A mode needs |m| ≤ l, got l = {l} and m = {m}.",
            degree,
            order,
        )
    return position * validity.valid if is_traced(validity.valid) else position


def _integers(name: str, value: ArrayLike) -> Array | int:
    array = cast(jax.Array, value) if isinstance(value, jax.core.Tracer) else np.asarray(value)
    if not np.issubdtype(array.dtype, np.integer):
        raise TypeError(f"l and m must be integers, but {name} is {value!r}.")
    if isinstance(value, int):
        return value
    return array if is_traced(array) else array.astype(int)


def _is_real_number(value: float) -> bool:
    return np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf"


def suggest_lmax(size: float, tol: float = 1e-8) -> int:
    """Degree that resolves waves in a ball with |k|·radius = `size`.

    A scalar or vector plane wave cut off at this degree is right to `tol` of its largest value
    throughout the ball, and so is the far field of sources in it. Near fields of sources close to
    the ball need more: their error falls as (radius/distance)^lmax.

    Args:
        size: |k| times the radius. It must be known, since degrees are static.
        tol: The error allowed, between 0 and 1.

    Examples:
        >>> mx.suggest_lmax(10.0, tol=1e-6)
        24
    """
    if is_traced(size) or is_traced(tol):
        raise TypeError(
            "suggest_lmax needs known values, since degrees are static: call it outside jit."
        )
    if not _is_real_number(size) or not 0 <= size < 1e9:
        raise ValueError(f"size must be one real number |k|·radius from 0 to 1e9, got {size!r}.")
    if not _is_real_number(tol) or not 0 < tol < 1:
        raise ValueError(f"tol must be one number between 0 and 1, got {tol!r}.")
    # The terms (2l+1) j_l P_l of a plane wave are positive past l = size and fall ever faster.
    # They underflow within a hundred times the width ∛size of the turning region.
    l = int(size) + np.arange(int(100 * np.cbrt(size)) + 200)
    tails = np.cumsum(((2 * l + 1) * abs(spherical_jn(l, float(size))))[::-1])[::-1]
    return int(l[np.argmax(tails <= tol)])  # one above the scalar need: N holds j_l−1
