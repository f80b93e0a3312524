"""Multiple scattering of sound and light by clusters of particles, differentiable throughout.

Materials are relative to the host, whose wavenumber is k. Loss is Im k > 0 and Im index > 0.
"""

from multipolax.scattering._cluster import cluster_tmatrix
from multipolax.scattering._grid import Grid
from multipolax.scattering._incident import Dipole, PlaneWave, PointSource
from multipolax.scattering._solution import Solution
from multipolax.scattering._solve import solve
from multipolax.scattering._spheres import (
    fluid_sphere,
    hard_sphere,
    layered_sphere,
    mie_sphere,
    soft_sphere,
)
from multipolax.scattering._tmatrix import CrossSections, TMatrix

__all__ = [
    "CrossSections",
    "Dipole",
    "Grid",
    "PlaneWave",
    "PointSource",
    "Solution",
    "TMatrix",
    "cluster_tmatrix",
    "fluid_sphere",
    "hard_sphere",
    "layered_sphere",
    "mie_sphere",
    "soft_sphere",
    "solve",
]
