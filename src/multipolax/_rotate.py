"""The public rotation functions."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from multipolax import _checks as checks
from multipolax._guard import Guard
from multipolax._indexing import modes, take, with_monopole
from multipolax._operators.primitive import apply
from multipolax._operators.rotation import Rotation
from multipolax._types import ArrayLike


@partial(jax.jit, static_argnums=(0, 1))
def _rotate(vector: bool, lmax: int, coeffs: jax.Array, matrix: jax.Array) -> jax.Array:
    if vector:
        return apply(Rotation(lmax), with_monopole(coeffs), matrix[..., None, :, :])[..., 1:]
    return apply(Rotation(lmax), coeffs, matrix)


def rotate_expansion(vector: bool, coeffs: ArrayLike, rotation: Any) -> jax.Array:
    guard = Guard()
    coeffs, lmax = checks.coefficients(coeffs, vector)
    matrix = guard.rotation(rotation)
    checks.batch_shape(coeffs=coeffs.shape[: -1 - vector], rotation=matrix.shape[:-2])
    return guard.finish(_rotate(vector, lmax, coeffs, matrix), 1 + vector, coeffs=coeffs)


def rotate(coeffs: ArrayLike, rotation: Any) -> jax.Array:
    """Rotate a Helmholtz or Laplace expansion, in O(lmax³).

    The rotation is active: the new field at `R @ x` is the old one at `x`. It is the same for R and
    S waves and for any `scale`.

    Args:
        coeffs: Coefficients, (..., (lmax+1)²).
        rotation: A matrix R, (..., 3, 3), or a JAX or SciPy `Rotation`. Derivatives hold along the
            rotations, so build it from angles, a rotation vector or a quaternion.

    Examples:
        >>> half_turn = np.diag([1, -1, -1])  # about x: it reverses a dipole along z
        >>> round(float(mx.rotate([0, 0, 1, 0], half_turn)[2].real), 12)
        -1.0
    """
    return rotate_expansion(False, coeffs, rotation)


@partial(jax.jit, static_argnums=0)
def _rotation_matrix(lmax: int, matrix: jax.Array) -> jax.Array:
    # Degrees do not mix, so one probe for each order finds that order's column in all blocks.
    l, m = (jnp.asarray(each) for each in modes(lmax))
    probes = (np.arange(-lmax, lmax + 1)[:, None] == m).astype(complex)
    columns = apply(Rotation(lmax), probes, matrix[..., None, :, :])
    return jnp.where(l[:, None] == l, take(columns.mT, m + lmax), 0)


def rotation_matrix(rotation: Any, *, lmax: int) -> jax.Array:
    """The unitary matrix of `rotate`: Wigner's D matrices along a block diagonal.

    Args:
        rotation: As in `rotate`.
        lmax: Highest degree, at most 128.

    Returns:
        Shape (..., (lmax+1)², (lmax+1)²), indexed [out, in].
    """
    guard, lmax = Guard(), checks.degree("lmax", lmax, dense=True)
    return guard.finish(_rotation_matrix(lmax, guard.rotation(rotation)), 2)
