"""The geometry group of a tmat.h5 file: the radius that it gives, and what we write in it."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from multipolax.io._hdf5 import contents, load_h5py, numbers, strings, unit_of
from multipolax.scattering._particles.body import BodyKind
from multipolax.scattering._particles.diagonal import DiagonalParticle
from multipolax.scattering._particles.protocol import Particle

if TYPE_CHECKING:
    import h5py

# Our own addition to the geometry group, for a particle whose shape is not known.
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
_NAMES = {BodyKind.SPHEROID: "spheroid", BodyKind.CYLINDER: "cylinder"}


def describe_body(geometry: "h5py.Group", particle: Particle) -> None:
    """Write the shape and its sizes, if the format knows it and all frequencies share it.

    Beside a shape the format allows only that shape's own sizes, so the radius stands alone.
    """
    body, radius = particle.body, np.asarray(particle.radius, float)
    kinds, sizes, orientations = (
        np.asarray(each.real, float).reshape(radius.size, -1)
        for each in (body.kind, body.sizes, body.orientation)
    )
    kind = BodyKind(int(kinds[0, 0]))
    round_ = isinstance(particle, DiagonalParticle) or (kinds >= BodyKind.ELASTIC_SPHERE).all()
    if round_ and np.all(radius == radius.flat[0]):
        geometry["radius"], geometry.attrs["shape"] = radius.flat[0], "sphere"
    elif kind in _NAMES and all(np.all(each == each[0]) for each in (kinds, sizes, orientations)):
        geometry.attrs["shape"] = _NAMES[kind]
        for name, size in zip(_SHAPES[_NAMES[kind]][0], sizes[0], strict=False):
            geometry[name] = size
        if np.any(orientations[0] != np.eye(3).ravel()):
            # The body has an axis, so the last of the angles z, y', z'' is free.
            x, y, z = orientations[0].reshape(3, 3)[:, 2]
            geometry["euler_angles"] = [np.arctan2(y, x), np.arctan2(np.hypot(x, y), z), 0]
    else:
        geometry[RADIUS] = radius


def _lengths(group: "h5py.Group", name: str, most: int, unit: int) -> np.ndarray:
    return numbers(group, name, most).real.ravel() * 10.0 ** (
        unit_of(group[name], inherit=True) - unit
    )


def _reach(
    geometry: "h5py.Group", centres: list[np.ndarray], entries: int, unit: int
) -> np.ndarray:
    """How far a body reaches from the expansion centre, which a file may give in two places."""
    if "expansion_center" in geometry:
        centres = [*centres, _lengths(geometry, "expansion_center", 3, unit)]
    position = _lengths(geometry, "position", 3, unit) if "position" in geometry else np.zeros(3)
    offset = max(np.linalg.norm(position - centre) for centre in centres or [np.zeros(3)])
    if RADIUS in geometry:
        return _lengths(geometry, RADIUS, entries, unit) + offset
    label = contents(geometry, "shape", 64) if "shape" in geometry else ""
    shape = "".join(strings(geometry.attrs.get("shape", label)))
    if shape not in _SHAPES:
        raise ValueError(f"The extent of the shape {shape!r} in {geometry.name} is not known.")
    names, reach = _SHAPES[shape]
    # A layered body lists a size for each layer.
    radius = reach(*(_lengths(geometry, name, 1024, unit).max() for name in names))
    return np.array([radius + offset])


def _centres_of_modes(file: "h5py.File", unit: int) -> list[np.ndarray]:
    """The expansion centre in /modes, unless there is none or it is the origin."""
    if "modes/positions" not in file or not file["modes/positions"].size:
        return []
    if not numbers(file, "modes/positions", 3).any():
        return []
    return [_lengths(file["modes"], "positions", 3, unit)]


def circumscribing_radius(file: "h5py.File", entries: int, unit: int) -> np.ndarray:
    """One radius, or one for each of the file's T-matrices, in 10^unit metres."""
    geometries = [file.get(f"{name}/geometry") for name in file if name.startswith("scatterer")]
    try:
        if not geometries or not all(isinstance(each, load_h5py().Group) for each in geometries):
            raise ValueError("The file has no /scatterer/geometry.")
        centres = _centres_of_modes(file, unit)
        return np.max(
            np.broadcast_arrays(*(_reach(each, centres, entries, unit) for each in geometries)),
            axis=0,
        )
    except ValueError as error:
        raise ValueError(f"{error} Pass radius=, that of the circumscribing sphere.") from None
