"""The physical quantities that functions take: each is converted, then checked for its value."""

from typing import cast

import jax
import numpy as np

from multipolax._base import arguments
from multipolax._base.rounding import rounding_error
from multipolax._base.tracing import on_host
from multipolax._base.types import Array, ArrayLike, RotationLike
from multipolax._base.validity import Validity, element

# A placeholder for a bad vector, off every symmetry plane so that no derivative vanishes by chance.
SOME_DIRECTION = np.array([2, 3, 6]) / 7
# Directions are often typed with three digits, as 0.707. They are normalised afterwards.
_TYPED_DIGITS = 1e-3


def _slack() -> float:
    """How far input may miss a constraint. Data rounded to float32 pass in either precision."""
    return 1e-5 if jax.dtypes.canonicalize_dtype(float) == np.float64 else 1e-4


def number(validity: Validity, name: str, value: ArrayLike, nonzero: str | None = None) -> Array:
    """A real or complex number; `nonzero`, if given, forbids zero and continues the message."""
    value = arguments.real_or_complex_array(name, value)
    if nonzero is None:
        return validity.checked(name, value)
    return validity.checked(name, value, f"finite and nonzero{nonzero}", lambda v: v != 0)


def length(validity: Validity, name: str, value: ArrayLike) -> Array:
    value = arguments.real_array(name, value)
    return validity.checked(name, value, "finite and positive", lambda v: v > 0)


def tolerance(validity: Validity, value: ArrayLike) -> Array:
    tol = arguments.real_array("tol", value)
    if tol.ndim:
        raise ValueError(f"tol must be one number, got shape {tol.shape}.")
    return validity.checked(
        "tol", tol, "between 0 and 1", lambda v: (v > 0) & (v < 1), placeholder=0.5
    )


def vector(validity: Validity, name: str, value: ArrayLike, nonzero: str | None = None) -> Array:
    """A real 3-vector; `nonzero` is as in `number`."""
    value = arguments.real_array(name, value, 3)
    if nonzero is None:
        return validity.checked(name, value, rank=1, placeholder=SOME_DIRECTION)

    def is_nonzero(v: Array) -> Array:
        return (v[..., 0] != 0) | (v[..., 1] != 0) | (v[..., 2] != 0)

    demand = f"finite and nonzero{nonzero}"
    return validity.checked(name, value, demand, is_nonzero, rank=1, placeholder=SOME_DIRECTION)


def direction(validity: Validity, value: ArrayLike) -> Array:
    """A real or complex vector with d·d near 1, which the caller then normalises."""

    def is_unit(d: np.ndarray) -> Array:
        return abs((d * d).sum(-1) - 1) <= _TYPED_DIGITS + _slack() * (abs(d) ** 2).sum(-1)

    value = arguments.real_or_complex_array("direction", value, 3)
    demand = "a unit vector, d·d = 1: divide it by its length"
    return validity.checked("direction", value, demand, is_unit, rank=1, placeholder=SOME_DIRECTION)


def amplitude(validity: Validity, name: str, value: ArrayLike) -> Array:
    """A complex 3-vector."""
    return validity.checked(name, arguments.complex_array(name, value, 3), rank=1)


def polarization(validity: Validity, value: ArrayLike, direction: Array) -> Array:
    """A complex vector transverse to the direction."""
    value = amplitude(validity, "polarization", value)
    arguments.batch_shape(direction=direction.shape[:-1], polarization=value.shape[:-1])
    e, d = on_host(value), on_host(direction)
    along = abs((e * d).sum(-1))
    validity.require(
        along <= _slack() * abs(e).sum(-1) * abs(d).sum(-1),
        lambda at, along: (
            f"{element('polarization', at)} is not transverse: |d·e| is {along[at]:.3g}. "
            "Subtract d (d·e) from it."
        ),
        along,
    )
    return value


def rotation(validity: Validity, value: RotationLike) -> Array:
    """A rotation matrix, or anything with `as_matrix`."""

    def is_proper(r: np.ndarray) -> Array:
        gram = (r[..., None, :] * r[..., None, :, :]).sum(-1)
        x, y, z = r[..., 0, :], r[..., 1, :], r[..., 2, :]
        normal = x[..., [1, 2, 0]] * y[..., [2, 0, 1]] - x[..., [2, 0, 1]] * y[..., [1, 2, 0]]
        return (abs(gram - np.eye(3)) <= _slack()).all((-2, -1)) & ((normal * z).sum(-1) > 0)

    given = value.as_matrix() if hasattr(value, "as_matrix") else value
    matrix = arguments.real_array("rotation", given, 3, 3)
    demand = "a rotation: orthogonal, with determinant +1"
    return validity.checked("rotation", matrix, demand, is_proper, rank=2, placeholder=np.eye(3))


def is_real(value: Array) -> Array:
    """To rounding. The tables of clear materials list losses as faint as 1e-30."""
    return abs(value.imag) <= rounding_error(value) * abs(cast(np.ndarray, value).real)


def require_lossless(validity: Validity, k: Array, what: str) -> None:
    """Demand a real k for `what`, an observable in the plural."""
    demand = f"real: {what} are defined in a lossless host only. Use the fields instead"
    validity.checked("k", k, demand, is_real)
