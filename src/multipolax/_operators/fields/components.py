"""Vector waves through their Cartesian components, each of which is a scalar expansion.

M = L F/√(l(l+1)) and N = ∇×M/k, so the ladders of L and ∇ are all that it takes. Vector modes
here keep a zero monopole, and `factors` are those of ∇/k, or None for unscaled waves.
"""

from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from multipolax._base.arrays import take
from multipolax._base.ladders import (
    STEPS,
    GradientFactors,
    cartesian,
    cartesian_list,
    gradient_components,
    ladder_matrix,
    momentum_components,
    over_momentum_norm,
)
from multipolax._base.modes import degree_of, mode_count, modes, resize
from multipolax._base.sparse import SparseMatrix

# An entry below this is rounding. The smallest true one is about 1/l².
_CANCELLED = 1e-12


def _cross(tensor: jax.Array) -> jax.Array:
    """ε_ijk T_jk of (..., 3, 3, modes)."""
    pairs = ((1, 2), (2, 0), (0, 1))
    return jnp.stack([tensor[..., j, k, :] - tensor[..., k, j, :] for j, k in pairs], -2)


def _normalised(values: jax.Array) -> jax.Array:
    return values * over_momentum_norm(degree_of(values)).astype(values.real.dtype)


def to_components(coeffs: jax.Array, factors: GradientFactors | None = None) -> jax.Array:
    """Coefficients (..., 2, modes) of M and N to those of x, y and z, at one degree more."""
    lmax, coeffs = degree_of(coeffs), jnp.asarray(coeffs, jnp.result_type(coeffs, np.complex64))
    of_m, *of_n = _to_components(lmax)
    raised, lowered = _times_factors(coeffs[..., 1, :], factors)
    field = of_m(coeffs[..., 0, :]) + of_n[0](raised) + of_n[1](lowered)
    return field.reshape(*field.shape[:-1], 3, mode_count(lmax + 1))


def from_components(field: jax.Array, factors: GradientFactors | None = None) -> jax.Array:
    """Inverse of `to_components`; it drops any longitudinal part of the field."""
    field = jnp.asarray(field, jnp.result_type(field, np.complex64))
    to_m, *to_n = _from_components(degree_of(field) - 1)
    parts = field, *_times_factors(field, factors and factors.with_component_axis())
    plain, raised, lowered = (
        each.reshape(*each.shape[:-2], to_m.matrix.shape[1]) for each in parts
    )
    return jnp.stack(jnp.broadcast_arrays(to_m(plain), to_n[0](raised) + to_n[1](lowered)), -2)


def _times_factors(values: jax.Array, factors: GradientFactors | None) -> list[jax.Array]:
    """What the gradient raises by one degree, and what it lowers."""
    if factors is None:
        return [values, values]
    degrees = modes(degree_of(values))[0]
    return [values * take(each, np.minimum(degrees, each.shape[-1] - 1)) for each in factors]


@lru_cache(maxsize=64)
def _to_components(lmax: int) -> list[SparseMatrix]:
    """[component and mode, mode]: L/√(l(l+1)), and the two parts of its curl."""
    momentum = sparse.vstack(_cartesian_ladder(lmax, lmax + 1, 0))
    momentum = momentum @ sparse.diags_array(over_momentum_norm(lmax))
    curls = (_curl(lmax + 1, lmax + 1, rise) @ momentum for rise in (1, -1))
    return [_without_rounding(each) for each in (momentum, *curls)]


@lru_cache(maxsize=64)
def _from_components(lmax: int) -> list[SparseMatrix]:
    """[mode, component and mode]: L·F/√(l(l+1)), and the same of the two parts of ∇×F."""
    momentum = sparse.hstack(_cartesian_ladder(lmax + 1, lmax, 0))
    momentum = sparse.diags_array(over_momentum_norm(lmax)) @ momentum
    curls = (momentum @ _curl(lmax + 1, lmax + 1, rise) for rise in (1, -1))
    return [_without_rounding(each) for each in (momentum, *curls)]


def _cartesian_ladder(lmax: int, lmax_out: int, rise: int) -> list[sparse.sparray]:
    return cartesian_list([ladder_matrix(lmax, lmax_out, rise, step) for step in STEPS])


def _curl(lmax: int, lmax_out: int, rise: int) -> sparse.sparray:
    """The part of ∇×/k that changes the degree by `rise`, on the three components side by side."""
    x, y, z = _cartesian_ladder(lmax, lmax_out, rise)
    return sparse.block_array([[None, -z, y], [z, None, -x], [-y, x, None]])


def _without_rounding(matrix: sparse.sparray) -> SparseMatrix:
    """Entries that cancel in a product of ladders are made exactly zero."""
    return SparseMatrix(matrix.multiply(abs(matrix) > _CANCELLED))


def vector_waves(scalar: jax.Array, factors: GradientFactors | None = None) -> jax.Array:
    """M and N, (..., 2, 3, modes), from the scalar waves at one degree more."""
    lmax = degree_of(scalar) - 1
    magnetic = cartesian(momentum_components(resize(scalar, lmax), waves=True))
    slopes = cartesian(gradient_components(scalar, lmax, factors, waves=True))
    return _normalised(
        jnp.stack([magnetic, _cross(cartesian(momentum_components(slopes, waves=True)))], -3)
    )
