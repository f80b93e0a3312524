"""What a particle holds besides its T-matrix: its materials, its shape and its orientation.

Stored `jax.export` programs depend on the fields of `Interior` and `Outline` and on their order, so
no field may be added, removed or moved.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base.arrays import matmul, pad_last
from multipolax._base.record import pytree
from multipolax._base.serialization import serializable
from multipolax._base.tracing import is_traced, numpy_for, on_host
from multipolax._base.types import Array, Shape

# Spheres with fewer layers are padded with layers of zero thickness. All spheres then have arrays
# of the same shape, as `lax.cond` requires.
_MIN_LAYERS = 8
# The outer field is continued into an impenetrable sphere by this fraction of its radius, so that
# points on its surface may have rounded coordinates.
CONTINUATION_DEPTH = 3e-3
# The default for a material. Its type does not widen that of any array it is combined with.
_ONE = np.ones((), np.int8)

# The shapes of the T-matrix file format tmat.h5 that are centred on their origin, with the names of
# their sizes. Stored `jax.export` programs depend on the order.
SHAPE_SIZES = {
    "unknown": (),
    "sphere": ("radius",),
    "spheroid": ("radiusxy", "radiusz"),
    "ellipsoid": ("radiusx", "radiusy", "radiusz"),
    "cylinder": ("radius", "height"),
    "torus": ("radius_major", "radius_minor"),
    "cube": ("length",),
    "rectangular_cuboid": ("lengthx", "lengthy", "lengthz"),
}


@serializable
class RelativeMaterial(NamedTuple):
    """The material of a planar layer relative to the top medium, or of a body to its host."""

    refractive_index: Array = _ONE
    density: Array = _ONE  # 1 for light

    @property
    def admittance(self) -> Array:
        """The relative wave admittance, which is the intensity of a plane wave of amplitude 1."""
        if self.density is _ONE:
            return self.refractive_index
        return self.refractive_index / self.density

    @property
    def power_factor(self) -> jax.Array:
        """The power of an outgoing wave with coefficients s, in units of |s|²/k².

        Here k is the wavenumber of the top medium. In a medium of refractive index n, the power is
        |s|²·admittance/(nk)².
        """
        return 1 / jnp.asarray(self.refractive_index * self.density).real.astype(float)


class InteriorKinds(NamedTuple):
    """Which kinds of inner field a batch of particles may have. The others are not compiled."""

    layered: bool
    chiral: bool


@pytree
class Interior:
    """The materials inside a particle, from which its inner field is computed.

    It describes three concentric regions: isotropic layers, a chiral sphere and an impenetrable
    sphere. A region that the particle lacks has the radius 0. Elsewhere in the particle the field
    is not available. Every array starts with the particle's batch axes.

    A particle from a file records its host as a first layer of radius 0, which holds the index and
    permeability of the vacuum relative to that host.
    """

    radii: Array  # (..., layers): the outer radii of the isotropic layers, core first
    indices: Array  # (..., layers): their refractive indices, relative to the host
    weights: Array  # (..., layers): relative permeability, or density; see `mie.LayerMaterial`
    chiral_radius: Array  # of a chiral sphere, which takes the first index and weight
    chirality: Array
    impenetrable_radius: Array  # of a sphere that no field enters
    # 1, or 0 if the layers only record the material for a file. A nonspherical body has one such
    # layer, and no inner field. An `impedance_sphere` has 0 too, which tells it from a hard one.
    has_field: Array

    @property
    def inner_field_radius(self) -> jax.Array:
        """The radius up to which the inner field is available, or 0 if there is none."""
        layered_radius = self.radii[..., -1] * self.has_field
        return jnp.maximum(
            layered_radius, jnp.maximum(self.chiral_radius, self.impenetrable_radius)
        )

    @property
    def has_layers(self) -> Array:
        """Whether it is a sphere of one or more isotropic layers, which has an inner field."""
        return self.radii[..., -1] * self.has_field > 0

    def kinds(self, vector: bool) -> InteriorKinds:
        """Return the kinds of inner field that cannot be ruled out by concrete zeros."""
        radii, has_field, chiral = (
            is_traced(each) or bool(each.any())
            for each in map(on_host, (self.radii, self.has_field, self.chiral_radius))
        )
        return InteriorKinds(radii and has_field, chiral and vector)

    def radii_or_placeholder(self, radius: jax.Array) -> jax.Array:
        """Return the radii of the layers, or `radius` as a placeholder for a particle without."""
        return jnp.where(self.has_layers[..., None], self.radii, radius[..., None])

    def min_outer_field_radius(self, radius: jax.Array) -> jax.Array:
        """Return the smallest distance from the centre at which the outer field is evaluated."""
        return radius - CONTINUATION_DEPTH * self.impenetrable_radius

    def with_layers(self, count: int) -> "Interior":
        """Pad to `count` layers by repeating the last one."""
        at = np.minimum(np.arange(count), self.radii.shape[-1] - 1)
        radii, indices, weights = self.radii[..., at], self.indices[..., at], self.weights[..., at]
        return replace(self, radii=radii, indices=indices, weights=weights)


def build_interior(
    batch: Shape,
    radii: Array | int = 0,
    indices: Array | int = 1,
    weights: Array | int = 1,
    chiral_radius: Array | int = 0,
    chirality: Array | int = 0,
    impenetrable_radius: Array | int = 0,
    has_field: Array | int = 1,
) -> Interior:
    """Build an `Interior` from arrays that broadcast to the batch. By default it has no region."""

    def broadcast(value: Array | int, dtype: type, *axes: int) -> Array:
        numpy = numpy_for(value)
        converted = numpy.array(value, jax.dtypes.canonicalize_dtype(dtype))
        return numpy.broadcast_to(converted, (*batch, *axes))

    layers = np.shape(radii)[-1] if np.ndim(radii) else 1
    interior = Interior(
        broadcast(radii, float, layers),
        broadcast(indices, complex, layers),
        broadcast(weights, complex, layers),
        broadcast(chiral_radius, float),
        broadcast(chirality, complex),
        broadcast(impenetrable_radius, float),
        broadcast(has_field, float),
    )
    return interior.with_layers(max(layers, _MIN_LAYERS))


@pytree
class Outline:
    """The shape and orientation of a particle.

    Every particle has one, so that it survives a stack of mixed kinds and can be written to a file.
    """

    orientation: Array  # (..., 3, 3): the rotation from the particle's frame to the laboratory's
    # (..., 4): the position of the shape in `SHAPE_SIZES`, and up to three sizes
    shape_and_sizes: Array

    @classmethod
    def upright(cls, batch: Shape, shape: str = "unknown", sizes: Array | None = None) -> Self:
        """Return an outline that is not rotated. `SHAPE_SIZES` orders the `sizes` (..., n)."""
        real = jax.dtypes.canonicalize_dtype(float)
        orientation = np.broadcast_to(np.eye(3, dtype=real), (*batch, 3, 3))
        without_sizes = np.array([list(SHAPE_SIZES).index(shape), 0, 0, 0], real)
        encoded: Array = np.broadcast_to(without_sizes, (*batch, 4))
        if sizes is not None:
            encoded = encoded + pad_last(sizes, 1, 3 - sizes.shape[-1])
        return cls(orientation, encoded)

    def rotated(self, rotation: Array) -> Self:
        """Return the outline after a further rotation (..., 3, 3)."""
        frame = matmul(rotation, self.orientation)
        # Two steps of Björck's iteration R ← (3R − R Rᵀ R)/2 make the product orthogonal to
        # rounding, if it was orthogonal to five digits.
        for _ in range(2):
            cube = jnp.einsum("...ij,...kj,...kl->...il", frame, frame, frame, precision="highest")
            frame = (3 * frame - cube) / 2
        return replace(self, orientation=frame)
