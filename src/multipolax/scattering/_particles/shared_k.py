"""Whether a batch of particles was given one k, which decides the shape of `TMatrix.k`.

As a static field that would give equal particles different pytree structures, and `cond` and `scan`
would refuse them. So it is a leaf, which holds the number of batch axes that the one k was spread
over. Where that value is traced, its weak type speaks for it: `jit` tells weak types apart, while
`cond` and `scan` do not.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base.serialization import serializable
from multipolax._base.tracing import is_traced
from multipolax._base.types import Array, Shape


class _Rank(int):
    """A number in a pytree's structure that does not tell structures apart."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, int)

    def __hash__(self) -> int:
        return 0


@serializable
@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class SharedK:
    axes: Array  # with the shape of the batch
    rank: int  # of `axes` when it was last known; the axis that a `vmap` adds need not share k

    _exported_as = "multipolax.scattering._particles.shared_k.SharedK"

    @classmethod
    def of(cls, batch: Shape, one_k: bool) -> "SharedK":
        with jax.ensure_compile_time_eval():
            axes = jnp.full(batch, float(len(batch))) if one_k and batch else jnp.zeros(batch)
        return cls(axes, len(batch))

    def holds(self, k: Array) -> bool:
        """For the particles' own k, which may have come to differ if leaves were rearranged."""
        if self.axes.ndim == 0:
            return True
        if not _is_known(self.axes):
            return getattr(self.axes, "weak_type", False) and self.axes.ndim <= self.rank
        spread = bool(np.all(np.asarray(self.axes) >= self.axes.ndim))
        return spread and not (_is_known(k) and np.unique(np.asarray(k)).size > 1)

    def ready_for_tracing(self, k: Array) -> "SharedK":
        """With the weak type that NumPy may have lost, or without a false one. No value changes."""
        axes = self.axes
        if not (_is_known(axes) and axes.dtype == jnp.result_type(float) and axes.size > 0):
            return self
        if axes.ndim and (holds := self.holds(k)) != getattr(axes, "weak_type", False):
            known = np.asarray(axes)
            with jax.ensure_compile_time_eval():
                axes = (
                    jnp.full(known.shape, known.item(0)) if holds and not np.ptp(known) else known
                )
        return SharedK(axes, axes.ndim)

    def tree_flatten(self) -> tuple[tuple[Array], tuple[int]]:
        return (self.axes,), (_Rank(self.rank),)

    @classmethod
    def tree_unflatten(cls, rank: tuple[int], leaves: Iterable[Array]) -> "SharedK":
        (axes,) = leaves
        return cls(axes, int(rank[0]))


def _is_known(leaf: object) -> bool:
    """A pytree's leaves may have been mapped to anything."""
    is_array = isinstance(leaf, jax.Array | np.ndarray) and not is_traced(leaf)
    return is_array and getattr(leaf, "is_fully_addressable", True)
