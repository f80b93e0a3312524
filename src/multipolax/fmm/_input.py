"""The input of a plan, which must be concrete."""

import numpy as np

from multipolax._base import arguments
from multipolax._base.tracing import is_traced, on_host
from multipolax._base.types import Array, ArrayLike
from multipolax._base.validity import Validity

DEFAULT_TOL = 1e-6
# Rounding in a translation of high degree keeps a tree from doing better, in float64.
LEAST_TOL = 1e-13


def point_list(name: str, value: ArrayLike) -> Array:
    points = arguments.real_array(name, value, 3)
    if points.ndim != 2:
        raise ValueError(
            f"{name} must have shape ({name}, 3), got {points.shape}. Use jax.vmap for several."
        )
    return points


def concrete(name: str, value: Array) -> np.ndarray:
    """A finite NumPy array in double precision."""
    value = on_host(value)
    if is_traced(value):
        raise TypeError(
            f"A tree is planned from concrete values, but {name} is traced. Call plan outside jit "
            "and vmap, and pass its result in as tree=."
        )
    Validity().checked(name, value, rank=int(value.ndim == 2))
    return value.astype(complex if np.iscomplexobj(value) else float)


def concrete_points(name: str, value: ArrayLike) -> np.ndarray:
    points = concrete(name, point_list(name, value))
    if not len(points):
        raise ValueError(f"plan needs at least one point in {name}.")
    return points


def concrete_options(
    k: ArrayLike, tol: ArrayLike, margin: ArrayLike
) -> tuple[complex, float, float]:
    given = {
        "k": arguments.real_or_complex_array("k", k),
        "tol": arguments.real_array("tol", tol),
        "margin": arguments.real_array("margin", margin),
    }
    for name, value in given.items():
        if value.ndim:
            raise ValueError(f"{name} must be one number, got shape {value.shape}.")
    wavenumber, tolerance, distance = (concrete(*each).item() for each in given.items())
    least = max(LEAST_TOL, 8 * float(np.finfo(given["tol"].dtype).eps))
    if not least <= tolerance < 1:
        raise ValueError(
            f"tol is {tolerance:.3g}, but in {given['tol'].dtype} a tree serves {least:.1e} to 1."
        )
    if distance < 0:
        raise ValueError(f"margin is {distance}, but may not be negative.")
    return complex(wavenumber), tolerance, distance
