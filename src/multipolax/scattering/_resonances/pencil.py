"""Where the poles are, roughly, from a response on the unit circle. None of it has a derivative.

On N nodes z, the mean of z^(p+1)·r/(z − pole) is r·pole^p/(1 − pole^N), for a pole on either side
of the circle, and what is analytic adds next to nothing. So the poles are the eigenvalues of a
pencil of block Hankel matrices of those moments (Beyn, 2012).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base.arrays import matmul

# The pencil has one column for this many nodes. That leaves two thirds of them against aliasing.
NODES_PER_COLUMN = 6
# Where a column of the pencil that holds only noise gets its pole.
_NOWHERE = 1e3


class Candidates(NamedTuple):
    poles: jax.Array  # [column], on both sides of the circle
    strengths: jax.Array  # the norms of their residues, over the response's
    is_complete: jax.Array  # whether they account for all of the moments


def roots_of_unity(count: int) -> np.ndarray:
    """Half a step on, so that none lies on the real axis."""
    return np.exp(2j * np.pi * (np.arange(count) + 0.5) / count)


@jax.jit
def candidates(values: jax.Array, tol: jax.Array) -> Candidates:
    """From [node, component] of unit norm. What is weaker than `tol` counts as noise."""
    nodes, columns = len(values), len(values) // NODES_PER_COLUMN
    if values.shape[1] > nodes:
        values = jnp.linalg.qr(values.T, mode="r").T
    powers = roots_of_unity(nodes) ** np.arange(1, 2 * columns + 1)[:, None] / nodes
    moments = matmul(powers.astype(values.dtype), values)
    hankel = moments[np.add.outer(np.arange(columns), np.arange(columns + 1))].mT.reshape(
        -1, columns + 1
    )

    left, sizes, right = jnp.linalg.svd(hankel[:, :-1], full_matrices=False)
    counts = sizes > tol
    shifted = matmul(matmul(left.conj().T, hankel[:, 1:]), right.conj().T) / jnp.where(
        counts, sizes, 1
    )
    poles = jnp.linalg.eigvals(
        jnp.where(counts & counts[:, None], shifted, _NOWHERE * np.eye(columns, dtype=np.int8))
    )

    # The moments of each pole, over its largest, and the residues that fit them best.
    orders, is_inside = np.arange(2 * columns)[:, None], jnp.abs(poles) < 1
    exists = jnp.abs(poles) < _NOWHERE / 2
    model = jnp.where(
        exists,
        jnp.where(is_inside, poles, 1 / poles) ** jnp.where(is_inside, orders, orders[::-1]),
        0,
    )
    fitted = jnp.linalg.lstsq(model, moments)[0]
    misfit = jnp.linalg.norm(moments - matmul(model, fitted))
    strengths = jnp.linalg.norm(fitted, axis=-1) * jnp.abs(
        1 + jnp.where(is_inside, poles, 0) ** nodes
    )
    return Candidates(poles, strengths, ~counts[-1] & (misfit <= columns * tol))
