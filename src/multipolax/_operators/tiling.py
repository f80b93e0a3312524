"""Run a kernel over a batch in tiles that fit the cache, with no copy of the whole batch."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax


def tile_width(lmax: int) -> int:
    """Scalar vectors in a tile, as measured to be fastest."""
    limits = ((5, 128), (10, 64), (18, 32), (66, 16), (160, 4))
    return next((width for top, width in limits if lmax <= top), 1)


def even_share(total: int, most: int) -> int:
    """A tile size of at most about `most` that covers `total` with little overlap."""
    share = -(-total // -(-total // most))
    return min(total, share if most < 4 else -(-share // 4) * 4)


def tile_shape(shape: tuple[int, ...], width: int) -> tuple[int, int]:
    """About `width` vectors, with a long innermost axis: the batch, or else the columns."""
    batch, columns = shape[:2]
    if batch < min(columns, 8):
        return 1, even_share(columns, max(width, 16))
    columns = -(-columns // -(-columns // 9))
    return even_share(batch, max(width // columns, min(width, 32))), columns


def tiled(
    kernel: Callable[..., jax.Array],
    tile: tuple[int, int],
    size: int,
    coeffs: jax.Array,
    *geometry: jax.Array,
) -> jax.Array:
    """Map a kernel over coefficients [batch, column, ..., mode] and geometry [batch, ...].

    The result has `size` modes. The last tile of an axis overlaps the one before it.
    """
    batch, columns = coeffs.shape[:2]
    if tile == (batch, columns):
        return kernel(coeffs, *geometry)
    across = -(-columns // tile[1])
    rest, shape = (0,) * (coeffs.ndim - 2), (*coeffs.shape[:-1], size)
    # Without its axes of length 1 the result has the caller's shape, and XLA can go on in place.
    units = tuple(axis for axis, length in enumerate(shape) if length == 1)

    def fill(number: jax.Array, result: jax.Array) -> jax.Array:
        corner: tuple = (number // across * tile[0], number % across * tile[1], *rest)
        pieces = [lax.dynamic_slice_in_dim(array, corner[0], tile[0]) for array in geometry]
        block = kernel(lax.dynamic_slice(coeffs, corner, tile + coeffs.shape[2:]), *pieces)
        start = [at for axis, at in enumerate(corner) if axis not in units]
        return lax.dynamic_update_slice(result, block.squeeze(units), start)

    empty = jnp.zeros(shape, coeffs.dtype).squeeze(units)
    return lax.fori_loop(0, -(-batch // tile[0]) * across, fill, empty).reshape(shape)
