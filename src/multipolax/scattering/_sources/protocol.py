"""All that the solver knows of an incident wave."""

from abc import ABC, abstractmethod
from functools import singledispatch
from math import prod
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp

from multipolax._base.modes import mode_count
from multipolax._base.types import Array, Shape
from multipolax._base.validity import Validity
from multipolax._operators.fields.chunks import in_chunks
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._quantities import MONOPOLE, Quantity, components_of


class IncidentWave(ABC):
    """A batch of illuminations, as a pytree of checked arrays."""

    # Whether it is known beyond the particles' degree and away from them.
    has_every_degree: ClassVar[bool] = True

    @property
    @abstractmethod
    def batch_shape(self) -> Shape:
        """The axes of the illuminations."""

    @abstractmethod
    def expansion(self, cluster: Cluster) -> jax.Array:
        """Balanced R coefficients about each particle, (..., particles, P, modes)."""

    @property
    def cost(self) -> int:
        """The numbers that an expansion holds at once for each particle and mode."""
        return prod(self.batch_shape)

    def field(self, quantity: Quantity, k: jax.Array, points: jax.Array) -> jax.Array:
        """The wave at [point, 3], as (point, ..., components): the start of its expansion there."""
        vector, lmax = quantity in ("electric", "magnetic"), int(quantity != "pressure")

        def at(points: jax.Array) -> jax.Array:
            observers = Cluster(points, k, jnp.zeros((len(points), lmax + 1)), vector)
            centres = MONOPOLE * components_of(quantity, self.expansion(observers))[..., 0]
            return jnp.moveaxis(centres, -2, 0)

        return in_chunks(at, self.cost * mode_count(lmax + 1), (points, 1))

    def is_regular_at(self, points: jax.Array) -> jax.Array:
        """False at a source, where `field` is finite but means nothing: (..., point)."""
        return jnp.ones(len(points), bool)

    def intensity(self) -> jax.Array | None:
        """|amplitude|² of a plane wave, or 0 if it is evanescent. Other waves have none."""
        return None

    def lateral_direction(self) -> jax.Array:
        """The x and y of a plane wave's wavevector, over the host's k."""
        raise TypeError(f"{type(self).__name__} has no single direction.")

    def spread(self) -> Self:
        """With the whole batch shape on every array, so that `vmap` can take it apart."""
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*self.batch_shape, 3)), self)

    def check(self, validity: Validity, k: Array) -> None:
        """Demand what only its surroundings call for."""
        return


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
