"""Vector waves through their Cartesian components, each of which is a scalar expansion.

M = L F/√(l(l+1)) and N = ∇×M/k, so the ladders of L and ∇ are all that it takes. Vector modes
here keep a zero monopole, and `factors` are those of ∇/k, or None for unscaled waves.
"""

import jax
import jax.numpy as jnp

from multipolax._base.ladders import (
    GradientFactors,
    cartesian,
    gradient_components,
    momentum_components,
    over_momentum_norm,
)
from multipolax._base.modes import degree_of, resize


def _cross(tensor: jax.Array) -> jax.Array:
    """ε_ijk T_jk of (..., 3, 3, modes)."""
    pairs = ((1, 2), (2, 0), (0, 1))
    return jnp.stack([tensor[..., j, k, :] - tensor[..., k, j, :] for j, k in pairs], -2)


def _curl(field: jax.Array, lmax: int, factors: GradientFactors | None) -> jax.Array:
    return -_cross(
        cartesian(gradient_components(field, lmax, factors and factors.with_component_axis()))
    )


def _normalised(values: jax.Array) -> jax.Array:
    return values * over_momentum_norm(degree_of(values)).astype(values.real.dtype)


def to_components(coeffs: jax.Array, factors: GradientFactors | None = None) -> jax.Array:
    """Coefficients (..., 2, modes) of M and N to those of x, y and z, at one degree more."""
    lmax, fields = degree_of(coeffs), cartesian(momentum_components(_normalised(coeffs)))
    return resize(fields[..., 0, :, :], lmax + 1) + _curl(fields[..., 1, :, :], lmax + 1, factors)


def from_components(field: jax.Array, factors: GradientFactors | None = None) -> jax.Array:
    """Inverse of `to_components`; it drops any longitudinal part of the field."""
    lmax = degree_of(field) - 1
    both = jnp.stack(jnp.broadcast_arrays(resize(field, lmax), _curl(field, lmax, factors)), -3)
    tensor = cartesian(momentum_components(both))
    return _normalised(tensor[..., 0, 0, :] + tensor[..., 1, 1, :] + tensor[..., 2, 2, :])


def vector_waves(scalar: jax.Array, factors: GradientFactors | None = None) -> jax.Array:
    """M and N, (..., 2, 3, modes), from the scalar waves at one degree more."""
    lmax = degree_of(scalar) - 1
    magnetic = cartesian(momentum_components(resize(scalar, lmax), waves=True))
    slopes = cartesian(gradient_components(scalar, lmax, factors, waves=True))
    return _normalised(
        jnp.stack([magnetic, _cross(cartesian(momentum_components(slopes, waves=True)))], -3)
    )
