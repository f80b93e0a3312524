"""The order of modes along a coefficient axis, without checks on the input."""

from math import isqrt

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._types import AnyArray


def count(lmax: int) -> int:
    """Number of scalar modes up to degree lmax."""
    return (lmax + 1) ** 2


def degree_of(coeffs: AnyArray) -> int:
    """Degree of the scalar modes along the last axis."""
    return isqrt(coeffs.shape[-1]) - 1


def index(l: AnyArray, m: AnyArray) -> AnyArray:
    return l * l + l + m


def modes(lmax: int, lmin: int = 0) -> tuple[np.ndarray, np.ndarray]:
    degrees = np.arange(lmin, lmax + 1)
    l = np.repeat(degrees, 2 * degrees + 1)
    return l, np.arange(lmin**2, count(lmax)) - index(l, 0)


def leading_degrees(lmax: int, like: AnyArray) -> np.ndarray:
    """0…lmax in the precision of `like`, along a new axis before all of its own."""
    return np.arange(lmax + 1, dtype=like.real.dtype).reshape(-1, *[1] * like.ndim)


def sign(power: AnyArray) -> AnyArray:
    """(−1)^power, for integers."""
    return 1 - 2 * (power % 2)


def parity(lmax: int) -> np.ndarray:
    """(−1)^l for each mode."""
    return sign(modes(lmax)[0]).astype(np.int8)


def take(values: AnyArray, positions: AnyArray, axis: int = -1) -> jax.Array:
    """Gather along one axis at positions known to lie within it."""
    where = (slice(None),) * (axis % values.ndim) + (positions,)
    return jnp.asarray(values).at[where].get(mode="promise_in_bounds", wrap_negative_indices=False)


def batch_first(array: AnyArray, axis: int | None) -> jax.Array:
    """An operand of a batching rule with its mapped axis in front, of length 1 if it has none."""
    return jnp.expand_dims(array, 0) if axis is None else jnp.moveaxis(array, axis, 0)


def per_mode(per_degree: AnyArray) -> jax.Array:
    """Spread (..., lmax+1) values over the modes of each degree."""
    return take(per_degree, modes(per_degree.shape[-1] - 1)[0])


def resize(coeffs: AnyArray, lmax: int) -> jax.Array:
    """Cut scalar modes off at degree lmax, or extend them with zeros."""
    missing = count(lmax) - coeffs.shape[-1]
    return jnp.pad(
        coeffs[..., : count(lmax)], [(0, 0)] * (coeffs.ndim - 1) + [(0, max(missing, 0))]
    )


def with_monopole(coeffs: AnyArray) -> jax.Array:
    """Put a zero for degree 0 before vector modes, so that they index like scalar ones."""
    return jnp.pad(coeffs, [(0, 0)] * (coeffs.ndim - 1) + [(1, 0)])


def mirror(coeffs: AnyArray) -> jax.Array:
    """Map a_lm to (−1)^m a_l,−m: from Y_lm to its conjugate, for a real direction."""
    l, m = modes(degree_of(coeffs))
    return take(coeffs, index(l, -m)) * sign(m).astype(np.int8)


def reflection(lmax: int, axes: str) -> tuple[np.ndarray, np.ndarray]:
    """Y_i with the named coordinates negated is signs[i]·Y_order[i] (Kim's (4))."""
    l, m = modes(lmax)
    order = index(l, -m if ("x" in axes) != ("y" in axes) else m)
    return order, sign(("y" in axes) * m + ("z" in axes) * (l + m)).astype(np.int8)
