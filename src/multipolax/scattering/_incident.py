"""Incident waves, and their gauged R coefficients about each particle."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from multipolax import _checks as checks
from multipolax._guard import Guard
from multipolax._indexing import mirror, per_mode
from multipolax._operators import fields
from multipolax._operators.components import from_components
from multipolax._setting import to_engine
from multipolax._types import AnyArray, ArrayLike
from multipolax.scattering import _gauge as gauge
from multipolax.scattering._clearance import intrusion
from multipolax.scattering._record import Record


class PlaneWave(Record):
    """The wave exp(ik d·x), or e·exp(ik d·x) for light. Leading axes list several illuminations.

    Args:
        direction: d, (..., 3), with d·d = 1. A complex one gives an evanescent wave.
        polarization: For light, the amplitude e, (..., 3), with d·e = 0. None for sound.
    """

    _dynamic = ("direction", "polarization")
    direction: jax.Array
    polarization: jax.Array | None

    def __init__(self, direction: ArrayLike, polarization: ArrayLike | None = None) -> None:
        direction = checks.real_or_complex_array("direction", direction, 3)
        if polarization is not None:
            polarization = checks.complex_array("polarization", polarization, 3)
        vars(self).update(direction=direction, polarization=polarization)
        self._screened(Guard())

    def _screened(self, guard: Guard) -> tuple[AnyArray, AnyArray]:
        direction = guard.unit_vector("direction", self.direction)
        if self.polarization is None:
            return direction, None
        return direction, guard.polarization(self.polarization, direction)


class PointSource(Record):
    """The sound exp(ik|x−p|)/(4π|x−p|) of a source at p = `position`, (..., 3)."""

    _dynamic = ("position",)
    position: jax.Array

    def __init__(self, position: ArrayLike) -> None:
        vars(self).update(position=checks.real_array("position", position, 3))
        self._screened(Guard())

    def _screened(self, guard: Guard) -> tuple[AnyArray, AnyArray]:
        return guard.vector("position", self.position), None


class Dipole(Record):
    """The light (1 + ∇∇/k²) exp(ik|x−p|)/(4π|x−p|)·moment of a dipole at p = `position`.

    Both arguments have shape (..., 3), and `moment` may be complex.
    """

    _dynamic = ("position", "moment")
    position: jax.Array
    moment: jax.Array

    def __init__(self, position: ArrayLike, moment: ArrayLike) -> None:
        position, moment = (
            checks.real_array("position", position, 3),
            checks.complex_array("moment", moment, 3),
        )
        checks.batch_shape(position=position.shape[:-1], moment=moment.shape[:-1])
        vars(self).update(position=position, moment=moment)
        self._screened(Guard())

    def _screened(self, guard: Guard) -> tuple[AnyArray, AnyArray]:
        moment = guard.screen("moment", self.moment, lambda v: v[..., 0] == v[..., 0], "finite")
        return guard.vector("position", self.position), moment


def screen(
    guard: Guard, incident: Any, vector: bool, lmax: int, positions: AnyArray, radii: AnyArray
) -> tuple:
    """Check an incident wave against the particles; gives its form and its two arrays."""
    if isinstance(incident, list | tuple) and any(isinstance(each, Record) for each in incident):
        raise TypeError("incident must be one wave. Give its arrays a leading axis for several.")
    if not isinstance(incident, PlaneWave | PointSource | Dipole):
        coeffs, degree = checks.coefficients(incident, vector, "incident")
        if (
            coeffs.ndim < 2 + vector
            or coeffs.shape[-2 - vector] not in (1, len(positions))
            or degree != lmax
        ):
            tail = f"2, {lmax * (lmax + 2)}" if vector else (lmax + 1) ** 2
            raise ValueError(
                "incident must be a PlaneWave, PointSource or Dipole, or R coefficients about each "
                f"particle of shape (..., {len(positions)}, {tail}), got shape {coeffs.shape}."
            )
        whole = lambda a: (a == a).all(tuple(range(-2 - vector, 0)))  # noqa: E731
        return "coefficients", guard.screen("incident", coeffs, whole, "finite"), None
    where, amplitude = incident._screened(guard)
    if vector != (amplitude is not None):
        needed = (
            "a PlaneWave with a polarization, or a Dipole"
            if vector
            else "a PlaneWave without one, or a PointSource"
        )
        raise ValueError(
            f"The particles scatter {'light' if vector else 'sound'}, but this "
            f"{type(incident).__name__} has {'no' if vector else 'a'} polarization. Use {needed}."
        )
    if isinstance(incident, PlaneWave):
        return "plane", where, amplitude
    depths = checks.as_known_as_possible(_depths, where, positions, radii)
    guard.require(
        (depths <= 0).all(-1),
        lambda at: (
            f"The source{list(at) if at else ''} lies inside the circumscribing sphere of particle "
            f"{np.argmax(depths[at])}, where its expansion diverges. "
            f"Move it out by {depths[at].max():.3g}."
        ),
    )
    return "source", where, amplitude


@jax.jit
def _depths(sources: jax.Array, positions: jax.Array, radii: jax.Array) -> jax.Array:
    return intrusion(sources[..., None, :], positions, radii)


@partial(jax.jit, static_argnums=(0, 1))
def expand(
    form: str,
    vector: bool,
    given: jax.Array,
    amplitude: jax.Array | None,
    positions: jax.Array,
    k: jax.Array,
    exponents: jax.Array,
) -> jax.Array:
    """Gauged R coefficients (..., particles, polarizations, modes) of what `screen` returns."""
    lmax = exponents.shape[-1] - 1
    inverse = per_mode(gauge.power_of_two(-exponents))[:, None]
    if form == "coefficients":
        return to_engine(given, vector) * inverse
    if form == "plane":
        scalar, rungs = fields.plane_wave(lmax + vector, given)[..., None, :], None
    else:
        offsets = given[..., None, :] - positions
        scalar = 1j * k * mirror(gauge.outgoing_waves(lmax + vector, offsets, k, exponents))
        rungs = gauge.rungs("R", exponents, lmax + 1)
    coeffs = scalar[..., None, :]
    if amplitude is not None:
        coeffs = from_components(amplitude[..., None, :, None] * coeffs, rungs)
    if form == "source":
        return coeffs
    travel = (fields.normalised(given)[..., None, :] * positions).sum(-1)
    return coeffs * jnp.exp(1j * k * travel)[..., None, None] * inverse
