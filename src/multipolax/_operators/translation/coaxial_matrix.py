"""Matrices of the translation along z, indexed [..., |m|, l_out, l_in]."""

from dataclasses import replace
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base.arrays import take
from multipolax._base.ladders import ladder_weight
from multipolax._base.tangents import derivative_of, displacement, sum_present
from multipolax._base.types import Array, Tangent
from multipolax._operators.translation.coaxial_coefficients import vector_weights
from multipolax._operators.translation.operator import Geometry, Translation


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def scalar_matrix(operator: Translation, geometry: Geometry) -> jax.Array:
    """The t of the geometry is the signed distance."""
    spread = jnp.broadcast_arrays(*geometry)
    coefficients, factors = operator.coaxial(*(each.ravel() for each in spread))
    matrix = coefficients.matrices(operator.lmax, operator.lmax_out)
    m, l, n = np.indices(matrix.shape[:3])
    # A factor may be out of range where there is no entry.
    matrix = jnp.where((np.minimum(l, n) >= m)[..., None], matrix * factors.joined(), 0)
    return jnp.moveaxis(matrix.astype(complex), -1, 0).reshape(*spread[0].shape, *m.shape)


@derivative_of(scalar_matrix)
def _scalar_matrix_jvp(operator: Translation, primals: tuple, all_tangents: tuple) -> tuple:
    """The z part of the gradient ladder, which keeps m, acts on l_out."""
    (geometry,), (tangents,) = primals, all_tangents
    d, k = geometry.t, geometry.k
    top, orders = operator.lmax_out, operator.degrees[0] + 1
    extended = scalar_matrix(replace(operator, lmax_out=top + 1), geometry)[..., :orders, :, :]
    matrix = extended[..., :-1, :]
    changes: list[Tangent] = []
    dd = None if tangents[0] is None else tangents[0][..., None]
    step = displacement(operator.scaled, d[..., None], k, dd, tangents[1])
    if step is not None:
        m, l = np.ogrid[:orders, : top + 1]
        for rise, factor in zip(
            (1, -1), operator.gradient_factors(geometry) or (None, None), strict=True
        ):
            source = np.maximum(l[0] - rise, 0)
            weights = step[..., None] * ladder_weight(rise, 0, l - rise, m).astype(d.dtype)
            weights = weights if factor is None else weights * factor[..., None, source]
            changes.append(weights[..., None] * take(extended, source, -2))
    before, after = operator.scale_changes(geometry, tangents)
    changes.append(None if before is None else before[..., None, None, :] * matrix)
    changes.append(None if after is None else after[..., None, :, None] * matrix)
    return matrix, sum_present(*changes)


def vector_matrices(scalar: jax.Array, kd: Array) -> tuple[jax.Array, jax.Array]:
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
    return reduce(jnp.add, same), 1j * kd[..., None, None, None] * across
