"""The mirror images of bodies in the faces of their layers.

An interface reflects the finest detail of a field as it would a static one: as a mirror image times
a contrast (Jackson, section 4.4). That part is integrated over the image's surface, so a body may
touch it. What is left of the reflection is smooth, and goes by plane waves.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import take
from multipolax._base.record import pytree
from multipolax._base.types import Array
from multipolax.scattering._layers.stack import Stack

# What lies beyond a face is looked up this far from it, in the bodies' unit: past a film of no
# thickness, or of so little that the plane waves could not tell it from what lies under it.
_PROBE = 1e-3
FLIP = np.array([1, 1, -1], np.int8)


@pytree
class Images:
    """Each is [body, image]. The first is the body itself, with the factor 1."""

    planes: jax.Array  # the heights of the mirrors
    factors: jax.Array  # of the pressure or the tangential electric field; 0 if there is no face
    is_floor: jax.Array  # or else a ceiling
    layers: jax.Array  # [body]

    @classmethod
    def of(cls, stack: Stack | None, z: jax.Array) -> Self:
        """For a stack and heights in the bodies' unit."""
        itself = jnp.zeros_like(z)[:, None]
        if stack is None:
            return cls(itself, 1 + 0j + itself, itself > 0, jnp.zeros_like(z, np.int32))
        layers = stack.level(z).layer
        if stack.has_films:
            planes = jnp.stack([stack.floor(layers), stack.ceiling(layers)], -1)
            exists = jnp.stack([layers < stack.last, layers > 0], -1)
        else:
            planes, exists = itself + stack.top, itself == 0
        is_floor = planes < z[:, None]
        beyond = stack.level(lax.stop_gradient(planes) + jnp.where(is_floor, -_PROBE, _PROBE)).layer
        weights = 1 / jnp.square(stack.indices) if stack.densities is None else stack.densities
        own, other = take(weights, layers)[:, None], take(weights, beyond)
        factors = jnp.where(exists, (other - own) / (other + own), 0)
        joined = (
            jnp.concatenate(each, -1)
            for each in ([itself, planes], [1 + itself, factors], [itself > 0, is_floor])
        )
        return cls(next(joined), next(joined), next(joined), layers)

    def __len__(self) -> int:
        return self.planes.shape[-1]


def flips(image: Array) -> jax.Array:
    """The signs that an image gives to the components of a polar vector."""
    return jnp.where(jnp.asarray(image)[..., None] > 0, FLIP, np.int8(1))
