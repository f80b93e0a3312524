"""Loops over the padded lists of a plan, and the moves between its rows and a kernel's tiles."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import unfused
from multipolax._base.types import Array
from multipolax._operators.real_basis import join_parts, split_parts

State = TypeVar("State")


def strided_loop(
    start: Array | int,
    stop: Array | int,
    width: int,
    share: tuple[Array | int, Array | int],
    body: Callable[[jax.Array, State], State],
    state: State,
) -> State:
    """`body(at, state)` for every share[1]-th piece of this width, from piece share[0] on."""
    first, stride = (
        jnp.asarray(each, jnp.int32) for each in (start + share[0] * width, share[1] * width)
    )

    def step(carry: tuple) -> tuple:
        return carry[0] + stride, body(*carry)

    return lax.while_loop(lambda carry: carry[0] < stop, step, (first, state))[1]


def piece_of(
    table: Array, start: jax.Array, width: int, used: Array
) -> tuple[jax.Array, jax.Array]:
    """Entries start…start + width of a list, and which of them are in use."""
    places = start + np.arange(width, dtype=np.int32)
    return read_rows(table, places), places < used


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
