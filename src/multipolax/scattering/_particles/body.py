"""What is known of a particle besides its T-matrix: its shape, and what fills it."""

from dataclasses import replace
from enum import IntEnum
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base.arrays import pad_last, take
from multipolax._base.record import pytree
from multipolax._base.types import Array, Shape

# Layers are padded to this many, so that particles of all kinds are pytrees of the same shapes.
_LEAST_LAYERS = 8
# Likewise for the sizes of a shape.
_LEAST_SIZES = 2


class BodyKind(IntEnum):
    """The spheres come last, and of those the ones whose inner field is known."""

    UNKNOWN = 0
    SPHEROID = 1
    CYLINDER = 2
    STAR = 3
    ELASTIC_SPHERE = 4
    IMPENETRABLE_SPHERE = 5
    LAYERED_SPHERE = 6
    CHIRAL_SPHERE = 7


@pytree
class Body:
    """Every array leads with the particle's batch axes. What a kind lacks has a harmless value."""

    kind: jax.Array  # a `BodyKind`, as a float so that JAX can differentiate a particle
    radii: jax.Array  # (..., layers), core first; those of the padding have no thickness
    indices: jax.Array  # (..., layers)
    weights: jax.Array  # (..., layers): the relative permeability, or for sound the density
    chirality: jax.Array
    sizes: jax.Array  # (..., sizes), of a shape in its own frame
    orientation: jax.Array  # (..., 3, 3), from that frame

    def padded(self, layers: int, sizes: int) -> "Body":
        def more_layers(array: jax.Array) -> jax.Array:
            return take(array, np.minimum(np.arange(layers), array.shape[-1] - 1))

        return replace(
            self,
            radii=more_layers(self.radii),
            indices=more_layers(self.indices),
            weights=more_layers(self.weights),
            sizes=pad_last(self.sizes, 0, sizes - self.sizes.shape[-1]),
        )


@partial(jax.jit, static_argnums=(0, 1))
def body_of(
    kind: BodyKind,
    batch: Shape,
    radii: Array,
    indices: Array | int = 1,
    weights: Array | int = 1,
    chirality: Array | int = 0,
    sizes: Array | None = None,
) -> Body:
    """A body with the whole batch shape, from arrays that broadcast to it."""

    def spread(value: Array | int, dtype: type, *axes: int) -> jax.Array:
        return jnp.broadcast_to(jnp.asarray(value, dtype), (*batch, *axes))

    layers, count = radii.shape[-1], 1 if sizes is None else sizes.shape[-1]
    body = Body(
        spread(int(kind), float),
        spread(radii, float, layers),
        spread(indices, complex, layers),
        spread(weights, complex, layers),
        spread(chirality, complex),
        spread(0 if sizes is None else sizes, complex, count),
        spread(np.eye(3), float, 3, 3),
    )
    return body.padded(max(layers, _LEAST_LAYERS), max(count, _LEAST_SIZES))
