"""Whether spheres keep clear of each other and of points. Touching is allowed, to rounding."""

import jax
import jax.numpy as jnp
from jax import lax

from multipolax.special._harmonics import length


def intrusion(points: jax.Array, centres: jax.Array, reach: jax.Array) -> jax.Array:
    """How far points lie within `reach` of centres, less the rounding error; positive if inside."""
    points, centres, reach = lax.stop_gradient((points, centres, reach))
    rounding = 16 * jnp.finfo(reach.dtype).eps * (reach + jnp.abs(centres).max(-1))
    return reach - jnp.minimum(rounding, reach / 16) - length(points - centres)


@jax.jit
def worst_overlap(positions: jax.Array, radii: jax.Array, least_distance: jax.Array) -> tuple:
    """The depth of the deepest overlap, positive if there is one, and the two particles.

    `least_distance` is a lower bound on the distances, which may spare the search of all pairs.
    """
    numbers = jnp.arange(len(positions))

    def search() -> jax.Array:
        def deepest(i: jax.Array) -> jax.Array:
            return depths(i).max()

        return lax.map(deepest, numbers).argmax()

    def depths(i: jax.Array) -> jax.Array:
        return jnp.where(
            numbers == i, -jnp.inf, intrusion(positions, positions[i], radii + radii[i])
        )

    first = lax.cond(2 * radii.max() <= least_distance, lambda: numbers[0], search)
    row = depths(first)
    return row.max(), first, row.argmax()
