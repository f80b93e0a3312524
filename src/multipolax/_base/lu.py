"""LU factors and their solves, one matrix at a time on a CPU.

There jaxlib 0.10 shares a batch of matrices among its threads and waits for them. With as many
such calls at once as it has threads, none is left to do the work, and the program hangs.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.scipy.linalg import lu_factor, lu_solve

from multipolax._base.arrays import matmul
from multipolax._base.tracing import Result, standard_promotion

Factors: TypeAlias = tuple[jax.Array, jax.Array]


def _in_turn(alone: Callable[..., Result], plain: Callable[..., Result], *stacks: object) -> Result:
    """Map a function over stacks: `alone` has these rules for `vmap`, and `plain` has JAX's."""

    def one_by_one(*stacks: object) -> Result:
        return lax.map(lambda each: alone(*each), stacks)

    return lax.platform_dependent(*stacks, cpu=one_by_one, default=jax.vmap(plain))


@custom_vmap
def factored(matrix: jax.Array) -> Factors:
    """The factors of one matrix. They have no derivative."""
    return lu_factor(matrix)


@factored.def_vmap
@standard_promotion
def _factored_in_turn(size: int, batched: list, matrices: jax.Array) -> tuple:
    return _in_turn(factored, lu_factor, matrices), (True, True)


def _solver(transposed: bool) -> Callable[[Factors, jax.Array], jax.Array]:
    def plain(factors: Factors, rows: jax.Array) -> jax.Array:
        return lu_solve(factors, rows.T, trans=int(transposed)).T

    solve = custom_vmap(plain)

    @solve.def_vmap
    @standard_promotion
    def solve_in_turn(size: int, batched: list, factors: Factors, rows: jax.Array) -> tuple:
        if not any(batched[0]):  # one matrix for all
            return solve(factors, rows.reshape(-1, rows.shape[-1])).reshape(rows.shape), True
        rows = rows if batched[1] else jnp.broadcast_to(rows, (size, *rows.shape))
        return _in_turn(solve, plain, factors, rows), True

    return solve


_SOLVERS = _solver(False), _solver(True)


def solved(factors: Factors, transposed: bool, rows: jax.Array) -> jax.Array:
    """The solutions x of A·x = b, or of Aᵀ·x = b, for each row b."""
    return _SOLVERS[transposed](factors, rows)


def divided_from_the_right(rows: jax.Array, matrix: jax.Array) -> jax.Array:
    """rows·matrix⁻¹, with derivatives of every order."""
    factors = factored(lax.stop_gradient(matrix).T)
    return lax.custom_linear_solve(
        lambda unknown: matmul(unknown, matrix),
        rows,
        lambda _, given: solved(factors, False, given),
        lambda _, given: solved(factors, True, given),
    )
