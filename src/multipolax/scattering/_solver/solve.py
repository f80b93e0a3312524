"""The public solver: its checks, then one jitted call."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from multipolax._base import arguments, quantities
from multipolax._base.modes import mode_count
from multipolax._base.raising import can_raise
from multipolax._base.rounding import accumulated_error
from multipolax._base.sharding import public, replicated
from multipolax._base.tracing import is_traced, on_host
from multipolax._base.types import Array, ArrayLike, Shape
from multipolax._base.validity import Validity
from multipolax.fmm._particles import Tree
from multipolax.scattering._arrangements.finite import Finite
from multipolax.scattering._arrangements.grid import Grid
from multipolax.scattering._arrangements.kinds import checked_arrangement
from multipolax.scattering._arrangements.lattice import Lattice
from multipolax.scattering._arrangements.protocol import Arrangement
from multipolax.scattering._close import trust
from multipolax.scattering._inactive import (
    checked_active,
    harmless_if_none_active,
    radii_for_checks,
    with_copies,
)
from multipolax.scattering._media.kinds import checked_medium
from multipolax.scattering._media.protocol import Medium
from multipolax.scattering._media.substrate import Substrate
from multipolax.scattering._observables.solution import Solution
from multipolax.scattering._particles.close import CloseParticle
from multipolax.scattering._particles.host_k import require_one_k
from multipolax.scattering._particles.protocol import Particle
from multipolax.scattering._particles.tmatrix import TMatrix, has_one_host, particle_of
from multipolax.scattering._solver.choice import (
    Request,
    SolverMethod,
    can_fall_back_to_lu,
    choose,
    solver_for,
)
from multipolax.scattering._solver.placeholders import choose_placeholders
from multipolax.scattering._solver.problem import Options, Problem, scheme_of, solved
from multipolax.scattering._solver.solutions import marked_solution, state_of, with_outcome_traced
from multipolax.scattering._sources.beam import GaussianBeam
from multipolax.scattering._sources.kinds import Superposition, checked_wave
from multipolax.scattering._sources.plane_wave import PlaneWave
from multipolax.scattering._sources.point_source import Dipole, PointSource
from multipolax.scattering._sources.protocol import IncidentWave, Targets
from multipolax.scattering._sums.pairs import AllPairs

# The default residuals: some way above rounding in either precision.
_DEFAULT_TOL = {"float64": 1e-10, "float32": 1e-5}
_DEFAULT_MAX_STEPS = 1000


@public
def solve(
    particles: TMatrix,
    positions: ArrayLike | Grid | Lattice,
    incident: PlaneWave | GaussianBeam | PointSource | Dipole | Superposition | ArrayLike,
    *,
    method: SolverMethod = "auto",
    tol: float | None = None,
    max_steps: int = _DEFAULT_MAX_STEPS,
    mesh: Mesh | None = None,
    tree: Tree | None = None,
    guess: Solution | None = None,
    substrate: Substrate | None = None,
    active: ArrayLike | None = None,
) -> Solution:
    """Solve the multiple scattering of an incident wave by a cluster.

    Derivatives in every argument are implicit: each order costs one more solve. Overlapping
    particles, a source inside one, or a solve that fails raise an error, or give NaN when traced.

    Args:
        particles: One particle for all positions, or a batch with one for each.
        positions: Their origins, (particles, 3), a `Grid`, or a `Lattice`.
        incident: A `PlaneWave`, `GaussianBeam`, `PointSource`, `Dipole` or `Superposition`, or R
            coefficients about each particle, (..., particles, *coefficient axes). Leading axes
            give several illuminations.
        method: `"direct"` (LU), or GMRES with products by `"iterative"` (all pairs), `"fft"` (on a
            `Grid`) or `"fmm"` (a tree). `"auto"` takes `"fft"` for a grid, and otherwise the
            fastest; a tree only if one is given or the positions are concrete. Outside `jit`, it
            falls back to LU if GMRES fails and LU fits the memory.
        tol: The relative residual to reach; by default 1e-10, or 1e-5 without x64.
        max_steps: The most coupling products that one solve may take.
        mesh: Devices over which to share the pairs or the tree.
        tree: From `plan`, for `"fmm"`. Without it, the solve plans for itself at its own `tol`.
        guess: An earlier solution of the same shape, from which GMRES starts. It has no derivative.
        substrate: Layers under the top medium. Particles and sources may lie in any of them.
        active: Booleans, (particles,), which may be traced. An inactive particle is absent: it may
            overlap anything, and its coefficients, power and force are zero. One compiled program
            then serves any number of particles up to its size.

    Examples:
        >>> spheres = mx.scattering.mie_sphere(1.0, 1.0, 1.5, lmax=3)
        >>> light = mx.scattering.PlaneWave([0, 0, 1], [1, 0, 0])
        >>> pair = mx.scattering.solve(spheres, [[0, 0, 0], [3, 0, 0]], light)
        >>> pair.coefficients.shape, bool(pair.converged)
        ((2, 2, 15), True)
    """
    particles, positions, incident, substrate, active = replicated(
        (particles, positions, incident, substrate, active)
    )
    of_cluster, of_wave = Validity(), Validity()
    arrangement = checked_arrangement(of_cluster, particles, positions, active is None)
    medium, particle = checked_medium(of_cluster, substrate), particle_of(particles)
    scheme, mask = scheme_of(particle), None
    if active is not None:
        mask = checked_active(active, len(arrangement.positions))
        arrangement, particle = _without_inactive(of_cluster, arrangement, medium, particle, mask)
    spheres = scheme.spheres(of_cluster, arrangement, medium, particle)
    if mask is not None:
        spheres = replace(spheres, radius=radii_for_checks(spheres.radius, mask))
    k, one_host = medium.checked_k(of_cluster, arrangement, spheres), has_one_host(particles)
    if one_host and substrate is not None and particle.k.ndim:  # its leaves may have been mixed
        require_one_k(of_cluster, particle.k)
    targets = Targets(arrangement.positions, spheres.radius, particle.lmax, particle.vector)
    wave, count = checked_wave(incident, of_wave, targets), len(arrangement.positions)
    scheme.check_wave(of_wave, arrangement, particle, wave)

    default_tol = _DEFAULT_TOL[arrangement.positions.dtype.name]
    tolerance = quantities.tolerance(of_cluster, default_tol if tol is None else tol)
    step_limit = _checked_max_steps(max_steps)
    earlier = None if guess is None else _checked_guess(guess, wave, particle, count)
    illuminations = prod(wave.batch_shape)
    request = Request(
        particle, count, illuminations, medium, mesh, tree, tolerance, mask is not None
    )
    asked = scheme.method(method, mesh, tree)
    planned, chosen = choose(arrangement, asked, request)

    medium.check(of_cluster, k, particle.vector, planned.periodic)
    planned.check(of_cluster, spheres, wave)
    medium.background(wave).check(of_wave, k)

    def solved_by(planned: Arrangement, method: str) -> Solution:
        replaced, radius = choose_placeholders(planned, medium, particle)
        validities = of_cluster.valid, of_wave.valid
        problem = Problem(planned, medium, particle, wave, *validities, earlier, mask, radius)
        options = Options(solver_for(planned, method, request), one_host, replaced)
        return with_outcome_traced(solved(options, problem, tolerance, step_limit, trust.bound()))

    solution = solved_by(planned, chosen)
    may_change = asked == "auto" and chosen != "direct"
    if (
        may_change
        and _has_stalled(solution, step_limit)
        and can_fall_back_to_lu(arrangement, request)
    ):
        planned, chosen = choose(arrangement, "direct", request)
        solution = solved_by(planned, chosen)
    return _if_converged(solution, chosen, tolerance, step_limit)


def _without_inactive(
    validity: Validity, arrangement: Arrangement, medium: Medium, particle: Particle, active: Array
) -> tuple[Arrangement, Particle]:
    """With copies of an active particle in their place. That takes a `Grid` off its sites."""
    if isinstance(particle, CloseParticle):
        raise ValueError("active is not supported for bodies with close=True. Leave them out.")
    positions, particle = harmless_if_none_active(arrangement.positions, particle, active, medium)
    positions, particle = with_copies(positions, particle, active)
    validity.checked("positions", positions, rank=2)
    if arrangement.periodic:
        return replace(arrangement, positions=positions), particle
    return Finite(positions, AllPairs(None)), particle


def _has_stalled(solution: Solution, max_steps: Array | int) -> bool:
    """Whether GMRES is known to have failed on valid input, with at least its default steps."""
    converged, residual = on_host(solution.converged), on_host(solution.residual)
    if is_traced((converged, residual, max_steps)):
        return False
    return bool(max_steps >= _DEFAULT_MAX_STEPS and (~converged & np.isfinite(residual)).any())


def _checked_guess(
    guess: Solution, wave: IncidentWave, particle: Particle, count: int
) -> tuple[jax.Array, jax.Array]:
    if not isinstance(guess, Solution):
        raise TypeError(f"guess must be a Solution, got {type(guess).__name__}.")
    state = replicated(state_of(guess))
    if state.exciting.shape != (
        *wave.batch_shape,
        count,
        1 + particle.vector,
        mode_count(particle.lmax),
    ):
        raise ValueError(
            f"guess has coefficients of shape {guess.coefficients.shape}, which do not suit "
            f"illuminations of shape {wave.batch_shape} and {count} particles of lmax "
            f"{particle.lmax}."
        )
    return state.exciting, state.cluster.exponents


def _checked_max_steps(max_steps: int) -> Array | int:
    if not is_traced(max_steps):
        return min(arguments.integer("max_steps", max_steps, 1), np.iinfo(np.int32).max)
    if not jnp.issubdtype(jnp.result_type(max_steps), jnp.integer) or jnp.ndim(max_steps):
        raise TypeError(f"max_steps must be one integer, got {jax.typeof(max_steps)}.")
    return max_steps


def _if_converged(solution: Solution, method: str, tol: Array, max_steps: Array | int) -> Solution:
    """The solution, or an error that says why it failed."""
    if not can_raise(solution.coefficients):
        return solution
    validity, converged = Validity(), on_host(solution.converged)
    if is_traced(converged) or not converged.all():
        state_of(solution).require_accurate(validity)
        figures = solution.residual, solution.steps, tol, max_steps
        validity.require(converged, partial(_failure, method), *figures, error=RuntimeError)
    return marked_solution(solution, validity)


def _failure(
    method: str, _: Shape, residuals: Array, all_steps: Array, tol: Array, max_steps: Array
) -> str:
    residual, steps = np.max(residuals), np.max(all_steps)
    if not np.isfinite(residual):
        remedy = (
            "The particles or the incident wave overflow or hold NaN, or a Sommerfeld integral "
            "misses its tolerance"
        )
    elif method == "direct" or residual < accumulated_error(residual):
        remedy = f"That is the limit of {residual.dtype} here: raise tol, or enable x64"
    elif steps + 1 >= max_steps:
        remedy = 'Raise max_steps or tol, or use method="direct"'
    else:
        remedy = 'It has stalled: raise tol, or use method="direct"'
    return (
        f"The {method} solve did not converge: the residual is {residual:.2e} after {steps} steps, "
        f"and tol is {tol:.2e}. {remedy}."
    )
