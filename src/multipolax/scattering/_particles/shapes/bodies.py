"""T-matrices of bodies that are not spheres: the public functions and their checks."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base import arguments, quantities
from multipolax._base.memory import require_room_for_matrices
from multipolax._base.modes import mode_count
from multipolax._base.record import Record
from multipolax._base.sharding import public
from multipolax._base.tracing import on_host
from multipolax._base.types import Array, ArrayLike
from multipolax._base.validity import Validity, element
from multipolax.scattering._particles.body import body_of
from multipolax.scattering._particles.dense import DenseParticle
from multipolax.scattering._particles.protocol import broadcast_batch
from multipolax.scattering._particles.shapes.null_field import Solved, solve_null_field
from multipolax.scattering._particles.shapes.surface import Scatterer, Surface, checked_surface
from multipolax.scattering._particles.tmatrix import TMatrix, tmatrix_of

# In single precision no more than this is asked by default, with half the spare degrees.
_SINGLE_PRECISION_TOL = 1e-3
# The working degree must leave room for a coarser one to compare with.
_LEAST_SPARE_DEGREES = 2
# The weights of the inner field and of its slope on each kind of wall; see `Scatterer`.
_WALLS = {"soft": (0, 1), "hard": (1, 0), "conducting": (0, 1)}


class _Options(NamedTuple):
    lmax: int
    tol: float | None
    resolution: int | None


def _body(
    validity: Validity,
    vector: bool,
    k: ArrayLike,
    shape: Record,
    materials: tuple[Array | int, ...],
    options: _Options,
) -> TMatrix:
    """`materials` are the index and the two weights of a `Scatterer`."""
    lmax = arguments.degree("lmax", options.lmax, least=int(vector), dense=True)
    k, surface = quantities.number(validity, "k", k, ""), checked_surface(shape, validity)
    single = k.real.dtype == np.float32
    default_tol = max(surface.tol, _SINGLE_PRECISION_TOL * single)
    tol = quantities.tolerance(validity, default_tol if options.tol is None else options.tol)
    resolution = lmax + surface.spare_degrees // (1 + single)
    if options.resolution is not None:
        least = lmax + _LEAST_SPARE_DEGREES
        resolution = arguments.degree("resolution", options.resolution, least=least, dense=True)
    materials_shape = np.broadcast_shapes(*map(np.shape, materials))
    batch = arguments.batch_shape(
        k=k.shape, shape=surface.sizes.shape[:-1], materials=materials_shape
    )
    side = (1 + vector, mode_count(lmax))
    require_room_for_matrices((*batch, *side, *side), "Take fewer bodies, or lower lmax.")

    solved, radius = _solve(vector, lmax, resolution, surface, k, *materials)
    change, asymmetry, allowed = map(on_host, (solved.change, solved.asymmetry, tol))
    validity.require(
        (change <= allowed) & (asymmetry <= allowed),
        lambda at: _refusal(element("body", at), change[at], asymmetry[at], allowed, resolution),
    )
    particle = DenseParticle(
        validity.mark(solved.values, 4),
        solved.exponents,
        broadcast_batch(k, batch, 0),
        broadcast_batch(validity.mark(radius, 0), batch, 0),
        body_of(surface.kind, batch, radius[..., None], sizes=surface.sizes),
    )
    return tmatrix_of(particle, one_k=k.ndim == 0)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _solve(
    vector: bool, lmax: int, resolution: int, surface: Surface, *numbers: jax.Array
) -> tuple[Solved, jax.Array]:
    def one(sizes: jax.Array, *numbers: jax.Array) -> tuple:
        k, index, of_field, of_slope = (each.astype(complex) for each in numbers)
        scatterer = Scatterer(k, index, of_field, of_slope, vector, lmax, resolution)
        return tuple(solve_null_field(replace(surface, sizes=sizes), scatterer))

    each = jnp.vectorize(one, signature="(s),(),(),(),()->(p,n,p,n),(l),(),()")
    return Solved(*each(surface.sizes, *numbers)), surface.radius()


def _refusal(name: str, change: float, asymmetry: float, tol: Array, resolution: int) -> str:
    error = np.max([change, asymmetry])
    size = (
        f"is off by about {error:.2e} of its largest entry" if error < 1 else "has no correct digit"
    )
    return (
        f"The T-matrix of this {name} {size} at resolution={resolution}, and tol is {tol:.1e}. "
        f"Try resolution={resolution + 8}. If the error grows with it, rounding has taken over: "
        "lower the resolution and raise tol, or take a smaller or rounder body. If it hardly "
        "falls, as at the edges of a cylinder, accept it with a larger tol."
    )


def _walled(wall: str, k: ArrayLike, shape: Record, options: _Options) -> TMatrix:
    return _body(Validity(), wall == "conducting", k, shape, (1, *_WALLS[wall]), options)


@public
def dielectric_body(
    k: ArrayLike,
    shape: Record,
    index: ArrayLike,
    *,
    lmax: int,
    tol: float | None = None,
    resolution: int | None = None,
) -> TMatrix:
    """A homogeneous, non-magnetic body in light, by the null-field method.

    The error is estimated at run time. A result that misses `tol` raises, or is NaN when traced.

    Args:
        k: The host's wavenumber, (...).
        shape: A `Spheroid`, `Cylinder` or `StarShape`. Its arrays broadcast with the others.
        index: Refractive index relative to the host's, (...); loss is Im index > 0.
        lmax: Highest degree of the result.
        tol: The error allowed, over the largest entry. By default it is 1e-6, or 1e-2 for a
            cylinder, and at least 1e-3 without x64.
        resolution: The degree at which the method works, which also sets its quadrature. By
            default it is lmax plus 24 for a spheroid, 30 for a cylinder and 14 for a star shape.

    Examples:
        >>> rod = mx.scattering.Spheroid(equatorial=1.0, polar=2.0)
        >>> glass = mx.scattering.dielectric_body(1.0, rod, 1.5, lmax=6)
        >>> round(float(glass.average_cross_sections().scattering), 4)
        2.2231
    """
    validity = Validity()
    index = quantities.number(validity, "index", index, "")
    return _body(validity, True, k, shape, (index, 1, index), _Options(lmax, tol, resolution))


@public
def fluid_body(
    k: ArrayLike,
    shape: Record,
    density: ArrayLike,
    speed: ArrayLike,
    *,
    lmax: int,
    tol: float | None = None,
    resolution: int | None = None,
) -> TMatrix:
    """A body of another fluid, as in `fluid_sphere`; otherwise as `dielectric_body`."""
    validity = Validity()
    density = quantities.number(validity, "density", density, "")
    speed = quantities.number(validity, "speed", speed, "")
    arguments.batch_shape(density=density.shape, speed=speed.shape)
    materials = 1 / speed, density, 1 / speed
    return _body(validity, False, k, shape, materials, _Options(lmax, tol, resolution))


@public
def conducting_body(
    k: ArrayLike,
    shape: Record,
    *,
    lmax: int,
    tol: float | None = None,
    resolution: int | None = None,
) -> TMatrix:
    """A perfect electric conductor in light; otherwise as `dielectric_body`."""
    return _walled("conducting", k, shape, _Options(lmax, tol, resolution))


@public
def soft_body(
    k: ArrayLike,
    shape: Record,
    *,
    lmax: int,
    tol: float | None = None,
    resolution: int | None = None,
) -> TMatrix:
    """A body on whose surface the pressure vanishes; otherwise as `dielectric_body`."""
    return _walled("soft", k, shape, _Options(lmax, tol, resolution))


@public
def hard_body(
    k: ArrayLike,
    shape: Record,
    *,
    lmax: int,
    tol: float | None = None,
    resolution: int | None = None,
) -> TMatrix:
    """A rigid body in sound; otherwise as `dielectric_body`."""
    return _walled("hard", k, shape, _Options(lmax, tol, resolution))
