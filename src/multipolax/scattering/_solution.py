"""A solved cluster, and what can be observed of it."""

from collections.abc import Callable
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax import _checks as checks
from multipolax._guard import SOME_DIRECTION, Guard, on_host, spoil, substitute
from multipolax._indexing import degree_of, per_mode
from multipolax._operators import fields
from multipolax._operators.components import to_components
from multipolax._setting import to_engine
from multipolax._types import AnyArray, ArrayLike
from multipolax.scattering import _gauge as gauge
from multipolax.scattering._clearance import intrusion
from multipolax.scattering._coupling import Coupling, Geometry, interference, overlap
from multipolax.scattering._record import Record
from multipolax.scattering._tmatrix import CrossSections, TMatrix, divided, require_lossless
from multipolax.special._harmonics import harmonics, unit_vector


class Solution(Record):
    """What `solve` returns: a pytree. Below, `...` stands for the axes of the illuminations.

    Attributes:
        coefficients: S coefficients about each particle, (..., particles, *coefficient axes).
        residual: True relative residual of the balanced system, (...).
        converged: Whether the input was valid and the residual met `tol`, (...). If not, the
            results are NaN.
        steps: Coupling products taken, (...); 0 for a direct solve.
    """

    _dynamic = (
        "coefficients",
        "residual",
        "converged",
        "steps",
        "_exciting",
        "_particles",
        "_geometry",
        "_intensity",
    )
    _static = ("_coupling",)
    coefficients: jax.Array
    residual: jax.Array
    converged: jax.Array
    steps: jax.Array
    _exciting: jax.Array  # gauged, (..., particles, P, modes)
    _particles: TMatrix  # gauged
    _geometry: Geometry
    _intensity: AnyArray  # of a plane wave, 0 if it is evanescent; None for other waves
    _coupling: Coupling

    def __init__(self) -> None:
        raise TypeError("A Solution comes from `solve`.")

    def _each(self, function: Callable[..., Any], *shared: AnyArray) -> Any:
        """Call a function of one solution; a `vmap` over `solve` returns a stack of them."""
        for _ in range(self._geometry.k.ndim):
            function = jax.vmap(function, (0, *[None] * len(shared)))
        return function(self, *shared)

    def _observe(
        self, function: Callable, name: str, where: ArrayLike, nonzero: str | None
    ) -> jax.Array:
        """Check the places, and call a function that gives a field and whether it overflowed."""
        guard = Guard()
        field, overflowed = self._each(function, guard.vector(name, where, nonzero))
        if not checks.is_traced(overflowed) and np.any(overflowed):
            raise OverflowError(
                f"The field overflows {field.dtype} at some {name}: exp(|Im k|·distance) must fit."
            )
        return guard.mark(field, int(self._particles._vector))

    def field(self, points: ArrayLike) -> jax.Array:
        """The scattered field, in memory that does not grow with points × particles.

        Points inside a circumscribing sphere give NaN. Mask them with `jnp.where` before any other
        arithmetic, and the gradients stay finite.

        Args:
            points: Shape (*points, 3).

        Returns:
            Shape (..., *points) for sound, (..., *points, 3) for light.
        """
        return self._observe(_near_field, "points", points, None)

    def far_field(self, directions: ArrayLike) -> jax.Array:
        """The pattern F with which the scattered field tends to F·exp(ikr)/r; shapes as `field`."""
        return self._observe(_far_field, "directions", directions, "")

    def cross_sections(self) -> CrossSections:
        """Extinction, scattering and absorption, (...), for a plane wave in a lossless host."""
        if self._intensity is None:
            raise ValueError(
                "Cross sections need a PlaneWave as the incident wave. Use far_field instead."
            )
        guard, k = Guard(), self._geometry.k
        require_lossless(guard, k[(..., *[None] * (self.residual.ndim - k.ndim))])
        guard.require(
            on_host(self._intensity) != 0,
            lambda _: (
                "Cross sections need a plane wave with a real direction and a nonzero amplitude."
            ),
        )
        return CrossSections(*(guard.mark(each, 0) for each in self._each(_cross_sections)))


