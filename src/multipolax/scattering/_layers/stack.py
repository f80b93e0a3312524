"""A stack of flat media, and places in it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import take
from multipolax._base.record import pytree
from multipolax._base.types import Array
from multipolax.scattering._cluster import Material


class Level(NamedTuple):
    """A height, and the number of the medium that holds it."""

    z: jax.Array
    layer: jax.Array


@pytree
class Stack:
    """The media from the top down. The first and the last are half-spaces."""

    indices: Array  # [medium]
    densities: Array | None  # for sound
    thicknesses: Array  # [film]
    top: Array  # the height of the first interface

    @classmethod
    def empty(cls, vector: bool, top: jax.Array) -> "Stack":
        """The host on both sides."""
        ones = jnp.ones(2, complex)
        return cls(ones, None if vector else ones, jnp.zeros(0), top)

    @property
    def interfaces(self) -> jax.Array:
        """Their heights."""
        return jnp.subtract(self.top, jnp.cumsum(jnp.pad(self.thicknesses, (1, 0))))

    @property
    def last(self) -> int:
        return len(self.indices) - 1

    @property
    def has_films(self) -> bool:
        return self.last > 1

    def material(self, layer: Array | int) -> Material:
        given = jax.tree.leaves((self.indices, self.densities))
        return Material(*(take(each, jnp.asarray(layer)) for each in given))

    def level(self, z: Array) -> Level:
        """A point on an interface belongs to the medium above."""
        return Level(jnp.asarray(z), (z[..., None] < self.interfaces).sum(-1, dtype=np.int32))

    def floor(self, layer: jax.Array) -> jax.Array:
        """The height of a layer's lower face. The last has none, and gives its upper one."""
        return take(self.interfaces, jnp.minimum(layer, self.last - 1))

    def ceiling(self, layer: jax.Array) -> jax.Array:
        return take(self.interfaces, jnp.maximum(layer - 1, 0))

    def gap(self, z: Array) -> jax.Array:
        """The distance to the nearest interface. It has no derivative."""
        return lax.stop_gradient(jnp.abs(z[..., None] - self.interfaces).min(-1))

    def shortest_path(self, source: Level, target: Level) -> tuple[jax.Array, jax.Array]:
        """Along z and by way of an interface: its part in the source's layer, and all of it."""
        faces = jnp.stack([self.floor(source.layer), self.ceiling(source.layer)], -1)
        there, on = (jnp.abs(each.z[..., None] - faces) for each in (source, target))
        whole = (there + on).min(-1)
        leaving = jnp.where(target.layer > source.layer, there[..., 0], there[..., 1])
        return lax.stop_gradient((jnp.where(target.layer == source.layer, whole, leaving), whole))

    def upside_down(self) -> "Stack":
        densities = None if self.densities is None else self.densities[::-1]
        return Stack(self.indices[::-1], densities, self.thicknesses[::-1], -self.interfaces[-1])

    def mirrored(self, level: Level) -> Level:
        """The same place in the stack turned upside down."""
        return Level(-level.z, self.last - level.layer)

    def under(self, layer: jax.Array) -> "Stack":
        """With one layer in place of all that lies above its floor. The rest keep their numbers."""
        kept = np.arange(self.last + 1, dtype=np.int32) > layer
        indices, densities = jax.tree.map(
            lambda each: jnp.where(kept, each, take(each, layer)), (self.indices, self.densities)
        )
        thicknesses = jnp.where(kept[1:-1], self.thicknesses, 0)
        return Stack(indices, densities, thicknesses, self.floor(layer))
