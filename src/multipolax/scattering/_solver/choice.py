"""Which sum, and which linear solver, a call of `solve` gets."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal, NamedTuple, TypeAlias

import jax
from jax.sharding import Mesh

from multipolax._base import arguments
from multipolax._base.memory import (
    complex_bytes,
    device_bytes,
    require_room,
    warn_if_products_pile_up,
)
from multipolax._base.modes import mode_count
from multipolax._base.sharding import usable_mesh
from multipolax._base.tracing import is_traced, on_host
from multipolax._base.types import Array
from multipolax.fmm._particles import ParticleTree, Tree, particle_trees
from multipolax.scattering._arrangements.finite import Finite
from multipolax.scattering._arrangements.grid import OnGrid
from multipolax.scattering._arrangements.protocol import Arrangement
from multipolax.scattering._arrangements.tree import InTree, spheres_of
from multipolax.scattering._coupling import MOST_SOURCES_FOR_A_MATRIX
from multipolax.scattering._media.homogeneous import Homogeneous
from multipolax.scattering._media.protocol import Medium
from multipolax.scattering._particles.diagonal import DiagonalParticle
from multipolax.scattering._particles.protocol import Particle
from multipolax.scattering._scene import is_free
from multipolax.scattering._solver.dimer import Dimer
from multipolax.scattering._solver.methods import Direct, Iterative
from multipolax.scattering._solver.preconditioner import Preconditioned
from multipolax.scattering._solver.system import Solver
from multipolax.scattering._sums.finite import MatrixSum
from multipolax.scattering._sums.grid import grid_sum
from multipolax.scattering._sums.pairs import AllPairs
from multipolax.scattering._sums.tree import TreeSum

SolverMethod: TypeAlias = Literal["auto", "direct", "iterative", "fft", "fmm"]

# Seconds on one core, fitted to the table of methods in the manual's page on scale.
_FACTORING = 1e-10  # for each unknown cubed
_ASSEMBLY = 4.5e-8  # for each entry of the matrix
_STEP = 6e-5  # for a step of GMRES, whatever its size
_PAIR = 1.7e-9  # for each pair and mode, times the degree plus _ROTATIONS
_ROTATIONS = 8  # what the passes over a tile that do not grow with the degree are worth
_WITH_REFLECTIONS = 2  # what layers make of the time of a step
_USUAL_STEPS = 25
# A preconditioner may cost this many steps, and have this many unknowns, which take 0.1 GB. With as
# few particles as this, it would not repay its compiling.
_STEPS_FOR_A_PRECONDITIONER, _MOST_DIPOLES, _MOST_UNPRECONDITIONED = 3, 2000, 8
# With fewer unknowns, the orders of a dimer save too little to repay a second more of compiling.
_LEAST_FOR_A_DIMER = 100
# A tree takes longer to compile, so "auto" takes it only for this many particles, and if it
# leaves at most this fraction of the work.
_LEAST_FOR_A_TREE, _TREE_GAIN = 1000, 0.5
# From this residual up, rounding to float32 is far below it, and speeds a tree's products.
_SINGLE_PRECISION_TOL = 5e-5
# Lattices and substrates have sharp resonances, so "auto" takes LU up to this many unknowns.
_MOST_DIRECT_IN_SURROUNDINGS = 1500
# From this many particles on, a solve's matrix products can leave gigabytes behind.
_LEAST_FOR_A_WARNING = 1000
# Arrays of the size of the matrix that a direct solve holds at its peak.
_DIRECT_COPIES = 4
# Likewise for the kernel of an FFT, and for the unknowns of GMRES with its shortest cycle.
_KERNEL_COPIES, _GMRES_COPIES = 4, 60
# "auto" leaves most of the memory to the rest of the program, and half if GMRES has failed.
_AUTO_MEMORY_FRACTION, _FALLBACK_FRACTION = 1 / 4, 1 / 2


class Request(NamedTuple):
    """The size of a problem, and the user's options."""

    particle: Particle
    size: int  # the number of particles
    illuminations: int
    medium: Medium
    mesh: Mesh | None
    tree: Tree | None
    tol: Array
    has_active: bool  # whether some particles may be inactive

    @property
    def unknowns(self) -> int:
        return count_unknowns(self.particle, self.size)

    @property
    def reflects(self) -> bool:
        return not isinstance(self.medium, Homogeneous)


def count_unknowns(particle: Particle, count: int) -> int:
    """The size of the linear system for `count` such particles."""
    return count * mode_count(particle.lmax) * (1 + particle.vector)


