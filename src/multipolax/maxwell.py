"""Vector waves M_lm = z_l(kr) **L**Y_lm/√(l(l+1)) and N_lm = ∇×M_lm/k, with **L** = −i **r**×∇.

Coefficients have last axes (2, lmax(lmax+2)): row 0 is M and row 1 is N. Fields are Cartesian.
`kind`, `hankel` and `scale` are as in `multipolax.helmholtz`; M and N take the factor of their
degree.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp

from multipolax._base import arguments
from multipolax._base.sharding import public
from multipolax._base.types import ArrayLike, Family, Kind, Method, RotationLike
from multipolax._operators.equation import Equation
from multipolax._operators.fields import calls as _fields
from multipolax._operators.lattice import calls as _lattice
from multipolax._operators.rotation.calls import rotate_expansion
from multipolax._operators.translation import calls as _translation

__all__ = [
    "basis",
    "coaxial_matrix",
    "dipole",
    "evaluate",
    "far_field",
    "from_far_field",
    "from_helicity",
    "lattice_matrix",
    "plane_wave",
    "rotate",
    "to_helicity",
    "translate",
    "translate_coaxial",
    "translation_matrix",
]


def translate(
    coeffs: ArrayLike,
    t: ArrayLike,
    k: ArrayLike,
    *,
    kind: Kind,
    lmax_out: int | None = None,
    hankel: int = 1,
    scale: ArrayLike | None = None,
    scale_out: ArrayLike | None = None,
) -> jax.Array:
    """Re-expand a vector field about a new centre, in O(lmax³).

    The arguments, and where the series converges, are as in `helmholtz.translate`.

    Returns:
        Coefficients about the new centre, (..., 2, lmax_out(lmax_out+2)).

    Examples:
        >>> dipole = mx.maxwell.dipole([0, 0, 0], [0, 0, 1], 2.0, kind="S", lmax=1)
        >>> mx.maxwell.translate(dipole, [3, 0, 0], 2.0, kind="SR", lmax_out=4).shape
        (2, 24)
    """
    equation = Equation("maxwell", k, hankel, scale, scale_out)
    return _translation.translate(equation, coeffs, t, kind, lmax_out)


def translate_coaxial(
    coeffs: ArrayLike,
    d: ArrayLike,
    k: ArrayLike,
    *,
    kind: Kind,
    lmax_out: int | None = None,
    hankel: int = 1,
    scale: ArrayLike | None = None,
    scale_out: ArrayLike | None = None,
) -> jax.Array:
    """`translate` by (0, 0, d), without its rotations. `d` has shape (...) and either sign."""
    equation = Equation("maxwell", k, hankel, scale, scale_out)
    return _translation.translate(equation, coeffs, d, kind, lmax_out, along_z=True)


def translation_matrix(
    t: ArrayLike,
    k: ArrayLike,
    *,
    kind: Kind,
    lmax: int,
    lmax_out: int | None = None,
    method: Method = "auto",
    hankel: int = 1,
    scale: ArrayLike | None = None,
    scale_out: ArrayLike | None = None,
) -> tuple[jax.Array, jax.Array]:
    """The matrices (A, B) of `translate`: M' = A·M + B·N and N' = B·M + A·N.

    Each is indexed (..., out, in). The arguments are those of `helmholtz.translation_matrix`.
    """
    equation = Equation("maxwell", k, hankel, scale, scale_out)
    a, b = _translation.translation_matrix(equation, t, kind, lmax, lmax_out, method)
    return a, b


def lattice_matrix(
    t: ArrayLike,
    k: ArrayLike,
    *,
    vectors: ArrayLike,
    bloch: ArrayLike,
    lmax: int,
    lmax_out: int | None = None,
) -> tuple[jax.Array, jax.Array]:
    """A and B summed over a lattice, as in `mx.helmholtz.lattice_matrix`."""
    same, exchanged = _lattice.lattice_matrix(True, t, k, vectors, bloch, lmax, lmax_out)
    return same, exchanged


def coaxial_matrix(
    d: ArrayLike,
    k: ArrayLike,
    *,
    kind: Kind,
    lmax: int,
    lmax_out: int | None = None,
    hankel: int = 1,
    scale: ArrayLike | None = None,
    scale_out: ArrayLike | None = None,
) -> tuple[jax.Array, jax.Array]:
    """The matrices (A, B) of `translate_coaxial` for m ≥ 0. Order −m has A and −B.

    Each is indexed (..., |m|, l_out, l_in) as in `helmholtz.coaxial_matrix`; degree 0 holds zeros.
    """
    equation = Equation("maxwell", k, hankel, scale, scale_out)
    a, b = _translation.coaxial_translation_matrix(equation, d, kind, lmax, lmax_out)
    return a, b


def rotate(coeffs: ArrayLike, rotation: RotationLike) -> jax.Array:
    """Rotate a vector field: the new one at `R @ x` is R times the old one at `x`.

    `rotation` is as in `multipolax.rotate`.
    """
    return rotate_expansion(True, coeffs, rotation)


def basis(
    points: ArrayLike,
    k: ArrayLike,
    *,
    kind: Family,
    lmax: int,
    hankel: int = 1,
    scale: ArrayLike | None = None,
) -> jax.Array:
    """M and N of one family, `"R"` or `"S"`, at points (..., 3): shape (..., 2, modes, 3)."""
    return _fields.basis(Equation("maxwell", k, hankel, scale), points, kind, lmax)


def evaluate(
    coeffs: ArrayLike,
    points: ArrayLike,
    k: ArrayLike,
    *,
    kind: Family,
    hankel: int = 1,
    scale: ArrayLike | None = None,
) -> jax.Array:
    """The field at points (..., 3): shape (..., 3). Swap the rows of `coeffs` for its curl/k."""
    return _fields.evaluate(Equation("maxwell", k, hankel, scale), coeffs, points, kind)


def plane_wave(direction: ArrayLike, polarization: ArrayLike, *, lmax: int) -> jax.Array:
    """R coefficients of e·exp(ik d·x).

    Args:
        direction: d, (..., 3), with d·d = 1. A complex one gives an evanescent wave.
        polarization: The amplitude e, (..., 3), real or complex, with d·e = 0.
        lmax: Highest degree; see `suggest_lmax`.
    """
    return _fields.plane_wave(True, direction, polarization, lmax)


def dipole(
    position: ArrayLike,
    moment: ArrayLike,
    k: ArrayLike,
    *,
    kind: Family,
    lmax: int,
    hankel: int = 1,
    scale: ArrayLike | None = None,
) -> jax.Array:
    """Coefficients about the origin of (1 + ∇∇/k²) exp(ik|x−p|)/(4π|x−p|) · moment.

    `position` is p and `moment` may be complex, (..., 3) each. `"R"` converges for |x| < |p| and
    `"S"` for |x| > |p|. With `hankel=2` the exponent is −ik|x−p|.
    """
    return _fields.source(Equation("maxwell", k, hankel, scale), position, moment, kind, lmax)


def far_field(coeffs: ArrayLike, directions: ArrayLike, k: ArrayLike) -> jax.Array:
    """The pattern F, (..., 3), with which unscaled outgoing waves tend to F·exp(ikr)/r."""
    return _fields.far_field(True, coeffs, directions, k)


def from_far_field(pattern: ArrayLike, k: ArrayLike, *, lmax: int) -> jax.Array:
    """S coefficients of a pattern (..., points, 3) sampled at `sphere_grid(lmax)`.

    It inverts `far_field` up to `lmax`; higher degrees alias, and a radial part is dropped.
    """
    return _fields.from_far_field(True, pattern, k, lmax)


@public
def to_helicity(coeffs: ArrayLike) -> jax.Array:
    """Coefficients of (N + M)/√2 in row 0 and of (N − M)/√2 in row 1.

    A translation acts on these rows separately, as A + B and A − B.
    """
    m, n = jnp.unstack(arguments.coefficients(coeffs, True)[0], axis=-2)
    return jnp.stack([n + m, n - m], -2) / 2**0.5


@public
def from_helicity(coeffs: ArrayLike) -> jax.Array:
    """Inverse of `to_helicity`."""
    plus, minus = jnp.unstack(arguments.coefficients(coeffs, True)[0], axis=-2)
    return jnp.stack([plus - minus, plus + minus], -2) / 2**0.5
