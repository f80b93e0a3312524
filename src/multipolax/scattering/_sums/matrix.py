"""The translations between all pairs as one matrix, for a cluster that a direct solve can hold."""

from math import prod

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base.arrays import take
from multipolax._base.fusion import unfused
from multipolax._operators.translation.gaunt import GauntSum
from multipolax.scattering import _balancing as balancing
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._sums.pair_translation import PairTranslation


def pair_matrix(translation: PairTranslation, cluster: Cluster) -> jax.Array:
    """[target, P, mode, source, P, mode]."""
    return _arranged(translation, cluster, GauntSum(cluster.vector, 0, 0).block_numbers)


def pair_blocks(translation: PairTranslation, cluster: Cluster) -> jax.Array:
    """The scalar matrix, or A and B: [target, block, mode, source, mode]."""
    return _arranged(translation, cluster, np.arange(1 + cluster.vector)[:, None])[..., 0, :]


def _arranged(translation: PairTranslation, cluster: Cluster, numbers: np.ndarray) -> jax.Array:
    """With these blocks [a, b] for each pair: [target, a, mode, source, b, mode]."""
    count = len(cluster.positions)
    exponents = balancing.extended(cluster.exponents, translation.top)
    other = ~np.eye(count, dtype=bool)
    targets, sources = np.nonzero(other)
    t = take(cluster.positions, targets, 0) - take(cluster.positions, sources, 0)
    blocks = translation.blocks(t, cluster.k, take(exponents.T, np.array([targets, sources])))

    rows = np.arange(prod(blocks.shape[:3]), dtype=np.int32).reshape(blocks.shape[:3])
    pairs = np.cumsum(other).reshape(other.shape) - 1
    rows = rows[pairs][:, :, numbers].transpose(0, 2, 4, 1, 3)

    @unfused  # so that it copies whole rows
    def gathered(blocks: jax.Array) -> jax.Array:
        return jnp.where(other[:, None, None, :, None, None], take(blocks, rows, 0), 0)

    return gathered(blocks.reshape(-1, blocks.shape[-1]))
