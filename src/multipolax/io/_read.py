"""Reading tmat.h5 files."""

import os
import warnings
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from multipolax import _checks as checks
from multipolax._indexing import count, index
from multipolax._memory import device_bytes
from multipolax._types import ArrayLike
from multipolax.io._geometry import circumscribing_radius
from multipolax.io._hdf5 import contents, load_h5py, numbers, strings, unit_of
from multipolax.io._units import FREQUENCY_FORMS, decades
from multipolax.scattering import TMatrix

_HALF = 0.5**0.5
# The shares of M and N in the wave of each label.
_PARITY = dict.fromkeys(("magnetic", "te", "m"), (1, 0)) | dict.fromkeys(
    ("electric", "tm", "n"), (0, 1)
)
_HELICITY = dict.fromkeys(("positive", "plus"), (_HALF, _HALF)) | dict.fromkeys(
    ("negative", "minus"), (-_HALF, _HALF)
)
# Arrays of the size of the result that reading holds at its peak.
_COPIES = 5


def _require_room(what: str, entries: int) -> None:
    if _COPIES * 16 * entries > device_bytes():
        raise ValueError(
            f"{what} is too large: {16 * entries / 1e9:.3g} GB, of which reading needs "
            f"{_COPIES} copies. Split the file by frequency, or lower its degree."
        )