def choose(arrangement: Arrangement, method: str, request: Request) -> tuple[Arrangement, str]:
    """The arrangement with the sum of a method, and the method that "auto" stands for."""
    method = arguments.option("method", method, ("auto", *METHODS))
    if request.mesh is not None:
        request = request._replace(mesh=usable_mesh(request.mesh))
    _require_compatible(arrangement, method, request)
    if request.size > MOST_SOURCES_FOR_A_MATRIX and method != "direct":
        require_room(
            f"A solve of {request.size} particles at lmax {request.particle.lmax}",
            _GMRES_COPIES * complex_bytes((request.unknowns,)),
            "Take fewer particles, or lower lmax.",
        )
    if request.size >= _LEAST_FOR_A_WARNING:
        warn_if_products_pile_up(f"A solve of {request.size} particles")
    if method == "auto" and (tree := _tree_if_faster(arrangement, request)) is not None:
        return _in_tree(arrangement, request, tree, None), "fmm"
    method = _fastest(arrangement, request) if method == "auto" else method
    if method == "direct" and (request.size > 1 or not is_free(arrangement, request.medium)):
        _require_room_for_direct(arrangement, request)
    if isinstance(arrangement, Finite):  # a lattice has only one sum
        arrangement = METHODS[method](arrangement, request)
    return arrangement, method


def solver_for(arrangement: Arrangement, method: str, request: Request) -> type[Solver]:
    if method == "direct":
        return Dimer if _is_a_dimer(arrangement, request) else Direct
    by_pairs = method == "iterative" and not arrangement.periodic
    return Preconditioned if by_pairs and _preconditioner_pays(request) else Iterative


def _by_matrix(arrangement: Finite, request: Request) -> Finite:
    """LU builds its own matrix. This sum serves the products in derivatives and observables."""
    few = request.size <= MOST_SOURCES_FOR_A_MATRIX and not _is_a_dimer(arrangement, request)
    return replace(arrangement, pairs=MatrixSum(None) if few else AllPairs(None))


def _by_pairs(arrangement: Finite, request: Request) -> Finite:
    return replace(arrangement, pairs=AllPairs(request.mesh))


def _by_fft(arrangement: Finite, request: Request) -> Finite:
    if not isinstance(arrangement, OnGrid):
        raise ValueError('method="fft" needs a Grid in place of positions.')
    radii, lmax, shape = request.particle.radius, request.particle.lmax, arrangement.sites.shape
    kernel = complex_bytes((*shape, 1 + request.particle.vector, mode_count(lmax) ** 2))
    remedy = 'Lower lmax, or take method="iterative" or "fmm" for a sparse grid.'
    require_room(f"The FFT of a grid of shape {shape}", _KERNEL_COPIES * kernel, remedy)
    return replace(
        arrangement, pairs=grid_sum(arrangement.sites, arrangement.positions, radii, lmax)
    )


def _by_tree(arrangement: Finite, request: Request) -> Finite:
    if request.tree is not None:
        return _in_tree(arrangement, request, *particle_trees(request.tree, "tree"))
    tree, _ = ParticleTree.of(spheres_of(request.particle, arrangement.positions), request.tol)
    return _in_tree(arrangement, request, tree, None)


# For each method, the function that gives a finite cluster its sum. All but "direct" use GMRES.
METHODS: dict[str, Callable[[Finite, Request], Finite]] = {
    "direct": _by_matrix,
    "iterative": _by_pairs,
    "fft": _by_fft,
    "fmm": _by_tree,
}


def _in_tree(
    arrangement: Arrangement, request: Request, tree: ParticleTree, to_points: ParticleTree | None
) -> InTree:
    tol = on_host(request.tol)
    coarse = not is_traced(tol) and bool(tol >= _SINGLE_PRECISION_TOL)
    return InTree(arrangement.positions, TreeSum(request.mesh, tree, to_points, coarse))


def _is_a_dimer(arrangement: Arrangement, request: Request) -> bool:
    """Whether it is one that is worth solving order by order."""
    of_spheres = request.size == 2 and isinstance(request.particle, DiagonalParticle)
    return (
        of_spheres
        and is_free(arrangement, request.medium)
        and request.unknowns >= _LEAST_FOR_A_DIMER
    )


