"""The public solver: its checks, and its choice of method."""

from functools import partial
from math import prod
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from multipolax import _checks as checks
from multipolax._guard import Guard, spoil
from multipolax._indexing import count, per_mode
from multipolax._memory import device_bytes
from multipolax._setting import from_engine
from multipolax._types import AnyArray
from multipolax.scattering import _gauge as gauge
from multipolax.scattering import _incident, _system
from multipolax.scattering._clearance import worst_overlap
from multipolax.scattering._coupling import Coupling, Geometry
from multipolax.scattering._grid import Grid
from multipolax.scattering._pairs import Link
from multipolax.scattering._solution import Solution
from multipolax.scattering._tmatrix import TMatrix, require_one_k

SolverMethod = Literal["auto", "direct", "iterative", "fft"]


def checked_positions(particles: Any, positions: Any) -> AnyArray:
    """The positions (particles, 3), once the particles are known to fit them."""
    if not isinstance(particles, TMatrix):
        raise TypeError(
            f"particles must be a TMatrix, got {type(particles).__name__}. "
            "Join several with TMatrix.stack."
        )
    centres = (
        positions.positions
        if isinstance(positions, Grid)
        else checks.real_array("positions", positions, 3)
    )
    if centres.ndim != 2 or len(centres) == 0:
        raise ValueError(
            "positions must have shape (particles, 3), with at least one particle, "
            f"got {centres.shape}. Use jax.vmap for several clusters."
        )
    if particles.radius.shape not in ((), (1,), centres.shape[:1]):
        raise ValueError(
            f"There are {len(centres)} positions but a batch of particles of shape "
            f"{particles.radius.shape}. Give one particle, or one for each position; "
            "use jax.vmap for frequencies."
        )
    return centres


@jax.jit
def _overlap(positions: Any, radius: jax.Array) -> tuple:
    if isinstance(positions, Grid):
        least = jnp.where(np.array(positions.shape) > 1, positions.spacing, jnp.inf).min()
        positions = positions.positions
    else:
        least = jnp.zeros_like(positions[0, 0])
    return worst_overlap(
        *lax.stop_gradient((positions, jnp.broadcast_to(radius, len(positions)), least))
    )


def _screen_cluster(guard: Guard, particles: TMatrix, positions: Any, centres: AnyArray) -> None:
    guard.screen("positions", centres, lambda x: (x == x).all(), "finite")
    if particles._k.ndim:
        require_one_k(guard, particles._k)
    if len(centres) > 1:
        cluster = positions if isinstance(positions, Grid) else centres
        depth, *pair = checks.as_known_as_possible(_overlap, cluster, particles.radius)
        guard.require(
            depth <= 0,
            lambda _: (
                f"The circumscribing spheres of particles {min(pair)} and {max(pair)} overlap by "
                f"{depth:.3g}, so their expansions diverge. Move them apart or shrink them."
            ),
        )


def _direct_is_faster(number: int, modes: int, lmax: int, illuminations: int) -> bool:
    """Compare seconds fitted to measurements, for 25 steps; see the manual's page on scale."""
    unknowns = number * modes
    direct = 1e-10 * unknowns**3 + 4.5e-8 * unknowns**2
    iterative = 25 * (6e-5 + 1.7e-9 * (1 + illuminations) * number * unknowns * (lmax + 8))
    return direct < iterative and 4 * _system.direct_bytes(unknowns) < device_bytes()


def _choose(
    method: Any, particles: TMatrix, positions: Any, number: int, illuminations: int, mesh: Any
) -> str:
    checks.option("method", method, ("auto", "direct", "iterative", "fft"))
    modes, gridded = count(particles.lmax) * (1 + particles._vector), isinstance(positions, Grid)
    if mesh is not None:
        if not isinstance(mesh, Mesh):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, got {type(mesh).__name__}.")
        if method in ("direct", "fft"):
            raise ValueError(
                f'A mesh shares the pairs of method="iterative"; "{method}" runs on one device.'
            )
        return "iterative"
    if method == "fft" and not gridded:
        raise ValueError('method="fft" needs a Grid in place of positions.')
    if method == "direct" and number > 1 and _system.direct_bytes(number * modes) > device_bytes():
        raise ValueError(
            f"A direct solve of {number * modes} unknowns needs "
            f"{_system.direct_bytes(number * modes) / 1e9:.3g} GB, "
            f'but the device has {device_bytes() / 1e9:.3g} GB. Use method="iterative".'
        )
    if method != "auto":
        return method
    if gridded:
        return "fft"
    return (
        "direct" if _direct_is_faster(number, modes, particles.lmax, illuminations) else "iterative"
    )


