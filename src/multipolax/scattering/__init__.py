"""Multiple scattering of sound and light by clusters of particles, differentiable throughout.

Describe each particle by a `TMatrix`, for example from `mie_sphere`, and pass it to `solve` with
the positions and an incident wave. The `Solution` gives fields, cross sections and forces.

Materials are given relative to the host medium, whose wavenumber is k. The time dependence is
exp(−iωt), so an absorbing medium has Im k > 0, and a refractive index with Im n > 0.
"""

from multipolax.scattering._coupling.fft import Grid
from multipolax.scattering._coupling.lattice import Lattice
from multipolax.scattering._layered.stack import Substrate
from multipolax.scattering._measurement.measure import measure
from multipolax.scattering._observables.diffraction import Diffraction
from multipolax.scattering._observables.solution import Solution
from multipolax.scattering._resonances.resonances import resonances
from multipolax.scattering._resonances.search import Resonances
from multipolax.scattering._solver.background import background
from multipolax.scattering._solver.cluster_tmatrix import cluster_tmatrix
from multipolax.scattering._solver.plan import plan
from multipolax.scattering._solver.solve import solve
from multipolax.scattering._sources.focused_beam import FocusedBeam
from multipolax.scattering._sources.gaussian_beam import GaussianBeam
from multipolax.scattering._sources.multipole import Multipole
from multipolax.scattering._sources.piston import Piston
from multipolax.scattering._sources.plane_wave import PlaneWave
from multipolax.scattering._sources.point_source import Dipole, PointSource
from multipolax.scattering._sources.superposition import Superposition
from multipolax.scattering._sources.vibration import Vibration
from multipolax.scattering._spacing.gaps import gaps
from multipolax.scattering._spacing.separate import separate
from multipolax.scattering._tmatrix.bodies import (
    conducting_body,
    dielectric_body,
    fluid_body,
    hard_body,
    soft_body,
)
from multipolax.scattering._tmatrix.orientation_averages import CrossSections
from multipolax.scattering._tmatrix.shapes import Cylinder, Spheroid, StarShape
from multipolax.scattering._tmatrix.spheres import (
    conducting_sphere,
    elastic_sphere,
    fluid_sphere,
    hard_sphere,
    impedance_sphere,
    layered_sphere,
    mie_sphere,
    soft_sphere,
)
from multipolax.scattering._tmatrix.tmatrix import TMatrix

__all__ = [
    "CrossSections",
    "Cylinder",
    "Diffraction",
    "Dipole",
    "FocusedBeam",
    "GaussianBeam",
    "Grid",
    "Lattice",
    "Multipole",
    "Piston",
    "PlaneWave",
    "PointSource",
    "Resonances",
    "Solution",
    "Spheroid",
    "StarShape",
    "Substrate",
    "Superposition",
    "TMatrix",
    "Vibration",
    "background",
    "cluster_tmatrix",
    "conducting_body",
    "conducting_sphere",
    "dielectric_body",
    "elastic_sphere",
    "fluid_body",
    "fluid_sphere",
    "gaps",
    "hard_body",
    "hard_sphere",
    "impedance_sphere",
    "layered_sphere",
    "measure",
    "mie_sphere",
    "plan",
    "resonances",
    "separate",
    "soft_body",
    "soft_sphere",
    "solve",
]
