"""A coherent sum of waves."""

from __future__ import annotations

from dataclasses import replace
from math import prod

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base.modes import mode_count
from multipolax._base.record import pytree
from multipolax._base.tracing import is_traced
from multipolax._base.types import Array, Shape
from multipolax._base.validity import Validity
from multipolax._operators.fields.chunks import in_chunks
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._quantities import Quantity
from multipolax.scattering._sources.protocol import IncidentWave


@pytree
class IncidentSum(IncidentWave):
    terms: IncidentWave
    amplitudes: Array

    @property
    def batch_shape(self) -> Shape:
        return np.broadcast_shapes(self.terms.batch_shape, self.amplitudes.shape)[:-1]

    @property
    def cost(self) -> int:
        return max(self.terms.cost, prod(self.batch_shape))

    def expansion(self, cluster: Cluster) -> jax.Array:
        def about(positions: jax.Array, exponents: jax.Array) -> jax.Array:
            some = replace(cluster, positions=positions, exponents=exponents)
            return self.summed(jnp.moveaxis(self.terms.expansion(some), -3, 0), 2)

        cost = self.cost * mode_count(cluster.lmax)
        summed = in_chunks(about, cost, (cluster.positions, 1), (cluster.exponents, 1))
        return jnp.moveaxis(summed, 0, -3)

    def field(self, quantity: Quantity, k: jax.Array, points: jax.Array) -> jax.Array:
        def at(points: jax.Array) -> jax.Array:
            return self.summed(self.terms.field(quantity, k, points), 1)

        return in_chunks(at, self.cost * mode_count(2), (points, 1))

    def far_field(self, k: jax.Array, directions: jax.Array) -> jax.Array:
        return self.summed(self.terms.far_field(k, directions), 1)

    def check(self, validity: Validity, k: Array) -> None:
        of_terms = Validity()
        self.terms.check(of_terms, k)
        require_every_term(validity, of_terms)

    def summed(self, values: jax.Array, rank: int) -> jax.Array:
        """Sum [place, *the terms' batch, `rank` more axes] with the amplitudes."""
        own = values.shape[values.ndim - rank :]
        flat = values.reshape(len(values), *(self.terms.batch_shape or (1,)), prod(own))
        sums = jnp.einsum("x...in,...i->x...n", flat, self.amplitudes, precision="highest")
        return sums.reshape(*sums.shape[:-1], *own)

    def is_regular_at(self, points: jax.Array) -> jax.Array:
        def at(points: jax.Array) -> jax.Array:
            regular = jnp.atleast_2d(self.terms.is_regular_at(points)).all(-2)
            return jnp.moveaxis(regular, -1, 0)

        return jnp.moveaxis(in_chunks(at, self.cost, (points, 1)), 0, -1)


def require_every_term(validity: Validity, of_terms: Validity) -> None:
    if is_traced(of_terms.valid):
        validity.include(jnp.atleast_1d(of_terms.valid).all(-1))
