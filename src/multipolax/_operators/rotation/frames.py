"""A frame about a given axis."""

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._operators.fields.plane_waves import normalised


def frame_about(axis: jax.Array) -> jax.Array:
    """Some rotation that takes z to a unit vector. It is smooth about each axis, the poles too."""
    helper = jnp.where(jnp.abs(axis[..., :1]) < 0.5, np.array([1, 0, 0]), np.array([0, 1, 0]))
    second = normalised(jnp.cross(axis, helper))
    return jnp.stack([jnp.cross(second, axis), second, axis], -1)
