"""The public special functions: checks around the recurrences."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from multipolax import _checks as checks
from multipolax._guard import Guard, is_finite
from multipolax._types import ArrayLike
from multipolax.special._bessel import radial_function
from multipolax.special._harmonics import harmonics
from multipolax.special._wigner import small_d

_harmonics = jax.jit(harmonics, static_argnums=0)
_small_d = jax.jit(small_d, static_argnums=0)


@partial(jax.jit, static_argnums=(0, 1))
def _radial(name: Any, lmax: int, argument: jax.Array) -> jax.Array:
    z = argument
    if name == "y":  # from j and whichever Hankel function is the smaller, so that nothing cancels
        lower = z.imag < 0
        z = jnp.where(lower, z.conj(), z)
        difference = radial_function("h1", lmax, z) - radial_function("j", lmax, z)
        values = jax.lax.complex(difference.imag, -difference.real)
        values = jnp.where(lower[..., None], values.conj(), values)
    else:
        values = radial_function(name, lmax, z)
    return values.real if name in ("j", "y") and not jnp.iscomplexobj(argument) else values


def _checked_radial(name: str, lmax: int, z: ArrayLike) -> jax.Array:
    guard, lmax, z = Guard(), checks.degree("lmax", lmax), checks.real_or_complex_array("z", z)
    if name == "j":
        z = guard.screen("z", z, is_finite, "finite")
    else:
        z = guard.screen(
            "z", z, lambda v: v != 0, f"finite and nonzero, since {name} has a pole there"
        )
    remedy = "Lower the degree, or use the waves of `basis` with scale=."
    return guard.finish(_radial(name, lmax, z), 1, remedy)


def spherical_jn(lmax: int, z: ArrayLike) -> jax.Array:
    """Spherical Bessel functions j_l(z) for l = 0…lmax.

    Args:
        lmax: Highest degree.
        z: Real or complex arguments, of any shape.

    Returns:
        Shape (..., lmax+1); real if z is.

    Examples:
        >>> np.round(mx.special.spherical_jn(2, np.pi) * np.pi, 6)
        Array([0.     , 1.     , 0.95493], dtype=float64)
    """
    return _checked_radial("j", lmax, z)


def spherical_yn(lmax: int, z: ArrayLike) -> jax.Array:
    """Spherical Neumann functions y_l(z) for z ≠ 0; otherwise as `spherical_jn`."""
    return _checked_radial("y", lmax, z)


def spherical_h1n(lmax: int, z: ArrayLike) -> jax.Array:
    """Spherical Hankel functions h⁽¹⁾ = j + iy for z ≠ 0; complex, otherwise as `spherical_jn`."""
    return _checked_radial("h1", lmax, z)


def spherical_h2n(lmax: int, z: ArrayLike) -> jax.Array:
    """Spherical Hankel functions h⁽²⁾ = j − iy for z ≠ 0; complex, otherwise as `spherical_jn`."""
    return _checked_radial("h2", lmax, z)


def sph_harm(lmax: int, direction: ArrayLike) -> jax.Array:
    """Orthonormal spherical harmonics with the Condon–Shortley phase, as SciPy's `sph_harm_y`.

    Args:
        lmax: Highest degree.
        direction: Real Cartesian vectors of any length but zero, (..., 3).

    Returns:
        Y_lm at index l² + l + m, shape (..., (lmax+1)²).
    """
    guard, lmax = Guard(), checks.degree("lmax", lmax)
    return guard.finish(_harmonics(lmax, guard.vector("direction", direction, nonzero="")), 1)


def wigner_d(lmax: int, beta: ArrayLike) -> jax.Array:
    """Wigner's d^l_m'm(β) = ⟨l m'| exp(−iβL_y) |l m⟩.

    Args:
        lmax: Highest degree.
        beta: Real angles, of any shape.

    Returns:
        Indexed (..., l, lmax + m', lmax + m), and zero where an order exceeds l.
    """
    guard, lmax = Guard(), checks.degree("lmax", lmax)
    beta = guard.screen("beta", checks.real_array("beta", beta), is_finite, "finite")
    return guard.finish(_small_d(lmax, beta), 3)
