"""The solvers of (1 − W·T) e = a, each a `Solver`."""

from math import prod
from typing import Self

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from multipolax._base import lu
from multipolax._base.arrays import (
    binary_exponent,
    matmul,
    power_of_two,
    rough_size,
    sum_last,
    times_real,
)
from multipolax._base.nans import nan_unless
from multipolax._base.record import pytree
from multipolax._base.rounding import rounding_error
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._particles.protocol import Particle
from multipolax.scattering._solver.gmres import Outcome, gmres
from multipolax.scattering._solver.system import Solver, System


@pytree
class NoCoupling(Solver):
    """A lone particle is excited by the incident wave alone."""

    @classmethod
    def of(cls, system: System, cluster: Cluster, tol: jax.Array, max_steps: jax.Array) -> Self:
        return cls()

    def __call__(
        self, rhs: jax.Array, transposed: bool, for_derivative: bool, guess: jax.Array | None
    ) -> Outcome:
        finite = jnp.isfinite(rhs).all((1, 2, 3))
        residual = nan_unless(jnp.zeros_like(finite, rhs.real.dtype), finite)
        return Outcome(rhs, residual, jnp.zeros_like(finite, int))


@pytree
class Direct(Solver):
    """LU factors, which the solves behind a derivative share."""

    matrix: jax.Array
    factors: lu.Factors

    @classmethod
    def of(cls, system: System, cluster: Cluster, tol: jax.Array, max_steps: jax.Array) -> Self:
        # W·T, row by row.
        round_trip = system.particle.transposed().scatter(system.coupling.matrix())
        unknowns = prod(round_trip.shape[:3])
        matrix = jnp.eye(unknowns, dtype=complex) - round_trip.reshape(unknowns, unknowns)
        return cls(matrix, lu.factored(matrix))

    def __call__(
        self, rhs: jax.Array, transposed: bool, for_derivative: bool, guess: jax.Array | None
    ) -> Outcome:
        columns = rhs.reshape(len(rhs), -1)
        solution = lu.solved(self.factors, transposed, columns)
        matrix = self.matrix if transposed else self.matrix.T
        residual = relative_residual(columns, matmul(solution, matrix))
        return Outcome(solution.reshape(rhs.shape), residual, jnp.zeros_like(residual, int))


@pytree
class Iterative(Solver):
    """GMRES on the coupling's products."""

    product: Partial
    particle: Particle
    tol: jax.Array
    max_steps: jax.Array

    @classmethod
    def of(cls, system: System, cluster: Cluster, tol: jax.Array, max_steps: jax.Array) -> Self:
        return cls(system.coupling.prepared(), system.particle, tol, max_steps)

    def preconditioned(self, field: jax.Array, transposed: bool) -> jax.Array:
        """An estimate of the solution for this right-hand side."""
        return field

    def __call__(
        self, rhs: jax.Array, transposed: bool, for_derivative: bool, guess: jax.Array | None
    ) -> Outcome:
        def operator(columns: jax.Array) -> jax.Array:
            field = columns.reshape(rhs.shape)
            if transposed:
                round_trip = self.particle.transposed().scatter(self.product(field, True))
            else:
                round_trip = self.product(self.particle.scatter(field), False)
            return columns - round_trip.reshape(columns.shape)

        def preconditioner(columns: jax.Array) -> jax.Array:
            return self.preconditioned(columns.reshape(rhs.shape), transposed).reshape(
                columns.shape
            )

        def target(gain: jax.Array) -> jax.Array:
            return tightened(self.tol, gain) if for_derivative else self.tol

        # A right-hand side may be so small that its square underflows, as a cotangent in m² does.
        columns = rhs.reshape(len(rhs), -1)
        bits = binary_exponent(sum_last(rough_size(columns)))[:, None]
        shrink = power_of_two(-bits)
        columns = times_real(columns, shrink)
        start = None if guess is None else guess.reshape(columns.shape) * shrink
        outcome = gmres(operator, preconditioner, columns, start, target, self.max_steps)
        solution = times_real(outcome.solution, power_of_two(bits))
        return outcome._replace(solution=solution.reshape(rhs.shape))


def relative_residual(rhs: jax.Array, image: jax.Array) -> jax.Array:
    """For [column, ...], in a norm without squares, which might underflow."""
    misfit, size = sum_last(rough_size(jnp.stack([rhs - image, rhs]).reshape(2, len(rhs), -1)))
    return misfit / jnp.where(size == 0, 1, size)


def tightened(tol: jax.Array, gain: jax.Array) -> jax.Array:
    """The residual for the solves behind a derivative, given a lower bound on the norm of A⁻¹.

    A derivative holds A⁻¹ twice, so near a resonance it magnifies a residual by the square.
    """
    return jnp.minimum(tol, jnp.maximum(tol / gain**2, rounding_error(tol)))
