"""Run a kernel over a batch in tiles that fit the cache, with no copy of the whole batch."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from multipolax._base.arrays import ceil_div
from multipolax._base.platforms import on_cpu
from multipolax._base.types import Shape

# Up to each degree, the scalar vectors in a tile that measured fastest with 512 kB of L2 cache.
# Rows whose length is a power of two would crowd into a few sets of the L1 cache.
_WIDTHS = ((5, 104), (10, 88), (18, 40), (44, 16), (66, 32), (160, 4))
# On an accelerator a tile holds about this many coaxial coefficients.
# That bounds its memory; no accelerator has been timed.
_ACCELERATOR_ENTRIES = 2**21
# The float64 numbers in a vector register. The innermost axis of a tile should fill several.
_REGISTER = 4
# Columns that share one geometry within a tile. More leave too little room for the batch.
_MOST_COLUMNS = 9


def tile_width(lmax: int) -> int:
    """Scalar vectors in a tile."""
    in_cache = next((width for top, width in _WIDTHS if lmax <= top), 1)
    entries = (lmax + 3) ** 3 // 6
    return in_cache if on_cpu() else max(in_cache, _ACCELERATOR_ENTRIES // entries)


def widened(width: int, values: jax.Array) -> int:
    """A tile holds twice as many complex numbers in single precision."""
    return width * jnp.dtype("complex128").itemsize // values.dtype.itemsize


def even_size(total: int, most: int) -> int:
    """A tile size of at most about `most` that covers `total` with little overlap."""
    size = ceil_div(total, ceil_div(total, most))
    return min(total, size if most < _REGISTER else ceil_div(size, _REGISTER) * _REGISTER)


def tile_shape(shape: tuple[int, ...], width: int) -> tuple[int, int]:
    """About `width` vectors, with a long innermost axis: the batch, or else the columns."""
    batch, columns = shape[:2]
    if batch < min(columns, 2 * _REGISTER):
        return 1, even_size(columns, max(width, 4 * _REGISTER))
    columns = ceil_div(columns, ceil_div(columns, _MOST_COLUMNS))
    return even_size(batch, max(width // columns, min(width, 8 * _REGISTER))), columns


def tiled(
    kernel: Callable[..., jax.Array],
    tile: tuple[int, int],
    result_axes: Shape,
    coeffs: jax.Array,
    *geometry: jax.Array,
) -> jax.Array:
    """Map a kernel over coefficients [batch, column, ..., mode] and geometry [batch, ...].

    The result has `result_axes` after those two. The last tile of an axis overlaps the one before
    it, since `dynamic_slice` clamps its start.
    """
    batch, columns = coeffs.shape[:2]
    if tile == (batch, columns):
        return kernel(coeffs, *geometry)
    across = ceil_div(columns, tile[1])
    shape = (batch, columns, *result_axes)
    # Without its axes of length 1 the result has the caller's shape, and XLA can go on in place.
    units = tuple(axis for axis, length in enumerate(shape) if length == 1)

    def cut(array: jax.Array, leading: tuple) -> jax.Array:
        start = (*leading, *[0 * leading[0]] * (array.ndim - len(leading)))
        sizes = tile[: len(leading)] + array.shape[len(leading) :]
        return lax.dynamic_slice(array, start, sizes, allow_negative_indices=False)

    def fill(number: jax.Array, result: jax.Array) -> jax.Array:
        row, column = divmod(number, across) if across > 1 else (number, 0 * number)
        corner = (row * tile[0], column * tile[1], *[0 * number] * (coeffs.ndim - 2))
        pieces = [cut(array, corner[:1]) for array in geometry]
        block = kernel(cut(coeffs, corner[:2]), *pieces).squeeze(units)
        start = [at for axis, at in enumerate(corner) if axis not in units]
        return lax.dynamic_update_slice(result, block, start, allow_negative_indices=False)

    empty = jnp.zeros(shape, coeffs.dtype).squeeze(units)
    return lax.fori_loop(0, ceil_div(batch, tile[0]) * across, fill, empty).reshape(shape)
