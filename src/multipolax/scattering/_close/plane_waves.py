"""The plane waves that close bodies send to their stack, and what comes back beyond the images.

That falls as 1/q² against the images' part, so a smooth window may end it where the bodies' nodes
cease to resolve the waves (Egel and others, 2017, end all of the reflection so). Wavevectors are
over the top medium's k.
"""

from dataclasses import replace
from math import ceil
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import length
from multipolax._base.record import pytree
from multipolax._operators.lattice.cell import Box
from multipolax._operators.lattice.grazing import normal_wavenumber, off_threshold
from multipolax.scattering._close.bodies import Bodies
from multipolax.scattering._close.surroundings import Surroundings
from multipolax.scattering._layers.continuum import Continuum
from multipolax.scattering._layers.contour import Contour
from multipolax.scattering._layers.orders import DiffractionOrders
from multipolax.scattering._layers.response import Known, Media
from multipolax.scattering._layers.spectrum import Weights
from multipolax.scattering._layers.stack import Stack

# The window is exp(−(q/cutoff)^this), and nothing is left at `_END` times the cutoff.
_SHARPNESS, _END = 16, 1.15
# The cutoff times the bodies' lateral extent, for each degree of the basis.
_PHASE_PER_DEGREE = 1.4
# The most that a wave may grow from a body's centre to its foot, as an exponent.
_MOST_GROWTH = {"float64": 150, "float32": 20}
# A path has room for this many panels for each degree of the basis, of this many nodes each.
_PANELS_PER_DEGREE, _NODES = 2.5, 8
# A lattice takes this many orders for each body and each degree squared.
_ORDERS_PER_SQUARED_DEGREE = 5
# In a wide cell those end early. A narrower window shows the error of that only if the cutoff is
# well past every index, and past a body's own spectrum, unless its k·radius is so small that the
# images are all that it feels.
_LEAST_OVER_THE_INDEX, _LEAST_PHASE, _STATIC_SIZE = 1.5, 1.5, 0.1
# The sign of the z component of a wave that goes down, and of one that goes up.
_DIRECTIONS = np.array([-1, 1], np.int8)


