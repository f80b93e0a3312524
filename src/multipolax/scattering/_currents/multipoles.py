"""A particle with an axis as currents on its circumscribing sphere, beside close bodies."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import matmul, power_of_two
from multipolax._base.lu import divided_from_the_right
from multipolax.scattering._currents.meridian import Meridian
from multipolax.scattering._currents.operator import Discretization, product
from multipolax.scattering._currents.response import SurfaceResponse, coarser_degree


def pure_currents(given: Discretization, reactions: jax.Array) -> jax.Array:
    """On a sphere, those whose `reactions` are 1 with one regular wave, and 0 with any other.

    Both are [m, symmetry, unknown, P and degree]. The waves are orthogonal on a sphere, so the
    currents of least norm react with no higher degree either.
    """
    overlaps = _overlaps(given)
    scales = np.where(overlaps.any(-1), 1, 0)[..., None]
    adjoint = lax.stop_gradient(reactions * scales).conj().mT
    least = _divided(adjoint, overlaps.conj() + (1 - scales) * np.eye(overlaps.shape[-1])).mT
    moments = matmul(reactions.mT, least).sum(1, keepdims=True)
    degrees = np.tile(given.orders, 1 + given.vector)
    absent = (degrees < np.maximum(given.orders, given.vector)[:, None])[:, None, None]
    return _divided(least, moments + absent * np.eye(len(degrees), dtype=np.int8))


def response_of_sphere(
    given: Discretization, size: jax.Array, values: jax.Array, exponents: jax.Array, lmax: int
) -> SurfaceResponse:
    """For one of k·radius = size. Its balanced matrix is stored by order, and ends at lmax."""
    unit = jnp.ones((), size.real.dtype)
    reactions = given.with_waves(Meridian(unit, unit, np.False_), size, exponents)
    pure, side = pure_currents(given, reactions), reactions.shape[-1]
    sizes = lax.stop_gradient(jnp.abs(size)) * np.sqrt(
        np.einsum("...ii->...i", _overlaps(given)).real
    )
    scales = jnp.where(sizes > 0, 1 / jnp.where(sizes > 0, sizes, 1), 0).astype(unit.dtype)
    pure *= sizes.astype(unit.dtype)[..., None]

    matrix, degrees = values.reshape(-1, 1, side, side), np.tile(given.orders, 1 + given.vector)
    kept = degrees <= np.array([lmax, coarser_degree(lmax)])[:, None, None, None, None]
    emitted = jnp.where(kept & kept.swapaxes(-1, -2), matrix, 0) / given.emission(size)[:, None]
    radiated = matrix * jnp.tile(power_of_two(-exponents), 1 + given.vector)[:, None]
    absorbed = -(matrix + matrix.mT.conj()) / 2 - matmul(radiated.mT.conj(), radiated)
    currents = product("msuw,lmswx,msvx->lmsuv", pure, emitted, pure)
    loss = product("msuw,mswx,msvx->msuv", pure.conj(), absorbed / size**2, pure)
    return SurfaceResponse.of(given, currents, loss, scales)


def _divided(rows: jax.Array, matrices: jax.Array | np.ndarray) -> jax.Array:
    matrices = jnp.broadcast_to(
        jnp.asarray(matrices, complex), (*rows.shape[:2], *matrices.shape[2:])
    )
    return jax.vmap(jax.vmap(divided_from_the_right))(rows, matrices)


def _overlaps(given: Discretization) -> np.ndarray:
    """∮ of the products of the functions on the unit sphere, without their surface derivatives."""
    with jax.ensure_compile_time_eval():
        sphere = Meridian(jnp.ones(()), jnp.ones(()), np.False_)
        densities, rho = map(np.asarray, (given.densities(sphere), given.nodes(sphere)[:, 0]))
    own = densities[..., :3] if given.vector else densities[..., :1, :]
    functions = (
        np.einsum("mkbtfc,sbtn->mskntfc", own, given.shapes)
        * np.sqrt(given.areas / rho)[:, None, None]
    )
    functions *= given.equation.present(given.basis, given.orders, None)[..., None, None, None]
    functions = functions.reshape(given.lmax + 1, 2, (1 + given.vector) * given.basis.size, -1)
    return functions.conj() @ functions.swapaxes(-1, -2)
