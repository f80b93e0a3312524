"""From the incident wave that a user gives to its `IncidentWave`, and the sum of any of them."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Number
from typing import cast

from multipolax._base import arguments
from multipolax._base.record import record, set_fields
from multipolax._base.tracing import standard_promotion
from multipolax._base.types import Array, ArrayLike
from multipolax._base.validity import Validity
from multipolax.scattering._sources.beam import GaussianBeam, checked_beam
from multipolax.scattering._sources.coefficients import checked_coefficients
from multipolax.scattering._sources.plane_wave import PlaneWave, checked_plane_wave
from multipolax.scattering._sources.point_source import Dipole, PointSource, checked_point_source
from multipolax.scattering._sources.protocol import IncidentWave, Targets
from multipolax.scattering._sources.superposition import IncidentSum, require_every_term


@record
class Superposition:
    """The sum Σ amplitudes[..., i]·waves[..., i]: a transducer array, or a spectrum of plane waves.

    Args:
        waves: Any wave with leading axes, (..., count). The sum runs over the last of them.
        amplitudes: Complex weights, (..., count). Other leading axes list several illuminations.

    Examples:
        >>> opposed = mx.scattering.PlaneWave([[0, 0, 1], [0, 0, -1]])
        >>> standing = mx.scattering.Superposition(opposed, [0.5, 0.5])
        >>> bead = mx.scattering.hard_sphere(1.0, 0.1, lmax=2)
        >>> force = mx.scattering.solve(bead, [[0, 0, 0.5]], standing).forces()
        >>> bool(force[0, 2] > 0)  # towards the node of the pressure
        True
    """

    waves: PlaneWave | GaussianBeam | PointSource | Dipole | Superposition
    amplitudes: Array

    _exported_as = "multipolax.scattering._sources.kinds.Superposition"

    @standard_promotion
    def __init__(
        self,
        waves: PlaneWave | GaussianBeam | PointSource | Dipole | Superposition,
        amplitudes: ArrayLike,
    ) -> None:
        if not isinstance(waves, tuple(SOURCES)):
            raise TypeError(
                f"waves must be one wave whose arrays have a leading axis, got {waves!r:.80}."
            )
        amplitudes = arguments.complex_array("amplitudes", amplitudes)
        if amplitudes.ndim == 0:
            raise ValueError("amplitudes must have shape (..., count), got one number.")
        Validity().require_finite("amplitudes", amplitudes)
        set_fields(self, waves=waves, amplitudes=amplitudes)


def _checked_sum(incident: Superposition, validity: Validity, targets: Targets) -> IncidentWave:
    of_terms = Validity()
    terms = checked_wave(incident.waves, of_terms, targets)
    arguments.batch_shape(waves=terms.batch_shape, amplitudes=incident.amplitudes.shape)
    require_every_term(validity, of_terms)
    validity.require_finite("amplitudes", incident.amplitudes)
    return IncidentSum(terms, incident.amplitudes)


# For each public class, the function that checks an instance, as `checked_wave` does.
SOURCES: dict[type, Callable[..., IncidentWave]] = {
    PlaneWave: checked_plane_wave,
    GaussianBeam: checked_beam,
    PointSource: checked_point_source,
    Dipole: checked_point_source,
    Superposition: _checked_sum,
}


def is_light(incident: object) -> bool:
    if isinstance(incident, Superposition):
        return is_light(incident.waves)
    if not isinstance(incident, tuple(SOURCES)):
        raise TypeError(f"incident must be a wave, got {incident!r:.80}.")
    return isinstance(incident, Dipole) or getattr(incident, "polarization", None) is not None


def checked_wave(incident: object, validity: Validity, targets: Targets) -> IncidentWave:
    """Anything but a wave is taken for coefficients."""
    for kind, checked in SOURCES.items():
        if isinstance(incident, kind):
            return checked(incident, validity, targets)
    listed = incident if isinstance(incident, list | tuple) else ()
    if any(isinstance(each, tuple(SOURCES)) for each in listed):
        raise TypeError("incident must be one wave. Give its arrays a leading axis for several.")
    if not listed and not hasattr(incident, "__array__") and not isinstance(incident, Number):
        raise TypeError(f"incident must be a wave, got {incident!r:.80}.")
    return checked_coefficients(cast(ArrayLike, incident), validity, targets)
