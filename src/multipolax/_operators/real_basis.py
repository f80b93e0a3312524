"""The layout in which the kernels run: real numbers, in the basis of cos mφ and sin mφ.

A tile of coefficients is a real array [row, part, column, batch]. The part is 0 for real and 1 for
imaginary; columns share their geometry; the batch runs over geometries. With the batch last, each
step of a kernel is a matrix product or a loop over long contiguous runs. Row P·mode + p holds
polarization p of that mode.
"""

from functools import cache
from math import isqrt

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import sparse

from multipolax._base.fusion import unfused
from multipolax._base.modes import alternating_sign, degree_of, index, mode_count, modes
from multipolax._operators.products import selection, sparse_product, spread_rows


def to_real_basis(coeffs: jax.Array) -> jax.Array:
    """Complex [batch, column, polarization, mode] to a tile in mode order."""
    matrix = each_polarization(real_basis(degree_of(coeffs)), coeffs.shape[2])
    return sparse_product(matrix, _parts_first(coeffs))


def from_real_basis(tile: jax.Array, polarizations: int) -> jax.Array:
    """Inverse of `to_real_basis`."""
    lmax = isqrt(len(tile) // polarizations) - 1
    tile = sparse_product(each_polarization(real_basis(lmax).T.conj(), polarizations), tile)
    joined = join_parts(tile)
    return joined.reshape(-1, polarizations, *joined.shape[1:]).transpose(3, 2, 1, 0)


def split_parts(values: jax.Array) -> jax.Array:
    """[row, ...] to [row, part, ...]. Real values have one part."""
    return jnp.stack([values.real, values.imag], 1) if jnp.iscomplexobj(values) else values[:, None]


def join_parts(tile: jax.Array) -> jax.Array:
    """Inverse of `split_parts`."""
    return tile[:, 0] if tile.shape[1] == 1 else lax.complex(tile[:, 0], tile[:, 1])


def times_factor(tile: jax.Array, factor: jax.Array, positions: np.ndarray) -> jax.Array:
    """Multiply row r of [row, part, ..., batch] by row positions[r] of a factor [row, batch]."""
    real = spread_rows(factor.real, positions, tile.shape[1:-1])
    if not jnp.iscomplexobj(factor):
        return tile * real
    imaginary = spread_rows(factor.imag, positions, tile.shape[1:-1])
    if tile.shape[1] == 1:
        return jnp.concatenate([tile * real, tile * imaginary], 1)
    return tile * real + times_i(tile) * imaginary


def times_i(tile: jax.Array) -> jax.Array:
    """Multiply [row, part, ...] by i."""
    return tile[:, ::-1] * np.array([-1, 1], tile.dtype).reshape(2, *[1] * (tile.ndim - 2))


def each_polarization(matrix: sparse.sparray, polarizations: int) -> sparse.sparray:
    """Extend a matrix between modes to rows."""
    return sparse.kron(matrix, sparse.eye_array(polarizations), "csr")


@unfused
def _parts_first(coeffs: jax.Array) -> jax.Array:
    flipped = coeffs.transpose(3, 2, 1, 0).reshape(-1, *coeffs.shape[1::-1])
    return jnp.stack([flipped.real, flipped.imag], 1)


@cache
def real_basis(lmax: int) -> sparse.sparray:
    """Unitary map to the coefficients of cos mφ (at order m ≥ 0) and sin mφ (at −m).

    Rotations are real in this basis, so that they treat the two parts as two columns.
    """
    l, m = modes(lmax)
    own = np.where(m == 0, 1, np.where(m > 0, 1, -1j * alternating_sign(m)) / np.sqrt(2))
    opposite = np.where(m == 0, 0, np.where(m > 0, alternating_sign(m), 1j) / np.sqrt(2))
    flip = selection(index(l, -m), mode_count(lmax))
    return sparse.diags_array(own) + sparse.diags_array(opposite) @ flip
