"""Moves between tables, which have a row for each box or particle, and a kernel's tiles."""

import jax
import jax.numpy as jnp

from multipolax._base.fusion import unfused
from multipolax._base.types import Array
from multipolax._operators.real_basis import join_parts, split_parts


def read_rows(table: Array, rows: Array, length: int | None = None) -> jax.Array:
    """Rows of a table, or the first `length` entries of each. Rows past its end give the last."""
    where = rows if length is None else (rows, slice(length))
    return jnp.asarray(table).at[where].get(mode="clip", wrap_negative_indices=False)


def add_rows(table: jax.Array, rows: Array, values: jax.Array) -> jax.Array:
    """Add to rows of a table, from the start of each. Rows past its end are dropped."""
    where = rows, slice(values.shape[rows.ndim])
    return table.at[where].add(values, mode="drop", wrap_negative_indices=False)


@unfused
def batch_last(array: jax.Array) -> jax.Array:
    return jnp.moveaxis(array, 0, -1)


@unfused
def axis_first(points: jax.Array) -> jax.Array:
    return jnp.moveaxis(points, -1, 0)


@unfused
def as_tile(expansions: jax.Array) -> jax.Array:
    """Real or complex [batch, row, column] to [row, part, column, batch]."""
    return split_parts(jnp.moveaxis(expansions, 0, -1))


@unfused
def from_tile(tile: jax.Array) -> jax.Array:
    """Inverse of `as_tile`."""
    return jnp.moveaxis(join_parts(tile), -1, 0)
