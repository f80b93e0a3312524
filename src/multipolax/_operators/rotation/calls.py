"""The public rotation functions."""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base import arguments, quantities
from multipolax._base.arrays import take
from multipolax._base.memory import require_room_for_matrices
from multipolax._base.modes import mode_count, modes, with_monopole
from multipolax._base.sharding import public
from multipolax._base.types import ArrayLike, RotationLike
from multipolax._base.validity import Validity
from multipolax._operators.primitive import apply
from multipolax._operators.rotation.operator import Rotation


@partial(jax.jit, static_argnums=(0, 1))
def _rotate(vector: bool, lmax: int, coeffs: jax.Array, matrix: jax.Array) -> jax.Array:
    if vector:
        return apply(Rotation(lmax), with_monopole(coeffs), matrix[..., None, :, :])[..., 1:]
    return apply(Rotation(lmax), coeffs, matrix)


@public
def rotate_expansion(vector: bool, coeffs: ArrayLike, rotation: RotationLike) -> jax.Array:
    validity = Validity()
    coeffs, lmax = arguments.coefficients(coeffs, vector)
    matrix = quantities.rotation(validity, rotation)
    arguments.batch_shape(coeffs=coeffs.shape[: -1 - vector], rotation=matrix.shape[:-2])
    return validity.finish(_rotate(vector, lmax, coeffs, matrix), 1 + vector, coeffs=coeffs)


def rotate(coeffs: ArrayLike, rotation: RotationLike) -> jax.Array:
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


@public
def rotation_matrix(rotation: RotationLike, *, lmax: int) -> jax.Array:
    """The unitary matrix of `rotate`: Wigner's D matrices along a block diagonal.

    Args:
        rotation: As in `rotate`.
        lmax: Highest degree, at most 128.

    Returns:
        Shape (..., (lmax+1)², (lmax+1)²), indexed [out, in].
    """
    validity, lmax = Validity(), arguments.degree("lmax", lmax, dense=True)
    matrix = quantities.rotation(validity, rotation)
    shape = (*matrix.shape[:-2], mode_count(lmax), mode_count(lmax))
    require_room_for_matrices(shape, "Apply `rotate` without a matrix.")
    return validity.finish(_rotation_matrix(lmax, matrix), 2)