def _require_compatible(arrangement: Arrangement, method: str, request: Request) -> None:
    has_mesh, has_tree = request.mesh is not None, request.tree is not None
    if not is_free(arrangement, request.medium) and (method in ("fft", "fmm") or has_tree):
        raise ValueError(
            f"{'A substrate' if request.reflects else 'A Lattice'} takes "
            'method="direct" or "iterative". It cannot be combined with "fft", "fmm" or a tree.'
        )
    if request.has_active and (method in ("fft", "fmm") or has_tree):
        raise ValueError(
            'active takes method="direct" or "iterative". It cannot be combined with "fft", "fmm" '
            "or a tree."
        )
    if arrangement.periodic and has_mesh:
        raise ValueError("A Lattice cannot be combined with a mesh.")
    if has_mesh and method in ("direct", "fft"):
        raise ValueError(
            f'A mesh shares the work of method="iterative" or "fmm"; "{method}" runs on one device.'
        )
    if has_tree and method not in ("auto", "fmm"):
        raise ValueError(f'A tree serves method="fmm", but the method is "{method}".')


def _direct_systems(arrangement: Arrangement, request: Request) -> tuple[int, int]:
    """How many systems a direct solve factors, and the unknowns of each."""
    if not _is_a_dimer(arrangement, request):
        return 1, request.unknowns
    orders = request.particle.lmax + 1
    return orders, request.unknowns // orders


def _direct_bytes(arrangement: Arrangement, request: Request) -> int:
    systems, unknowns = _direct_systems(arrangement, request)
    return _DIRECT_COPIES * complex_bytes((systems, unknowns, unknowns))


def _require_room_for_direct(arrangement: Arrangement, request: Request) -> None:
    if (needed := _direct_bytes(arrangement, request)) > device_bytes():
        raise ValueError(
            f"A direct solve of {request.unknowns} unknowns needs {needed / 1e9:.3g} GB, but the "
            f'device has {device_bytes() / 1e9:.3g} GB. Use method="iterative".'
        )


def can_fall_back_to_lu(arrangement: Arrangement, request: Request) -> bool:
    """Whether "auto" may repeat by LU a solve that GMRES has failed."""
    is_allowed = request.mesh is None and request.tree is None
    return is_allowed and _direct_bytes(arrangement, request) < _FALLBACK_FRACTION * device_bytes()


def _fastest(arrangement: Arrangement, request: Request) -> str:
    if not is_free(arrangement, request.medium):
        small = request.unknowns <= _MOST_DIRECT_IN_SURROUNDINGS and request.mesh is None
        return "direct" if small else "iterative"
    if request.tree is not None:
        return "fmm"
    if request.mesh is not None:
        return "iterative"
    if isinstance(arrangement, OnGrid):
        return "fft"
    return "direct" if _direct_is_faster(arrangement, request) else "iterative"


def _tree_if_faster(arrangement: Arrangement, request: Request) -> ParticleTree | None:
    """One at the solve's own tolerance, if its input is concrete and it would beat all pairs."""
    has_no_better = request.tree is None and not isinstance(arrangement, OnGrid)
    if request.has_active or not (has_no_better and is_free(arrangement, request.medium)):
        return None
    spheres = spheres_of(request.particle, arrangement.positions)
    given = spheres.positions, spheres.k, spheres.radii, request.tol
    if request.size < _LEAST_FOR_A_TREE or is_traced(jax.tree.map(on_host, given)):
        return None
    try:
        tree, pairs = ParticleTree.of(spheres, request.tol)
    except ValueError:  # no tree serves this input, and the other methods judge it for themselves
        return None
    return tree if pairs < _TREE_GAIN * request.size**2 else None


def _direct_is_faster(arrangement: Arrangement, request: Request) -> bool:
    fits = _direct_bytes(arrangement, request) < _AUTO_MEMORY_FRACTION * device_bytes()
    systems, unknowns = _direct_systems(arrangement, request)
    seconds = systems * _seconds_for_lu(unknowns)
    return fits and seconds < _USUAL_STEPS * _seconds_for_a_step(request)


def _preconditioner_pays(request: Request) -> bool:
    particle = request.particle
    dipoles = request.size * (1 + particle.vector) * (mode_count(1) - particle.vector)
    return (
        request.mesh is None  # Each device would repeat it, and LAPACK's threads would stall them.
        and particle.lmax > 1
        and request.size > _MOST_UNPRECONDITIONED
        and dipoles <= _MOST_DIPOLES
        and _seconds_for_lu(dipoles) < _STEPS_FOR_A_PRECONDITIONER * _seconds_for_a_step(request)
    )


def _seconds_for_lu(unknowns: int) -> float:
    return _FACTORING * unknowns**3 + _ASSEMBLY * unknowns**2


def _seconds_for_a_step(request: Request) -> float:
    columns = 1 + request.illuminations  # the coefficients of a pair cost as much as one more
    passes = request.particle.lmax + _ROTATIONS
    direct = _STEP + _PAIR * columns * request.size * request.unknowns * passes
    return direct * _WITH_REFLECTIONS if request.reflects else direct
