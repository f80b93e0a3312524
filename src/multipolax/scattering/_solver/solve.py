"""The public solver: its checks, then one jitted call."""

from dataclasses import replace
from functools import partial
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from multipolax._base import arguments, quantities
from multipolax._base.arrays import power_of_two
from multipolax._base.modes import mode_count, per_mode
from multipolax._base.nans import substitute
from multipolax._base.record import Record
from multipolax._base.sharding import public, replicated, varying_alike
from multipolax._base.tracing import is_traced, on_host
from multipolax._base.types import Array, ArrayLike
from multipolax._base.validity import Validity
from multipolax.fmm._tree import Tree
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._couplings.choice import Request, SolverMethod, choose
from multipolax.scattering._couplings.grid import Grid
from multipolax.scattering._couplings.lattice import Lattice
from multipolax.scattering._couplings.positions import checked_positions
from multipolax.scattering._couplings.protocol import Coupling
from multipolax.scattering._couplings.substrate import Substrate
from multipolax.scattering._interaction import require_accurate
from multipolax.scattering._observables.solution import Solution, solution_of, state_of
from multipolax.scattering._observables.state import SolvedCluster
from multipolax.scattering._particles.protocol import Particle, require_one_k
from multipolax.scattering._particles.tmatrix import TMatrix, particle_of
from multipolax.scattering._solver.methods import Direct, Iterative, NoCoupling, Solver
from multipolax.scattering._solver.system import System, exciting_field
from multipolax.scattering._sources.coefficients import checked_coefficients
from multipolax.scattering._sources.protocol import IncidentWave, Targets, checked_wave

# The default residuals: some way above rounding in either precision.
_DEFAULT_TOL = {"float64": 1e-10, "float32": 1e-5}
# A solve that stalls within this many rounding errors has met the limit of its precision.
_ROUNDING_FLOOR = 1000


