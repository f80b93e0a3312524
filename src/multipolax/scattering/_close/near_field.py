"""The part of a field that is taken from the currents of the bodies near a point."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import length
from multipolax._base.nans import nan_unless
from multipolax._base.record import pytree, static
from multipolax._base.rounding import rounding_error
from multipolax._base.series import series
from multipolax._operators.fields.chunks import over_points
from multipolax.scattering._close.bodies import rotated
from multipolax.scattering._close.nearby import off_the_surface, weights_at
from multipolax.scattering._close.plane_waves import PlaneWaves
from multipolax.scattering._close.sites import Sites
from multipolax.scattering._close.spectra import Spectra, by_direction, green_between, transferred
from multipolax.scattering._close.surroundings import Surroundings
from multipolax.scattering._cluster import Material
from multipolax.scattering._currents.equations import MIRROR
from multipolax.scattering._currents.operator import product
from multipolax.scattering._currents.response import inner_medium
from multipolax.scattering._layers.response import Media, Transfer
from multipolax.scattering._layers.stack import Stack
from multipolax.scattering._quantities import Quantity

# Between these distances, over a body's radius, its multipoles take over its field.
_NEAR, _FAR = 3, 4


@pytree
class Sources:
    """What radiates. Its results are [point, illumination, component]."""

    quantity: Quantity = static()
    around: Surroundings
    filling: Material
    depths: jax.Array  # over each body's size: a point up to this far inside is on its surface
    densities: jax.Array  # [illumination, body, ...]
    units: jax.Array  # from those of each body's host to the top medium's

    @property
    def place(self) -> int:
        """That of the quantity among the equation's two."""
        return self.around.bodies.given.equation.quantities.index(self.quantity)

    @property
    def mirror_sign(self) -> int:
        """That of a lateral component in an image."""
        return -1 if self.quantity == "magnetic" else 1


class Seen(NamedTuple):
    """How points see each image of each body, [point, body, image]."""

    offsets: jax.Array
    factors: jax.Array
    sites: Sites

    @classmethod
    def of(cls, sources: Sources, points: jax.Array) -> "Seen":
        around, images = sources.around, sources.around.images
        offsets = points[:, None, None] - around.mirrored_centres
        radii = around.bodies.meridian.radius[:, None]
        sites = Sites.near(around.orders, offsets, _NEAR * radii, _FAR * radii)
        if around.stack is None:
            return cls(offsets, jnp.broadcast_to(images.factors, offsets.shape[:-1]), sites)
        if around.orders is None:
            sites = sites._replace(
                shares=jnp.broadcast_to(sites.shares[:, :, :1], sites.shares.shape)
            )
        # Beyond a face, a body's own field and that of its image in the face merge into one.
        layers = around.stack.level(points[:, 2]).layer[:, None, None] - images.layers[:, None]
        is_crossed = images.is_floor[:, 1:] == (layers > 0)
        crossed = jnp.where(is_crossed, images.factors[:, 1:], 0).sum(-1, keepdims=True)
        beyond = jnp.where(np.arange(len(images)) == 0, 1 + (1 - 2 * sources.place) * crossed, 0)
        return cls(offsets, jnp.where(layers == 0, images.factors, beyond), sites)


def near_field(sources: Sources, points: jax.Array) -> tuple[jax.Array, ...]:
    """The outer field, the inner one, and for each body its holding the point and its share."""
    bodies, plane_waves = sources.around.bodies, None
    if sources.around.stack is not None:
        waves = PlaneWaves.of(sources.around, _FAR * bodies.meridian.radius.max())
        plane_waves = waves, _amplitudes(sources, waves)

    def at(shared: tuple, points: jax.Array) -> tuple[jax.Array, ...]:
        sources, plane_waves = shared
        seen = Seen.of(sources, points)
        is_near = ((seen.sites.shares > 0) & (seen.factors != 0)[..., None]).any(0)
        terms = jnp.nonzero(is_near, size=is_near.size), is_near.sum()
        outer, inner, holders = series(_of_one_image, is_near.sum(), (sources, seen, terms))
        if plane_waves is not None:
            outer += _beyond_the_images(sources, seen, points, *plane_waves)
        return outer, inner, holders > 0, seen.sites.shares[:, :, 0, 0]

    return over_points(at, (sources, plane_waves), bodies.given.quadrature.cost, points)