@pytree
class PlaneWaves:
    """A rule for ∫ d²q. With each wave it has the opposite one, half the azimuths on."""

    q: jax.Array  # [|q| or order, azimuth, 2]
    weights: jax.Array  # [|q| or order, azimuth]
    square: jax.Array | None  # w² in the top medium, for orders
    cutoff: jax.Array
    serves: jax.Array

    @classmethod
    def of(cls, around: Surroundings, farthest: jax.Array) -> "PlaneWaves":
        """For targets whose centres are up to this far from those of their sources."""
        bodies, k = lax.stop_gradient((around.bodies, jnp.abs(around.k)))
        reaches = jax.vmap(lambda body: body.meridian.reach(body.orientation))(bodies)
        width = (bodies.meridian.radius if bodies.turned else bodies.meridian.across).max()
        cutoff = _PHASE_PER_DEGREE * bodies.given.basis.degree / width
        cutoff = jnp.minimum(cutoff, _MOST_GROWTH[k.dtype.name] / reaches[:, 2].max()) / k
        if around.orders is not None:
            return _orders(around, around.orders, cutoff)
        return _continuum(around, cutoff, k * (farthest + 2 * bodies.meridian.radius.max()))

    @property
    def q_squared(self) -> jax.Array:
        return (self.q[:, 0] ** 2).sum(-1)

    @property
    def known(self) -> Known | None:
        return None if self.square is None else (1, self.square)

    def normals(self, stack: Stack, k: jax.Array, layer: jax.Array) -> jax.Array:
        medium = Media.of(stack, self.q_squared, self.known)[layer]
        return normal_wavenumber(off_threshold(medium.square, medium.size), k)

    def directions(self, w: jax.Array, index: jax.Array) -> jax.Array:
        """The unit vectors in a medium: [|q| or order, azimuth, down or up, 3]."""
        parts = jnp.broadcast_arrays(
            self.q[..., :1], self.q[..., 1:], w[:, None, None] * _DIRECTIONS
        )
        return jnp.stack(parts, -1) / index

    def to_target(
        self, k: jax.Array, lateral: jax.Array, narrowing: jax.Array | float
    ) -> jax.Array:
        """The weights, times the window and the phase at an offset along x and y."""
        cutoff, square = self.cutoff, self.q_squared * k * k
        if self.square is None:
            # The azimuths resolve only so much phase. Off the real axis the window would grow.
            distance = lax.stop_gradient(jnp.abs(k) * jnp.hypot(*lateral))
            cutoff = jnp.minimum(cutoff, self.q.shape[1] / (2 * _END) / distance)
            square = square.real
        square /= lax.stop_gradient(jnp.abs(k) * cutoff * narrowing) ** 2
        is_past = lax.stop_gradient(jnp.abs(square)) > 2
        window = jnp.where(
            is_past, 0, jnp.exp(-(jnp.where(is_past, 0, square) ** (_SHARPNESS // 2)))
        )
        return self.weights * window[:, None] * jnp.exp(1j * k * (self.q * lateral).sum(-1))


def own_azimuths(bodies: Bodies) -> int:
    """Those that resolve the spectrum of one body."""
    return 2 * ceil(_END * _PHASE_PER_DEGREE * bodies.given.basis.degree) + 4


def _continuum(around: Surroundings, cutoff: jax.Array, longest: jax.Array) -> PlaneWaves:
    stack, bodies, k = cast(Stack, around.stack), around.bodies, around.k
    z, unused = bodies.centres[:, 2], cast(Weights, None)
    integrand = Continuum(None).integrand(0, unused, stack, k, z, stack.gap(z))
    # Under the axis the waves that cross a thick film die out, and so need no narrower panels.
    thin = replace(integrand, stack=replace(stack, thicknesses=0 * stack.thicknesses))
    contour = Contour.of(thin, _END * cutoff, jnp.zeros_like(cutoff), longest)
    panels = np.arange(ceil(_PANELS_PER_DEGREE * bodies.given.basis.degree), dtype=cutoff.dtype)
    nodes, steps = jax.vmap(lambda number: contour.panel(number, _NODES))(panels)
    phase = k / lax.stop_gradient(jnp.abs(k))
    q, count = nodes.ravel() / phase, 2 * own_azimuths(bodies)
    angles = (2 * np.pi * np.arange(count) / count).astype(cutoff.dtype)
    vectors = q[:, None, None] * np.stack([np.cos(angles), np.sin(angles)], -1)
    weights = jnp.broadcast_to(
        (q * steps.ravel() / phase * (2 * np.pi / count))[:, None], vectors.shape[:2]
    )
    return PlaneWaves(
        vectors, weights, None, cutoff, contour.serves & (contour.panels <= len(panels))
    )


def _orders(around: Surroundings, orders: DiffractionOrders, wanted: jax.Array) -> PlaneWaves:
    """As many as there is room for, up to the cutoff that is wanted."""
    bodies, cell, k = around.bodies, orders.cell, around.k
    room = _ORDERS_PER_SQUARED_DEGREE * bodies.given.basis.degree**2 * len(bodies)
    # The box of orders within |q| has up to (a·|q| + 2)(b·|q| + 2) of them.
    a, b = lax.stop_gradient(length(cell.vectors) * jnp.abs(k) / np.pi)
    cutoff = jnp.minimum(wanted, (jnp.sqrt((a - b) ** 2 + a * b * room) - a - b) / (a * b * _END))
    halves = jnp.floor(jnp.stack([a, b]) * _END * cutoff / 2 + 0.5).astype(jnp.int32)
    box = Box(
        cell.orders_within(orders.bloch.wavevector, cutoff).centre, halves, jnp.ones((), bool)
    )
    integers, counted = box.points(jnp.zeros((), jnp.int32), room)
    integers = jnp.where(counted[:, None], integers, box.centre)
    q = orders.bloch.lateral(integers)[:, None, :2] * -_DIRECTIONS[:, None]
    weights = jnp.where(counted[:, None] & (_DIRECTIONS < 0), (2 * np.pi / (k * cell.size)) ** 2, 0)

    size = lax.stop_gradient(jnp.abs(k) * bodies.meridian.across.max())
    past_the_body = jnp.where(size > _STATIC_SIZE, _LEAST_PHASE / size, 0)
    past_the_layers = _LEAST_OVER_THE_INDEX * jnp.abs(cast(Stack, around.stack).indices.real).max()
    serves = cutoff >= jnp.minimum(wanted, jnp.maximum(past_the_body, past_the_layers))
    return PlaneWaves(
        jnp.asarray(q, complex), weights, orders.bloch.normal_square(integers), cutoff, serves
    )
