"""How the solver makes a `Solution` from a solved cluster, and marks it as failed."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base.modes import from_internal
from multipolax._base.raising import is_under_jit
from multipolax._base.record import unchecked
from multipolax._base.tracing import constant_array, is_traced
from multipolax._base.types import Array
from multipolax._base.validity import Validity
from multipolax.scattering._inactive import select
from multipolax.scattering._observables.padding import with_particles_selected
from multipolax.scattering._observables.solution import Solution
from multipolax.scattering._observables.state import SolvedCluster


def state_of(solution: Solution) -> SolvedCluster:
    return solution._state


def marked_solution(solution: Solution, validity: Validity) -> Solution:
    """Make every result of a solution NaN where the traced checks of its solve have failed."""
    if not is_traced(validity.valid):
        return solution
    state = replace(solution._state, converged=solution.converged & validity.valid)
    return solution_of(state, solution.residual, solution.steps)


def solution_of(state: SolvedCluster, residual: jax.Array, steps: jax.Array) -> Solution:
    plain = from_internal(state.scattered * state.cluster.inverse_balance, state.cluster.vector)
    return unchecked(
        Solution,
        coefficients=state.marked(plain),
        residual=residual,
        converged=state.converged,
        steps=steps,
        _state=state,
    )


def with_outcome_traced(solution: Solution) -> Solution:
    """Under `jit` a solve that fails gives NaN, even one that was evaluated while tracing."""
    if not is_under_jit():
        return solution
    staged = {name: jnp.copy(each) for name, each in vars(solution).items() if name != "_state"}
    state = replace(solution._state, converged=staged["converged"])
    return unchecked(Solution, **staged, _state=state)


def without_padding(count: int, active: Array | None, solution: Solution) -> Solution:
    """Cut a padded solution to its first `count` particles. `active` is the user's mask."""
    numbers = np.arange(count)
    state = with_particles_selected(solution._state, numbers)
    if active is None:
        state = replace(state, cluster=replace(state.cluster, active=None))
    coefficients = select(solution.coefficients, numbers, solution.residual.ndim)
    cut = vars(solution) | {"coefficients": coefficients, "_state": state}
    return jax.tree.map(constant_array, unchecked(Solution, **cut))
