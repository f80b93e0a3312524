"""Matrices of the translation along z, indexed [..., |m|, l_out, l_in]."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._indexing import sign, take
from multipolax._ladder import weight
from multipolax._operators.coaxial import vector_weights
from multipolax._operators.translation import Translation
from multipolax._operators.variation import displacement, known_zeros, total


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def scalar_matrix(operator: Translation, *geometry: jax.Array) -> jax.Array:
    """The geometry is the signed distance, k and the two scales."""
    spread = jnp.broadcast_arrays(*geometry)
    (values, where), factors = operator.coefficients(*(each.ravel() for each in spread))
    l, n = np.ogrid[: operator.lmax_out + 1, : operator.lmax + 1]
    entries = where[:, np.maximum(l, n), np.minimum(l, n)]
    values = values[:, 0] if values.shape[1] == 1 else lax.complex(values[:, 0], values[:, 1])
    signs = sign(np.maximum(l, n) - l).astype(np.int8)[..., None]
    matrix = take(values, np.maximum(entries, 0), 0) * signs * factors.joined()
    matrix = jnp.where(entries[..., None] >= 0, matrix, 0).astype(complex)
    return jnp.moveaxis(matrix, -1, 0).reshape(*spread[0].shape, *entries.shape)


@partial(scalar_matrix.defjvp, symbolic_zeros=True)
def _scalar_matrix_jvp(operator: Translation, geometry: tuple, tangents: tuple) -> tuple:
    """The z part of the gradient ladder, which keeps m, acts on l_out."""
    (d, k, _, scale_out), tangents = geometry, known_zeros(tangents)
    top, orders = operator.lmax_out, operator.degrees[0] + 1
    extended = scalar_matrix(replace(operator, lmax_out=top + 1), *geometry)[..., :orders, :, :]
    matrix, changes = extended[..., :-1, :], []
    dd = None if tangents[0] is None else tangents[0][..., None]
    step = displacement(operator.scaled, d[..., None], k, dd, tangents[1])
    if step is not None:
        m, l = np.ogrid[:orders, : top + 1]
        for rise, rung in zip((1, -1), operator.rungs(k, scale_out) or (None, None), strict=True):
            source = np.maximum(l[0] - rise, 0)
            weights = step[..., None] * weight(rise, 0, l - rise, m).astype(d.dtype)
            weights = weights if rung is None else weights * rung[..., None, source]
            changes.append(weights[..., None] * take(extended, source, -2))
    before, after = operator.stretches(geometry, tangents)
    changes.append(None if before is None else before[..., None, None, :] * matrix)
    changes.append(None if after is None else after[..., None, :, None] * matrix)
    return matrix, total(*changes)


def vector_matrices(scalar: jax.Array, kd: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A and B for m ≥ 0; B is odd in m."""
    m = np.arange(scalar.shape[-3])
    out, into = (
        vector_weights(m[:, None], np.arange(size)).astype(scalar.real.dtype)
        for size in scalar.shape[-2:]
    )
    neighbours = ((m + 1) % m.size, m, abs(m - 1), m)
    *same, across = (
        take(scalar, order, -3) * left[:, :, None] * right[:, None]
        for order, left, right in zip(neighbours, out, into, strict=True)
    )
    return total(*same), 1j * kd[..., None, None, None] * across
