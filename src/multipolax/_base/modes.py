"""The order of modes along a coefficient axis, without checks on the input."""

from functools import cache
from math import isqrt
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from multipolax._base.arrays import matmul, pad_last, take
from multipolax._base.sparse import SparseMatrix
from multipolax._base.types import Array

Integers = TypeVar("Integers", int, np.ndarray, jax.Array)


def mode_count(lmax: int) -> int:
    """Number of scalar modes up to degree lmax."""
    return (lmax + 1) ** 2


def degree_of(coeffs: Array) -> int:
    """Degree of the scalar modes along the last axis."""
    return isqrt(coeffs.shape[-1]) - 1


def index(l: Integers, m: Integers) -> Integers:
    return l * l + l + m


def modes(lmax: int, lmin: int = 0) -> tuple[np.ndarray, np.ndarray]:
    degrees = np.arange(lmin, lmax + 1)
    l = np.repeat(degrees, 2 * degrees + 1)
    return l, np.arange(lmin**2, mode_count(lmax)) - l * (l + 1)


def leading_degrees(lmax: int, like: Array) -> np.ndarray:
    """0…lmax in the precision of `like`, along a new axis before all of its own."""
    return np.arange(lmax + 1, dtype=like.real.dtype).reshape(-1, *[1] * like.ndim)


def alternating_sign(power: Integers) -> Integers:
    """(−1)^power, for integers."""
    return 1 - 2 * (power % 2)


def parity(lmax: int) -> np.ndarray:
    """(−1)^l for each mode."""
    return alternating_sign(modes(lmax)[0]).astype(np.int8)


def is_odd_in_z(lmax: int) -> np.ndarray:
    """Whether each Y_lm changes sign in the mirror z → −z."""
    l, m = modes(lmax)
    return (l + m) % 2 == 1


def powers_of_i(lmax: int) -> jax.Array:
    """i^l for each mode."""
    return jnp.asarray(np.array([1, 1j, -1, -1j])[modes(lmax)[0] % 4])


def per_mode(per_degree: Array) -> jax.Array:
    """Spread (..., lmax+1) values over the modes of each degree."""
    return take(per_degree, modes(per_degree.shape[-1] - 1)[0])


def sum_by_degree(of_modes: jax.Array) -> jax.Array:
    """Sum (..., modes) over the orders of each degree."""
    lmax = degree_of(of_modes)
    in_degree = (modes(lmax)[0][:, None] == np.arange(lmax + 1)).astype(of_modes.real.dtype)
    return matmul(of_modes, in_degree)


def resize(coeffs: Array, lmax: int) -> jax.Array:
    """Cut scalar modes off at degree lmax, or extend them with zeros."""
    missing = max(mode_count(lmax) - coeffs.shape[-1], 0)
    return pad_last(coeffs[..., : mode_count(lmax)], 0, missing)


def with_monopole(coeffs: Array) -> jax.Array:
    """Put a zero for degree 0 before vector modes, so that they index like scalar ones."""
    return pad_last(coeffs, 1, 0)


def to_internal(coeffs: Array, vector: bool) -> jax.Array:
    """Public coefficients as (..., P, modes from degree 0), with P = 1, or 2 for M and N."""
    return with_monopole(coeffs) if vector else jnp.expand_dims(coeffs, -2)


def from_internal(coeffs: jax.Array, vector: bool) -> jax.Array:
    return coeffs[..., 1:] if vector else coeffs[..., 0, :]


def conjugate_harmonics(coeffs: Array) -> jax.Array:
    """Map a_lm to (−1)^m a_l,−m: from Y_lm to its conjugate, for a real direction."""
    return _conjugation(degree_of(coeffs))(coeffs)


@cache
def _conjugation(lmax: int) -> SparseMatrix:
    l, m = modes(lmax)
    return SparseMatrix(sparse.coo_array((alternating_sign(m), (index(l, m), index(l, -m)))))


def reflection(lmax: int, axes: str) -> tuple[np.ndarray, np.ndarray]:
    """Y_i with the named coordinates negated is signs[i]·Y_order[i] (Kim's (4))."""
    l, m = modes(lmax)
    order = index(l, -m if ("x" in axes) != ("y" in axes) else m)
    return order, alternating_sign(("y" in axes) * m + ("z" in axes) * (l + m)).astype(np.int8)
