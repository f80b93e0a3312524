"""Translation and rotation of spherical wave expansions, and multiple scattering, in JAX."""

from multipolax import conventions, helmholtz, io, laplace, maxwell, scattering, special, symmetry
from multipolax._modes import mode_index, modes, suggest_lmax
from multipolax._rotate import rotate, rotation_matrix
from multipolax._sphere import sphere_grid

__all__ = [
    "conventions",
    "helmholtz",
    "io",
    "laplace",
    "maxwell",
    "mode_index",
    "modes",
    "rotate",
    "rotation_matrix",
    "scattering",
    "special",
    "sphere_grid",
    "suggest_lmax",
    "symmetry",
]
