"""The public function `measure`.

Its value is that of an ordinary solve, whose derivative is stopped. To that it adds a term that is
zero, and that has the derivative from `reciprocity.py`.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh

from multipolax._base.programs import program
from multipolax._base.sharding import match_varying_axes, public
from multipolax._base.tracing import is_traced
from multipolax._base.types import Array, ArrayLike
from multipolax._base.validity import Validity, nan_unless
from multipolax.fmm._tree import Tree
from multipolax.scattering._coupling.fft import Grid
from multipolax.scattering._coupling.lattice import Lattice
from multipolax.scattering._layered.stack import Substrate
from multipolax.scattering._measurement.receivers import Receivers
from multipolax.scattering._measurement.reciprocity import zero_with_field_derivative
from multipolax.scattering._observables.solution import Solution
from multipolax.scattering._scene import Scene, SolvedMultipoles
from multipolax.scattering._solver.choice import SolverMethod, SolverName
from multipolax.scattering._solver.multipoles import solve_scene
from multipolax.scattering._solver.problem import Limits, Problem
from multipolax.scattering._solver.solve import DEFAULT_MAX_STEPS, plain_solve, solve_with
from multipolax.scattering._sources.focused_beam import FocusedBeam
from multipolax.scattering._sources.gaussian_beam import GaussianBeam
from multipolax.scattering._sources.multipole import Multipole
from multipolax.scattering._sources.piston import Piston
from multipolax.scattering._sources.plane_wave import PlaneWave
from multipolax.scattering._sources.point_source import Dipole, PointSource
from multipolax.scattering._sources.superposition import Superposition
from multipolax.scattering._sources.vibration import IncidentVibration, Vibration
from multipolax.scattering._tmatrix.tmatrix import TMatrix


@public
def measure(
    particles: TMatrix,
    positions: ArrayLike | Grid | Lattice,
    incident: PlaneWave
    | GaussianBeam
    | FocusedBeam
    | PointSource
    | Dipole
    | Multipole
    | Piston
    | Vibration
    | Superposition
    | ArrayLike,
    *,
    points: ArrayLike | None = None,
    directions: ArrayLike | None = None,
    method: SolverMethod = "auto",
    tol: float | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
    mesh: Mesh | None = None,
    tree: Tree | None = None,
    guess: Solution | None = None,
    substrate: Substrate | None = None,
    active: ArrayLike | None = None,
) -> jax.Array:
    """Return the scattered field at receivers, with a Jacobian that is fast for many parameters.

    The result equals `solve(...).field(points)` or `solve(...).far_field(directions)`, and so do
    its derivatives. But by reciprocity its whole Jacobian costs one solve for each illumination
    and one for each receiver (three for light), however many parameters there are.

    Use `solve` instead for the gradient of a single loss, or for thousands of receivers and few
    parameters, as for the pixels of a camera. For a `Lattice`, a `Vibration`, and bodies with
    `close=True`, the derivatives are computed as in `solve` and are no faster.

    Args:
        particles: As in `solve`, like all the other arguments but the next two.
        points: Where the field is measured, shape (*receivers, 3).
        directions: In place of `points`, the directions in which the far field is measured.

    Returns:
        Shape (..., *receivers) for sound, and (..., *receivers, 3) for light. The leading axes are
        those of the illuminations.

    Examples:
        >>> def echoes(radii):
        ...     spheres = mx.scattering.hard_sphere(1.0, radii, lmax=2)
        ...     sound, pair = mx.scattering.PlaneWave(np.eye(3)), [[0, 0, 0], [3, 0, 0]]
        ...     return mx.scattering.measure(spheres, pair, sound, directions=-np.eye(3))
        >>> jax.jacfwd(echoes)(np.array([1.0, 0.5])).shape  # [illumination, receiver, radius]
        (3, 3, 2)
    """
    validity = Validity()
    receivers = Receivers.of(validity, points, directions)

    def solve_problem(
        solver: SolverName, problem: Problem, limits: Limits
    ) -> tuple[Solution, jax.Array | None]:
        is_vibration = isinstance(problem.illumination.wave, IncidentVibration)
        if problem.geometry.is_periodic or is_vibration or not is_traced((problem, receivers)):
            return plain_solve(solver, problem, limits)
        return _solve_with_receivers(solver, problem, limits, receivers)

    options = method, tol, max_steps, mesh, tree, guess, substrate, active
    solution, zero = solve_with(solve_problem, particles, positions, incident, *options)
    if zero is None:
        field = receivers.read(solution)
    else:
        field = receivers.without_derivative().read(solution)
        field += nan_unless(zero, jnp.isfinite(field))
    return validity.mark(field, int(solution._state.cluster.vector))


@program(static=1, is_small=lambda *args: args[1].is_small, keeps_constants=True)
def _solve_with_receivers(
    solver: SolverName, problem: Problem, limits: Limits, receivers: Receivers
) -> tuple[Solution, jax.Array]:
    """Return the solution without a derivative, and zeros with the derivative of the field.

    Nothing reads the solve's own derivative at first order. It is never run, because the solve and
    the rule that replaces it are compiled together.
    """
    problem, limits, receivers = match_varying_axes((problem, limits, receivers))

    def solve_and_attach(
        scene: Scene, is_valid: Array, wave_is_valid: Array, guess: tuple | None
    ) -> tuple[Solution, jax.Array]:
        solution, adjoint = solve_scene(solver, limits, scene, is_valid, wave_is_valid, guess)
        state, source = solution._state, problem.illumination.wave
        assert isinstance(state, SolvedMultipoles)
        zero = zero_with_field_derivative(solver == "lu", state, source, receivers, adjoint)
        return lax.stop_gradient(solution), zero

    return problem.solve(solve_and_attach)
