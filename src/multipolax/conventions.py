"""Conversion of coefficients to and from the conventions of other papers and libraries.

Each function returns the coefficients of the same field in the other set of waves, or its ambisonic
channels.
"""

from __future__ import annotations

from functools import cache
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from multipolax._base import arguments
from multipolax._base.modes import alternating_sign, index, modes
from multipolax._base.sharding import public
from multipolax._base.sparse import SparseMatrix
from multipolax._base.types import ArrayLike

__all__ = [
    "from_ambisonics",
    "from_dufva",
    "from_gumerov",
    "from_treams",
    "to_ambisonics",
    "to_dufva",
    "to_gumerov",
    "to_treams",
]


@public
def to_gumerov(coeffs: ArrayLike) -> jax.Array:
    """Convert scalar coefficients to the spherical harmonics of Gumerov and Duraiswami.

    Their harmonics are ours times (−1)^m for m > 0, and equal to ours for m ≤ 0. The coefficients
    change by the same signs.

    Args:
        coeffs: Scalar coefficients, shape (..., (lmax+1)²). The result has the same shape.

    Examples:
        >>> mx.conventions.to_gumerov([1, 2, 3, 4]).real
        Array([ 1.,  2.,  3., -4.], dtype=float64)
    """
    coeffs, lmax = arguments.coefficients(coeffs, False)
    return jnp.asarray(coeffs) * alternating_sign(np.maximum(modes(lmax)[1], 0)).astype(np.int8)


@public
def from_gumerov(coeffs: ArrayLike) -> jax.Array:
    """Convert scalar coefficients from Gumerov and Duraiswami's harmonics; inverts `to_gumerov`."""
    return to_gumerov(coeffs)


def _times_dufva_factor(coeffs: ArrayLike, power: int) -> jax.Array:
    coeffs, lmax = arguments.coefficients(coeffs, True)
    l = modes(lmax, 1)[0]
    return jnp.asarray(coeffs) * jnp.asarray((-1j * np.sqrt(l * (l + 1))) ** power)


@public
def to_dufva(coeffs: ArrayLike) -> jax.Array:
    """Convert vector coefficients to the waves of Dufva, Sarvas and Sten.

    Their waves M = ∇ψ × r and N = ∇×M/k are ours times −i√(l(l+1)), so the coefficients are divided
    by that factor.

    Args:
        coeffs: Vector coefficients, shape (..., 2, lmax(lmax+2)). The result has the same shape.

    Examples:
        >>> bool(np.allclose(mx.conventions.to_dufva(np.ones((2, 3))), 1j / np.sqrt(2)))
        True
    """
    return _times_dufva_factor(coeffs, -1)


@public
def from_dufva(coeffs: ArrayLike) -> jax.Array:
    """Convert vector coefficients from the waves of Dufva, Sarvas and Sten; inverts `to_dufva`."""
    return _times_dufva_factor(coeffs, 1)


@public
def to_treams(coeffs: ArrayLike) -> jax.Array:
    """Arrange vector coefficients along one axis, as in `treams.SphericalWaveBasis.default`.

    With `poltype="parity"`, treams uses the same waves as we do, ordered by l, then by m, with N
    before M. For `poltype="helicity"`, pass `maxwell.to_helicity(coeffs)[..., ::-1, :]`.

    Args:
        coeffs: Vector coefficients, shape (..., 2, lmax(lmax+2)).

    Returns:
        An array of shape (..., 2·lmax(lmax+2)).

    Examples:
        >>> mx.conventions.to_treams([[1, 2, 3], [4, 5, 6]]).real
        Array([4., 1., 5., 2., 6., 3.], dtype=float64)
    """
    coeffs = jnp.asarray(arguments.coefficients(coeffs, True)[0])
    return coeffs[..., ::-1, :].mT.reshape(*coeffs.shape[:-2], 2 * coeffs.shape[-1])


