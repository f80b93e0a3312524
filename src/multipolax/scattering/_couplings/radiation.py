"""The fields that particles radiate into a homogeneous host, summed particle by particle."""

import jax
import jax.numpy as jnp
from jax import lax

from multipolax._base.arrays import dot, unit_vector
from multipolax._base.modes import degree_of, powers_of_i
from multipolax._base.nans import substitute
from multipolax._base.quantities import SOME_DIRECTION
from multipolax._operators.fields.chunks import over_points
from multipolax._operators.fields.components import to_components
from multipolax.scattering import _balancing as balancing
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._overlap import intrusion
from multipolax.scattering._quantities import Quantity, cartesian_components
from multipolax.special._harmonics import harmonics


def near_field(
    quantity: Quantity, cluster: Cluster, radii: jax.Array, scattered: jax.Array, points: jax.Array
) -> jax.Array:
    """The field (*points, ..., components). A point inside a particle is moved to its surface."""
    components = cartesian_components(quantity, cluster, scattered)

    def at(shared: tuple, points: jax.Array) -> jax.Array:
        cluster, radii, components = shared
        on_surface = lax.stop_gradient(radii)[..., None] * SOME_DIRECTION.astype(points.dtype)
        outside = intrusion(points[:, None], cluster.positions, radii) <= 0
        offsets = substitute(points[:, None] - cluster.positions, outside[..., None], on_surface)
        waves = balancing.outgoing_waves(
            degree_of(components), offsets, cluster.k, cluster.exponents
        )
        return _superposed(components, waves)

    return over_points(at, (cluster, radii, components), _cost(components), points)


def far_field(cluster: Cluster, scattered: jax.Array, directions: jax.Array) -> jax.Array:
    """The pattern (*directions, ..., components): Dufva's (20) and (21)."""
    components = scattered * cluster.inverse_balance
    if cluster.vector:
        components = to_components(components)
    lmax = degree_of(components)

    def towards(shared: tuple, directions: jax.Array) -> jax.Array:
        cluster, components = shared
        lead = dot(unit_vector(directions)[:, None], cluster.positions)
        waves = jnp.exp(-1j * cluster.k * lead)[..., None] * harmonics(lmax, directions)[:, None]
        return _superposed(components, waves)

    components *= powers_of_i(lmax).conj() / (1j * cluster.k)
    return over_points(towards, (cluster, components), _cost(components), directions)


def _cost(components: jax.Array) -> int:
    """The wave values that one point takes."""
    return components.shape[-3] * components.shape[-1]


def _superposed(components: jax.Array, waves: jax.Array) -> jax.Array:
    """Sum (..., particles, components, modes) times waves [point, particle, mode]."""
    return jnp.einsum("...icn,xin->x...c", components, waves, precision="highest")
