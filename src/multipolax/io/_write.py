"""Writing tmat.h5 files."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import jax
import numpy as np

from multipolax import _checks as checks
from multipolax._indexing import modes
from multipolax._types import ArrayLike
from multipolax.io._geometry import RADIUS
from multipolax.io._hdf5 import load_h5py
from multipolax.io._units import decades
from multipolax.scattering import TMatrix


@contextmanager
def _replacing(path: str | os.PathLike) -> Iterator[Path]:
    """A temporary path, which takes the place of `path` only once it is whole and on disk."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        yield draft
        with open(draft, "rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _split_wavenumber(k: np.ndarray, host_index: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
    """The real vacuum wavenumber, and the host's index."""
    rounding = max(1e-9, 8 * np.finfo(k.dtype).eps)
    k = k.astype(complex)
    if np.any(k.real <= 0):
        raise ValueError(f"tmat.h5 needs a wavenumber with a positive real part, got {k}.")
    index = k / k.real if host_index is None else np.asarray(host_index, complex)
    if index.shape not in ((), k.shape) or not np.all(index.real > 0):
        raise ValueError(
            "host_index must be one index or one for each frequency, with a positive real part, "
            f"got {host_index!r}."
        )
    vacuum = k / index
    if not np.all(abs(vacuum.imag) <= rounding * vacuum.real):
        raise ValueError(f"k/host_index must be the real vacuum wavenumber, but is {vacuum}.")
    return vacuum.real, index


def write_tmat(
    path: str | os.PathLike,
    tmatrix: TMatrix,
    *,
    length_unit: str,
    host_index: ArrayLike | None = None,
    name: str = "",
    description: str = "",
) -> None:
    """Write a particle to a tmat.h5 file. If that fails, an existing file stays as it was.

    Args:
        path: The file.
        tmatrix: An electromagnetic particle, or a one-dimensional batch over frequency.
        length_unit: The unit of its radius and of 1/k, such as `"nm"`.
        host_index: The host's refractive index, one or one for each frequency. The file stores the
            vacuum wavenumber k/host_index; by default that is Re k.
        name: The file's `name` attribute.
        description: Its `description` attribute.
    """
    h5py = load_h5py()
    decades("length_unit", length_unit)
    unit = length_unit.replace(" ", "").replace("μ", "u").replace("µ", "u")
    if not isinstance(tmatrix, TMatrix) or any(map(checks.is_traced, jax.tree.leaves(tmatrix))):
        raise TypeError(
            f"tmatrix must be a TMatrix with known values, outside jit, got {tmatrix!r:.80}."
        )
    if not tmatrix._vector or tmatrix.radius.ndim > 1 or tmatrix.radius.size == 0:
        raise ValueError(
            f"tmat.h5 holds one electromagnetic particle, over frequencies or not, got {tmatrix}."
        )
    matrix, radius = np.asarray(tmatrix.matrix, complex), np.asarray(tmatrix.radius, float)
    if not np.isfinite(matrix).all():
        raise ValueError("tmatrix holds NaN or infinity.")
    vacuum, index = _split_wavenumber(np.asarray(tmatrix._k), host_index)
    l, m = modes(tmatrix.lmax, 1)
    # By l, then m, with electric (N) before magnetic (M).
    ordered = np.moveaxis(matrix[..., ::-1, :, ::-1, :], (-4, -2), (-3, -1))

    with _replacing(path) as draft, h5py.File(draft, "x") as file:
        file.attrs.update(storage_format_version="v1", name=name, description=description)
        file["tmatrix"] = ordered.reshape(*radius.shape, 2 * l.size, 2 * l.size)
        file["angular_vacuum_wavenumber"] = vacuum
        file["angular_vacuum_wavenumber"].attrs["unit"] = f"{unit}^{{-1}}"
        file["modes/l"], file["modes/m"] = np.repeat(l, 2), np.repeat(m, 2)
        file["modes/polarization"] = np.array(
            ["electric", "magnetic"] * l.size, h5py.string_dtype()
        )
        file["embedding/relative_permittivity"] = index**2
        file["embedding/relative_permeability"] = 1.0
        geometry = file.create_group("scatterer/geometry")
        geometry[RADIUS], geometry.attrs["unit"] = radius, unit
        if tmatrix._diagonal and np.all(radius == radius.flat[0]):
            geometry["radius"], geometry.attrs["shape"] = radius.flat[0], "sphere"
        computation = file.create_group("computation")
        computation.attrs.update(
            software="multipolax", method="T-matrix", keywords="semi-analytical"
        )
