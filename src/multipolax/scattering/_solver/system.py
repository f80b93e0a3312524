"""The linear system (1 − W·T) e = a for the exciting field e, and its implicit derivative."""

from abc import ABC, abstractmethod
from functools import partial
from math import prod
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from multipolax._base.arrays import rough_size, sum_last
from multipolax._base.nans import nan_unless
from multipolax._base.record import pytree
from multipolax._base.tangents import derivative_of, sum_present, tangent_of
from multipolax._base.validity import Validity
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._coupling import Coupling
from multipolax.scattering._particles.protocol import Particle
from multipolax.scattering._solver.gmres import Outcome

# A derivative's solve whose residual exceeds this has failed, however large its solution is.
_WORST_RESIDUAL = 1e-2


@pytree
class System:
    """A cluster's coupling W, and its balanced particles T."""

    coupling: Coupling
    particle: Particle

    def apply(self, exciting: jax.Array) -> jax.Array:
        return exciting - self.coupling.product(self.particle.scatter(exciting))


class Solver(ABC):
    """A pytree that solves one system. No derivative passes through it."""

    @classmethod
    @abstractmethod
    def of(cls, system: System, cluster: Cluster, tol: jax.Array, max_steps: jax.Array) -> Self:
        """With all that its solves share."""

    @abstractmethod
    def __call__(
        self, rhs: jax.Array, transposed: bool, for_derivative: bool, guess: jax.Array | None
    ) -> Outcome:
        """Solve the system, or its transpose, for [column, particle, P, mode]."""


class Report(NamedTuple):
    residual: jax.Array
    converged: jax.Array
    steps: jax.Array


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def exciting_field(
    for_derivative: bool,
    system: System,
    solver: Solver,
    incident: jax.Array,
    valid: jax.Array,
    tol: jax.Array,
    guess: jax.Array | None,
) -> tuple[jax.Array, Report]:
    """Solve for balanced incident coefficients (..., particles, P, modes).

    Where the input is not valid or the solve fails, the field is zero and the report says so.
    `for_derivative` tightens the residual, as in the solves behind a derivative.
    """

    # This is a `custom_linear_solve` so that `linear_transpose` works. Its report rides along as
    # three more unknowns, since auxiliary results would be batched by every `vmap` around it.
    def apply(given: tuple) -> tuple:
        return system.apply(given[0]), given[1]

    def solve(_: object, given: tuple) -> tuple:
        rhs = nan_unless(given[0], valid, 3)
        field, residual, steps = _solve_each(solver, rhs, False, for_derivative, guess)
        converged = residual <= tol
        field = jnp.where(converged[..., None, None, None], field, 0)
        return field, Report(
            residual, *(each.astype(residual.dtype) for each in (converged, steps))
        )

    def solve_transposed(_: object, given: tuple) -> tuple:
        return _solve_for_derivative(solver, tol, True, _, given[0]), given[1]

    blank = incident[..., :0, 0, 0].real.sum(-1)  # zero, as a linear function, which JAX demands
    given = incident, Report(blank, blank, blank)
    field, report = lax.custom_linear_solve(apply, given, solve, solve_transposed)
    converged = lax.convert_element_type(report.converged, bool)
    return field, Report(report.residual, converged, report.steps.astype(int))


@derivative_of(exciting_field)
def _exciting_field_jvp(for_derivative: bool, primals: tuple, tangents: tuple) -> tuple:
    """δe = A⁻¹ (δa − δA·e): one more solve."""
    (system, solver, _, _, tol, _), (dsystem, _, dincident, *_) = primals, tangents
    field, report = exciting_field(True, *primals)
    dimage = tangent_of(lambda system: -system.apply(field), (system,), (dsystem,))
    rhs = sum_present(dincident, dimage)
    solve = partial(_solve_for_derivative, solver, tol, False)
    transposed = partial(_solve_for_derivative, solver, tol, True)
    rhs = jnp.zeros_like(field) if rhs is None else rhs
    change = lax.custom_linear_solve(system.apply, rhs, solve, transposed)
    no_change = jax.custom_derivatives.zero_from_primal(report, symbolic_zeros=True)
    return (field, report), (change, no_change)


def _solve_for_derivative(
    solver: Solver, tol: jax.Array, transposed: bool, _: object, rhs: jax.Array
) -> jax.Array:
    """NaN if it fails, which is judged by its backward error.

    Rounding leaves a residual in proportion to the solution, which near a resonance is large.
    """
    field, residual, _ = _solve_each(solver, rhs, transposed, True)
    both = jnp.stack([field, rhs]).reshape(2, *residual.shape, prod(rhs.shape[-3:]))
    size, rhs_size = sum_last(rough_size(both))
    backward_stable = (residual * rhs_size <= tol * size) & (residual <= _WORST_RESIDUAL)
    validity = Validity()
    validity.require(
        (residual <= tol) | backward_stable | ~jnp.isfinite(rhs_size),  # that NaN is the caller's
        lambda at, residual, tol: (
            f"The solve behind a derivative did not converge: the residual is {residual[at]:.2e}, "
            f'and tol is {tol:.2e}. Raise max_steps or tol, or use method="direct".'
        ),
        residual,
        tol,
        error=RuntimeError,
    )
    return nan_unless(field, validity.valid & jnp.isfinite(rhs_size), 3)


def _solve_each(
    solver: Solver,
    rhs: jax.Array,
    transposed: bool,
    for_derivative: bool,
    guess: jax.Array | None = None,
) -> Outcome:
    batch = rhs.shape[:-3]
    columns = rhs.reshape(prod(batch), *rhs.shape[-3:])
    field, residual, steps = solver(columns, transposed, for_derivative, guess)
    return Outcome(field.reshape(rhs.shape), residual.reshape(batch), steps.reshape(batch))
