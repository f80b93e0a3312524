"""Finite circular cylinders."""

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base import arguments
from multipolax._base.arrays import hypot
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

# Nodes on each face of half a meridian, beyond those that the degree needs.
_SPARE_NODES = 12


class Cylinder(Record):
    """A cylinder about the z axis, centred on the origin. Arrays broadcast and give a batch.

    Args:
        radius: That of its faces.
        height: Its whole length along z.
    """

    _dynamic = ("radius", "height")
    radius: Array
    height: Array

    @standard_promotion
    def __init__(self, radius: ArrayLike, height: ArrayLike) -> None:
        self._set(
            radius=arguments.real_array("radius", radius),
            height=arguments.real_array("height", height),
        )
        _checked(self, Validity())


@pytree
class CylinderSurface(Surface):
    kind = BodyKind.CYLINDER
    tol = 1e-2  # the fields are singular at its edges, so the error falls only as a power
    spare_degrees = 30

    def radius(self) -> jax.Array:
        return hypot(self.sizes[..., 0], self.sizes[..., 1] / 2, 0 * self.sizes[..., 0])

    def coarser(self, resolution: int) -> int:
        return resolution // 2

    def null_field(self, scatterer: Scatterer, radius: jax.Array) -> NullField:
        """Continued for ever, the nearer face is a spheroid, on which the negative powers cancel.

        So their integral is that over the other face, less that over the continuation.
        """
        width, half_height = self.sizes * np.array([1, 0.5], radius.dtype) / radius
        edge, rod = jnp.arctan2(width, half_height), half_height > width

        def face(is_side: jax.Array, theta: jax.Array, weights: jax.Array) -> Meridian:
            sin, cos = jnp.sin(theta), jnp.cos(theta)
            rho = jnp.where(is_side, width / sin, half_height / cos)
            return Meridian(theta, weights, rho, jnp.where(is_side, -cos / sin, sin / cos))

        middle, top = jnp.where(rod, np.pi / 2, 0), scatterer.resolution
        nearer = face(rod, *gauss_nodes(top + _SPARE_NODES, middle, edge))
        theta, weights = gauss_nodes(top // 2 + _SPARE_NODES, edge, np.pi / 2 - middle)
        farther, continued = face(~rod, theta, weights), face(rod, theta, -weights)
        meridian, rim = (jax.tree.map(jnp.append, each, farther) for each in (nearer, continued))
        return null_field_of_revolution(scatterer, scatterer.k * radius, meridian, rim)


@checked_surface.register
def _checked(shape: Cylinder, validity: Validity) -> Surface:
    return CylinderSurface(checked_lengths(validity, radius=shape.radius, height=shape.height))
