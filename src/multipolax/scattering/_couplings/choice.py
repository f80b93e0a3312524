"""Which coupling, and which linear solver, a call of `solve` gets."""

from typing import Literal, NamedTuple, TypeAlias, get_args

import jax
from jax.sharding import Mesh

from multipolax._base import arguments
from multipolax._base.memory import complex_bytes, device_bytes
from multipolax._base.modes import mode_count
from multipolax._base.sharding import usable_mesh
from multipolax._base.tracing import is_traced, on_host
from multipolax._base.types import Array, ArrayLike
from multipolax._base.validity import Validity
from multipolax.fmm._planning import make_plan
from multipolax.fmm._tree import Plan, Tree, plans_of
from multipolax.scattering._couplings.grid import Grid, grid_coupling
from multipolax.scattering._couplings.lattice import Lattice, LatticeCoupling
from multipolax.scattering._couplings.pairs import AllPairs
from multipolax.scattering._couplings.protocol import Coupling
from multipolax.scattering._couplings.substrate import OnSubstrate, Substrate
from multipolax.scattering._couplings.tree import TreeCoupling
from multipolax.scattering._couplings.tree_plan import particle_job
from multipolax.scattering._particles.protocol import Particle

SolverMethod: TypeAlias = Literal["auto", "direct", "iterative", "fft", "fmm"]

# Seconds on one core, fitted to the table of methods in the manual's page on scale.
_FACTORING = 1e-10  # for each unknown cubed
_ASSEMBLY = 4.5e-8  # for each entry of the matrix
_STEP = 6e-5  # for a step of GMRES, whatever its size
_PAIR = 1.7e-9  # for each pair and mode, times the degree plus _ROTATIONS
_ROTATIONS = 8  # what the passes over a tile that do not grow with the degree are worth
_USUAL_STEPS = 25
# A tree takes longer to compile, so "auto" takes it only for this many particles, and if it
# leaves at most this share of the work.
_LEAST_FOR_A_TREE, _TREE_GAIN = 1000, 0.5
# From this residual up, rounding to float32 is far below it, and speeds a tree's products.
_SINGLE_PRECISION_TOL = 5e-5
# Lattices and substrates have sharp resonances, so "auto" takes LU up to this many unknowns.
_MOST_DIRECT_IN_SURROUNDINGS = 1500
# Arrays of the size of the matrix that a direct solve holds at its peak.
_DIRECT_COPIES = 4
# "auto" leaves most of the memory to the rest of the program.
_AUTO_MEMORY_SHARE = 1 / 4


class Request(NamedTuple):
    """The size of a problem, and the user's options."""

    particle: Particle
    centres: Array
    illuminations: int
    method: str
    mesh: Mesh | None
    tree: Tree | None
    tol: Array

    @property
    def unknowns(self) -> int:
        return len(self.centres) * mode_count(self.particle.lmax) * (1 + self.particle.vector)

    @property
    def direct_bytes(self) -> int:
        return _DIRECT_COPIES * complex_bytes((self.unknowns, self.unknowns))


def choose(
    validity: Validity,
    positions: ArrayLike | Grid | Lattice,
    substrate: Substrate | None,
    request: Request,
) -> tuple[Coupling, str]:
    """The coupling, and the method that "auto" stands for."""
    method = arguments.option("method", request.method, get_args(SolverMethod))
    if substrate is None and not isinstance(positions, Lattice):
        return _in_free_space(positions, request, method)
    if method in ("fft", "fmm") or request.mesh is not None or request.tree is not None:
        raise ValueError(
            f"{'A Lattice' if substrate is None else 'A substrate'} takes "
            'method="direct" or "iterative". It cannot be combined with "fft", "fmm", a tree or '
            "a mesh."
        )
    coupling: Coupling = AllPairs(None)
    if isinstance(positions, Lattice):
        coupling = LatticeCoupling.of(validity, positions)
    if substrate is not None:
        coupling = OnSubstrate.of(validity, coupling, substrate)
    if method == "auto":
        method = "direct" if request.unknowns <= _MOST_DIRECT_IN_SURROUNDINGS else "iterative"
    if method == "direct":
        _require_room_for_direct(request)
    return coupling, method


def _in_free_space(
    positions: ArrayLike | Grid, request: Request, method: str
) -> tuple[Coupling, str]:
    mesh = None if request.mesh is None else usable_mesh(request.mesh)
    if mesh is not None and method in ("direct", "fft"):
        raise ValueError(
            f'A mesh shares the work of method="iterative" or "fmm"; "{method}" runs on one device.'
        )
    if plans := _plans(request, method, isinstance(positions, Grid)):
        tol = on_host(request.tol)
        coarse = not is_traced(tol) and bool(tol >= _SINGLE_PRECISION_TOL)
        return TreeCoupling(mesh, *plans, single_precision=coarse), "fmm"
    if mesh is not None:
        return AllPairs(mesh), "iterative"
    if isinstance(positions, Grid) and method in ("auto", "fft"):
        return grid_coupling(positions), "fft"
    if method == "fft":
        raise ValueError('method="fft" needs a Grid in place of positions.')
    if method == "direct" and len(request.centres) > 1:
        _require_room_for_direct(request)
    if method == "auto":
        method = "direct" if _direct_is_faster(request) else "iterative"
    return AllPairs(None), method


def _require_room_for_direct(request: Request) -> None:
    if request.direct_bytes > device_bytes():
        raise ValueError(
            f"A direct solve of {request.unknowns} unknowns needs "
            f"{request.direct_bytes / 1e9:.3g} GB, but the device has "
            f'{device_bytes() / 1e9:.3g} GB. Use method="iterative".'
        )


def _plans(request: Request, method: str, on_grid: bool) -> tuple[Plan, Plan | None] | None:
    """Those of the tree, if the solve is to use one."""
    if request.tree is not None:
        if method not in ("auto", "fmm"):
            raise ValueError(f'A tree serves method="fmm", but the method is "{method}".')
        return plans_of(request.tree, "tree", particles=True)
    if method == "fmm":
        return make_plan(particle_job(request.particle, request.centres, request.tol, 0))[0], None
    plan = _plan_if_faster(request) if method == "auto" and not on_grid else None
    return None if plan is None else (plan, None)


def _plan_if_faster(request: Request) -> Plan | None:
    """A tree at the solve's own tolerance, if its input is known and it would beat all pairs."""
    count, particle = len(request.centres), request.particle
    given = request.centres, particle.k, particle.radius, request.tol
    if count < _LEAST_FOR_A_TREE or is_traced(jax.tree.map(on_host, given)):
        return None
    try:
        plan, pairs = make_plan(particle_job(particle, request.centres, request.tol, 0))
    except ValueError:  # no tree serves this input, and the other methods judge it for themselves
        return None
    return plan if pairs < _TREE_GAIN * count**2 else None


def _direct_is_faster(request: Request) -> bool:
    unknowns = request.unknowns
    direct = _FACTORING * unknowns**3 + _ASSEMBLY * unknowns**2
    # The coefficients of a pair cost as much as one more illumination.
    product = (
        _PAIR
        * (1 + request.illuminations)
        * len(request.centres)
        * unknowns
        * (request.particle.lmax + _ROTATIONS)
    )
    fits = request.direct_bytes < _AUTO_MEMORY_SHARE * device_bytes()
    return fits and direct < _USUAL_STEPS * (_STEP + product)
