"""Loops over the padded lists of a plan."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.sharding import Device
from multipolax._base.types import Array
from multipolax._operators.rows import read_rows

State = TypeVar("State")


def strided_loop(
    start: Array | int,
    stop: Array | int,
    width: int,
    device: Device,
    body: Callable[[jax.Array, State], State],
    state: State,
) -> State:
    """`body(at, state)` for pieces of this width, which the devices take in turn."""
    first, stride = (
        jnp.asarray(each, jnp.int32)
        for each in (start + device.number * width, device.total * width)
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
