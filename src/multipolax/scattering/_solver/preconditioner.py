"""GMRES after a direct solve among the monopoles and dipoles, which about halves its steps.

They carry most of the coupling, and its resonances. The higher degrees pass unchanged. GMRES makes
up for any error here, so single precision serves.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base import lu
from multipolax._base.modes import mode_count
from multipolax._base.record import pytree
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._particles.protocol import Particle
from multipolax.scattering._solver.methods import Iterative
from multipolax.scattering._solver.system import System
from multipolax.scattering._sums.dipoles import dipole_matrix, dipole_modes


@pytree
class Preconditioned(Iterative):
    """For a finite cluster. Of its coupling in layers, this takes only the direct waves."""

    factors: lu.Factors  # of 1 − W·T up to degree 1

    @classmethod
    def of(cls, system: System, cluster: Cluster, tol: jax.Array, max_steps: jax.Array) -> Self:
        round_trip = dipole_matrix(cluster, system.particle.k, _dipole_columns(system.particle))
        factors = lu.factored(jnp.eye(len(round_trip), dtype=round_trip.dtype) - round_trip)
        return cls(system.coupling.prepared(), system.particle, tol, max_steps, factors)

    def preconditioned(self, field: jax.Array, transposed: bool) -> jax.Array:
        """Where the dipoles overflow, it changes nothing."""
        low = dipole_modes(self.particle.vector)
        given = field[..., low]
        rows = given.reshape(len(field), -1).astype(np.complex64)
        solved = lu.solved(self.factors, transposed, rows).reshape(given.shape)
        solved = jnp.where(jnp.isfinite(solved), solved, given)
        return jnp.concatenate([field[..., : low.start], solved, field[..., low.stop :]], -1)


def _dipole_columns(particle: Particle) -> jax.Array:
    """Those of T up to degree 1: [particle or 1, P and mode in, P and mode out]."""
    shape, low = (1 + particle.vector, mode_count(particle.lmax)), dipole_modes(particle.vector)
    numbers = np.arange(np.prod(shape)).reshape(shape)
    units = numbers[:, low].reshape(-1, 1, 1, 1) == numbers
    scattered = particle.scatter(jnp.asarray(units, complex))[..., low]
    return scattered.swapaxes(0, 1).reshape(-1, len(units), len(units))
