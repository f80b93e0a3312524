"""The checked input of `find_spheres`. Checking it compiles nothing."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self, TypeAlias

import jax
import numpy as np
from scipy.spatial import KDTree

from multipolax._base import arguments, quantities
from multipolax._base.tracing import is_traced
from multipolax._base.types import ArrayLike, Shape
from multipolax._base.validity import Validity
from multipolax.scattering._bem.close_particle import CloseParticle
from multipolax.scattering._measurement.receivers import Receivers
from multipolax.scattering._particles.storage import Particle
from multipolax.scattering._solver.choice import count_unknowns
from multipolax.scattering._sources.incident_wave import IncidentWave, ParticleInfo
from multipolax.scattering._sources.local_source import LocalSource
from multipolax.scattering._sources.superposition import (
    IncidentSum,
    Wave,
    checked_wave,
    is_light,
    require_same_equation,
)
from multipolax.scattering._tmatrix.tmatrix import TMatrix, unwrap_particle

SphereFunction: TypeAlias = Callable[[jax.Array, jax.Array], TMatrix]
Observation: TypeAlias = Callable[[jax.Array, jax.Array], jax.Array]


class Experiment(NamedTuple):
    """What was measured and how, and where the spheres may be."""

    sphere: SphereFunction
    observe: Observation | None
    k: np.ndarray  # (frequencies,)
    incident: Wave
    wave: IncidentWave  # the checked form of `incident`
    receivers: Receivers
    field_shape: Shape  # of the scattered field at one frequency
    modes: int  # the number of unknowns that a sphere adds to a solve
    data: np.ndarray  # (frequencies, *readings)
    weights: np.ndarray  # 1/noise, with the shape of the data
    lower: np.ndarray  # the smallest x, y, z and radius of a sphere
    upper: np.ndarray  # the largest

    @classmethod
    def of(
        cls,
        sphere: SphereFunction,
        observe: Observation | None,
        k: ArrayLike,
        incident: Wave,
        data: ArrayLike,
        noise: ArrayLike,
        receivers: Receivers,
        region: ArrayLike,
        radii: ArrayLike,
    ) -> Self:
        """Check the arguments of `find_spheres`."""
        if is_traced((k, incident, data, noise, receivers, region, radii)):
            raise TypeError("find_spheres runs SciPy, so it cannot be under jit, grad or vmap.")
        k = np.asarray(quantities.nonzero(Validity(), "k", k))
        if k.ndim != 1 or len(k) == 0:
            raise ValueError(f"k must have shape (frequencies,), got {k.shape}. Write [k] for one.")
        lower, upper = _checked_limits(region, radii)
        data = np.asarray(arguments.real_or_complex_array("data", data))
        Validity().checked(
            "data",
            data,
            "finite. Leave out a missing reading, or set it to 0 and make its noise huge",
        )
        weights = 1 / _checked_noise(noise, data.shape)

        vector, one_k = is_light(incident), jax.ShapeDtypeStruct((), k.dtype)
        any_sphere = ParticleInfo(1, 1, vector)
        wave = checked_wave(incident, Validity(), any_sphere)
        field_shape = wave.batch_shape + receivers.reading_shape(vector)
        _require_matching_data(observe, one_k, field_shape, len(k), data)
        if data.size * (1 + np.iscomplexobj(data)) <= 4:
            raise ValueError(
                f"data has shape {data.shape}, which is too few to fit even one sphere."
            )
        particle = _abstract_particle(sphere, one_k)
        require_same_equation(incident, particle.vector)
        modes = count_unknowns(particle, 1)
        measurement = incident, wave, receivers, field_shape, modes, data, weights
        return cls(sphere, observe, k, *measurement, lower, upper)

    @property
    def residual_count(self) -> int:
        """The number of real numbers in the data."""
        return self.data.size * (1 + np.iscomplexobj(self.data))

    def free_radii(self, points: np.ndarray) -> np.ndarray:
        """Return the largest radius at each point of a sphere that avoids sources and receivers."""
        wave, radii = self.wave, np.full(len(points), np.inf)
        while isinstance(wave, IncidentSum):
            wave = wave.terms
        if isinstance(wave, LocalSource):
            radii = KDTree(np.reshape(wave.position, (-1, 3))).query(points)[0]
            radii -= 0 if wave.clearance is None else wave.clearance.max()
        if self.receivers.in_far_field:
            return radii
        receivers = KDTree(np.reshape(self.receivers.vectors, (-1, 3)))
        return np.minimum(radii, receivers.query(points)[0])


def readings_of(observe: Observation | None, k: jax.Array, field: jax.Array) -> jax.Array:
    """Return what the experiment reads for a scattered field."""
    return field if observe is None else observe(k, field)


def _checked_limits(region: ArrayLike, radii: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    corners = np.asarray(arguments.real_array("region", region), float)
    if corners.shape != (2, 3):
        raise ValueError(
            f"region must be the lowest and the highest corner of a box, with shape (2, 3), got "
            f"{corners.shape}."
        )
    if not (np.isfinite(corners).all() and (corners[0] < corners[1]).all()):
        raise ValueError(
            f"region is {corners.tolist()}, which is empty or not finite. Each coordinate of its "
            "first corner must be smaller than that of its second."
        )
    sizes = np.asarray(arguments.real_array("radii", radii), float)
    if sizes.shape != (2,) or not 0 < sizes[0] < sizes[1] < np.inf:
        raise ValueError(
            f"radii must be the smallest and the largest radius, with 0 < smallest < largest, got "
            f"{sizes.tolist()}. For a known radius, give a narrow range."
        )
    return np.append(corners[0], sizes[0]), np.append(corners[1], sizes[1])


def _checked_noise(noise: ArrayLike, shape: Shape) -> np.ndarray:
    deviations = np.asarray(arguments.real_array("noise", noise))
    requirement = "finite and positive, since χ² is measured in units of it"
    Validity().checked("noise", deviations, requirement, lambda deviation: deviation > 0)
    try:
        return np.broadcast_to(deviations, shape)
    except ValueError:
        raise ValueError(
            f"noise has shape {deviations.shape}, which does not broadcast to the shape {shape} of "
            "the data. For one value at each frequency, append axes of length 1."
        ) from None


def _abstract_particle(sphere: SphereFunction, k: jax.ShapeDtypeStruct) -> Particle:
    """Return the particle that `sphere` makes, with shapes in place of its arrays."""
    if not callable(sphere):
        raise TypeError(f"sphere must be a function of k and the radius, got {sphere!r:.80}.")
    made = jax.eval_shape(sphere, k, jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(float)))
    if not isinstance(made, TMatrix) or made.radius.shape:
        raise TypeError(f"sphere(k, radius) must return the TMatrix of one particle, got {made}.")
    if isinstance(particle := unwrap_particle(made), CloseParticle):
        raise ValueError("find_spheres does not support bodies with close=True.")
    return particle


def _require_matching_data(
    observe: Observation | None,
    k: jax.ShapeDtypeStruct,
    field_shape: Shape,
    frequencies: int,
    data: np.ndarray,
) -> None:
    field = jax.ShapeDtypeStruct(field_shape, jax.dtypes.canonicalize_dtype(complex))
    readings = jax.eval_shape(partial(readings_of, observe), k, field)
    source = "measure" if observe is None else "observe"
    if not isinstance(readings, jax.ShapeDtypeStruct):
        raise TypeError(f"observe must return one array, got {readings!r:.80}.")
    if data.shape != (frequencies, *readings.shape) or data.size == 0:
        raise ValueError(
            f"data has shape {data.shape}, but there are {frequencies} frequencies, and {source} "
            f"gives readings of shape {readings.shape} for each. It must have shape "
            f"{(frequencies, *readings.shape)}, and not be empty."
        )
    if np.iscomplexobj(data) != np.issubdtype(readings.dtype, np.complexfloating):
        raise TypeError(
            f"data are {data.dtype}, but {source} gives {readings.dtype}. Both must be real or "
            "both complex. For intensities, pass a function that computes them as observe."
        )
