"""The T-matrix of a whole cluster."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from multipolax._base import arguments
from multipolax._base.arrays import length
from multipolax._base.memory import require_room_for_matrices
from multipolax._base.modes import mode_count
from multipolax._base.sharding import public, replicated
from multipolax._base.types import ArrayLike
from multipolax._base.validity import Validity
from multipolax._operators.equation import Equation
from multipolax._operators.translation.calls import translate
from multipolax.scattering._arrangements.grid import Grid
from multipolax.scattering._arrangements.kinds import checked_arrangement
from multipolax.scattering._arrangements.lattice import Lattice
from multipolax.scattering._particles.close import CloseParticle
from multipolax.scattering._particles.host_k import common_k
from multipolax.scattering._particles.tmatrix import TMatrix, particle_of
from multipolax.scattering._solver.choice import SolverMethod
from multipolax.scattering._solver.solve import solve


@public
def cluster_tmatrix(
    particles: TMatrix,
    positions: ArrayLike | Grid,
    *,
    lmax: int,
    method: SolverMethod = "auto",
    tol: float | None = None,
    max_steps: int = 1000,
) -> TMatrix:
    """One T-matrix for a cluster, about the origin, from a solve for each incident mode.

    Its radius is that of the sphere about the origin that encloses every particle, and `lmax`,
    at most 128, must suit that radius. The other arguments are those of `solve`.
    """
    if isinstance(positions, Lattice):
        raise ValueError("A Lattice is infinite, and has no T-matrix. Use solve and diffraction.")
    particles, positions = replicated((particles, positions))
    centres = checked_arrangement(Validity(), particles, positions).positions
    particle = particle_of(particles)
    if isinstance(particle, CloseParticle):
        raise ValueError("cluster_tmatrix does not support bodies with close=True. Use solve.")
    vector = particle.vector
    lmax = arguments.degree("lmax", lmax, least=int(vector), dense=True)
    axes = (2, mode_count(lmax) - 1) if vector else (mode_count(lmax),)
    require_room_for_matrices(axes * 2, "Lower lmax.")
    k = common_k(particle.k)
    equation = Equation("maxwell" if vector else "helmholtz", k)
    units = jnp.eye(np.prod(axes), dtype=complex).reshape(-1, 1, *axes)
    incident = translate(equation, units, centres, "RR", particles.lmax)
    solution = solve(particles, positions, incident, method=method, tol=tol, max_steps=max_steps)
    columns = translate(equation, solution.coefficients, -centres, "SS", lmax).sum(1)
    radius = (length(centres) + particles.radius).max()
    return TMatrix(jnp.moveaxis(columns, 0, -1).reshape(axes * 2), k, radius)
