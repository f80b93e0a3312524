"""The coupling as a sum over all pairs, in memory that grows with the number of particles only."""

from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import ceil_div, unfused
from multipolax._base.modes import mode_count
from multipolax._base.record import pytree
from multipolax._operators.real_basis import from_real_basis, to_real_basis
from multipolax._operators.tiling import even_share
from multipolax.scattering import _balancing as balancing
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._couplings.free_space import FreeSpace
from multipolax.scattering._couplings.pair_translation import PairTranslation


@pytree
class AllPairs(FreeSpace):
    """The pairs (i, i + s), for s up to half the count and taken round a ring, meet each pair once.

    A block of them is two slices of the ring, so nothing is gathered or scattered.
    """

    def summed(
        self, translation: PairTranslation, cluster: Cluster, coeffs: jax.Array, share: jax.Array
    ) -> jax.Array:
        columns, count = coeffs.shape[:2]
        size = even_share(count, translation.pairs_in_a_tile(columns))
        blocks = ceil_div(count, size)
        laps = ceil_div(blocks * size + count // 2, count)

        def on_ring(array: jax.Array) -> jax.Array:
            return jnp.concatenate([array] * laps, -1)

        sources = on_ring(to_real_basis(coeffs.swapaxes(0, 1)))
        exponents = balancing.extended(cluster.exponents, translation.top)
        places = on_ring(jnp.concatenate([cluster.positions, exponents], 1).T)

        def add_block(state: tuple) -> tuple:
            ends, total = state  # where the block's two slices start

            def cut(array: jax.Array, end: int) -> jax.Array:
                return lax.dynamic_slice_in_dim(
                    array, ends[end], size, -1, allow_negative_indices=False
                )

            @unfused
            def balance_and_fresh() -> tuple[jax.Array, jax.Array]:
                balance = jnp.stack([cut(places, 0)[3:], cut(places, 1)[3:]], 1)
                # The last block overhangs, and opposite particles would meet twice.
                apart = ends[1] - ends[0]
                limit = jnp.where(2 * apart == count, apart, count)
                return balance, ends[0] + np.arange(size, dtype=np.int32) < limit

            t = (cut(places, 0) - cut(places, 1))[:3].T
            received = translation.both_ways(
                partial(cut, sources), t, cluster.k, *balance_and_fresh()
            )
            for end in (0, 1):
                updated = cut(total, end) + received[:, :, end]
                total = lax.dynamic_update_slice_in_dim(
                    total, updated, ends[end], 3, allow_negative_indices=False
                )
            next_lap = jnp.stack([0 * ends[0], ends[1] - ends[0] + self.shares])
            return jnp.where(ends[0] + size < count, ends + size, next_lap), total

        rows = mode_count(translation.lmax_out) * (1 + translation.vector)
        first = jnp.stack([0 * share, share + 1]).astype(jnp.int32)
        state = first, jnp.zeros_like(sources, shape=(rows, *sources.shape[1:]))
        total = lax.while_loop(
            lambda state: state[0][1] - state[0][0] <= count // 2, add_block, state
        )[1]
        folded = reduce(jnp.add, jnp.split(total, laps, 3))
        return from_real_basis(folded, 1 + translation.vector).swapaxes(0, 1)
