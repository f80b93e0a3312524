"""The public special functions: checks around the recurrences."""

from __future__ import annotations

from functools import partial
from math import prod
from typing import Literal

import jax
import jax.numpy as jnp

from multipolax._base import arguments, quantities
from multipolax._base.memory import require_room
from multipolax._base.sharding import public
from multipolax._base.types import ArrayLike, Radial
from multipolax._base.validity import Validity
from multipolax.special._bessel import radial_function
from multipolax.special._harmonics import harmonics
from multipolax.special._wigner import small_d

_harmonics = jax.jit(harmonics, static_argnums=0)
_small_d = jax.jit(small_d, static_argnums=0)


@partial(jax.jit, static_argnums=(0, 1))
def _radial(name: Radial | Literal["y"], lmax: int, argument: jax.Array) -> jax.Array:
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


@public
def _checked_radial(name: Radial | Literal["y"], lmax: int, z: ArrayLike) -> jax.Array:
    validity, lmax = Validity(), arguments.degree("lmax", lmax)
    z = quantities.number(
        validity, "z", z, None if name == "j" else f", since {name} has a pole there"
    )
    remedy = "Lower the degree, or use the waves of `basis` with scale=."
    return validity.finish(_radial(name, lmax, z), 1, remedy)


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


@public
def sph_harm(lmax: int, direction: ArrayLike) -> jax.Array:
    """Orthonormal spherical harmonics with the Condon–Shortley phase, as SciPy's `sph_harm_y`.

    Args:
        lmax: Highest degree.
        direction: Real Cartesian vectors of any length but zero, (..., 3).

    Returns:
        Y_lm at index l² + l + m, shape (..., (lmax+1)²).
    """
    validity, lmax = Validity(), arguments.degree("lmax", lmax)
    return validity.finish(
        _harmonics(lmax, quantities.vector(validity, "direction", direction, nonzero="")), 1
    )


@public
def wigner_d(lmax: int, beta: ArrayLike) -> jax.Array:
    """Wigner's d^l_m'm(β) = ⟨l m'| exp(−iβL_y) |l m⟩.

    Args:
        lmax: Highest degree.
        beta: Real angles, of any shape.

    Returns:
        Indexed (..., l, lmax + m', lmax + m), and zero where an order exceeds l.
    """
    validity, lmax = Validity(), arguments.degree("lmax", lmax)
    beta = validity.checked("beta", arguments.real_array("beta", beta))
    shape = (*beta.shape, lmax + 1, 2 * lmax + 1, 2 * lmax + 1)
    require_room(
        f"A table of shape {shape}", prod(shape) * beta.dtype.itemsize, "Take fewer angles."
    )
    return validity.finish(_small_d(lmax, beta), 3)
