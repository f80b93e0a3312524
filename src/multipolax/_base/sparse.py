"""The product of a constant sparse matrix with the last axis of an array.

It is a few gathers, and so is its transpose. JAX would transpose a gather into a scatter, which
XLA fuses with nothing: each costs two or three kernels to compile.
"""

from functools import cached_property, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir
from scipy import sparse

from multipolax._base.arrays import take
from multipolax._base.batching import register_batching_rule
from multipolax._base.tracing import standard_promotion
from multipolax._base.types import Array


class SparseMatrix:
    """It compares by identity, so keep it in a cache to let JAX reuse what it has traced."""

    def __init__(self, matrix: sparse.sparray) -> None:
        self.matrix = sparse.csr_array(matrix)
        self.matrix.eliminate_zeros()

    def __call__(self, values: Array) -> jax.Array:
        """From (..., columns) to (..., rows). A complex matrix needs complex values."""
        return _sparse.bind(jnp.asarray(values), matrix=self)

    @cached_property
    def transposed(self) -> "SparseMatrix":
        return SparseMatrix(self.matrix.T)

    def by_rank(self) -> tuple[np.ndarray, np.ndarray]:
        """The columns and the values of each row's entries, [entry, row], filled up with zeros."""
        starts, counts = self.matrix.indptr[:-1], np.diff(self.matrix.indptr)
        ranks = np.arange(max(counts.max(initial=0), 1))[:, None]
        places = np.where(ranks < counts, starts + ranks, -1)
        return np.append(self.matrix.indices, 0)[places], np.append(self.matrix.data, 0)[places]


@standard_promotion
def _gathered(values: jax.Array, *, matrix: SparseMatrix) -> jax.Array:
    columns, weights = matrix.by_rank()
    weights = weights.astype(values.dtype if np.iscomplexobj(weights) else values.real.dtype)
    terms = (take(values, at) * each for at, each in zip(columns, weights, strict=True))
    return reduce(jnp.add, terms)


def _result_type(values: jax.core.ShapedArray, *, matrix: SparseMatrix) -> jax.core.ShapedArray:
    return values.update(shape=(*values.shape[:-1], matrix.matrix.shape[0]))


def _batch(arrays: tuple, axes: tuple, *, matrix: SparseMatrix) -> tuple[jax.Array, int]:
    return _sparse.bind(jnp.moveaxis(arrays[0], axes[0], 0), matrix=matrix), 0


_sparse = Primitive("multipolax_sparse_product")
_sparse.def_impl(_gathered)
_sparse.def_abstract_eval(_result_type)
mlir.register_lowering(_sparse, mlir.lower_fun(_gathered, multiple_results=False))
ad.deflinear2(_sparse, lambda cotangent, _, matrix: [matrix.transposed(cotangent)])
register_batching_rule(_sparse, _batch)