@public
def solve(
    particles: TMatrix,
    positions: ArrayLike | Grid | Lattice,
    incident: Record | ArrayLike,
    *,
    method: SolverMethod = "auto",
    tol: float | None = None,
    max_steps: int = 1000,
    mesh: Mesh | None = None,
    tree: Tree | None = None,
    guess: Solution | None = None,
    substrate: Substrate | None = None,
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
            fastest; a tree only if one is given or the positions are known.
        tol: The relative residual to reach; by default 1e-10, or 1e-5 without x64.
        max_steps: The most coupling products that one solve may take.
        mesh: Devices over which to share the pairs or the tree.
        tree: From `plan`, for `"fmm"`. Without it, the solve plans for itself at its own `tol`.
        guess: An earlier solution of the same shape, from which GMRES starts. It has no derivative.
        substrate: Layers under the particles.

    Examples:
        >>> spheres = mx.scattering.mie_sphere(1.0, 1.0, 1.5, lmax=3)
        >>> light = mx.scattering.PlaneWave([0, 0, 1], [1, 0, 0])
        >>> pair = mx.scattering.solve(spheres, [[0, 0, 0], [3, 0, 0]], light)
        >>> pair.coefficients.shape, bool(pair.converged)
        ((2, 2, 15), True)
    """
    particles, positions, incident, substrate = replicated(
        (particles, positions, incident, substrate)
    )
    centres, particle = checked_positions(particles, positions), particle_of(particles)
    of_cluster, of_wave = Validity(), Validity()
    tolerance = quantities.tolerance(
        of_cluster, _DEFAULT_TOL[centres.dtype.name] if tol is None else tol
    )
    step_limit = _checked_max_steps(max_steps)

    targets = Targets(centres, particle.radius, particle.lmax, particle.vector)
    if isinstance(incident, Record):
        wave = checked_wave(incident, of_wave, targets)
    else:
        wave = checked_coefficients(incident, of_wave, targets)
    request = Request(particle, centres, prod(wave.batch_shape), method, mesh, tree, tolerance)
    coupling, chosen = choose(of_cluster, positions, substrate, request)

    of_cluster.checked("positions", centres, rank=2)
    if particle.k.ndim:
        require_one_k(of_cluster, particle.k)
    coupling.check(of_cluster, centres, particle)
    coupling.check_wave(of_wave, wave, on_host(particle.k).ravel()[0])

    earlier = None if guess is None else _checked_guess(guess, wave, particle, len(centres))
    problem = _Problem(coupling, particle, centres, wave, of_cluster.valid, of_wave.valid, earlier)
    solution = _solve(chosen == "direct", problem, tolerance, step_limit)
    _require_convergence(solution, chosen, tolerance, step_limit)
    return solution


class _Problem(NamedTuple):
    """The checked input of a solve, and the verdicts of those checks that were traced."""

    coupling: Coupling
    particle: Particle
    positions: Array
    wave: IncidentWave
    cluster_is_valid: Array
    wave_is_valid: Array
    guess: tuple[jax.Array, jax.Array] | None  # an exciting field, and its exponents


@partial(jax.jit, static_argnums=0)
def _solve(direct: bool, problem: _Problem, tol: jax.Array, max_steps: jax.Array) -> Solution:
    problem, tol, max_steps = varying_alike((problem, tol, max_steps))

    def solve(wave: IncidentWave, valid: Array, guess: tuple | None) -> Solution:
        some = problem._replace(wave=wave, wave_is_valid=valid, guess=guess)
        return _solve_with_one_interaction(direct, some, tol, max_steps)

    if not problem.coupling.depends_on(problem.wave):
        return _solve_with_one_interaction(direct, problem, tol, max_steps)
    batch = problem.wave.batch_shape
    for _ in batch:
        solve = jax.vmap(solve)
    valid, guess = jnp.broadcast_to(problem.wave_is_valid, batch), problem.guess
    if guess is not None:
        guess = guess[0], jnp.broadcast_to(guess[1], batch + guess[1].shape[-2:])
    return solve(problem.wave.spread(), valid, guess)


def _solve_with_one_interaction(
    direct: bool, problem: _Problem, tol: jax.Array, max_steps: jax.Array
) -> Solution:
    coupling, cluster, particle, valid = _balanced(problem)
    coupling, wave = coupling.with_wave(problem.wave, cluster.k)
    system, incident = System(coupling.interaction(cluster), particle), wave.expansion(cluster)
    if (verdict := system.interaction.verdict()) is not None:
        valid &= verdict.valid

    fixed = lax.stop_gradient(system)
    solver: Solver
    if coupling.vanishes(len(cluster.positions)) or incident.size == 0:
        solver = NoCoupling()
    elif direct:
        solver = Direct.of(fixed.interaction, fixed.particle)
    else:
        solver = Iterative(fixed.interaction.prepared(), fixed.particle, tol, max_steps)

    start = None
    if problem.guess is not None:
        field, exponents = lax.stop_gradient(problem.guess)
        start = field * per_mode(power_of_two(exponents - cluster.exponents))[:, None]
    valid &= problem.wave_is_valid
    exciting, report = exciting_field(False, system, solver, incident, valid, tol, start)
    state = SolvedCluster(coupling, cluster, particle, wave, exciting, report.converged, verdict)
    return solution_of(state, report.residual, report.steps)


def _balanced(problem: _Problem) -> tuple[Coupling, Cluster, Particle, Array]:
    """The input, with harmless unit spheres in place of a bad cluster, and whether it was good."""
    coupling, particle, positions = problem[:3]
    valid = (
        problem.cluster_is_valid
        & jnp.isfinite(particle.values).all()
        & jnp.isfinite(particle.k + particle.radius).all()
    )

    def where_valid(given: jax.Array, stand_in: Array) -> jax.Array:
        if not jnp.issubdtype(given.dtype, jnp.inexact):
            return given
        return substitute(given, valid, lax.stop_gradient(jnp.asarray(stand_in, given.dtype)))

    k = coupling.stand_in_k() if jnp.iscomplexobj(particle.k) else coupling.stand_in_k().real
    harmless = *coupling.stand_in(len(positions)), replace(jax.tree.map(lambda _: 1, particle), k=k)
    coupling, positions, particle = jax.tree.map(
        where_valid, (coupling, positions, particle), harmless
    )
    particle = particle.balanced()
    exponents = jnp.broadcast_to(particle.exponents, (len(positions), particle.lmax + 1))
    cluster = Cluster(positions, particle.k.ravel()[0], exponents, particle.vector)
    return coupling, cluster, particle, valid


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


def _require_convergence(
    solution: Solution, method: str, tol: Array, max_steps: Array | int
) -> None:
    if is_traced(solution.coefficients) or np.all(solution.converged):
        return
    require_accurate(Validity(), state_of(solution).verdict)
    residual, steps = np.max(solution.residual), np.max(solution.steps)
    if not np.isfinite(residual):
        remedy = (
            "The particles or the incident wave overflow or hold NaN, or an integral in that wave "
            "misses its tolerance"
        )
    elif method == "direct" or residual < _ROUNDING_FLOOR * np.finfo(residual.dtype).eps:
        remedy = f"That is the limit of {residual.dtype} here: raise tol, or enable x64"
    elif steps + 1 >= max_steps:
        remedy = 'Raise max_steps or tol, or use method="direct"'
    else:
        remedy = 'It has stalled: raise tol, or use method="direct"'
    raise RuntimeError(
        f"The {method} solve did not converge: the residual is {residual:.2e} after {steps} steps, "
        f"and tol is {tol:.2e}. {remedy}."
    )
