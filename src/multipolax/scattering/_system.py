"""The linear system (1 − W·T) e = a for the exciting field e, with implicit derivatives."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve

from multipolax._indexing import mirror, take
from multipolax.scattering import _gauge as gauge
from multipolax.scattering._coupling import Coupling, Geometry
from multipolax.scattering._gmres import Outcome, gmres
from multipolax.scattering._pairs import Link
from multipolax.scattering._tmatrix import TMatrix

Solver = Callable[[bool, jax.Array], Outcome]  # transposed?, right-hand sides [column, unknown]

# The gauge follows 1/√T down to degrees this many bits weaker than the strongest, so that the
# field that excites a transparent particle, which its gradient needs, still counts in the residual.
_WEAKEST = 10
# Arrays of the size of the matrix that a direct solve holds at its peak.
_COPIES = 4


def balanced(particles: TMatrix) -> TMatrix:
    """The particles in the gauge where the largest entry of each degree is near 1."""
    rough = particles._in_gauge(
        gauge.of_size(particles.lmax, jnp.abs(particles._k) * particles.radius)
    )
    entries = jnp.abs(lax.stop_gradient(rough._values))
    if particles._diagonal:
        largest = entries.max(-2)
    else:
        of_mode = jnp.maximum(entries.max((-4, -2, -1)), entries.max((-4, -3, -2)))
        of_degree = particles._degrees == np.arange(particles.lmax + 1)[:, None]
        largest = jnp.where(of_degree, of_mode[..., None, :], 0).max(-1)
    bits = jnp.round(-jnp.log2(largest) / 2)
    bits = jnp.where(jnp.isfinite(bits.min()), jnp.minimum(bits, bits.min() + _WEAKEST), 0)
    return rough._in_gauge(rough._exponents + bits)


def direct_bytes(unknowns: int) -> int:
    return _COPIES * unknowns**2 * jax.dtypes.canonicalize_dtype(complex).itemsize


def _by_lu(link: Link, particles: TMatrix, geometry: Geometry) -> Solver:
    positions, k, exponents, _ = geometry
    number = len(positions)
    source, target = jnp.indices((number, number)).reshape(2, -1)
    same = (source == target)[:, None]
    t = jnp.where(same, 1 / jnp.abs(k), positions[target] - positions[source])
    links = link.matrices(t, k, jnp.stack([exponents[target], exponents[source]], 1))
    links = jnp.where(same[..., None, None], 0, links).reshape(number, number, *links.shape[1:])
    rows = np.arange(links.shape[3])
    # From [source, target, in, A or B, out] to [target, P, out, source, P, in], then times T.
    coupling = take(links, rows[:, None] ^ rows, 3).transpose(1, 3, 5, 0, 4, 2)
    scattered = particles._transposed()._scatter(coupling)
    unknowns = np.prod(scattered.shape[:3])
    matrix = jnp.eye(unknowns, dtype=complex) - scattered.reshape(unknowns, unknowns)
    factors = lu_factor(matrix)

    def solver(transposed: bool, rhs: jax.Array) -> Outcome:
        solution = lu_solve(factors, rhs.T, trans=int(transposed)).T
        image = jnp.matmul(solution, matrix if transposed else matrix.T, precision="highest")
        return Outcome(solution, jnp.linalg.norm(rhs - image, axis=-1), jnp.zeros(len(rhs), int))

    return solver


def _by_gmres(
    coupling: Coupling, particles: TMatrix, geometry: Geometry, shape: tuple, *limits: jax.Array
) -> Solver:
    couple = coupling.prepared(geometry)

    def operator(transposed: bool, columns: jax.Array) -> jax.Array:
        field = columns.reshape(-1, *shape)
        if transposed:
            echo = particles._transposed()._scatter(mirror(couple(mirror(field))))
        else:
            echo = couple(particles._scatter(field))
        return columns - echo.reshape(columns.shape)

    return lambda transposed, rhs: gmres(partial(operator, transposed), rhs, *limits)


def exciting_field(
    coupling: Coupling,
    direct: bool,
    particles: TMatrix,
    geometry: Geometry,
    incident: jax.Array,
    tol: jax.Array,
    max_steps: jax.Array,
) -> Outcome:
    """Solve for gauged incident coefficients (..., particles, P, modes); NaN where that fails.

    A derivative costs one more solve, which fails in the same way, and two products with W.
    """
    batch, shape = incident.shape[:-3], incident.shape[-3:]
    if shape[0] == 1 or incident.size == 0:
        broken = lax.stop_gradient(0 * jnp.abs(incident).sum((-3, -2, -1)))
        return Outcome(incident, broken, jnp.zeros(batch, int))
    frozen = lax.stop_gradient((particles, geometry))
    solver = (
        _by_lu(coupling.link, *frozen)
        if direct
        else _by_gmres(coupling, *frozen, shape, tol, max_steps)
    )

    def solve(transposed: bool, _: Any, rhs: jax.Array) -> tuple[jax.Array, tuple]:
        columns = rhs.reshape(-1, np.prod(shape))
        largest = jnp.abs(columns).max(-1, keepdims=True)
        columns /= jnp.where(largest == 0, 1, largest)
        norm = jnp.where(largest == 0, 1, jnp.linalg.norm(columns, axis=-1, keepdims=True))
        solution, residual, steps = solver(transposed, columns / norm)
        solution = jnp.where(
            residual[:, None] <= tol, solution * norm * largest, complex(np.nan, np.nan)
        )
        return solution.reshape(rhs.shape), (residual.reshape(batch), steps.reshape(batch))

    def operator(field: jax.Array) -> jax.Array:
        return field - coupling(particles._scatter(field), geometry)

    field, (residual, steps) = lax.custom_linear_solve(
        operator, incident, partial(solve, False), partial(solve, True), has_aux=True
    )
    return Outcome(field, residual, steps)
