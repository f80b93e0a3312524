"""Close bodies among their layers or on their lattice, with lengths in the bodies' unit."""

from dataclasses import replace
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.record import pytree
from multipolax._operators.lattice.cell import Cell
from multipolax.scattering._close.bodies import Bodies
from multipolax.scattering._close.images import Images, flips
from multipolax.scattering._close.sites import Sites
from multipolax.scattering._layers.orders import DiffractionOrders
from multipolax.scattering._layers.stack import Stack
from multipolax.scattering._media.layered import Layered
from multipolax.scattering._particles.close import CloseParticle
from multipolax.scattering._scene import Scene

# Between these distances, over the sum of their radii, multipoles take over a pair's coupling.
# At the first their error falls by 0.44 with each degree.
_NEAR, _FAR = 1.25, 1.4


@pytree
class Surroundings:
    bodies: Bodies
    images: Images
    stack: Stack | None
    orders: DiffractionOrders | None
    k: jax.Array  # the top medium's
    unit: jax.Array

    @classmethod
    def of(cls, scene: Scene) -> Self:
        """For a scene whose particle has been spread over its cluster."""
        particle = cast(CloseParticle, scene.particle)
        unit = lax.stop_gradient(particle.meridian.size.max())
        bodies, stack, orders = Bodies.of(particle, scene.cluster, scene.material, unit), None, None
        if isinstance(scene.medium, Layered):
            stack = scene.medium.stack
            stack = replace(stack, thicknesses=stack.thicknesses / unit, top=stack.top / unit)
        if scene.arrangement.periodic:
            orders = cast(DiffractionOrders, scene.arrangement.spectrum())
            bloch = replace(orders.bloch, wavevector=orders.bloch.wavevector * unit)
            orders = DiffractionOrders(Cell.of(orders.cell.vectors / unit), bloch)
        images = Images.of(stack, bodies.centres[:, 2])
        return cls(
            bodies, images, stack, orders, jnp.asarray(scene.cluster.k * unit, complex), unit
        )

    @property
    def radii(self) -> jax.Array:
        """The sum of two bodies', [target, source, 1]."""
        radii = self.bodies.meridian.radius
        return (radii[:, None] + radii)[..., None]

    @property
    def mirrored_centres(self) -> jax.Array:
        """Those of the images, [body, image, 3]."""
        centres, is_image = self.bodies.centres[:, None], flips(np.arange(len(self.images))) < 0
        return jnp.where(is_image, 2 * self.images.planes[..., None] - centres, centres)

    @property
    def offsets(self) -> jax.Array:
        """From each image of each body to each body: [target, source, image, 3]."""
        return self.bodies.centres[:, None, None] - self.mirrored_centres

    @property
    def factors(self) -> jax.Array:
        """Those of the images, [target, source, image]. A body sees only its own layer's."""
        layers = self.images.layers
        return jnp.where((layers[:, None] == layers)[..., None], self.images.factors, 0)

    def sites(self) -> Sites:
        """[target, source, image, site]. In a finite cluster an image has its body's share."""
        sites = Sites.near(self.orders, self.offsets, _NEAR * self.radii, _FAR * self.radii)
        if self.orders is None:
            return sites._replace(
                shares=jnp.broadcast_to(sites.shares[:, :, :1], sites.shares.shape)
            )
        is_own = np.eye(len(self.bodies), dtype=bool)[..., None, None] & (
            sites.offsets[..., :2] == 0
        ).all(-1)
        return sites._replace(shares=jnp.where(is_own, 1, sites.shares))

    def frame(self, body: jax.Array, image: jax.Array) -> jax.Array:
        """The matrix from a body's own frame to the cluster's, by way of an image."""
        return flips(image)[..., None] * self.bodies.orientation[body]
