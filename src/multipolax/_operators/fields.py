"""Sums of waves at many points, and expansions of plane waves and far fields."""

from collections.abc import Callable
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._indexing import degree_of, mirror, modes
from multipolax.special._harmonics import harmonics, solid_harmonics

# Wave values held at once: 2 MB, which stays in the cache.
_CHUNK = 2**17


def in_chunks(
    function: Callable[..., jax.Array], cost: int, *operands: tuple[jax.Array, int]
) -> jax.Array:
    """Call a broadcasting function piece by piece along its longest batch axis.

    Each operand comes with its number of axes after the batch, and `cost` is the number of wave
    values that one batch element takes. Reverse mode recomputes the pieces and stores none.
    """
    shape = jnp.broadcast_shapes(*(array.shape[: array.ndim - rank] for array, rank in operands))
    arrays = [array[(None,) * (len(shape) + rank - array.ndim)] for array, rank in operands]
    axis = int(np.argmax(shape)) if shape else 0
    pieces = min(-(-prod(shape) * cost // _CHUNK), -(-shape[axis] // 8)) if shape else 1
    if pieces <= 1:
        return function(*arrays)
    size = -(-shape[axis] // pieces)
    order = np.minimum(np.arange(pieces * size), shape[axis] - 1).reshape(pieces, size)

    @jax.checkpoint
    def piece(at: jax.Array) -> jax.Array:
        taken = (
            array.take(at, axis, mode="clip") if array.shape[axis] > 1 else array
            for array in arrays
        )
        return jnp.moveaxis(function(*taken), axis, 0)

    results = lax.map(piece, order.astype(np.int32))
    return jnp.moveaxis(results.reshape(-1, *results.shape[2:])[: shape[axis]], 0, axis)


def contract(components: jax.Array, waves: jax.Array) -> jax.Array:
    """Sum coefficients (..., components, modes) times waves (..., modes)."""
    return jnp.einsum("...cn,...n->...c", components, waves, precision="highest")


def powers_of_i(lmax: int) -> jax.Array:
    """i^l for each mode."""
    return jnp.asarray(np.array([1, 1j, -1, -1j])[modes(lmax)[0] % 4])


def normalised(direction: jax.Array) -> jax.Array:
    """A real or complex vector with d·d close to 1, made exact."""
    return direction / jnp.sqrt((direction * direction).sum(-1, keepdims=True))


def plane_wave(lmax: int, direction: jax.Array) -> jax.Array:
    """R coefficients of exp(ik d·x): Dufva's (25), continued to complex d."""
    return 4 * np.pi * powers_of_i(lmax) * mirror(solid_harmonics(lmax, normalised(direction)))


def far_field(components: jax.Array, directions: jax.Array, k: jax.Array) -> jax.Array:
    """The pattern of S coefficients (..., components, modes): Dufva's (20)."""
    lmax = degree_of(components)
    pattern = in_chunks(
        lambda weights, towards: contract(weights, harmonics(lmax, towards)),
        components.shape[-1],
        (components * powers_of_i(lmax).conj(), 2),
        (directions, 1),
    )
    return pattern / (1j * k[..., None])
