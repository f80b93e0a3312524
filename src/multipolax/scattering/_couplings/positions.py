"""The positions that a user gives, checked against the particles."""

from multipolax._base import arguments
from multipolax._base.types import Array, ArrayLike
from multipolax.scattering._couplings.grid import Grid
from multipolax.scattering._couplings.lattice import Lattice
from multipolax.scattering._particles.tmatrix import TMatrix


def checked_positions(particles: TMatrix, positions: ArrayLike | Grid | Lattice) -> Array:
    """The positions (particles, 3), once the particles are known to fit them."""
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
    centres = (
        positions.positions
        if isinstance(positions, Grid | Lattice)
        else arguments.real_array("positions", positions, 3)
    )
    if centres.ndim != 2 or len(centres) == 0:
        raise ValueError(
            "positions must have shape (particles, 3), with at least one particle, "
            f"got {centres.shape}. Write [[x, y, z]] for one; use jax.vmap for several clusters."
        )
    if particles.radius.shape not in ((), (1,), centres.shape[:1]):
        raise ValueError(
            f"There are {len(centres)} positions but a batch of particles of shape "
            f"{particles.radius.shape}. Give one particle, or one for each position; "
            "use jax.vmap for frequencies."
        )
    return centres
