"""The solvers of (1 − W·T) e = a, each a pytree that is called as `Solver` says."""

from collections.abc import Callable
from math import prod
from typing import Protocol, Self

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from multipolax._base import lu
from multipolax._base.arrays import (
    abs_squared,
    binary_exponent,
    power_of_two,
    sum_last,
    times_real,
)
from multipolax._base.nans import nan_unless
from multipolax._base.record import pytree
from multipolax.scattering._interaction import Interaction
from multipolax.scattering._particles.protocol import Particle
from multipolax.scattering._solver.gmres import Outcome, gmres

# No residual falls below about this many rounding errors.
_ROUNDING_ERRORS = 16


class Solver(Protocol):
    def __call__(
        self, rhs: jax.Array, transposed: bool, for_derivative: bool, guess: jax.Array | None
    ) -> Outcome:
        """Solve the system, or its transpose, for [column, particle, P, mode]."""


@pytree
class NoCoupling:
    """A lone particle is excited by the incident wave alone."""

    def __call__(
        self, rhs: jax.Array, transposed: bool, for_derivative: bool, guess: jax.Array | None
    ) -> Outcome:
        finite = jnp.isfinite(rhs).all((1, 2, 3))
        residual = nan_unless(jnp.zeros_like(finite, rhs.real.dtype), finite)
        return Outcome(rhs, residual, jnp.zeros_like(finite, int))


@pytree
class Direct:
    """LU factors, which the solves behind a derivative share."""

    matrix: jax.Array
    factors: lu.Factors

    @classmethod
    def of(cls, interaction: Interaction, particle: Particle) -> Self:
        round_trip = particle.transposed().scatter(interaction.matrix())  # W·T, row by row
        unknowns = prod(round_trip.shape[:3])
        matrix = jnp.eye(unknowns, dtype=complex) - round_trip.reshape(unknowns, unknowns)
        return cls(matrix, lu.factored(matrix))

    def __call__(
        self, rhs: jax.Array, transposed: bool, for_derivative: bool, guess: jax.Array | None
    ) -> Outcome:
        def solve(columns: jax.Array, _: jax.Array) -> Outcome:
            solution = lu.solved(self.factors, transposed, columns)
            matrix = self.matrix if transposed else self.matrix.T
            misfit = columns - jnp.matmul(solution, matrix, precision="highest")
            misfit, size = sum_last(abs_squared(jnp.stack([misfit, columns])))
            residual = jnp.sqrt(misfit / jnp.where(size == 0, 1, size))
            return Outcome(solution, residual, jnp.zeros_like(residual, int))

        return _at_unit_size(solve, rhs)


@pytree
class Iterative:
    """GMRES on the coupling's products."""

    product: Partial
    particle: Particle
    tol: jax.Array
    max_steps: jax.Array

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

        def target(gain: jax.Array) -> jax.Array:
            return tightened(self.tol, gain) if for_derivative else self.tol

        def solve(columns: jax.Array, shrink: jax.Array) -> Outcome:
            start = columns if guess is None else guess.reshape(columns.shape) * shrink
            return gmres(operator, columns, start, target, self.max_steps)

        return _at_unit_size(solve, rhs)


def tightened(tol: jax.Array, gain: jax.Array) -> jax.Array:
    """The residual for the solves behind a derivative, given a lower bound on the norm of A⁻¹.

    A derivative holds A⁻¹ twice, so near a resonance it magnifies a residual by the square.
    """
    reachable = _ROUNDING_ERRORS * jnp.finfo(tol.dtype).eps
    return jnp.minimum(tol, jnp.maximum(tol / gain**2, reachable))


def _at_unit_size(solve: Callable[[jax.Array, jax.Array], Outcome], rhs: jax.Array) -> Outcome:
    """Solve for [column, unknown] divided by a power of two, which `solve` gets too.

    A right-hand side may be so small that its square underflows, as a cotangent in m² does.
    """
    columns = rhs.reshape(len(rhs), -1)
    bits = binary_exponent(sum_last(jnp.abs(columns.real) + jnp.abs(columns.imag)))[:, None]
    shrink = power_of_two(-bits)
    outcome = solve(times_real(columns, shrink), shrink)
    return outcome._replace(
        solution=times_real(outcome.solution, power_of_two(bits)).reshape(rhs.shape)
    )
