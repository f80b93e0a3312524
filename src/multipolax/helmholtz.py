"""Scalar Helmholtz waves R_lm = j_l(kr) Y_lm and S_lm = h_l(kr) Y_lm, for any complex k.

Coefficients have a last axis of length (lmax+1)², and the leading axes of all arrays broadcast.
Every function that takes `kind` also takes:

- `hankel`: 1 for h⁽¹⁾, which goes outward under exp(−iωt), or 2 for h⁽²⁾.
- `scale`: a length ρ. R_lm is then multiplied by (2l+1)!!/(kρ)^l and S_lm by
  ±i(kρ)^(l+1)/(2l−1)!!, which keeps coefficients in range at low frequency, down to k = 0.
"""

from __future__ import annotations

import jax

from multipolax._base.types import ArrayLike, Family, Kind, Method
from multipolax._operators.equation import Equation
from multipolax._operators.fields import calls as _fields
from multipolax._operators.lattice import calls as _lattice
from multipolax._operators.translation import calls as _translation

__all__ = [
    "basis",
    "coaxial_matrix",
    "evaluate",
    "far_field",
    "from_far_field",
    "gradient",
    "lattice_matrix",
    "plane_wave",
    "point_source",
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
    """Re-expand a field about a new centre, in O(lmax³).

    The old expansion at `t + x` equals the new one at `x`. The series converges everywhere for
    `"RR"`, for |x| > |t| for `"SS"`, and for |x| < |t| for `"SR"`.

    Args:
        coeffs: Coefficients about the old centre, (..., (lmax+1)²).
        t: New centre minus old centre, (..., 3).
        k: Wavenumber, (...).
        kind: The waves before and after: `"RR"`, `"SS"` or `"SR"`.
        lmax_out: Degree of the result; by default that of `coeffs`.
        hankel: The Hankel function in S waves.
        scale: Scale of `coeffs`, (...).
        scale_out: Scale of the result; by default `scale`.

    Returns:
        Coefficients about the new centre, (..., (lmax_out+1)²).

    Examples:
        >>> local = mx.helmholtz.translate([1.0], [0, 0, 3], 2.0, kind="SR", lmax_out=12)
        >>> there = mx.helmholtz.evaluate(local, [0.1, 0, 0], 2.0, kind="R")
        >>> bool(np.isclose(there, mx.helmholtz.evaluate([1.0], [0.1, 0, 3], 2.0, kind="S")))
        True
    """
    equation = Equation("helmholtz", k, hankel, scale, scale_out)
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
    equation = Equation("helmholtz", k, hankel, scale, scale_out)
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
) -> jax.Array:
    """The matrix of `translate`, whose other arguments it shares, for degrees up to 128.

    `method` is `"recurrence"` for the O(lmax⁴) recurrence of Gumerov–Duraiswami and Chew,
    `"rotation"` for rotate, shift, rotate back, or `"auto"`, which takes rotation up to degree 64
    and the recurrence above.

    Returns:
        Shape (..., (lmax_out+1)², (lmax+1)²), so that `matrix @ coeffs` translates.
    """
    equation = Equation("helmholtz", k, hankel, scale, scale_out)
    return _translation.translation_matrix(equation, t, kind, lmax, lmax_out, method)[0]


