"""The geometry of a lattice: its short basis, its sites, and its diffraction orders.

In its own frame a chain runs along z, and a plane lattice lies in z = 0.
"""

from itertools import permutations, product

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import (
    binary_exponent,
    dot,
    largest_in_batch,
    length,
    power_of_two,
    take,
)
from multipolax._base.fusion import unfused
from multipolax._base.record import pytree
from multipolax._base.rounding import rounding_error
from multipolax._base.types import Array

# A sum over more points than this is not attempted.
_MOST_POINTS = 2**24
# Each round of the reduction shortens a vector by a factor, so these suffice for any skew.
_MOST_ROUNDS = 64
# A projection of one half shortens nothing, and rounding must not send it back and forth.
_TIE = 0.501


def combined(weights: Array, vectors: Array) -> jax.Array:
    """Σ weights[..., i]·vectors[i]."""
    return jnp.sum(weights[..., None] * vectors, -2)


@pytree
class Cell:
    vectors: jax.Array  # [dimension, 3]
    reciprocal: jax.Array  # with a_i·b_j = 2π δ_ij
    size: jax.Array  # the side of a square or cube of the cell's area or volume

    @classmethod
    def of(cls, vectors: jax.Array) -> "Cell":
        """From vectors in the lattice's own frame."""
        dimensions, unit = len(vectors), power_of_two(binary_exponent(jnp.abs(vectors).max()))
        others = np.eye(3, dtype=vectors.dtype)[[[0, 1], [2], []][dimensions - 1]]
        basis = jnp.concatenate([vectors / unit, others])
        normals = jnp.cross(jnp.roll(basis, -1, 0), jnp.roll(basis, -2, 0))
        volume = dot(basis[0], normals[0])
        reciprocal = 2 * np.pi * normals[:dimensions] / volume / unit
        return cls(vectors, reciprocal, jnp.abs(volume) ** (1 / dimensions) * unit)

    @classmethod
    def reduced(cls, vectors: jax.Array) -> "Cell":
        """The same lattice with short, nearly orthogonal vectors (Lagrange and Gauss)."""
        given = lax.stop_gradient(vectors / jnp.abs(vectors).max())

        def shorten(state: tuple) -> tuple:
            rounds, _, before = state
            integers = before
            for one, other in permutations(range(len(given)), 2):
                basis = combined(integers, given)
                projection = dot(basis[one], basis[other]) / dot(basis[other], basis[other])
                steps = jnp.where(jnp.abs(projection) > _TIE, jnp.round(projection), 0)
                integers = integers.at[one].add(-steps * integers[other])
            return rounds + 1, (integers != before).any(), integers

        same = jnp.zeros_like(given[:, : len(given)]) + np.eye(len(given), dtype=given.dtype)
        integers = lax.while_loop(
            lambda state: state[1] & (state[0] < _MOST_ROUNDS),
            shorten,
            (0, jnp.ones_like(given[0, 0], bool), same),
        )[2]
        return cls.of(combined(integers, vectors))

    def along(self, vector: jax.Array) -> jax.Array:
        """The part of a vector that lies in the lattice's line or plane."""
        return vector * np.array([[0, 0, 1], [1, 1, 0], [1, 1, 1]], np.int8)[len(self.vectors) - 1]

    def sites_near(self, point: jax.Array, radius: jax.Array) -> "Box":
        return Box.about(self.reciprocal, point, radius)

    def orders_within(self, bloch: jax.Array, radius: jax.Array) -> "Box":
        """Those with |bloch + G| below the radius."""
        return Box.about(self.vectors, -bloch.real, radius)

    def holds(self, point: jax.Array) -> jax.Array:
        """Whether a point (3,) lies on a site, to the rounding of both."""
        site = combined(_nearest_integers(self.reciprocal, point), self.vectors)
        return length(point - site) <= 2 * rounding_error(site) * length(site)

    def nearest_site(self, points: jax.Array, skipping: Array | bool = False) -> jax.Array:
        """For (..., 3) in a reduced cell. If `skipping`, not the site on which a point lies."""
        around = np.array(list(product((0, -1, 1), repeat=len(self.vectors))), points.dtype)
        integers = _nearest_integers(self.reciprocal, points)[..., None, :] + around
        sites = combined(integers, self.vectors)
        distances = lax.stop_gradient(length(points[..., None, :] - sites))
        skipped = jnp.asarray(skipping)[..., None] & ~around.any(-1)
        nearest = jnp.argmin(jnp.where(skipped, np.inf, distances), -1)
        return combined(integers[..., 0, :] + take(around, nearest, 0), self.vectors)


def _nearest_integers(dual: jax.Array, points: jax.Array) -> jax.Array:
    return lax.stop_gradient(jnp.round(dot(points[..., None, :], dual) / (2 * np.pi)))


@pytree
class Box:
    """The whole coordinates of a box of lattice points that holds a ball."""

    centre: jax.Array  # [dimension]
    halves: jax.Array  # the steps on either side of it
    fits: jax.Array  # whether it has few enough points; if not, it has only one

    @classmethod
    def about(cls, dual: jax.Array, point: jax.Array, radius: jax.Array) -> "Box":
        halves = lax.stop_gradient(jnp.floor(radius * length(dual) / (2 * np.pi) + 0.5))
        fits = jnp.prod(2 * halves + 1) <= _MOST_POINTS
        # All elements of a batch take one box, so that they can share what depends on it alone.
        halves = jnp.where(fits, halves, 0).astype(jnp.int32)
        shared = jnp.stack([largest_in_batch(each) for each in halves])
        fits &= jnp.prod(2 * shared.astype(radius.dtype) + 1) <= _MOST_POINTS
        return cls(_nearest_integers(dual, point), shared, fits)

    def chunks(self, size: int) -> jax.Array:
        return jnp.where(self.fits, -(-jnp.prod(2 * self.halves + 1) // size), 0)

    @unfused
    def points(self, chunk: jax.Array, size: int) -> tuple[jax.Array, jax.Array]:
        """Coordinates [point, dimension], and which of them count: the last chunk has spares."""
        rest, steps = chunk * size + np.arange(size, dtype=np.int32), []
        for half in self.halves:
            steps.append(lax.rem(rest, 2 * half + 1) - half)
            rest = lax.div(rest, 2 * half + 1)
        return self.centre + jnp.stack(steps, -1).astype(self.centre.dtype), rest == 0