def _of_one_image(number: jax.Array, operands: tuple) -> tuple[jax.Array, ...]:
    """The outer field, the inner one, and [point, body] 1 where a body holds the point."""
    sources, seen, (listed, count) = operands
    (source, image, site), bodies = (each[number] for each in listed), sources.around.bodies
    offsets, phases, shares = (each[:, source, image, site] for each in seen.sites)
    body, frame = bodies[source], sources.around.frame(source, image)
    points = product("ij,pi->pj", frame, offsets)
    rounding = rounding_error(points) * (
        1 + length(lax.stop_gradient(body.centres)) / body.meridian.size
    )
    surface = 1 - jnp.maximum(rounding, sources.depths[source])
    is_inside = (image == 0) & (body.meridian.gauge(points) < surface) & (number < count)
    points = off_the_surface(body.meridian, points, is_inside)

    inner_k, admittance = inner_medium(
        body.k, jax.tree.map(lambda each: each[source], sources.filling), body.meridian
    )
    k, admittance = jnp.where(is_inside, inner_k, body.k), jnp.where(is_inside, admittance, 1)
    sent = rotated(body.orientation, sources.densities[:, source]) * jnp.where(
        image > 0, MIRROR, np.int8(1)
    )
    potentials = product("pdms,xmsfc->pdxfc", weights_at(body, k, frame, points), sent)
    field = jax.vmap(body.given.equation.at_a_point)(k, admittance, potentials)[sources.place]
    field *= (phases * sources.units[source])[:, None, None]
    strengths = jnp.where(is_inside | (number >= count), 0, shares * seen.factors[:, source, image])
    holders = is_inside[:, None] & (source == np.arange(len(bodies)))
    return (
        field * strengths[:, None, None],
        jnp.where(is_inside[:, None, None], -field, 0),
        holders.astype(float),
    )


def _amplitudes(sources: Sources, waves: PlaneWaves) -> jax.Array:
    """Of the quantity, in the plane waves that each body sends: [illumination, body, ...]."""
    around, bodies = sources.around, sources.around.bodies
    amplitudes = jax.vmap(Spectra.of(around, waves).amplitudes)(sources.densities)
    if sources.place == 0:
        return amplitudes

    def downward(layer: jax.Array, k: jax.Array) -> jax.Array:
        w = waves.normals(cast(Stack, around.stack), around.k, layer)
        return waves.directions(w, k / around.k)[:, :, :1]

    directions = jax.vmap(downward)(around.images.layers, bodies.k)
    amplitudes = bodies.given.equation.plane_wave(directions, amplitudes)[1]
    return amplitudes * sources.units[:, None, None, None, None]


def _beyond_the_images(
    sources: Sources, seen: Seen, points: jax.Array, waves: PlaneWaves, amplitudes: jax.Array
) -> jax.Array:
    shares = seen.sites.shares[:, :, 0, 0]
    shares = shares if sources.around.orders is None else jnp.ones_like(shares)
    is_near = (shares > 0).any(0)
    terms = jnp.nonzero(is_near, size=len(is_near))[0], is_near.sum()
    field = series(
        _of_one_spectrum,
        is_near.sum(),
        (sources, seen, points[:, 2], shares, waves, amplitudes, terms),
    )
    return nan_unless(field, waves.serves | ~is_near.any(), 3)


def _of_one_spectrum(number: jax.Array, operands: tuple) -> jax.Array:
    sources, seen, heights, shares, waves, amplitudes, (listed, count) = operands
    source, around, stack = listed[number], sources.around, sources.around.stack
    own = around.images.layers[source]
    w, weights = waves.normals(stack, around.k, own), Media.of(stack, waves.q_squared).weight

    def at(z: jax.Array, offsets: jax.Array, factors: jax.Array, share: jax.Array) -> jax.Array:
        level, is_itself = stack.level(z), np.arange(len(factors))[:, None] == 0
        green = green_between(around, waves, source, level)
        whole = by_direction(
            green.response.transfer(sources.quantity, green.fields, weights[level.layer])
        )
        # Less the waves of the images, and beyond its layer of the body itself: [image, |q|].
        rises = offsets[:, 2:] > 0
        taken = jnp.where(is_itself & (level.layer == own), 0, factors[:, None])
        taken *= jnp.exp(1j * around.k * w * jnp.where(rises, offsets[:, 2:], -offsets[:, 2:]))
        taken *= jnp.where(rises, sources.mirror_sign, 1)
        by_sent = jnp.stack([rises != is_itself, rises == is_itself]) * taken
        rest = Transfer(
            whole.lateral - by_sent.sum(1),
            whole.mixed,
            whole.vertical - jnp.where(rises, -by_sent, by_sent).sum(1),
        )
        arriving = jax.vmap(transferred, (None, None, 0))(rest, waves.q, amplitudes[:, source])
        factors = share * waves.to_target(around.k, jnp.where(share > 0, offsets[0, :2], 0), 1)
        return product("xqac,qa->xc", arriving, factors)

    shares = jnp.where(number < count, shares[:, source], 0)
    return jax.vmap(at)(heights, seen.offsets[:, source], seen.factors[:, source], shares)