def _modes(file: Any, side: str, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Degrees, orders and shares of M and N for the incident or the scattered axis."""
    names = [f"modes/{name}" for name in ("l", "m", "polarization")]
    names = [f"{name}_{side}" if f"{name}_{side}" in file else name for name in names]
    l, m = (numbers(file, name, size).ravel() for name in names[:2])
    labels = [label.lower() for label in strings(contents(file, names[2], size))]
    if {len(l), len(m), len(labels)} != {size}:
        raise ValueError(
            f"/modes lists {len(l)} l, {len(m)} m and {len(labels)} polarizations, "
            f"but /tmatrix has {size} {side} modes."
        )
    wrong = (l != np.round(l.real)) | (m != np.round(m.real)) | (l.real < 1) | (abs(m) > l.real)
    if wrong.any():
        raise ValueError(
            f"/modes needs whole l ≥ 1 and |m| ≤ l, "
            f"but has l = {l[wrong][0].real:g}, m = {m[wrong][0].real:g}."
        )
    checks.degree("The degree in /modes", int(l.real.max()), dense=True)
    basis = _PARITY if labels[0] in _PARITY else _HELICITY
    if not set(labels) <= basis.keys():
        raise ValueError(
            f"/{names[2]} must be electric and magnetic, or positive and negative, "
            f"but holds {sorted(set(labels))}."
        )
    shares = [basis[label] for label in labels]
    if len(set(zip(l, m, shares, strict=True))) < size:
        raise ValueError(f"/modes lists a duplicate {side} mode.")
    return l.real.astype(int), m.real.astype(int), np.array(shares)


def _to_our_modes(l: np.ndarray, m: np.ndarray, shares: np.ndarray, lmax: int) -> sparse.sparray:
    size = count(lmax) - 1
    rows = index(l, m)[:, None] - 1 + size * np.arange(2)
    return sparse.csr_array(
        (shares.ravel(), (rows.ravel(), np.repeat(np.arange(len(l)), 2))), (2 * size, len(l))
    )


def _matrix(file: Any) -> np.ndarray:
    shape = getattr(file.get("tmatrix"), "shape", None)
    if shape is None or len(shape) not in (2, 3):
        raise ValueError(
            f"/tmatrix must have shape ([frequency,] scattered, incident), "
            f"but is {shape or 'missing'}."
        )
    _require_room(f"/tmatrix, of shape {shape},", prod(shape))
    if prod(getattr(file.get("modes/positions"), "shape", ())) > 3:
        raise ValueError(
            "/modes/positions lists several expansion centres. Expand the T-matrix about one."
        )
    sides = _modes(file, "scattered", shape[-2]), _modes(file, "incident", shape[-1])
    lmax = max(int(side[0].max()) for side in sides)
    size = count(lmax) - 1
    _require_room(f"The T-matrix of degree {lmax}", prod(shape[:-2]) * 4 * size**2)
    left, right = (_to_our_modes(*side, lmax) for side in sides)
    stored = numbers(file, "tmatrix", prod(shape)).reshape(-1, *shape[-2:])
    return np.stack([left @ each @ right.T for each in stored]).reshape(
        *shape[:-2], 2, size, 2, size
    )


def _per_frequency(name: str, values: np.ndarray, batch: tuple[int, ...]) -> np.ndarray:
    if values.size not in (1, prod(batch)):
        raise ValueError(
            f"{name} has {values.size} entries, but /tmatrix has {prod(batch)} frequencies."
        )
    return np.broadcast_to(values.ravel(), prod(batch)).reshape(batch)


def _vacuum_wavenumber(file: Any, batch: tuple[int, ...], unit: int) -> np.ndarray:
    found = []
    for name, (kind, factor, power) in FREQUENCY_FORMS.items():
        if name in file:
            values = _per_frequency(f"/{name}", numbers(file, name, prod(batch)), batch)
            if np.any(values.real <= 0):
                raise ValueError(f"/{name} must be positive, but holds {values.real.min():g}.")
            found.append(
                factor * values**power * 10.0 ** (power * unit_of(file[name], kind) + unit)
            )
    if not found:
        raise ValueError(
            f"The file gives no frequency: it needs one of {', '.join(FREQUENCY_FORMS)}."
        )
    if not np.allclose(found, found[0], rtol=1e-6, atol=0):
        raise ValueError("The file gives its frequency in several forms that disagree.")
    return found[0]


def _host_index(file: Any, batch: tuple[int, ...]) -> np.ndarray:
    def parameter(name: str, default: int) -> np.ndarray:
        path = f"embedding/{name}"
        values = numbers(file, path, prod(batch)) if path in file else np.array(default, complex)
        return _per_frequency(f"/{path}", values, batch)

    if parameter("chirality", 0).any() or parameter("chirality_parameter", 0).any():
        raise ValueError(
            "/embedding is chiral, so it has two wavenumbers. Only achiral hosts are supported."
        )
    if parameter("nonreciprocity", 0).any() or "embedding/bianisotropy" in file:
        raise ValueError(
            "/embedding is bianisotropic. Only isotropic, reciprocal hosts are supported."
        )
    if "embedding/relative_permittivity" not in file:
        if "embedding/refractive_index" in file:
            return parameter("refractive_index", 1)
        warnings.warn(
            "The file gives no permittivity or index in /embedding; taking the vacuum's.",
            stacklevel=3,
        )
    return np.sqrt(parameter("relative_permittivity", 1)) * np.sqrt(
        parameter("relative_permeability", 1)
    )


def read_tmat(
    path: str | os.PathLike, *, length_unit: str, radius: ArrayLike | None = None
) -> TMatrix:
    """Read a tmat.h5 file, in any of its frequency forms, units, mode orders and bases.

    Modes that the file does not list scatter nothing. Chiral hosts and several expansion centres
    are refused.

    Args:
        path: The file.
        length_unit: The unit in which you work, such as `"nm"`; k and the radius come in it.
        radius: Radius of the circumscribing sphere; by default from the file's geometry.

    Returns:
        The particle, with a leading axis if the file has one for frequency. Its k is the host's.

    Raises:
        ValueError: The file is damaged, inconsistent, too large or unsupported; it says which.
    """
    h5py, unit = load_h5py(), decades("length_unit", length_unit)
    with open(path, "rb"):  # a missing or forbidden file gets Python's own plain error
        pass
    try:
        with h5py.File(path, "r") as file:
            matrix = _matrix(file)
            batch = matrix.shape[:-4]
            k = _vacuum_wavenumber(file, batch, unit) * _host_index(file, batch)
            if radius is None:
                radius = _per_frequency(
                    "The radius", circumscribing_radius(file, prod(batch), unit), batch
                )
            return TMatrix(matrix, k if k.imag.any() else k.real, radius)
    except (OSError, RuntimeError, KeyError) as error:
        raise ValueError(
            f"{os.fspath(path)} is truncated, damaged or no HDF5 file: {error}"
        ) from error
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None