def lattice_matrix(
    t: ArrayLike,
    k: ArrayLike,
    *,
    vectors: ArrayLike,
    bloch: ArrayLike,
    lmax: int,
    lmax_out: int | None = None,
) -> jax.Array:
    """Σ exp(i bloch·R) translation_matrix(t − R, k, kind="SR") over the sites R of a lattice.

    A site at t itself is left out, of the derivatives too. Ewald's method gives the sum to 1e-10
    of its largest entry, and continues it to Im k ≤ 0. A k on a diffraction threshold is refused.

    Args:
        t: The new centre, (..., 3).
        k: Wavenumber, real or complex, (...).
        vectors: Those of a chain, a plane lattice or a crystal, (..., 1 or 2 or 3, 3).
        bloch: The Bloch vector, (..., 3). Only its part along the lattice counts.
        lmax: Degree of the waves about each site, at most 40.
        lmax_out: Degree about t; by default `lmax`.

    Returns:
        Shape (..., (lmax_out+1)², (lmax+1)²).

    Examples:
        >>> chain = dict(vectors=[[0, 0, 1]], bloch=[0, 0, 0], lmax=0)
        >>> total = mx.helmholtz.lattice_matrix([0, 0, 0], 2.0, **chain)[0, 0]
        >>> bool(np.isclose(total, 1j * np.log(1 - np.exp(2j))))  # 2 Σ exp(2in)/(2in)
        True
    """
    return _lattice.lattice_matrix(False, t, k, vectors, bloch, lmax, lmax_out)[0]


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
) -> jax.Array:
    """The matrices of `translate_coaxial`, one for each order; m and −m share theirs.

    Returns:
        Indexed (..., |m|, l_out, l_in), with |m| up to the lower of the two degrees, and zero
        where |m| exceeds a degree.
    """
    equation = Equation("helmholtz", k, hankel, scale, scale_out)
    return _translation.coaxial_translation_matrix(equation, d, kind, lmax, lmax_out)[0]


def basis(
    points: ArrayLike,
    k: ArrayLike,
    *,
    kind: Family,
    lmax: int,
    hankel: int = 1,
    scale: ArrayLike | None = None,
) -> jax.Array:
    """The waves of one family, `"R"` or `"S"`, at points (..., 3): shape (..., (lmax+1)²)."""
    return _fields.basis(Equation("helmholtz", k, hankel, scale), points, kind, lmax)


def evaluate(
    coeffs: ArrayLike,
    points: ArrayLike,
    k: ArrayLike,
    *,
    kind: Family,
    hankel: int = 1,
    scale: ArrayLike | None = None,
) -> jax.Array:
    """The field Σ coeffs·basis at points (..., 3): shape (...). Many points take little memory."""
    return _fields.evaluate(Equation("helmholtz", k, hankel, scale), coeffs, points, kind)


def gradient(
    coeffs: ArrayLike,
    k: ArrayLike,
    *,
    kind: Family,
    hankel: int = 1,
    scale: ArrayLike | None = None,
) -> jax.Array:
    """Coefficients of ∂x, ∂y and ∂z of a field, in the same waves: shape (..., 3, (lmax+2)²)."""
    return _fields.gradient(Equation("helmholtz", k, hankel, scale), coeffs, kind)


def plane_wave(direction: ArrayLike, *, lmax: int) -> jax.Array:
    """R coefficients of exp(ik d·x), which do not depend on k.

    Args:
        direction: d, (..., 3), with d·d = 1. A complex one gives an evanescent wave.
        lmax: Highest degree; see `suggest_lmax`.
    """
    return _fields.plane_wave(False, direction, None, lmax)


def point_source(
    position: ArrayLike,
    k: ArrayLike,
    *,
    kind: Family,
    lmax: int,
    hankel: int = 1,
    scale: ArrayLike | None = None,
) -> jax.Array:
    """Coefficients about the origin of exp(ik|x−p|)/(4π|x−p|), for p = `position`, (..., 3).

    `"R"` converges for |x| < |p| and `"S"` for |x| > |p|. With `hankel=2` the exponent is −ik|x−p|.
    """
    return _fields.source(Equation("helmholtz", k, hankel, scale), position, None, kind, lmax)


def far_field(coeffs: ArrayLike, directions: ArrayLike, k: ArrayLike) -> jax.Array:
    """The pattern F with which a field tends to F·exp(ikr)/r.

    Args:
        coeffs: Coefficients of unscaled outgoing S waves, (..., (lmax+1)²).
        directions: Real vectors of any length, (..., 3).
        k: Wavenumber, (...).
    """
    return _fields.far_field(False, coeffs, directions, k)


def from_far_field(pattern: ArrayLike, k: ArrayLike, *, lmax: int) -> jax.Array:
    """S coefficients of a pattern (..., points) sampled at `sphere_grid(lmax)`.

    It inverts `far_field` up to `lmax`; higher degrees in the pattern alias.
    """
    return _fields.from_far_field(False, pattern, k, lmax)
