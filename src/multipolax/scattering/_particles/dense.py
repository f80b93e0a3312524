"""A particle with a full T-matrix."""

from dataclasses import replace
from math import prod
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base import arguments
from multipolax._base.arrays import abs_squared, pad_last, take
from multipolax._base.memory import require_room_for_matrices
from multipolax._base.modes import mode_count, sum_by_degree
from multipolax._base.record import pytree
from multipolax._base.types import Array
from multipolax._operators.rotation.calls import rotate_expansion
from multipolax.scattering._particles.protocol import Particle


@pytree
class DenseParticle(Particle):
    """Its values are (..., P, modes, P, modes), from degree 0 for sound and 1 for light."""

    _exported_as = "multipolax.scattering._particles.dense.DenseParticle"

    def scatter(self, exciting: jax.Array) -> jax.Array:
        first = int(self.vector)
        side, size = self.values.shape[-2:], prod(self.values.shape[-2:])
        matrix = self.values.reshape(*self.values.shape[:-4], size, size)
        columns = exciting[..., first:].reshape(*exciting.shape[:-2], size)
        scattered = jnp.einsum("...j,...ij->...i", columns, matrix, precision="highest")
        return pad_last(scattered.reshape(*scattered.shape[:-1], *side), first, 0)

    def transposed(self) -> Self:
        return replace(self, values=_transposed(self.values))

    def rotated(self, rotation: Array) -> Self:
        return replace(super().rotated(rotation), values=rotated_matrix(self.values, rotation))

    def scaled_values(self, factors: jax.Array) -> jax.Array:
        of_mode = take(factors, self.degrees)[..., None, :]
        return self.values * of_mode[..., None, None] * of_mode[..., None, None, :, :]

    def padded_values(self, lmax: int) -> jax.Array:
        more = (0, mode_count(lmax) - mode_count(self.lmax))
        return jnp.pad(self.values, [(0, 0)] * (self.values.ndim - 3) + [more, (0, 0), more])

    def largest_by_degree(self) -> jax.Array:
        sizes = jnp.maximum(abs(self.values.real), abs(self.values.imag))
        of_mode = jnp.maximum(sizes.max((-4, -2, -1)), sizes.max((-4, -3, -2)))
        in_degree = self.degrees == np.arange(self.lmax + 1)[:, None]
        return jnp.where(in_degree, of_mode[..., None, :], 0).max(-1)

    def averaged_values(self) -> jax.Array:
        diagonal = jnp.einsum("...piqi->...pqi", self.values)
        return sum_by_degree(pad_last(diagonal, int(self.vector), 0)) / self.multiplicities

    def squared_norm(self) -> jax.Array:
        return jnp.sum(abs_squared(self.values), (-4, -3, -2, -1))

    def rounding_of_hermitian_part(self) -> Self:
        rounding = jnp.finfo(self.values.dtype).eps
        return replace(self, values=rounding * jnp.abs(lax.stop_gradient(self.values)))

    def dense_values(self) -> jax.Array:
        return self.values


def rotated_matrix(values: jax.Array, rotation: Array) -> jax.Array:
    """D·T·Dᴴ, which is (D·(D·T)ᴴ)ᴴ."""
    vector = values.shape[-2] == 2
    over_columns = rotation[(..., *[None] * (3 - vector), slice(None), slice(None))]
    for _ in range(2):
        values = rotate_expansion(vector, _transposed(values), over_columns).conj()
    return values


def _transposed(values: jax.Array) -> jax.Array:
    return jnp.moveaxis(values, (-4, -3), (-2, -1))


def as_dense(particle: Particle) -> DenseParticle:
    """Any particle with its full matrix, if that fits."""
    if not isinstance(particle, DenseParticle):
        arguments.degree("The degree of the T-matrix", particle.lmax, dense=True)
        side = (1 + particle.vector, len(particle.degrees))
        require_room_for_matrices((*particle.radius.shape, *side, *side), "Take fewer particles.")
    return DenseParticle.like(particle, particle.dense_values())
