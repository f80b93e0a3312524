"""All that the solver knows of an incident wave."""

from abc import ABC, abstractmethod
from functools import singledispatch
from typing import NamedTuple

import jax

from multipolax._base.types import Array, Shape
from multipolax._base.validity import Validity
from multipolax.scattering._cluster import Cluster


class IncidentWave(ABC):
    """A batch of illuminations, as a pytree of checked arrays."""

    @property
    @abstractmethod
    def batch_shape(self) -> Shape:
        """The axes of the illuminations."""

    @abstractmethod
    def expansion(self, cluster: Cluster) -> jax.Array:
        """Balanced R coefficients about each particle, (..., particles, P, modes)."""

    def intensity(self) -> jax.Array | None:
        """|amplitude|² of a plane wave, or 0 if it is evanescent. Other waves have none."""
        return None


class Targets(NamedTuple):
    """The particles that a wave must suit."""

    positions: Array
    radii: Array
    lmax: int
    vector: bool


@singledispatch
def checked_wave(incident: object, validity: Validity, targets: Targets) -> IncidentWave:
    """The wave that a public class stands for. The file of each kind registers its own."""
    raise TypeError(f"incident must be a wave, got {incident!r:.80}.")


def require_same_physics(incident: object, vector: bool, targets: Targets) -> None:
    """Demand light for particles that scatter light, and sound for the others."""
    if vector == targets.vector:
        return
    if targets.vector:
        scattered, fault, remedy = "light", "no", "a wave with a polarization, or a Dipole"
    else:
        scattered, fault, remedy = "sound", "a", "a wave without one, or a PointSource"
    raise ValueError(
        f"The particles scatter {scattered}, but this {type(incident).__name__} has {fault} "
        f"polarization. Use {remedy}."
    )
