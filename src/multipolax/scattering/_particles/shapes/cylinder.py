"""Finite circular cylinders."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base import arguments
from multipolax._base.record import pytree, record, set_fields
from multipolax._base.tracing import standard_promotion
from multipolax._base.types import Array, ArrayLike
from multipolax._base.validity import Validity
from multipolax.scattering._currents.meridian import Meridian
from multipolax.scattering._particles.shapes.protocol import (
    Method,
    Scatterer,
    Surface,
    checked_lengths,
)
from multipolax.scattering._particles.shapes.surface_integral import (
    BY_CURRENTS,
    SurfaceOfRevolution,
)

# By default the basis has this many degrees beyond lmax, which serve k·R = lmax at an index of 3.5.
# Below lmax 6 that takes fewer.
_SPARE_DEGREES, _SPARE_FOR_EACH_DEGREE, _LEAST_SPARE = 20, 2, 8


@record
class Cylinder:
    """A cylinder about the z axis, centred on the origin. Arrays broadcast and give a batch.

    Args:
        radius: That of its faces.
        height: Its whole length along z.
    """

    radius: Array
    height: Array

    _exported_as = "multipolax.scattering._particles.shapes.cylinder.Cylinder"

    @standard_promotion
    def __init__(self, radius: ArrayLike, height: ArrayLike) -> None:
        set_fields(
            self,
            radius=arguments.real_array("radius", radius),
            height=arguments.real_array("height", height),
        )
        checked_cylinder(self, Validity())


@pytree
class CylinderSurface(SurfaceOfRevolution):
    """The fields are singular at its edges, where the null-field method would hardly converge."""

    name, tol = "cylinder", 1e-3

    def meridian(self) -> Meridian:
        radius, height = jnp.unstack(jnp.asarray(self.sizes), axis=-1)
        return Meridian(radius, height / 2, np.True_)

    def radius(self) -> jax.Array:
        return self.meridian().radius

    def resolution(self, lmax: int, single: bool) -> int:
        return lmax + min(_SPARE_DEGREES, _LEAST_SPARE + _SPARE_FOR_EACH_DEGREE * lmax)

    def methods(self, scatterer: Scatterer, tol: Array) -> list[Method]:
        return [BY_CURRENTS]


def checked_cylinder(shape: Cylinder, validity: Validity) -> Surface:
    return CylinderSurface(checked_lengths(validity, radius=shape.radius, height=shape.height))
