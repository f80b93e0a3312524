"""Multiple scattering of sound and light by clusters of particles, differentiable throughout.

Materials are relative to the host, whose wavenumber is k. Loss is Im k > 0 and Im index > 0.
"""

from multipolax.scattering._arrangements.grid import Grid
from multipolax.scattering._arrangements.lattice import Lattice
from multipolax.scattering._media.substrate import Substrate
from multipolax.scattering._observables.diffraction import Diffraction
from multipolax.scattering._observables.solution import Solution
from multipolax.scattering._particles.averages import CrossSections
from multipolax.scattering._particles.shapes.bodies import (
    conducting_body,
    dielectric_body,
    fluid_body,
    hard_body,
    soft_body,
)
from multipolax.scattering._particles.shapes.cylinder import Cylinder
from multipolax.scattering._particles.shapes.spheroid import Spheroid
from multipolax.scattering._particles.shapes.star import StarShape
from multipolax.scattering._particles.spheres import (
    conducting_sphere,
    elastic_sphere,
    fluid_sphere,
    hard_sphere,
    layered_sphere,
    mie_sphere,
    soft_sphere,
)
from multipolax.scattering._particles.tmatrix import TMatrix
from multipolax.scattering._resonances.resonances import resonances
from multipolax.scattering._resonances.result import Resonances
from multipolax.scattering._solver.background import background
from multipolax.scattering._solver.cluster_tmatrix import cluster_tmatrix
from multipolax.scattering._solver.plan import plan
from multipolax.scattering._solver.solve import solve
from multipolax.scattering._sources.beam import GaussianBeam
from multipolax.scattering._sources.kinds import Superposition
from multipolax.scattering._sources.plane_wave import PlaneWave
from multipolax.scattering._sources.point_source import Dipole, PointSource

__all__ = [
    "CrossSections",
    "Cylinder",
    "Diffraction",
    "Dipole",
    "GaussianBeam",
    "Grid",
    "Lattice",
    "PlaneWave",
    "PointSource",
    "Resonances",
    "Solution",
    "Spheroid",
    "StarShape",
    "Substrate",
    "Superposition",
    "TMatrix",
    "background",
    "cluster_tmatrix",
    "conducting_body",
    "conducting_sphere",
    "dielectric_body",
    "elastic_sphere",
    "fluid_body",
    "fluid_sphere",
    "hard_body",
    "hard_sphere",
    "layered_sphere",
    "mie_sphere",
    "plan",
    "resonances",
    "soft_body",
    "soft_sphere",
    "solve",
]
