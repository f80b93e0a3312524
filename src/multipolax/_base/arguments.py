"""Checks of shapes, types and static arguments. They all act at trace time."""

import operator
from collections.abc import Sequence
from math import isqrt
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base.tracing import is_traced
from multipolax._base.types import Array, ArrayLike, Shape

MAX_DEGREE = 256
MAX_DENSE_DEGREE = 128
# A lone sphere takes time and memory linear in its degree. This is the highest that is tested.
MAX_SPHERE_DEGREE = 20_000
# Of a substrate or of a sphere, and of one solve. The memory may set lower limits.
MAX_LAYERS, MAX_PARTICLES = 10_000, 10**7

Choice = TypeVar("Choice", bound=str | int)


def integer(name: str, value: object, least: int = 0, most: int | None = None) -> int:
    """A static integer from `least` to `most`."""
    if is_traced(value):
        raise TypeError(
            f"{name} must be a Python integer, but it is traced. Close over it, or list it in "
            "jit's static_argnames."
        )
    try:
        if isinstance(value, bool):
            raise TypeError
        number = operator.index(cast(int, value))
    except TypeError:
        raise TypeError(f"{name} must be an integer, got {value!r}.") from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, got {number}.")
    if most is not None and number > most:
        raise ValueError(f"{name} is {number:,}, but the limit is {most:,}.")
    return number


def degree(name: str, value: object, *, least: int = 0, dense: bool = False) -> int:
    """A static degree within the limits."""
    number, limit = integer(name, value, least), MAX_DENSE_DEGREE if dense else MAX_DEGREE
    if number > limit:
        remedy = "Apply the operator without its matrix" if dense else "Split the region"
        scope = " for dense matrices" if dense else ""
        raise ValueError(
            f"{name} is {number}, but the limit{scope} is {limit}. {remedy}, or lower the degree."
        )
    return number


def sphere_degree(value: object, vector: bool) -> int:
    """The static degree of a sphere's T-matrix."""
    if (lmax := integer("lmax", value, int(vector))) > MAX_SPHERE_DEGREE:
        raise ValueError(f"lmax is {lmax}, but the limit for a sphere is {MAX_SPHERE_DEGREE}.")
    return lmax


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False (a static value), got {value!r}.")
    return bool(value)


def option(name: str, value: object, choices: Sequence[Choice], hint: str = "") -> Choice:
    """A static string or integer out of a few."""
    if (
        not isinstance(value, str | int | np.integer)
        or isinstance(value, bool)
        or value not in choices
    ):
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed} (a static value), got {value!r}.{hint}")
    return choices[choices.index(value)]


def _numbers(name: str, value: ArrayLike) -> Array:
    try:
        on_device = is_traced(value) or isinstance(value, jax.Array)
        array = jnp.asarray(value) if on_device else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from None
    if not jnp.issubdtype(array.dtype, jnp.number):
        raise TypeError(f"{name} must be numeric, got {value!r:.80} of type {array.dtype}.")
    return array


def _cast(name: str, array: Array, kind: type, tail: Shape) -> Array:
    if tail and array.shape[-len(tail) :] != tail:
        expected = ", ".join(map(str, ("...", *tail)))
        raise ValueError(f"{name} must have shape ({expected}), got {array.shape}.")
    dtype = jax.dtypes.canonicalize_dtype(kind)
    if is_traced(array):
        return array.astype(dtype)
    # A known value stays known under jit, so that a bad one can still raise.
    with jax.ensure_compile_time_eval(), np.errstate(over="ignore"):
        return array if array.dtype == dtype else array.astype(dtype)


def real_array(name: str, value: ArrayLike, *tail: int) -> Array:
    """A real array in JAX's precision whose last axes are `tail`."""
    array = _numbers(name, value)
    if jnp.iscomplexobj(array):
        raise TypeError(
            f"{name} must be real, got {array.dtype}. Take its real part if that is meant."
        )
    return _cast(name, array, float, tail)


def complex_array(name: str, value: ArrayLike, *tail: int) -> Array:
    """A complex array in JAX's precision whose last axes are `tail`."""
    return _cast(name, _numbers(name, value), complex, tail)


def real_or_complex_array(name: str, value: ArrayLike, *tail: int) -> Array:
    array = _numbers(name, value)
    return _cast(name, array, complex if jnp.iscomplexobj(array) else float, tail)


def degree_of_axis(name: str, size: int, vector: bool, *, dense: bool = False) -> int:
    """The degree that a mode axis of this length holds."""
    lmax = isqrt(size + vector) - 1
    if (lmax + 1) ** 2 != size + vector or size == 0:
        formula = "lmax(lmax+2)" if vector else "(lmax+1)²"
        nearest = " or ".join(
            str(n * n - vector) for n in (max(lmax, vector) + 1, max(lmax, vector) + 2)
        )
        raise ValueError(
            f"{name} has {size} modes, which is no {formula}. Pad it with zeros or cut it to a "
            f"whole degree, such as {nearest} modes."
        )
    return degree(f"The degree of {name}", lmax, dense=dense)


def coefficients(value: ArrayLike, vector: bool, name: str = "coeffs") -> tuple[Array, int]:
    """Scalar or vector coefficients and their degree."""
    array = _numbers(name, value)
    if array.ndim < 1 + vector or (vector and array.shape[-2] != 2):
        expected = "(..., 2, lmax(lmax+2)), M then N" if vector else "(..., (lmax+1)²)"
        raise ValueError(f"{name} must have shape {expected}, got {array.shape}.")
    lmax = degree_of_axis(name, array.shape[-1], vector)
    return _cast(name, array, complex, ()), lmax


def batch_shape(**leading: Shape) -> Shape:
    """The broadcast of the leading axes of named arguments."""
    try:
        return np.broadcast_shapes(*leading.values())
    except ValueError:
        shapes = ", ".join(f"{name} {shape}" for name, shape in leading.items() if shape)
        raise ValueError(
            f"The leading axes do not broadcast: {shapes}. Insert axes of length 1 to pair them."
        ) from None
