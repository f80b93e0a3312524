"""Restarted GMRES (Saad and Schultz, 1986) for several right-hand sides in step.

Library solvers can report success at a large residual, and take a tiny right-hand side, such as
the adjoint of a cross section in m², for zero. This one is given unit right-hand sides and reports
the true residual. It also traces the operator once only, which halves the time to compile.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular

# A cycle is as long as this much memory allows, within these bounds.
_BASIS_BYTES = 2**27
_CYCLE = 30, 120


class Outcome(NamedTuple):
    """The result of a linear solve; each has the axis of the right-hand sides first."""

    solution: jax.Array
    residual: jax.Array
    steps: jax.Array


class _Arnoldi(NamedTuple):
    """A cycle in progress. Its step 0 finds the true residual, and the others extend the basis."""

    step: jax.Array
    basis: jax.Array  # [1 + vector, column, unknown], after the current solution
    hessenberg: jax.Array  # [step, column, vector], after the residual's norm times e₁
    null: jax.Array  # [column, vector]: annihilates the Hessenberg matrix from the left
    active: jax.Array  # [column]
    steps: jax.Array  # [column]


def _norm(vectors: jax.Array) -> jax.Array:
    return jnp.sqrt((vectors.real**2 + vectors.imag**2).sum(-1))


def gmres(
    operator: Callable[[jax.Array], jax.Array], rhs: jax.Array, tol: jax.Array, max_steps: jax.Array
) -> Outcome:
    """Solve operator(x) = rhs for [column, unknown]; each column has norm 1 or 0."""
    columns, unknowns = rhs.shape
    longest = min(unknowns, max(_CYCLE[0], min(_CYCLE[1], _BASIS_BYTES // rhs.nbytes)))
    slots = jnp.arange(longest + 1)

    def extend(state: _Arnoldi) -> _Arnoldi:
        step, basis, hessenberg, null, active, steps = state
        image = operator(basis[step])
        image = jnp.where(step == 0, rhs - image, image)

        def orthogonalise(i: jax.Array, carry: tuple) -> tuple:
            image, overlaps = carry
            overlap = (basis[i + 1].conj() * image).sum(-1, keepdims=True)
            return image - overlap * basis[i + 1], jnp.where(slots == i, overlap, overlaps)

        image, overlaps = lax.fori_loop(0, step, orthogonalise, (image, jnp.zeros_like(null)))
        size = _norm(image)[:, None]
        inverse = jnp.where(active[:, None] & (size > 0), 1 / size, 0)
        # The least-squares residual is 1/|null| when null starts as 1/|true residual|.
        entry = jnp.where(step == 0, 1, -(null * overlaps).sum(-1, keepdims=True)) * inverse
        null = jnp.where(slots == step, entry, null)
        column = jnp.where(
            active[:, None], jnp.where(slots == step, size, overlaps), hessenberg[step]
        )
        steps += active
        # Later steps aim a little below tol, for rounding. One product is kept for the last check.
        unmet = _norm(null * tol) < jnp.where(step == 0, 1, 1.01)
        active &= unmet & (size[:, 0] > 0) & (steps + 1 < max_steps) & (step < longest)
        basis, hessenberg = basis.at[step + 1].set(image * inverse), hessenberg.at[step].set(column)
        return _Arnoldi(step + 1, basis, hessenberg, null, active, steps)

    def cycle(carry: tuple) -> tuple:
        solution, residual, steps, pending = carry
        basis = jnp.zeros_like(rhs, shape=(longest + 2, columns, unknowns)).at[0].set(solution)
        # Steps not taken leave unit columns, which do not disturb the least-squares problem.
        identity = (slots[:, None, None] == slots) + jnp.zeros_like(rhs, shape=(columns, 1))
        start = _Arnoldi(
            jnp.zeros((), int), basis, identity, jnp.zeros_like(identity[0]), pending, steps
        )
        state = lax.while_loop(lambda state: state.active.any(), extend, start)
        matrix = state.hessenberg.transpose(1, 2, 0)
        latest = jnp.where(pending, matrix[:, 0, 0].real, residual)
        # A column is done once it needs no step, and is given up when a cycle gains nothing.
        pending = (state.steps > steps + 1) & (latest < residual)
        triangle = jnp.linalg.qr(jnp.roll(matrix, -1, -1), mode="r")
        weights = solve_triangular(triangle[:, :-1, :-1], triangle[:, :-1, -1:])

        def add(i: jax.Array, solution: jax.Array) -> jax.Array:
            return solution + jnp.where(pending[:, None], weights[:, i] * state.basis[i + 1], 0)

        return lax.fori_loop(0, state.step - 1, add, solution), latest, state.steps, pending

    blank = jnp.zeros_like(rhs[:, 0].real)
    start = rhs, blank + jnp.inf, blank.astype(int), blank == 0
    return Outcome(*lax.while_loop(lambda carry: carry[3].any(), cycle, start)[:3])
