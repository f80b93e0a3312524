"""Spheroids."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base import arguments
from multipolax._base.record import Record, pytree
from multipolax._base.tracing import standard_promotion
from multipolax._base.types import Array, ArrayLike
from multipolax._base.validity import Validity
from multipolax.scattering._particles.body import BodyKind
from multipolax.scattering._particles.shapes.revolution import (
    Meridian,
    gauss_nodes,
    null_field_of_revolution,
)
from multipolax.scattering._particles.shapes.surface import (
    NullField,
    Scatterer,
    Surface,
    checked_lengths,
    checked_surface,
)

# Nodes on half a meridian beyond the working degree, for the sharp ends of an aspect of 8.
_SPARE_NODES = 16


class Spheroid(Record):
    """A spheroid about the z axis, centred on the origin. Arrays broadcast and give a batch.

    Args:
        equatorial: Its semi-axis along x and y.
        polar: Its semi-axis along z.
    """

    _dynamic = ("equatorial", "polar")
    equatorial: Array
    polar: Array

    @standard_promotion
    def __init__(self, equatorial: ArrayLike, polar: ArrayLike) -> None:
        self._set(
            equatorial=arguments.real_array("equatorial", equatorial),
            polar=arguments.real_array("polar", polar),
        )
        _checked(self, Validity())


@pytree
class SpheroidSurface(Surface):
    kind = BodyKind.SPHEROID
    spare_degrees = 24

    def radius(self) -> jax.Array:
        return jnp.max(self.sizes, -1)

    def null_field(self, scatterer: Scatterer, radius: jax.Array) -> NullField:
        equatorial, polar = self.sizes / radius
        theta, weights = gauss_nodes(scatterer.resolution + _SPARE_NODES, 0.0, np.pi / 2)
        sin, cos = jnp.sin(theta), jnp.cos(theta)
        rho = lax.rsqrt((sin / equatorial) ** 2 + (cos / polar) ** 2)
        slope = rho * rho * sin * cos * (polar**-2 - equatorial**-2)
        meridian = Meridian(theta, weights, rho, slope)
        return null_field_of_revolution(scatterer, scatterer.k * radius, meridian)


@checked_surface.register
def _checked(shape: Spheroid, validity: Validity) -> Surface:
    return SpheroidSurface(
        checked_lengths(validity, equatorial=shape.equatorial, polar=shape.polar)
    )
