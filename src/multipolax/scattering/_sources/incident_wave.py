"""The interface of an incident wave, and a wave that the user gives by its coefficients.

The solver needs from an incident wave its expansion in regular (R) waves about each particle: the
right-hand side a of the system in `_linear/system.py`. One object holds a batch of waves, called
illuminations, whose axes are the "..." of all shapes here. P is 1 for sound, and 2 for light.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from math import prod
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base.chunks import in_chunks
from multipolax._base.modes import mode_count, resize
from multipolax._base.record import pytree
from multipolax._base.types import Array, Quantity, Shape
from multipolax._base.validity import Validity
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._field_components import MONOPOLE, field_components


class IncidentWave(ABC):
    """A batch of illuminations, as a pytree of checked arrays.

    The methods that handle the batch assume that every array has one axis after it, as a vector
    (..., 3) has, unless `ranks` says otherwise.
    """

    # The number of axes after the batch, by the name of the field.
    ranks: ClassVar[Mapping[str, int]] = {}
    # Whether the wave can be expanded to any degree and about any point. That is false for an array
    # of coefficients, which describes it only up to lmax and only about the particles.
    is_known_everywhere: ClassVar[bool] = True
    # Whether its arrays have an axis of particles.
    is_given_per_particle: ClassVar[bool] = False

    @abstractmethod
    def expansion(self, cluster: Cluster) -> jax.Array:
        """Return the balanced R coefficients about each particle, (..., particles, P, modes).

        Those are the coefficients times `cluster.inverse_balance`.
        """

    @property
    def batch_shape(self) -> Shape:
        """The shape of the batch of illuminations."""
        leaves = jax.tree.leaves_with_path(self)
        shapes = (leaf.shape[: self._batch_rank(path, leaf)] for path, leaf in leaves)
        return np.broadcast_shapes(*shapes)

    def broadcast_to_batch(self) -> Self:
        """Broadcast every array to the whole batch shape, so that `vmap` can map over it."""

        def broadcast(path: tuple, leaf: jax.Array) -> jax.Array:
            own_shape = leaf.shape[self._batch_rank(path, leaf) :]
            return jnp.broadcast_to(leaf, self.batch_shape + own_shape)

        return jax.tree.map_with_path(broadcast, self)

    def _batch_rank(self, path: tuple, leaf: jax.Array) -> int:
        return leaf.ndim - self.ranks.get(path[0].name, 1)

    def before_batch(self, vectors: jax.Array) -> jax.Array:
        """Reshape vectors [vector, 3] to (vector, ..., 3), which broadcasts against the batch."""
        return vectors.reshape(len(vectors), *[1] * len(self.batch_shape), 3)

    @property
    def cost(self) -> int:
        """The number of values that `expansion` holds in memory for each particle and mode."""
        return prod(self.batch_shape)

    @property
    def is_slow_to_expand(self) -> bool:
        """Whether a solve should expand it to lmax + 1 and keep that, for the forces to reuse."""
        return False

    def field(self, quantity: Quantity, k: jax.Array, points: jax.Array) -> jax.Array:
        """Return the field at points [point, 3], as (point, ..., components).

        The wave is expanded about each point, where only the monopole of each Cartesian component
        is nonzero.
        """
        vector, lmax = quantity in ("electric", "magnetic"), int(quantity != "pressure")

        def field_at(points: jax.Array) -> jax.Array:
            observers = Cluster(points, k, jnp.zeros((len(points), lmax + 1)), vector)
            values = MONOPOLE * field_components(quantity, self.expansion(observers))[..., 0]
            return jnp.moveaxis(values, -2, 0)

        return in_chunks(field_at, self.cost * mode_count(lmax + 1), (points, 1))

    def is_regular_at(self, points: jax.Array) -> jax.Array:
        """Return whether the wave is finite, (..., point). At a source `field` is meaningless."""
        return jnp.ones(len(points), bool)

    def far_field(self, k: jax.Array, directions: jax.Array) -> jax.Array:
        """Return the far-field pattern of its outgoing part, (direction, ..., components)."""
        raise ValueError(
            "Only a source of finite power has a far field of its own, and a PlaneWave or an array "
            "of coefficients has none. Leave out total=True."
        )

    def intensity(self) -> jax.Array | None:
        """Return |amplitude|² of a plane wave (0 if evanescent) or beam. Other waves give None."""
        return None

    def is_undamped(self) -> Array:
        """Return false if the wave arrives through an absorbing half-space.

        Its intensity then depends on the depth, and cannot normalise a cross section.
        """
        return jnp.ones((), bool)

    def check(self, validity: Validity, k: Array) -> None:
        """Make the checks that involve the wavenumber or a layered medium."""
        return


class ParticleInfo(NamedTuple):
    """What the checks of an incident wave need to know about the particles."""

    particle_count: int
    lmax: int
    vector: bool  # true for light, false for sound
    # Requires that sources at the given positions lie outside all particles, by the given
    # `LocalSource.clearance`. It returns the positions, with placeholders for those that are traced
    # and invalid.
    checked_sources: Callable[[Validity, Array, Array | None], Array] = lambda _, at, __: at
    # Returns for each particle whether it is a hard sphere, and whether it is active. It is None
    # where no particle can vibrate.
    rigid_spheres: Callable[[], tuple[Array, Array]] | None = None


@pytree
class IncidentCoefficients(IncidentWave):
    """An incident wave that is given as an array of R coefficients about the particles."""

    coeffs: jax.Array  # (..., particles or 1, P, modes)
    ranks: ClassVar = {"coeffs": 3}
    is_known_everywhere, is_given_per_particle = False, True

    def expansion(self, cluster: Cluster) -> jax.Array:
        return resize(self.coeffs, cluster.lmax) * cluster.inverse_balance
