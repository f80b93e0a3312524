"""The system of close bodies, in the form (1 − W·T) e = a that the solver takes.

Here e holds the reactions of the test functions with the exciting field, T makes currents of those,
and W gives their reactions with each other. It is solved twice side by side. The second time has a
coarser basis, fewer orders and degrees, and fewer plane waves, and the change shows the error. So
the solver sees (..., fine or coarse, body, currents).
"""

from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp

from multipolax._base.modes import modes
from multipolax._base.record import pytree
from multipolax.scattering._close.bodies import Bodies, Multipoles
from multipolax.scattering._close.distant import distant_coupling
from multipolax.scattering._close.neighbours import Neighbours, OwnImages, by_order
from multipolax.scattering._close.reflections import Reflections
from multipolax.scattering._close.surroundings import Surroundings
from multipolax.scattering._coupling import Accuracy, Coupling, StoredMatrix
from multipolax.scattering._currents.response import coarser_degree
from multipolax.scattering._scene import Scene

# The cutoff of the plane waves, in the fine and in the coarse solve.
_NARROWINGS = 1, 0.75


@pytree
class CloseCoupling(Coupling):
    """Each part is None where a scene cannot have it."""

    multipoles: Multipoles
    own_images: OwnImages | None
    neighbours: Neighbours | None
    reflections: Reflections | None
    distant: StoredMatrix | None

    @classmethod
    def of(cls, scene: Scene, around: Surroundings) -> Self:
        multipoles = Multipoles.of(around.bodies, scene.cluster.exponents)
        near = OwnImages.of(around), Neighbours.of(around), Reflections.of(around)
        return cls(multipoles, *near, distant_coupling(scene, around))

    @property
    def bodies(self) -> Bodies:
        return self.multipoles.bodies

    @property
    def is_zero(self) -> bool:
        return self.reflections is None and self.distant is None

    def product(self, scattered: jax.Array) -> jax.Array:
        lmax, columns = self.bodies.given.lmax, scattered.reshape(-1, 2, *self.bodies.shape)
        # Every degree of light has waves of both parities, so no symmetry can hide one.
        coarser = lmax - 1 if self.bodies.given.vector else coarser_degree(lmax)
        narrowings, degrees = jnp.array(_NARROWINGS), jnp.array([lmax, coarser])
        both = jax.vmap(jax.vmap(self.reactions), (0, None, None))
        return both(columns, narrowings, degrees).reshape(scattered.shape)

    def reactions(self, currents: jax.Array, narrowing: jax.Array, degree: jax.Array) -> jax.Array:
        """Of the test functions with one set of currents. Distant bodies couple up to a degree."""
        densities, total = self.bodies.densities(currents), jnp.zeros_like(currents)
        fields = jnp.zeros_like(densities)
        if self.neighbours is not None:
            fields += self.neighbours.fields(densities)
        if self.reflections is not None:
            fields += self.reflections.fields(densities, narrowing)
        if self.own_images is not None:
            total += self.own_images.tested(currents)
        if self.distant is not None:
            kept = modes(self.bodies.given.lmax)[0] <= degree
            exciting = self.distant.product(jnp.where(kept, self.multipoles.scattered(currents), 0))
            total += self.multipoles.tested(jnp.where(kept, exciting, 0))
        return total + self.bodies.tested(fields)

    def matrix(self) -> jax.Array:
        raise NotImplementedError("Close bodies have too many unknowns for a direct solve.")

    def accuracy(self) -> Accuracy:
        accuracy = (
            Accuracy.of(jnp.ones((), bool)) if self.distant is None else self.distant.accuracy()
        )
        if self.reflections is None:
            return accuracy
        return accuracy._replace(accurate=accuracy.accurate & self.reflections.waves.serves)


@pytree
class CloseResponse:
    """T, for the solver."""

    matrices: jax.Array  # [fine or coarse, body, m ≥ 0, symmetry, unknown, unknown]

    def scatter(self, exciting: jax.Array) -> jax.Array:
        _, count, orders, *rest = self.matrices.shape[:-1]
        columns = exciting.reshape(-1, 2 * count, 2 * orders - 1, *rest)
        matrices = self.matrices.reshape(2 * count, *self.matrices.shape[2:])
        return jax.vmap(by_order, (None, 0))(matrices, columns).reshape(exciting.shape)

    def transposed(self) -> Self:
        return replace(self, matrices=self.matrices.mT)
