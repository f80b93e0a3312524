"""Whether spheres keep clear of each other and of points. Touching is allowed, to rounding."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import length
from multipolax._base.types import Array, Shape
from multipolax._base.validity import Validity
from multipolax._operators.fields.chunks import in_chunks

# Coordinates may have passed through float32 in either precision, and this is a few of its errors.
_ROUNDING = {"float32": 16 * 2.0**-23, "float64": 4 * 2.0**-23}
# Far from the origin rounding excuses at most this fraction of the distance that must be kept.
_MOST_EXCUSED = 1 / 16


def intrusion(points: Array, centres: Array, reach: Array) -> jax.Array:
    """How far points lie within `reach` of centres, less the rounding error; positive if inside."""
    points, centres, reach = lax.stop_gradient((points, centres, reach))
    rounding = _ROUNDING[reach.dtype.name] * (reach + jnp.abs(centres).max(-1))
    return reach - jnp.minimum(rounding, _MOST_EXCUSED * reach) - length(points - centres)


def depths_through(heights: Array, centres: jax.Array, reach: jax.Array) -> jax.Array:
    """How far each body, which reaches this far along z, cuts each flat interface."""
    feet = jnp.where(np.arange(3) < 2, centres[:, None], heights[:, None])
    return intrusion(feet, centres[:, None], reach[..., None])


def deepest_overlaps(positions: Array, radii: jax.Array) -> jax.Array:
    """The depth of each particle's deepest overlap with another, by a search of all pairs."""
    numbers = jnp.arange(len(positions))

    def deepest(number: jax.Array, centre: jax.Array, radius: jax.Array) -> jax.Array:
        depths = intrusion(positions, centre[:, None], radii + radius[:, None])
        return jnp.where(numbers == number[:, None], -jnp.inf, depths).max(-1)

    return in_chunks(deepest, len(positions), (numbers, 0), (positions, 1), (radii, 0))


def require_no_overlap(validity: Validity, depths: Array, positions: Array, radii: Array) -> None:
    """Demand that no particle's deepest overlap is positive."""

    def message(_: Shape, depths: np.ndarray, centres: np.ndarray, radii: np.ndarray) -> str:
        first = int(np.argmax(depths))
        gaps = np.linalg.norm(centres - centres[first], axis=-1) - radii
        gaps[first] = np.inf
        pair = sorted([first, int(np.argmin(gaps))])
        return (
            f"The circumscribing spheres of particles {pair[0]} and {pair[1]} overlap by "
            f"{depths[first]:.3g}, so their expansions diverge. Move them apart or shrink them. "
            "Spheroids and cylinders built with close=True may come nearer, until they touch."
        )

    validity.require((depths <= 0).all(), message, depths, positions, radii)
