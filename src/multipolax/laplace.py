"""Laplace waves R_lm = r^l Y_lm and S_lm = r^(−l−1) Y_lm.

The functions are those of `multipolax.helmholtz` without k and `hankel`. With `scale=ρ` the waves
are (r/ρ)^l Y_lm and (ρ/r)^(l+1) Y_lm, which the scaled Helmholtz waves become at k = 0.
"""

from __future__ import annotations

import jax

from multipolax._base.types import ArrayLike, Family, Kind, Method
from multipolax._operators.equation import Equation
from multipolax._operators.fields import calls as _fields
from multipolax._operators.translation import calls as _translation

__all__ = [
    "basis",
    "coaxial_matrix",
    "evaluate",
    "gradient",
    "point_source",
    "translate",
    "translate_coaxial",
    "translation_matrix",
]


def translate(
    coeffs: ArrayLike,
    t: ArrayLike,
    *,
    kind: Kind,
    lmax_out: int | None = None,
    scale: ArrayLike | None = None,
    scale_out: ArrayLike | None = None,
) -> jax.Array:
    """Re-expand a potential about a new centre, in O(lmax³).

    The old expansion at `t + x` equals the new one at `x`. `"RR"` is exact if the degree is kept;
    `"SS"` converges for |x| > |t| and `"SR"` for |x| < |t|.

    Args:
        coeffs: Coefficients about the old centre, (..., (lmax+1)²).
        t: New centre minus old centre, (..., 3).
        kind: The waves before and after: `"RR"`, `"SS"` or `"SR"`.
        lmax_out: Degree of the result; by default that of `coeffs`.
        scale: Scale of `coeffs`, (...); by default 1.
        scale_out: Scale of the result; by default `scale`.

    Examples:
        >>> local = mx.laplace.translate([1.0], [0, 0, 4], kind="SR")  # 1/r, seen from r = 4
        >>> round(float(local[0].real), 12)
        0.25
    """
    equation = Equation("laplace", scale=scale, scale_out=scale_out)
    return _translation.translate(equation, coeffs, t, kind, lmax_out)


def translate_coaxial(
    coeffs: ArrayLike,
    d: ArrayLike,
    *,
    kind: Kind,
    lmax_out: int | None = None,
    scale: ArrayLike | None = None,
    scale_out: ArrayLike | None = None,
) -> jax.Array:
    """`translate` by (0, 0, d), without its rotations. `d` has shape (...) and either sign."""
    equation = Equation("laplace", scale=scale, scale_out=scale_out)
    return _translation.translate(equation, coeffs, d, kind, lmax_out, along_z=True)


def translation_matrix(
    t: ArrayLike,
    *,
    kind: Kind,
    lmax: int,
    lmax_out: int | None = None,
    method: Method = "auto",
    scale: ArrayLike | None = None,
    scale_out: ArrayLike | None = None,
) -> jax.Array:
    """The matrix of `translate`, (..., out, in); see `helmholtz.translation_matrix`."""
    equation = Equation("laplace", scale=scale, scale_out=scale_out)
    return _translation.translation_matrix(equation, t, kind, lmax, lmax_out, method)[0]


def coaxial_matrix(
    d: ArrayLike,
    *,
    kind: Kind,
    lmax: int,
    lmax_out: int | None = None,
    scale: ArrayLike | None = None,
    scale_out: ArrayLike | None = None,
) -> jax.Array:
    """The matrices of `translate_coaxial`, indexed as in `helmholtz.coaxial_matrix`."""
    equation = Equation("laplace", scale=scale, scale_out=scale_out)
    return _translation.coaxial_translation_matrix(equation, d, kind, lmax, lmax_out)[0]


def basis(
    points: ArrayLike, *, kind: Family, lmax: int, scale: ArrayLike | None = None
) -> jax.Array:
    """The waves of one family, `"R"` or `"S"`, at points (..., 3): shape (..., (lmax+1)²)."""
    return _fields.basis(Equation("laplace", scale=scale), points, kind, lmax)


def evaluate(
    coeffs: ArrayLike, points: ArrayLike, *, kind: Family, scale: ArrayLike | None = None
) -> jax.Array:
    """The potential Σ coeffs·basis at points (..., 3): shape (...)."""
    return _fields.evaluate(Equation("laplace", scale=scale), coeffs, points, kind)


def gradient(coeffs: ArrayLike, *, kind: Family, scale: ArrayLike | None = None) -> jax.Array:
    """Coefficients of ∂x, ∂y and ∂z of a potential, in the same waves: (..., 3, (lmax+2)²)."""
    return _fields.gradient(Equation("laplace", scale=scale), coeffs, kind)


def point_source(
    position: ArrayLike, *, kind: Family, lmax: int, scale: ArrayLike | None = None
) -> jax.Array:
    """Coefficients about the origin of 1/(4π|x−p|), for p = `position`, (..., 3).

    `"R"` converges for |x| < |p| and `"S"` for |x| > |p|.
    """
    return _fields.source(Equation("laplace", scale=scale), position, None, kind, lmax)
