"""From the positions that a user gives to their `Arrangement`."""

from multipolax._base import arguments
from multipolax._base.types import ArrayLike
from multipolax._base.validity import Validity
from multipolax.scattering._arrangements.finite import Finite
from multipolax.scattering._arrangements.grid import Grid, OnGrid
from multipolax.scattering._arrangements.lattice import Lattice, Periodic
from multipolax.scattering._arrangements.protocol import Arrangement
from multipolax.scattering._particles.tmatrix import TMatrix
from multipolax.scattering._sums.pairs import AllPairs


def checked_arrangement(
    validity: Validity,
    particles: TMatrix,
    positions: ArrayLike | Grid | Lattice,
    all_active: bool = True,
) -> Arrangement:
    """With the sum over all pairs, if it is finite, until a method is chosen.

    Unless all particles are active, the values of the positions are left to the caller to check.
    """
    if not isinstance(particles, TMatrix):
        raise TypeError(
            f"particles must be a TMatrix, got {type(particles).__name__}. "
            "Join several with TMatrix.stack."
        )
    if particles.lmax > arguments.MAX_DEGREE:
        raise ValueError(
            f"The particles have lmax {particles.lmax}, but the limit for a solve is "
            f"{arguments.MAX_DEGREE}. A lone sphere of a higher degree has average_cross_sections "
            "and average_mueller."
        )
    arrangement: Arrangement
    if isinstance(positions, Lattice):
        arrangement = Periodic.of(validity, positions)
    elif isinstance(positions, Grid):
        arrangement = OnGrid.of(positions)
    else:
        arrangement = Finite(arguments.real_array("positions", positions, 3), AllPairs(None))
    centres = arrangement.positions
    if centres.ndim != 2 or len(centres) == 0:
        raise ValueError(
            "positions must have shape (particles, 3), with at least one particle, "
            f"got {centres.shape}. Write [[x, y, z]] for one; use jax.vmap for several clusters."
        )
    arguments.integer("The number of particles", len(centres), most=arguments.MAX_PARTICLES)
    if particles.radius.shape not in ((), (1,), centres.shape[:1]):
        raise ValueError(
            f"There are {len(centres)} positions but a batch of particles of shape "
            f"{particles.radius.shape}. Give one particle, or one for each position; "
            "use jax.vmap for frequencies."
        )
    if all_active:
        validity.checked("positions", centres, rank=2)
    return arrangement
