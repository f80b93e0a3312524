"""The gradient and the angular momentum as ladders between neighbouring modes.

Both act on scalar modes along the last axis. Their three spherical components are labelled by the
step in the order m that they make: +1 for x + iy, 0 for z, and −1 for x − iy.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from multipolax._base.arrays import take
from multipolax._base.modes import degree_of, index, mode_count, modes, resize
from multipolax._base.sparse import SparseMatrix
from multipolax._base.types import Array

STEPS = (1, 0, -1)
Component = TypeVar("Component", jax.Array, sparse.sparray)


class GradientFactors(NamedTuple):
    """How the scale of the waves enters their gradient, (..., degrees) each.

    ∇F_l is `up[l]` times the weights of F_l+1 plus `down[l]` times those of F_l−1. Both are k for
    unscaled Helmholtz waves.
    """

    up: Array
    down: Array

    def with_component_axis(self) -> "GradientFactors":
        """For coefficients with an axis of components or polarizations before their modes."""
        return GradientFactors(self.up[..., None, :], self.down[..., None, :])


def _root(square: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(square, 0))


def ladder_weight(rise: int, step: int, l: np.ndarray, m: np.ndarray) -> np.ndarray:
    """Weight of wave (l + rise, m + step) in a component of the gradient or of L applied to (l, m).

    A rise of ±1 is the gradient at k = 1 (Gumerov and Duraiswami (3.7)); 0 is the angular momentum.
    """
    u = step * m
    if rise == 0:
        value = _root((l - u) * (l + u + 1)) if step else m
    elif rise > 0:
        square = (l + u + 1) * (l + u + 2) if step else (l + 1) ** 2 - m * m
        value = (step or -1) * _root(square / ((2 * l + 1) * (2 * l + 3)))
    else:
        square = (l - u) * (l - u - 1) if step else l * l - m * m
        value = (step or 1) * _root(square / (4 * l * l - 1))
    return np.where((abs(m) <= l) & (abs(m + step) <= l + rise), value, 0.0)


def clebsch_gordan(step: int, l: np.ndarray, m: np.ndarray) -> np.ndarray:
    """Clebsch–Gordan weight with which (l, m − step) and a component of a vector make (l + 1, m).

    With the components of the position it builds the harmonics, and with those of −∇/k the waves:
    the terms of degree l − 1 cancel in the sum over the three steps. That sum is a contraction,
    which is why every recurrence here is stable.
    """
    u = step * m
    value = -step * _root((l + u) * (l + u + 1)) / 2 if step else _root((l + 1) ** 2 - m * m)
    return np.where(abs(m) <= l + 1, value * np.sqrt((2 * l + 3) / (2 * l + 1)) / (l + 1), 0.0)


def ladder_matrix(lmax: int, lmax_out: int, rise: int, step: int) -> sparse.csr_array:
    """One term of a ladder on coefficients, [mode out, mode in]."""
    l, m = modes(min(lmax, lmax_out - rise))
    weights = ladder_weight(rise, step, l, m)
    rows, columns = index(l + rise, m + step)[weights != 0], np.flatnonzero(weights)
    shape = mode_count(lmax_out), mode_count(lmax)
    return sparse.csr_array((weights[columns], (rows, columns)), shape)


@lru_cache(maxsize=1024)
def _cached_ladder(lmax: int, lmax_out: int, rise: int, step: int) -> SparseMatrix:
    return SparseMatrix(ladder_matrix(lmax, lmax_out, rise, step))


def _ladder_term(
    values: Array, lmax: int, rise: int, step: int, factor: Array | None, waves: bool
) -> jax.Array:
    """One term of a ladder up to degree lmax, on coefficients or, transposed, on waves."""
    if waves:
        term = _cached_ladder(lmax, degree_of(values), rise, step).transposed(values)
    else:
        term = _cached_ladder(degree_of(values), lmax, rise, step)(values)
    if factor is None:
        return term
    origins = modes(lmax)[0] - (0 if waves else rise)
    return term * take(factor, np.clip(origins, 0, factor.shape[-1] - 1))


def gradient_components(
    values: Array, lmax: int, factors: GradientFactors | None, *, waves: bool = False
) -> list[jax.Array]:
    """The three components of the gradient, up to degree lmax. No factors means k = 1."""
    up, down = factors or (None, None)
    return [
        _ladder_term(values, lmax, 1, step, up, waves)
        + _ladder_term(values, lmax, -1, step, down, waves)
        for step in STEPS
    ]


def momentum_components(values: Array, *, waves: bool = False) -> list[jax.Array]:
    """The three components of the angular momentum L = −i r×∇."""
    return [_ladder_term(values, degree_of(values), 0, step, None, waves) for step in STEPS]


def dot_components(vector: Array, components: list[jax.Array]) -> jax.Array:
    """Dot product of a Cartesian (..., 3) vector with an operator given by its components."""
    x, y, z = jnp.unstack(vector, axis=-1)
    # As one complex array: for a real z, XLA would store both parts of its term.
    spherical = jnp.stack([(x - 1j * y) / 2, z, (x + 1j * y) / 2])[..., None]
    return (
        spherical[0] * components[0] + spherical[1] * components[1] + spherical[2] * components[2]
    )


def cartesian_list(components: Sequence[Component]) -> list[Component]:
    """The x, y and z components of an operator, from those that raise, keep and lower m."""
    plus, z, minus = components
    return [(plus + minus) / 2, (plus - minus) * -0.5j, z]


def cartesian(components: list[jax.Array]) -> jax.Array:
    """`cartesian_list` of arrays, stacked as (..., 3, modes)."""
    return jnp.stack(cartesian_list(components), -2)


def over_momentum_norm(lmax: int) -> np.ndarray:
    """1/√(l(l+1)) for each mode, and 0 for the monopole."""
    l = modes(lmax)[0]
    return np.where(l > 0, 1 / np.sqrt(np.maximum(l * (l + 1), 1)), 0)


def vector_gradient_components(
    coeffs: Array, lmax: int, factors: GradientFactors | None, k: Array
) -> list[jax.Array]:
    """The components of the gradient on (..., 2, modes) coefficients of M and N.

    These are Dufva's (67) and (75) to first order in the translation.
    """
    l, real = np.arange(max(lmax, degree_of(coeffs)) + 1), coeffs.real.dtype
    # M stays M, and N stays N, with the scalar weights times the overlap of L·Y at the two degrees.
    up = np.sqrt(l * (l + 2) / (l + 1) ** 2).astype(real)
    down = np.sqrt(np.maximum(l * l - 1, 0) / np.maximum(l * l, 1)).astype(real)
    if factors is not None:
        up, down = up * factors.up[..., None, : l.size], down * factors.down[..., None, : l.size]
    kept = gradient_components(coeffs, lmax, GradientFactors(up, down))
    # M turns into N, and N into M, by ik·L/(l(l+1)).
    swapped = resize(coeffs[..., ::-1, :], lmax)
    exchange = 1j * k[..., None, None] * (over_momentum_norm(lmax) ** 2).astype(real)
    return [
        same + exchange * other
        for same, other in zip(kept, momentum_components(swapped), strict=True)
    ]
