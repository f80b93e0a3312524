"""A coherent sum of waves."""

from dataclasses import replace
from math import prod

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base import arguments
from multipolax._base.modes import mode_count
from multipolax._base.record import Record, pytree
from multipolax._base.tracing import is_traced, standard_promotion
from multipolax._base.types import Array, ArrayLike, Shape
from multipolax._base.validity import Validity
from multipolax._operators.fields.chunks import in_chunks
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._quantities import Quantity
from multipolax.scattering._sources.protocol import IncidentWave, Targets, checked_wave


class Superposition(Record):
    """The sum Σ amplitudes[..., i]·waves[..., i]: a transducer array, or a spectrum of plane waves.

    Args:
        waves: Any wave with leading axes, (..., count). The sum runs over the last of them.
        amplitudes: Complex weights, (..., count). Other leading axes list several illuminations.

    Examples:
        >>> opposed = mx.scattering.PlaneWave([[0, 0, 1], [0, 0, -1]])
        >>> standing = mx.scattering.Superposition(opposed, [0.5, 0.5])
        >>> bead = mx.scattering.hard_sphere(1.0, 0.1, lmax=2)
        >>> force = mx.scattering.solve(bead, [[0, 0, 0.5]], standing).forces()
        >>> bool(force[0, 2] > 0)  # towards the node of the pressure
        True
    """

    _dynamic = ("waves", "amplitudes")
    waves: Record
    amplitudes: Array

    @standard_promotion
    def __init__(self, waves: Record, amplitudes: ArrayLike) -> None:
        if not isinstance(waves, Record):
            raise TypeError(
                f"waves must be one wave whose arrays have a leading axis, got {waves!r:.80}."
            )
        amplitudes = arguments.complex_array("amplitudes", amplitudes)
        if amplitudes.ndim == 0:
            raise ValueError("amplitudes must have shape (..., count), got one number.")
        if not is_traced(amplitudes):  # a traced NaN fails its solve, which so stays linear in them
            Validity().checked("amplitudes", amplitudes, rank=1)
        self._set(waves=waves, amplitudes=amplitudes)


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

    def check(self, validity: Validity, k: Array) -> None:
        of_terms = Validity()
        self.terms.check(of_terms, k)
        _require_every_term(validity, of_terms)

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


@checked_wave.register
def _checked(incident: Superposition, validity: Validity, targets: Targets) -> IncidentWave:
    of_terms = Validity()
    terms = checked_wave(incident.waves, of_terms, targets)
    arguments.batch_shape(waves=terms.batch_shape, amplitudes=incident.amplitudes.shape)
    _require_every_term(validity, of_terms)
    return IncidentSum(terms, incident.amplitudes)


def _require_every_term(validity: Validity, of_terms: Validity) -> None:
    if is_traced(of_terms.valid):
        validity.require(jnp.atleast_1d(of_terms.valid).all(-1), str)
