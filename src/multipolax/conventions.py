"""Coefficients to and from the conventions of other sources. The field stays the same."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base import arguments
from multipolax._base.modes import alternating_sign, modes
from multipolax._base.sharding import public
from multipolax._base.types import ArrayLike

__all__ = ["from_dufva", "from_gumerov", "from_treams", "to_dufva", "to_gumerov", "to_treams"]


@public
def to_gumerov(coeffs: ArrayLike) -> jax.Array:
    """Scalar coefficients for Gumerov and Duraiswami's harmonics: ours times (−1)^m for m > 0."""
    coeffs, lmax = arguments.coefficients(coeffs, False)
    return jnp.asarray(coeffs) * alternating_sign(np.maximum(modes(lmax)[1], 0)).astype(np.int8)


@public
def from_gumerov(coeffs: ArrayLike) -> jax.Array:
    """Inverse of `to_gumerov`."""
    return to_gumerov(coeffs)


def _times_dufva_factor(coeffs: ArrayLike, power: int) -> jax.Array:
    coeffs, lmax = arguments.coefficients(coeffs, True)
    l = modes(lmax, 1)[0]
    return jnp.asarray(coeffs) * jnp.asarray((-1j * np.sqrt(l * (l + 1))) ** power)


@public
def to_dufva(coeffs: ArrayLike) -> jax.Array:
    """Vector coefficients for Dufva's M = ∇ψ × r and N = ∇×M/k: ours times −i√(l(l+1))."""
    return _times_dufva_factor(coeffs, -1)


@public
def from_dufva(coeffs: ArrayLike) -> jax.Array:
    """Inverse of `to_dufva`."""
    return _times_dufva_factor(coeffs, 1)


@public
def to_treams(coeffs: ArrayLike) -> jax.Array:
    """Vector coefficients along one axis, in the order of `treams.SphericalWaveBasis.default`.

    That is by l, then m, with N before M, for `poltype="parity"`; the waves are the same. For its
    `"helicity"`, pass `maxwell.to_helicity(coeffs)[..., ::-1, :]`.

    Examples:
        >>> mx.conventions.to_treams([[1, 2, 3], [4, 5, 6]]).real
        Array([4., 1., 5., 2., 6., 3.], dtype=float64)
    """
    coeffs = jnp.asarray(arguments.coefficients(coeffs, True)[0])
    return coeffs[..., ::-1, :].mT.reshape(*coeffs.shape[:-2], 2 * coeffs.shape[-1])


@public
def from_treams(coeffs: ArrayLike) -> jax.Array:
    """Inverse of `to_treams`."""
    coeffs = jnp.asarray(arguments.complex_array("coeffs", coeffs))
    if coeffs.ndim == 0 or coeffs.shape[-1] % 2:
        raise ValueError(f"coeffs must have shape (..., 2·lmax(lmax+2)), got {coeffs.shape}.")
    arguments.degree_of_axis("Each polarization of coeffs", coeffs.shape[-1] // 2, True)
    return coeffs.reshape(*coeffs.shape[:-1], coeffs.shape[-1] // 2, 2).mT[..., ::-1, :]
