"""A body of revolution that keeps its surface, to couple inside its circumscribing sphere."""

from dataclasses import replace
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp

from multipolax._base.programs import program
from multipolax._base.record import pytree, static
from multipolax._base.types import Array
from multipolax.scattering import _balancing as balancing
from multipolax.scattering._cluster import Material
from multipolax.scattering._currents.basis import Basis
from multipolax.scattering._currents.meridian import Meridian
from multipolax.scattering._currents.multipoles import response_of_sphere
from multipolax.scattering._currents.operator import Discretization
from multipolax.scattering._currents.response import SurfaceResponse
from multipolax.scattering._particles.axial import AxialParticle
from multipolax.scattering._particles.protocol import Particle, broadcast_batch


@pytree
class CloseParticle(AxialParticle):
    """In a stack it also holds particles without `close`, whose surface is then their sphere.

    Its flags are the real numbers 0 and 1, so that `grad` takes the whole of it.
    """

    meridian: Meridian
    filling: Material
    response: SurfaceResponse
    is_body: jax.Array  # or else such a particle
    is_wall: jax.Array
    turned: bool = static()  # whether any may be other than upright
    has_others: bool = static()

    _exported_as = "multipolax.scattering._particles.close.CloseParticle"

    @classmethod
    def of_body(
        cls,
        particle: Particle,
        meridian: Meridian,
        filling: Material,
        response: SurfaceResponse,
        is_wall: bool,
    ) -> Self:
        def spread(kind: type, value: Array | bool) -> jax.Array:
            return jnp.full(particle.radius.shape, value, kind)

        return cls(
            **vars(particle),
            meridian=jax.tree.map(partial(spread, float), meridian),
            filling=jax.tree.map(partial(spread, complex), filling),
            response=response,
            is_body=spread(float, True),
            is_wall=spread(float, is_wall),
            turned=False,
            has_others=False,
        )

    @classmethod
    def beside(cls, others: list[Particle], particle: Particle, isotropic: bool) -> Self:
        """An `AxialParticle` in a stack with close bodies."""
        given, lmax = _common_discretization(others), particle.lmax
        padded = particle.in_common_form(given.lmax, others)
        padded = padded.with_exponents(
            balancing.of_size(given.lmax, jnp.abs(padded.k) * padded.radius)
        )
        sphere = Meridian(padded.radius, padded.radius, 0 * padded.radius)
        body = cls.of_body(padded, sphere, Material(), _on_its_sphere(given, lmax, padded), False)
        return replace(body, is_body=0 * body.is_body, turned=not isotropic, has_others=True)

    def rotated(self, rotation: Array) -> Self:
        return replace(super().rotated(rotation), turned=True)

    def spread(self, count: int) -> Self:
        """With one element for each of so many positions."""
        depth = self.radius.ndim
        return jax.tree.map(lambda leaf: broadcast_batch(leaf, (count,), leaf.ndim - depth), self)

    def placeholder(self, k: Array, radius: Array) -> Self:
        return replace(
            super().placeholder(k, radius),
            response=jax.tree.map(lambda _: 0, self.response),
            meridian=replace(
                self.meridian, across=jnp.asarray(radius) / 2, along=jnp.asarray(radius) / 2
            ),
        )

    def in_common_form(self, lmax: int, others: list[Particle]) -> Self:
        close = [each for each in others if isinstance(each, CloseParticle)]
        return replace(
            super().in_common_form(lmax, others),
            response=self.response.padded(_common_discretization(others)),
            turned=any(each.turned for each in close),
            has_others=any(each.has_others for each in close),
        )


def _common_discretization(particles: list[Particle]) -> Discretization:
    lmax = max(each.lmax for each in particles)
    close = (each for each in particles if isinstance(each, CloseParticle))
    degree = max(lmax, *(each.response.discretization.basis.degree for each in close))
    return Discretization(particles[0].vector, lmax, Basis(degree))


@program(static=2)
def _on_its_sphere(given: Discretization, lmax: int, particle: Particle) -> SurfaceResponse:
    def of_one(size: jax.Array, values: jax.Array, exponents: jax.Array) -> SurfaceResponse:
        return response_of_sphere(given, size.astype(complex), values, exponents, lmax)

    each = jax.vmap(of_one) if particle.radius.ndim else of_one
    return each(particle.k * particle.radius, particle.values, particle.exponents)
