"""Coefficients about an axis, sorted by their order m, for an operator that keeps it.

A mirror through the axis takes m to −m, and changes the sign of M against N. So with N negated at
−m, both orders have one matrix. An operator T in the axis's frame is D·T·Dᴴ outside it.
"""

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base.arrays import take
from multipolax._base.modes import degree_of, index, modes
from multipolax._base.types import Array
from multipolax._operators.primitive import apply
from multipolax._operators.rotation.operator import Rotation


def is_a_wave(lmax: int) -> np.ndarray:
    """[m, degree]."""
    return np.tri(lmax + 1, dtype=bool).T


def to_orders(coeffs: jax.Array, frame: Array) -> jax.Array:
    """From (..., P, modes) to (..., P, ±, m, degrees), in a frame (..., 3, 3) about the axis."""
    lmax = degree_of(coeffs)
    own = apply(Rotation(lmax), coeffs, frame[..., None, :, :].mT)
    signs, orders, degrees = np.ogrid[:2, : lmax + 1, : lmax + 1]
    places = np.where(is_a_wave(lmax), index(degrees, (1 - 2 * signs) * orders), 0)
    return jnp.where(is_a_wave(lmax), take(own, places) * _mirror_signs(coeffs.shape[-2]), 0)


def from_orders(by_order: jax.Array, frame: Array) -> jax.Array:
    """The inverse of `to_orders`."""
    side = by_order.shape[-1]
    listed = (by_order * _mirror_signs(by_order.shape[-4])).reshape(*by_order.shape[:-3], -1)
    l, m = modes(side - 1)
    own = take(listed, ((m < 0) * side + abs(m)) * side + l)
    return apply(Rotation(side - 1), own, frame[..., None, :, :])


def conjugate_frame(frame: Array) -> Array:
    """Mirrored in y, a rotation has the conjugate D. That serves the transpose of an operator."""
    mirror = np.array([1, -1, 1], np.int8)
    return frame * np.outer(mirror, mirror)


def _mirror_signs(polarizations: int) -> np.ndarray:
    """[P, ±, 1, 1]."""
    return np.array([[1, 1], [1, -1]], np.int8)[:polarizations, :, None, None]
