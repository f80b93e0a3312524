"""The host of a tmat.h5 file, which the format gives by its permittivity and permeability."""

import warnings
from math import prod
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from multipolax._base.types import ArrayLike
from multipolax.io._hdf5 import numbers, per_frequency

if TYPE_CHECKING:
    import h5py


class Host(NamedTuple):
    vacuum_wavenumber: np.ndarray
    permittivity: np.ndarray
    permeability: np.ndarray


def refractive_index(permittivity: np.ndarray, permeability: np.ndarray) -> np.ndarray:
    """√ε·√μ, which is passive if they are, and negative if both are."""

    def root(value: np.ndarray) -> np.ndarray:
        # On the negative axis, an imaginary part of −0 or of rounding must not choose the root.
        lossless = abs(value.imag) <= 4 * np.finfo(float).eps * -value.real
        return np.sqrt(np.where(lossless, value.real + 0j, value))

    return root(permittivity) * root(permeability)


def host_to_write(k: np.ndarray, index: ArrayLike | None, permeability: ArrayLike | None) -> Host:
    """Split the host's wavenumber, such that reading the file gives it back."""
    rounding = max(1e-9, 8 * np.finfo(k.dtype).eps)
    k = k.astype(complex)

    def material(name: str, given: ArrayLike) -> np.ndarray:
        values = np.asarray(given, complex)
        if values.shape not in ((), k.shape) or not (np.isfinite(values) & (values != 0)).all():
            raise ValueError(
                f"{name} must be finite and nonzero, one or one for each frequency, got {given!r}."
            )
        return values

    if index is None and not k.real.all():
        raise ValueError(f"The wavenumber {k} has no real part, so host_index must be given.")
    n = k / abs(k.real) if index is None else material("host_index", index)
    vacuum = k / n
    if not np.all(abs(vacuum.imag) < rounding * vacuum.real):
        raise ValueError(
            f"k/host_index must be the real, positive vacuum wavenumber, but is {vacuum}."
        )
    mu = material(
        "host_permeability", np.where(n.real < 0, -1, 1) if permeability is None else permeability
    )
    epsilon = n * n / mu
    if not np.allclose(refractive_index(epsilon, mu), n, rtol=rounding, atol=0):
        raise ValueError(
            f"A host of permeability {mu} cannot have the index {n}, but only its opposite. "
            "A negative index needs a negative host_permeability."
        )
    return Host(vacuum.real, epsilon, mu if mu.imag.any() else mu.real)


def read_host(file: "h5py.File", vacuum_wavenumber: np.ndarray) -> tuple[Host, np.ndarray]:
    """With its index."""
    batch = vacuum_wavenumber.shape

    def parameter(name: str, default: int) -> np.ndarray:
        path = f"embedding/{name}"
        values = numbers(file, path, prod(batch)) if path in file else np.array(default, complex)
        return per_frequency(f"/{path}", values, batch)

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
            index = parameter("refractive_index", 1)
            permeability = (
                index * parameter("relative_impedance", 1)
                if "embedding/relative_impedance" in file
                else 1 + 0 * index
            )
            return Host(vacuum_wavenumber, index * index / permeability, permeability), index
        warnings.warn(
            "The file gives no permittivity or index in /embedding; taking the vacuum's.",
            stacklevel=3,
        )
    materials = parameter("relative_permittivity", 1), parameter("relative_permeability", 1)
    return Host(vacuum_wavenumber, *materials), refractive_index(*materials)
