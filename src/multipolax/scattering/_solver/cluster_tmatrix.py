"""The public function `cluster_tmatrix`, which solves a cluster for each regular wave."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from multipolax._base import arguments
from multipolax._base.arrays import length
from multipolax._base.memory import require_memory_for_matrices
from multipolax._base.modes import mode_count
from multipolax._base.sharding import public, replicated
from multipolax._base.types import ArrayLike
from multipolax._base.validity import Validity
from multipolax._operators.equation import Equation
from multipolax._operators.translation.calls import translate
from multipolax.scattering._bem.close_particle import CloseParticle
from multipolax.scattering._coupling.fft import Grid
from multipolax.scattering._coupling.lattice import Lattice
from multipolax.scattering._particles.wavenumber import common_k
from multipolax.scattering._solver.choice import (
    SolverMethod,
)
from multipolax.scattering._solver.geometry import checked_geometry
from multipolax.scattering._solver.solve import DEFAULT_MAX_STEPS, solve
from multipolax.scattering._tmatrix.tmatrix import TMatrix, unwrap_particle


@public
def cluster_tmatrix(
    particles: TMatrix,
    positions: ArrayLike | Grid,
    *,
    lmax: int,
    method: SolverMethod = "auto",
    tol: float | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
) -> TMatrix:
    """Return the T-matrix of a whole cluster about the origin.

    Each column is one illumination of a solve: a regular wave about the origin is translated to
    the particles, and their scattered waves are translated back and summed. The radius of the
    result is that of the smallest sphere about the origin that encloses every particle.

    Args:
        particles: As in `solve`, but without `close=True`.
        positions: As in `solve`, but not a `Lattice`.
        lmax: The truncation degree of the result, at most 128. It must suit the cluster's radius.
        method: As in `solve`.
        tol: As in `solve`.
        max_steps: As in `solve`.
    """
    if isinstance(positions, Lattice):
        raise ValueError("A Lattice is infinite, and has no T-matrix. Use solve and diffraction.")
    particles, positions = replicated((particles, positions))
    centres = checked_geometry(Validity(), particles, positions).positions
    particle = unwrap_particle(particles)
    if isinstance(particle, CloseParticle):
        raise ValueError("cluster_tmatrix does not support bodies with close=True. Use solve.")
    lmax = arguments.degree("lmax", lmax, at_least=int(particle.vector), dense=True)
    axes = (2, mode_count(lmax) - 1) if particle.vector else (mode_count(lmax),)
    require_memory_for_matrices(axes * 2, "Lower lmax.")
    k = common_k(particle.k)
    equation = Equation("maxwell" if particle.vector else "helmholtz", k)
    unit_waves = jnp.eye(np.prod(axes), dtype=complex).reshape(-1, 1, *axes)
    incident = translate(equation, unit_waves, centres, "RR", particles.lmax)
    solution = solve(particles, positions, incident, method=method, tol=tol, max_steps=max_steps)
    columns = translate(equation, solution.coefficients, -centres, "SS", lmax).sum(1)
    radius = (length(centres) + particles.radius).max()
    return TMatrix(jnp.moveaxis(columns, 0, -1).reshape(axes * 2), k, radius)
