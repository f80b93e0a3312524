"""The public special functions, which check their input and call the recurrences."""

from __future__ import annotations

from functools import partial
from math import prod
from typing import Literal

import jax
import jax.numpy as jnp

from multipolax._base import arguments, quantities
from multipolax._base.memory import require_memory
from multipolax._base.sharding import public
from multipolax._base.types import ArrayLike, Radial
from multipolax._base.validity import Validity
from multipolax.special._bessel import radial_function
from multipolax.special._harmonics import harmonics, small_d

_harmonics = jax.jit(harmonics, static_argnums=0)
_small_d = jax.jit(small_d, static_argnums=0)


@partial(jax.jit, static_argnums=(0, 1))
def _radial(name: Radial | Literal["y"], lmax: int, argument: jax.Array) -> jax.Array:
    z = argument
    # y = −i(h⁽¹⁾ − j) is taken in the upper half plane, where h⁽¹⁾ is the smaller Hankel function
    # and nothing cancels. The lower half plane follows by conjugation.
    if name == "y":
        lower = z.imag < 0
        z = jnp.where(lower, z.conj(), z)
        difference = radial_function("h1", lmax, z) - radial_function("j", lmax, z)
        values = jax.lax.complex(difference.imag, -difference.real)
        values = jnp.where(lower[..., None], values.conj(), values)
    else:
        values = radial_function(name, lmax, z)
    return values.real if name in ("j", "y") and not jnp.iscomplexobj(argument) else values


@partial(jax.jit, static_argnums=(0, 1))
def _radial_derivative(name: Radial | Literal["y"], lmax: int, z: jax.Array) -> jax.Array:
    return jax.jvp(partial(_radial, name, lmax), [z], [jnp.ones_like(z)])[1]


@public
def _checked_radial(
    name: Radial | Literal["y"], lmax: int, z: ArrayLike, derivative: bool
) -> jax.Array:
    validity, lmax = Validity(), arguments.degree("lmax", lmax)
    nonzero = None if name == "j" else f", since {name} has a pole there"
    z = quantities.number(validity, "z", z, nonzero)
    remedy = "Lower the degree, or use the waves of `basis` with scale=."
    function = _radial_derivative if arguments.flag("derivative", derivative) else _radial
    return validity.finish(function(name, lmax, z), 1, remedy)


def spherical_jn(lmax: int, z: ArrayLike, *, derivative: bool = False) -> jax.Array:
    """Return the spherical Bessel functions j_l(z) for l = 0…lmax.

    Args:
        lmax: The highest degree.
        z: Real or complex arguments, of any shape (...).
        derivative: Whether to return the derivatives with respect to z instead.

    Returns:
        An array of shape (..., lmax+1), which is real if z is real.

    Examples:
        >>> np.round(mx.special.spherical_jn(2, np.pi) * np.pi, 6)
        Array([0.     , 1.     , 0.95493], dtype=float64)
    """
    return _checked_radial("j", lmax, z, derivative)


def spherical_yn(lmax: int, z: ArrayLike, *, derivative: bool = False) -> jax.Array:
    """Return the spherical Bessel functions of the second kind, y_l(z), for l = 0…lmax.

    Args:
        lmax: The highest degree.
        z: Nonzero real or complex arguments, of any shape (...).
        derivative: Whether to return the derivatives with respect to z instead.

    Returns:
        An array of shape (..., lmax+1), which is real if z is real.

    Examples:
        >>> bool(np.isclose(mx.special.spherical_yn(0, 2.0)[0], -np.cos(2) / 2))
        True
    """
    return _checked_radial("y", lmax, z, derivative)


def spherical_h1n(lmax: int, z: ArrayLike, *, derivative: bool = False) -> jax.Array:
    """Return the spherical Hankel functions h⁽¹⁾_l(z) = j_l(z) + i y_l(z) for l = 0…lmax.

    Args:
        lmax: The highest degree.
        z: Nonzero real or complex arguments, of any shape (...).
        derivative: Whether to return the derivatives with respect to z instead.

    Returns:
        A complex array of shape (..., lmax+1).

    Examples:
        >>> bool(np.isclose(mx.special.spherical_h1n(0, 2.0)[0], np.exp(2j) / 2j))
        True
    """
    return _checked_radial("h1", lmax, z, derivative)


def spherical_h2n(lmax: int, z: ArrayLike, *, derivative: bool = False) -> jax.Array:
    """Return the spherical Hankel functions h⁽²⁾_l(z) = j_l(z) − i y_l(z) for l = 0…lmax.

    Args:
        lmax: The highest degree.
        z: Nonzero real or complex arguments, of any shape (...).
        derivative: Whether to return the derivatives with respect to z instead.

    Returns:
        A complex array of shape (..., lmax+1).

    Examples:
        >>> bool(np.isclose(mx.special.spherical_h2n(0, 2.0)[0], np.exp(-2j) / -2j))
        True
    """
    return _checked_radial("h2", lmax, z, derivative)


@public
def sph_harm(lmax: int, direction: ArrayLike) -> jax.Array:
    """Return the spherical harmonics Y_lm of all modes up to degree lmax.

    They are orthonormal and include the Condon–Shortley phase, as in `scipy.special.sph_harm_y`.

    Args:
        lmax: The highest degree.
        direction: Real Cartesian vectors of any nonzero length, shape (..., 3).

    Returns:
        An array of shape (..., (lmax+1)²), with Y_lm at index l² + l + m.

    Examples:
        >>> y = mx.special.sph_harm(1, [0, 0, 2])
        >>> bool(np.isclose(y[mx.mode_index(1, 0)], np.sqrt(3 / (4 * np.pi))))
        True
    """
    validity, lmax = Validity(), arguments.degree("lmax", lmax)
    direction = quantities.vector(validity, "direction", direction, nonzero="")
    return validity.finish(_harmonics(lmax, direction), 1)


@public
def wigner_d(lmax: int, beta: ArrayLike) -> jax.Array:
    """Return Wigner's small d matrices d^l_m'm(β) = ⟨l m'| exp(−iβL_y) |l m⟩ for l = 0…lmax.

    Args:
        lmax: The highest degree.
        beta: Real angles in radians, of any shape (...).

    Returns:
        An array of shape (..., lmax+1, 2·lmax+1, 2·lmax+1), indexed [..., l, lmax + m', lmax + m].
        It is zero where |m| or |m'| exceeds l.

    Examples:
        >>> d = mx.special.wigner_d(1, 0.3)
        >>> bool(np.isclose(d[1, 1, 1], np.cos(0.3)))  # l = 1, m' = m = 0
        True
    """
    validity, lmax = Validity(), arguments.degree("lmax", lmax)
    beta = validity.checked("beta", arguments.real_array("beta", beta))
    shape = (*beta.shape, lmax + 1, 2 * lmax + 1, 2 * lmax + 1)
    require_memory(
        f"A table of shape {shape}", prod(shape) * beta.dtype.itemsize, "Take fewer angles."
    )
    return validity.finish(_small_d(lmax, beta), 3)
