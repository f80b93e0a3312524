"""The T-matrix of a whole cluster."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from multipolax import _checks as checks
from multipolax import helmholtz, maxwell
from multipolax._indexing import count
from multipolax.scattering._solve import SolverMethod, checked_positions, solve
from multipolax.scattering._tmatrix import TMatrix
from multipolax.special._harmonics import length


def cluster_tmatrix(
    particles: TMatrix,
    positions: Any,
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
    centres, vector = checked_positions(particles, positions), particles._vector
    lmax = checks.degree("lmax", lmax, least=int(vector), dense=True)
    axes = (2, count(lmax) - 1) if vector else (count(lmax),)
    waves, k = maxwell if vector else helmholtz, particles._k.ravel()[0]
    units = jnp.eye(np.prod(axes), dtype=complex).reshape(-1, 1, *axes)
    incident = waves.translate(units, centres, k, kind="RR", lmax_out=particles.lmax)
    solution = solve(particles, positions, incident, method=method, tol=tol, max_steps=max_steps)
    columns = waves.translate(solution.coefficients, -centres, k, kind="SS", lmax_out=lmax).sum(1)
    radius = (length(centres) + particles.radius).max()
    return TMatrix(jnp.moveaxis(columns, 0, -1).reshape(axes * 2), k, radius)
