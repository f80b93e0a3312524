"""Quadrature on the unit sphere."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import roots_legendre

from multipolax._base import arguments
from multipolax._base.arrays import take
from multipolax._base.modes import degree_of, modes
from multipolax.special._harmonics import solid_harmonics


def sphere_grid(lmax: int) -> tuple[np.ndarray, np.ndarray]:
    """Quadrature on the unit sphere, exact for products of two harmonics up to `lmax`.

    It has lmax + 1 Gauss–Legendre rings from south to north, each of 2·lmax + 2 equal steps in φ.

    Returns:
        NumPy arrays of directions, (points, 3), and of weights, (points,), that sum to 4π.

    Examples:
        >>> directions, weights = mx.sphere_grid(3)
        >>> directions.shape, round(float(weights.sum() / np.pi), 12)
        ((32, 3), 4.0)
    """
    rings = arguments.degree("lmax", lmax) + 1
    height, weights = roots_legendre(rings)
    phi = np.pi * np.arange(2 * rings) / rings
    across = np.sqrt((1 - height) * (1 + height))[:, None]
    axes = np.broadcast_arrays(across * np.cos(phi), across * np.sin(phi), height[:, None])
    return np.stack(axes, -1).reshape(-1, 3), np.repeat(weights * np.pi / rings, 2 * rings)


def project(samples: jax.Array, grid_lmax: int, lmax: int) -> jax.Array:
    """Quadrature of conj(Y_lm) times samples (..., points) on `sphere_grid(grid_lmax)`."""
    ring = 2 * grid_lmax + 2
    directions, weights = (
        each[::ring].astype(samples.real.dtype) for each in sphere_grid(grid_lmax)
    )
    orders = jnp.fft.fft(samples.reshape(*samples.shape[:-1], grid_lmax + 1, ring))
    legendre = solid_harmonics(lmax, jnp.asarray(directions)).real * weights[:, None]
    return (take(orders, modes(lmax)[1] % ring) * legendre).sum(-2)


def sample(coeffs: jax.Array, grid_lmax: int) -> jax.Array:
    """Σ coeffs·Y_lm on `sphere_grid(grid_lmax)`, (..., points), ring by ring."""
    ring, lmax = 2 * grid_lmax + 2, degree_of(coeffs)
    meridian = sphere_grid(grid_lmax)[0][::ring].astype(coeffs.real.dtype)
    terms = coeffs[..., None, :] * solid_harmonics(lmax, jnp.asarray(meridian)).real
    orders = jnp.zeros_like(terms, shape=(*terms.shape[:-1], ring))
    values = jnp.fft.ifft(orders.at[..., modes(lmax)[1] % ring].add(terms), norm="forward")
    return values.reshape(*coeffs.shape[:-1], (grid_lmax + 1) * ring)
