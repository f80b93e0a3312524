"""Which coupling, and which linear solver, a call of `solve` gets."""

from typing import Literal, NamedTuple, TypeAlias

from jax.sharding import Mesh

from multipolax._base import arguments
from multipolax._base.memory import complex_bytes, device_bytes
from multipolax._base.modes import mode_count
from multipolax._base.sharding import usable_mesh
from multipolax._base.types import ArrayLike
from multipolax.scattering._couplings.grid import Grid, grid_coupling
from multipolax.scattering._couplings.pairs import AllPairs
from multipolax.scattering._couplings.protocol import Coupling

SolverMethod: TypeAlias = Literal["auto", "direct", "iterative", "fft"]

# Seconds on one core, fitted to the table of methods in the manual's page on scale.
_FACTORING = 1e-10  # for each unknown cubed
_ASSEMBLY = 4.5e-8  # for each entry of the matrix
_STEP = 6e-5  # for a step of GMRES, whatever its size
_PAIR = 1.7e-9  # for each pair and mode, times the degree plus _ROTATIONS
_ROTATIONS = 8  # what the passes over a tile that do not grow with the degree are worth
_USUAL_STEPS = 25
# Arrays of the size of the matrix that a direct solve holds at its peak.
_DIRECT_COPIES = 4
# "auto" leaves most of the memory to the rest of the program.
_AUTO_MEMORY_SHARE = 1 / 4


class Request(NamedTuple):
    """The size of a problem, and the user's options."""

    particles: int
    lmax: int
    vector: bool
    illuminations: int
    method: str
    mesh: Mesh | None

    @property
    def unknowns(self) -> int:
        return self.particles * mode_count(self.lmax) * (1 + self.vector)

    @property
    def direct_bytes(self) -> int:
        return _DIRECT_COPIES * complex_bytes((self.unknowns, self.unknowns))


def choose(positions: ArrayLike | Grid, request: Request) -> tuple[Coupling, str]:
    """The coupling, and the method that "auto" stands for."""
    method = arguments.option("method", request.method, ("auto", "direct", "iterative", "fft"))
    if request.mesh is not None:
        if method in ("direct", "fft"):
            raise ValueError(
                f'A mesh shares the pairs of method="iterative"; "{method}" runs on one device.'
            )
        return AllPairs(usable_mesh(request.mesh)), "iterative"
    if isinstance(positions, Grid) and method in ("auto", "fft"):
        return grid_coupling(positions), "fft"
    if method == "fft":
        raise ValueError('method="fft" needs a Grid in place of positions.')
    if method == "direct" and request.particles > 1 and request.direct_bytes > device_bytes():
        raise ValueError(
            f"A direct solve of {request.unknowns} unknowns needs "
            f"{request.direct_bytes / 1e9:.3g} GB, but the device has "
            f'{device_bytes() / 1e9:.3g} GB. Use method="iterative".'
        )
    if method == "auto":
        method = "direct" if _direct_is_faster(request) else "iterative"
    return AllPairs(None), method


def _direct_is_faster(request: Request) -> bool:
    unknowns = request.unknowns
    direct = _FACTORING * unknowns**3 + _ASSEMBLY * unknowns**2
    # The coefficients of a pair cost as much as one more illumination.
    product = (
        _PAIR
        * (1 + request.illuminations)
        * request.particles
        * unknowns
        * (request.lmax + _ROTATIONS)
    )
    fits = request.direct_bytes < _AUTO_MEMORY_SHARE * device_bytes()
    return fits and direct < _USUAL_STEPS * (_STEP + product)
