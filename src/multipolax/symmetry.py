"""Translation matrices for mirrored vectors, by Kim's reflection relations."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base import arguments
from multipolax._base.arrays import take
from multipolax._base.modes import reflection
from multipolax._base.sharding import public
from multipolax._base.types import ArrayLike

__all__ = ["reflect"]


def _reflect(matrix: ArrayLike, axes: str, vector: bool) -> jax.Array:
    matrix = arguments.complex_array("matrix", matrix)
    if matrix.ndim < 2:
        raise ValueError(f"matrix must have shape (..., out, in), got {matrix.shape}.")
    name = "Each of (A, B)" if vector else "A scalar matrix (pass vector ones as the pair (A, B))"
    for axis, trailing in ((-2, 1), (-1, 0)):
        lmax = arguments.degree_of_axis(name, matrix.shape[axis], vector)
        order, signs = (each[int(vector) :] for each in reflection(lmax, axes))
        matrix = take(matrix, order - vector, axis) * signs.reshape(-1, *[1] * trailing)
    return jnp.asarray(matrix)


@public
def reflect(matrix: ArrayLike, axes: str) -> jax.Array | tuple[jax.Array, jax.Array]:
    """The translation matrix for t with the named components negated, from the matrix for t.

    It permutes entries and changes signs, by Kim's (30)–(32) and section 4.4, and holds for every
    equation, kind, k and scale.

    Args:
        matrix: A scalar matrix (..., out, in), or the pair (A, B).
        axes: The components to negate: `"x"`, `"yz"`, `"xyz"` and so on.

    Examples:
        >>> here, there = mx.laplace.translation_matrix([[1, 2, 3], [-1, 2, -3]], kind="SR", lmax=2)
        >>> bool(np.allclose(mx.symmetry.reflect(here, "xz"), there))
        True
    """
    if not isinstance(axes, str) or set(axes) - set("xyz") or len(set(axes)) < len(axes):
        raise ValueError(f'axes must name each of "x", "y" and "z" at most once, got {axes!r}.')
    if not isinstance(matrix, tuple | list) or len(matrix) != 2:
        return _reflect(matrix, axes, False)
    a, b = (arguments.complex_array("matrix", each) for each in matrix)
    if a.shape != b.shape:
        raise ValueError(f"A and B must have one shape, got {a.shape} and {b.shape}.")
    if a.ndim and np.sqrt(a.shape[-1]) % 1 == 0:  # a list of two scalar matrices
        return _reflect(matrix, axes, False)
    return _reflect(a, axes, True), (-1) ** len(axes) * _reflect(b, axes, True)