def _usable(mesh: Mesh | None) -> Mesh | None:
    """Outside `jax.set_mesh`, a mesh with explicit axes would mark every result with its type."""
    if mesh is None or not jax.sharding.get_abstract_mesh().empty:
        return mesh
    return Mesh(mesh.devices, mesh.axis_names)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _solve(
    coupling: Coupling,
    direct: bool,
    form: str,
    particles: TMatrix,
    positions: Any,
    wave: tuple,
    valid: AnyArray,
    tol: jax.Array,
    max_steps: jax.Array,
) -> Solution:
    centres = positions.positions if isinstance(positions, Grid) else positions
    spacing = lax.stop_gradient(positions.spacing) if isinstance(positions, Grid) else jnp.zeros(3)
    particles, vector = _system.balanced(particles), particles._vector
    exponents = jnp.broadcast_to(particles._exponents, (len(centres), particles.lmax + 1))
    geometry = Geometry(centres, particles._k.ravel()[0], exponents, spacing)
    incident = _incident.expand(form, vector, *wave, centres, geometry.k, exponents)
    incident = spoil(incident, valid & jnp.isfinite(particles._values).all(), 3)
    exciting, residual, steps = _system.exciting_field(
        coupling, direct, particles, geometry, incident, tol, max_steps
    )
    scattered = particles._scatter(exciting) * per_mode(gauge.power_of_two(-exponents))[:, None]
    intensity = None
    if form == "plane":
        amplitude = (wave[1] * wave[1].conj()).real.sum(-1) if vector else 1
        intensity = jnp.where((wave[0].imag == 0).all(-1), amplitude, jnp.zeros_like(residual))
    return Solution._of(
        coefficients=from_engine(scattered, vector),
        residual=residual,
        converged=residual <= tol,
        steps=steps,
        _exciting=exciting,
        _particles=particles,
        _geometry=geometry,
        _intensity=intensity,
        _coupling=coupling,
    )


def _require_convergence(solution: Solution, method: str, tol: float, max_steps: int) -> None:
    if checks.is_traced(solution.coefficients) or np.all(solution.converged):
        return
    residual, steps = np.max(solution.residual), np.max(solution.steps)
    if not np.isfinite(residual):
        remedy = "The particles or the incident wave overflow or hold NaN"
    elif method == "direct" or residual < 1000 * np.finfo(residual.dtype).eps:
        remedy = f"That is the limit of {residual.dtype} here: raise tol, or enable x64"
    elif steps + 1 >= max_steps:
        remedy = 'Raise max_steps or tol, or use method="direct"'
    else:
        remedy = 'It has stalled: raise tol, or use method="direct"'
    raise RuntimeError(
        f"The {method} solve did not converge: the residual is {residual:.2e} after {steps} steps, "
        f"and tol is {tol:.2e}. {remedy}."
    )


def solve(
    particles: TMatrix,
    positions: Any,
    incident: Any,
    *,
    method: SolverMethod = "auto",
    tol: float | None = None,
    max_steps: int = 1000,
    mesh: Mesh | None = None,
) -> Solution:
    """Solve the multiple scattering of an incident wave by a cluster.

    Derivatives in every argument are implicit: each order costs one more solve. Overlapping
    particles, a source inside one, or a solve that fails raise an error, or give NaN when traced.

    Args:
        particles: One particle for all positions, or a batch with one for each.
        positions: Their origins, (particles, 3), or a `Grid`.
        incident: A `PlaneWave`, `PointSource` or `Dipole`, or R coefficients about each particle,
            (..., particles, *coefficient axes). Leading axes give several illuminations.
        method: `"direct"` (LU), `"iterative"` (matrix-free GMRES), `"fft"` (GMRES on a `Grid`), or
            `"auto"`, which takes `"fft"` for a grid and otherwise the faster of the other two.
        tol: The relative residual to reach; by default 1e-10, or 1e-5 without x64.
        max_steps: The most coupling products that one solve may take.
        mesh: Devices over which to share the pairs of particles. It implies `"iterative"`.

    Examples:
        >>> spheres = mx.scattering.mie_sphere(1.0, 1.0, 1.5, lmax=3)
        >>> light = mx.scattering.PlaneWave([0, 0, 1], [1, 0, 0])
        >>> pair = mx.scattering.solve(spheres, [[0, 0, 0], [3, 0, 0]], light)
        >>> pair.coefficients.shape, bool(pair.converged)
        ((2, 2, 15), True)
    """
    guard, centres = Guard(), checked_positions(particles, positions)
    if tol is None:
        tol = 1e-10 if centres.dtype == np.float64 else 1e-5
    tol = guard.screen(
        "tol", checks.real_array("tol", tol), lambda v: (v > 0) & (v < 1), "between 0 and 1", 0.5
    )
    if np.ndim(tol):
        raise ValueError(f"tol must be one number, got shape {np.shape(tol)}.")
    if not checks.is_traced(max_steps):
        max_steps = min(checks.integer("max_steps", max_steps, 1), 2**31 - 1)
    elif not jnp.issubdtype(jnp.result_type(max_steps), jnp.integer) or jnp.ndim(max_steps):
        raise TypeError(f"max_steps must be one integer, got {jax.typeof(max_steps)}.")
    vector, lmax = particles._vector, particles.lmax
    form, *wave = _incident.screen(guard, incident, vector, lmax, centres, particles.radius)
    rank = 2 + vector if form == "coefficients" else 1
    illuminations = prod(
        np.broadcast_shapes(*(each.shape[:-rank] for each in wave if each is not None))
    )
    chosen = _choose(method, particles, positions, len(centres), illuminations, mesh)
    _screen_cluster(guard, particles, positions, centres)

    sites = positions._sites if chosen == "fft" else None
    coupling = Coupling(Link(True, vector, lmax, lmax), sites, _usable(mesh))
    cluster = positions if chosen == "fft" else centres
    solution = _solve(
        coupling,
        chosen == "direct",
        form,
        particles,
        cluster,
        tuple(wave),
        guard.valid,
        tol,
        max_steps,
    )
    _require_convergence(solution, chosen, tol, max_steps)
    return solution