def _superpose(
    solution: Solution,
    components: jax.Array,
    waves: Callable[[jax.Array], jax.Array],
    points: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Sum (..., particles, components, modes) times waves [point, particle, mode].

    It also tells whether the sum overflowed.
    """

    def at(points: jax.Array) -> jax.Array:
        return jnp.einsum("...icn,xin->x...c", components, waves(points), precision="highest")

    cost = components.shape[-3] * components.shape[-1]
    field = jnp.moveaxis(
        fields.in_chunks(at, cost, (points.reshape(prod(points.shape[:-1]), 3), 1)), 0, -2
    )
    field = field.reshape(*field.shape[:-2], *points.shape[:-1], field.shape[-1])
    overflowed = solution.converged.all() & ~jnp.isfinite(field).all()
    return field if solution._particles._vector else field[..., 0], overflowed


@jax.jit
def _near_field(solution: Solution, points: jax.Array) -> tuple[jax.Array, jax.Array]:
    particles, (positions, k, exponents, _) = solution._particles, solution._geometry
    components = particles._scatter(solution._exciting)
    if particles._vector:
        components = to_components(components, gauge.rungs("S", exponents, particles.lmax))
    on_surface = lax.stop_gradient(particles.radius)[..., None] * SOME_DIRECTION.astype(
        points.dtype
    )

    def waves(points: jax.Array) -> jax.Array:
        outside = intrusion(points[:, None], positions, particles.radius) <= 0
        offsets = substitute(points[:, None] - positions, outside[..., None], on_surface)
        return gauge.outgoing_waves(degree_of(components), offsets, k, exponents)

    def all_outside(points: jax.Array) -> jax.Array:
        return (intrusion(points[..., None, :], positions, particles.radius) <= 0).all(-1)

    valid = fields.in_chunks(all_outside, len(positions), (lax.stop_gradient(points), 1))
    field, overflowed = _superpose(solution, components, waves, points)
    return spoil(field, valid, int(particles._vector)), overflowed


@jax.jit
def _far_field(solution: Solution, directions: jax.Array) -> tuple[jax.Array, jax.Array]:
    vector, (positions, k, *_) = solution._particles._vector, solution._geometry
    components = to_engine(solution.coefficients, vector)
    if vector:
        components = to_components(components)
    lmax = degree_of(components)

    def waves(directions: jax.Array) -> jax.Array:
        delay = jnp.exp(-1j * k * (unit_vector(directions)[:, None] * positions).sum(-1))
        return delay[..., None] * harmonics(lmax, directions)[:, None]

    return _superpose(
        solution, components * fields.powers_of_i(lmax).conj() / (1j * k), waves, directions
    )


@jax.jit
def _cross_sections(solution: Solution) -> CrossSections:
    """Scattering from the far field's norm and absorption particle by particle.

    The optical theorem would lose the extinction of small particles in the error of the solve.
    """
    particles, geometry, exciting = solution._particles, solution._geometry, solution._exciting

    factors = per_mode(gauge.power_of_two(-geometry.exponents))[:, None]
    scattered = particles._scatter(exciting) * factors
    ungauged = geometry._replace(exponents=jnp.zeros_like(geometry.exponents))
    conjugate = particles._transposed()._values.conj()
    hermitian = particles._replace(_values=(particles._values + conjugate) / 2)
    alone, flux = overlap(scattered, scattered), (solution._intensity, *[geometry.k.real] * 2)
    scattering = divided(alone + interference(solution._coupling, scattered, ungauged), *flux)
    absorption = divided(-alone - overlap(exciting, hermitian._scatter(exciting)), *flux)
    return CrossSections(scattering + absorption, scattering, absorption)