@public
def from_treams(coeffs: ArrayLike) -> jax.Array:
    """Arrange treams' coefficients as (..., 2, lmax(lmax+2)); inverts `to_treams`."""
    coeffs = jnp.asarray(arguments.complex_array("coeffs", coeffs))
    if coeffs.ndim == 0 or coeffs.shape[-1] % 2:
        raise ValueError(f"coeffs must have shape (..., 2·lmax(lmax+2)), got {coeffs.shape}.")
    arguments.degree_of_axis("Each polarization of coeffs", coeffs.shape[-1] // 2, True)
    return coeffs.reshape(*coeffs.shape[:-1], coeffs.shape[-1] // 2, 2).mT[..., ::-1, :]


def _is_sn3d(normalization: str) -> bool:
    return arguments.option("normalization", normalization, ("sn3d", "n3d")) == "sn3d"


@cache
def _ambisonic_matrix(lmax: int, is_sn3d: bool, inverse: bool) -> SparseMatrix:
    """Return the matrix from R coefficients to ambisonic channels, or its inverse.

    A plane wave that arrives from u has a_lm = 4π (−i)^l Y*_lm(u). So b_lm = i^l a_lm/√(4π) equals
    √(4π) Y*_lm(u), and the N3D channels follow from the unitary change to real harmonics:

        (b_l,−m + (−1)^m b_lm)/√2  for cos mφ,      (b_l,−m − (−1)^m b_lm)/(i√2)  for sin mφ.

    SN3D divides them by √(2l + 1).
    """
    l, m = modes(lmax)
    rows = np.tile(index(l, m), 2)
    columns = np.append(index(l, -abs(m)), index(l, abs(m)))
    common = 1j ** (l % 4) * np.select([m > 0, m < 0], [2**-0.5, -1j * 2**-0.5], 0.5)
    unitary = np.append(common, common * alternating_sign(m) * np.where(m < 0, -1, 1))
    norms = np.tile(np.sqrt(4 * np.pi * (2 * l + 1) ** is_sn3d), 2)
    if inverse:
        return SparseMatrix(sparse.coo_array((unitary.conj() * norms, (columns, rows))))
    return SparseMatrix(sparse.coo_array((unitary / norms, (rows, columns))))


@public
def to_ambisonics(
    coeffs: ArrayLike, *, normalization: Literal["sn3d", "n3d"] = "sn3d"
) -> jax.Array:
    """Convert the coefficients of regular scalar waves to ambisonic channels, in ACN order.

    A plane wave of amplitude 1 that arrives from the direction u, and so travels along −u, gives
    the real spherical harmonics of u, without the Condon–Shortley phase. The first four channels
    are then W, Y, Z, X = 1, u_y, u_z, u_x in SN3D, as in the AmbiX format. The time dependence
    stays exp(−iωt), so conjugate the channels before an inverse FFT with NumPy.

    Args:
        coeffs: Coefficients of regular waves, shape (..., (lmax+1)²). The result has that shape.
        normalization: `"sn3d"`, or `"n3d"`, which is larger by √(2l + 1).

    Examples:
        >>> from_the_left = mx.helmholtz.plane_wave([0, -1, 0], lmax=1)
        >>> bool(np.allclose(mx.conventions.to_ambisonics(from_the_left), [1, 1, 0, 0]))
        True
    """
    coeffs, lmax = arguments.coefficients(coeffs, False)
    return _ambisonic_matrix(lmax, _is_sn3d(normalization), False)(coeffs)


@public
def from_ambisonics(
    channels: ArrayLike, *, normalization: Literal["sn3d", "n3d"] = "sn3d"
) -> jax.Array:
    """Convert ambisonic channels to the coefficients of regular waves; inverts `to_ambisonics`."""
    channels, lmax = arguments.coefficients(channels, False, "channels")
    return _ambisonic_matrix(lmax, _is_sn3d(normalization), True)(channels)
