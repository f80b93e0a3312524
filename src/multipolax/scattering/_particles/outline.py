"""A particle's shape, as a file names it, and how that lies."""

from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base.arrays import matmul, pad_last
from multipolax._base.record import pytree
from multipolax._base.types import Array, Shape

# Those that are centred on their origin, with the names of their sizes, as in tmat.h5 files.
SIZES = {
    "unknown": (),
    "sphere": ("radius",),
    "spheroid": ("radiusxy", "radiusz"),
    "ellipsoid": ("radiusx", "radiusy", "radiusz"),
    "cylinder": ("radius", "height"),
    "torus": ("radius_major", "radius_minor"),
    "cube": ("length",),
    "rectangular_cuboid": ("lengthx", "lengthy", "lengthz"),
}


@pytree
class Outline:
    """Every particle has one, so that it lasts through a stack of mixed kinds, and into a file."""

    orientation: Array  # (..., 3, 3), from its own frame
    numbers: Array  # (..., 4): the place of its shape in `SIZES`, and its sizes

    _exported_as = "multipolax.scattering._particles.outline.Outline"

    @classmethod
    def upright(cls, batch: Shape, shape: str = "unknown", sizes: Array | None = None) -> Self:
        real = jax.dtypes.canonicalize_dtype(float)
        orientation = np.broadcast_to(np.eye(3, dtype=real), (*batch, 3, 3))
        numbers: Array = np.broadcast_to(
            np.array([list(SIZES).index(shape), 0, 0, 0], real), (*batch, 4)
        )
        if sizes is not None:
            numbers = numbers + pad_last(sizes, 1, 3 - sizes.shape[-1])
        return cls(orientation, numbers)

    def rotated(self, rotation: Array) -> Self:
        turned = matmul(rotation, self.orientation)
        # Two of Björck's steps make it orthogonal to rounding, if it was so to five digits.
        for _ in range(2):
            cube = jnp.einsum(
                "...ij,...kj,...kl->...il", turned, turned, turned, precision="highest"
            )
            turned = (3 * turned - cube) / 2
        return replace(self, orientation=turned)
