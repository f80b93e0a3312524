"""The circumscribing radius of the scatterers that a tmat.h5 file describes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from multipolax.io._hdf5 import contents, load_h5py, numbers, strings, unit_of

# Our own addition to the geometry group, since a TMatrix knows its extent but not its shape.
RADIUS = "circumscribing_radius"

# For each shape centred on its origin: its sizes, and its reach from them.
_SHAPES: dict[str, tuple[tuple[str, ...], Callable[..., float]]] = {
    "sphere": (("radius",), lambda radius: radius),
    "spheroid": (("radiusxy", "radiusz"), max),
    "ellipsoid": (("radiusx", "radiusy", "radiusz"), max),
    "cylinder": (("radius", "height"), lambda radius, height: np.hypot(radius, height / 2)),
    "torus": (("radius_major", "radius_minor"), lambda major, minor: major + minor),
    "cube": (("length",), lambda length: length * 3**0.5 / 2),
    "rectangular_cuboid": (
        ("lengthx", "lengthy", "lengthz"),
        lambda *sides: np.linalg.norm(sides) / 2,
    ),
}


def _lengths(group: Any, name: str, most: int, unit: int) -> np.ndarray:
    return numbers(group, name, most).real.ravel() * 10.0 ** (
        unit_of(group[name], inherit=True) - unit
    )


def _reach(geometry: Any, entries: int, unit: int) -> np.ndarray:
    if RADIUS in geometry:
        return _lengths(geometry, RADIUS, entries, unit)
    label = contents(geometry, "shape", 64) if "shape" in geometry else ""
    shape = "".join(strings(geometry.attrs.get("shape", label)))
    if shape not in _SHAPES:
        raise ValueError(f"The extent of the shape {shape!r} in {geometry.name} is not known.")
    names, reach = _SHAPES[shape]
    # A layered body lists a size for each layer.
    radius = reach(*(_lengths(geometry, name, 1024, unit).max() for name in names))
    own, centre = (
        _lengths(geometry, name, 3, unit) if name in geometry else 0
        for name in ("position", "expansion_center")
    )
    return np.array([radius + np.linalg.norm(own - centre)])


def circumscribing_radius(file: Any, entries: int, unit: int) -> np.ndarray:
    """One radius, or one for each of the file's T-matrices, in 10^unit metres."""
    geometries = [file.get(f"{name}/geometry") for name in file if name.startswith("scatterer")]
    try:
        if not geometries or not all(isinstance(each, load_h5py().Group) for each in geometries):
            raise ValueError("The file has no /scatterer/geometry.")
        return np.max(
            np.broadcast_arrays(*(_reach(each, entries, unit) for each in geometries)), axis=0
        )
    except ValueError as error:
        raise ValueError(f"{error} Pass radius=, that of the circumscribing sphere.") from None
