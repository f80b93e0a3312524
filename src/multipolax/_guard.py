"""Checks of values: an error when the value is known, NaN for its batch element when it is traced.

A traced bad value is replaced by a harmless one, and the result spoiled afterwards. So a NaN
reaches a gradient only through a result that is used, and masking the bad results is enough.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from multipolax import _checks as checks
from multipolax._indexing import batch_first
from multipolax._types import AnyArray, ArrayLike

# A stand-in for a bad vector, off every symmetry plane so that no derivative vanishes by chance.
SOME_DIRECTION = np.array([2, 3, 6]) / 7


def slack() -> float:
    """How far input may miss a constraint. Data rounded to float32 pass in either precision."""
    return 1e-5 if jax.dtypes.canonicalize_dtype(float) == np.float64 else 1e-4


def on_host(value: AnyArray) -> AnyArray:
    """A NumPy copy of a known array, on which arithmetic stays known under jit."""
    known = value.to_concrete_value() if checks.is_traced(value) else value  # a bare `grad` has one
    if known is None or not getattr(known, "is_fully_addressable", True):
        return value
    return np.asarray(known)


def is_finite(value: AnyArray) -> AnyArray:
    return (jnp if isinstance(value, jax.Array) else np).isfinite(value)


def _nan(like: AnyArray) -> np.ndarray:
    return np.array(complex(np.nan, np.nan) if jnp.iscomplexobj(like) else np.nan, like.dtype)


def _taint_nonzero(values: jax.Array, valid: jax.Array) -> jax.Array:
    return jnp.where(valid | (values == 0), values, _nan(values))


def _taint(values: AnyArray, valid: AnyArray) -> jax.Array:
    """Multiply by NaN where not valid, except that 0 stays 0. Linear, and its own transpose."""
    return _taint_p.bind(jnp.where(jnp.ones_like(valid), values, 0), valid)


def _taint_batch(arrays: tuple, axes: tuple) -> tuple[jax.Array, int]:
    pairs = zip(arrays, axes, strict=True)
    return _taint(*(batch_first(*pair) for pair in pairs)), 0


_taint_p = Primitive("multipolax_taint")
_taint_p.def_impl(_taint_nonzero)
_taint_p.def_abstract_eval(lambda values, valid: values)
mlir.register_lowering(_taint_p, mlir.lower_fun(_taint_nonzero, multiple_results=False))
ad.defjvp(_taint_p, lambda tangent, values, valid: _taint(tangent, valid), None)
ad.primitive_transposes[_taint_p] = lambda cotangent, values, valid: [
    None if isinstance(cotangent, ad.Zero) else _taint(cotangent, valid),
    None,
]
batching.primitive_batchers[_taint_p] = _taint_batch


def spoil(values: AnyArray, valid: AnyArray, rank: int = 0) -> jax.Array:
    """NaN, in derivatives too, where `valid` is false. It lacks the last `rank` axes."""
    valid = jnp.asarray(valid)[(..., *[None] * rank)]
    valid = valid[(None,) * (values.ndim - valid.ndim)]
    values = jnp.asarray(values)[(None,) * (valid.ndim - values.ndim)]
    return _taint(values, valid) + jnp.where(valid, 0, _nan(values))


_passing_where = jax.custom_jvp(lambda value, valid, stand_in: jnp.where(valid, value, stand_in))
_passing_where.defjvp(lambda primals, tangents: (_passing_where(*primals), tangents[0]))


@jax.jit  # a bare custom_jvp fails on a NumPy array that `vmap` maps over under jit
def substitute(value: jax.Array, valid: jax.Array, stand_in: AnyArray) -> jax.Array:
    """`where(valid, value, stand_in)`, but with derivatives that pass through everywhere."""
    return _passing_where(value, valid, stand_in)


class Guard:
    """Gathers the checks of one call, and passes their verdict on to its result."""

    def __init__(self) -> None:
        self.valid: AnyArray = True  # over the batch, once a traced check has been made

    def require(self, valid: AnyArray, message: Callable[[tuple[int, ...]], str]) -> None:
        """Demand `valid` of each batch element; `message` gets the index of one that fails."""
        if checks.is_traced(valid):
            self.valid = self.valid & valid
        elif not valid.all():
            raise ValueError(message(tuple(map(int, np.argwhere(~np.asarray(valid))[0]))))

    def screen(
        self, name: str, value: AnyArray, test: Callable, demand: str, stand_in: ArrayLike = 1
    ) -> AnyArray:
        """The value, if finite and passing a test that reduces its trailing axes to the batch."""
        known = on_host(value)
        with np.errstate(all="ignore"):
            passed = test(known)
        rank = known.ndim - passed.ndim
        valid = passed & is_finite(known).all(tuple(range(passed.ndim, known.ndim)))
        self.require(
            valid,
            lambda at: f"{name}{list(at) if at else ''} is {known[at]}, but must be {demand}.",
        )
        if not checks.is_traced(valid):
            return value
        return substitute(value, valid[(..., *[None] * rank)], np.asarray(stand_in, value.dtype))

    def number(self, name: str, value: ArrayLike, nonzero: str | None = None) -> AnyArray:
        """A real or complex number; `nonzero`, if given, forbids zero and continues the message."""
        value = checks.real_or_complex_array(name, value)
        if nonzero is None:
            return self.screen(name, value, is_finite, "finite")
        return self.screen(name, value, lambda v: v != 0, f"finite and nonzero{nonzero}")

    def length(self, name: str, value: ArrayLike) -> AnyArray:
        return self.screen(
            name, checks.real_array(name, value), lambda v: v > 0, "finite and positive"
        )

    def vector(self, name: str, value: ArrayLike, nonzero: str | None = None) -> AnyArray:
        """A real 3-vector; `nonzero` is as in `number`."""
        value = checks.real_array(name, value, 3)
        if nonzero is None:
            return self.screen(
                name, value, lambda v: is_finite(v[..., 0]), "finite", SOME_DIRECTION
            )
        demand = f"finite and nonzero{nonzero}"
        return self.screen(name, value, lambda v: (v != 0).any(-1), demand, SOME_DIRECTION)

    def unit_vector(self, name: str, value: ArrayLike) -> AnyArray:
        """A real or complex vector with d·d = 1 to three digits, which the caller then perfects."""
        return self.screen(
            name,
            checks.real_or_complex_array(name, value, 3),
            lambda d: abs((d * d).sum(-1) - 1) <= 1e-3 + slack() * (abs(d) ** 2).sum(-1),
            "a unit vector, d·d = 1: divide it by its length",
            SOME_DIRECTION,
        )

    def polarization(self, value: ArrayLike, direction: AnyArray) -> AnyArray:
        """A complex vector transverse to the direction."""
        value = checks.complex_array("polarization", value, 3)
        checks.batch_shape(direction=direction.shape[:-1], polarization=value.shape[:-1])
        e, d = on_host(value), on_host(direction)
        along = abs((e * d).sum(-1))
        self.require(
            along <= slack() * abs(e).sum(-1) * abs(d).sum(-1),
            lambda at: (
                f"polarization{list(at) if at else ''} is not transverse: |d·e| is "
                f"{along[at]:.3g}. Subtract d (d·e) from it."
            ),
        )
        return value

    def rotation(self, value: Any) -> AnyArray:
        """A rotation matrix, or anything with `as_matrix`."""
        matrix = value.as_matrix() if hasattr(value, "as_matrix") else value

        def proper(r: AnyArray) -> AnyArray:
            gram = (r[..., None, :] * r[..., None, :, :]).sum(-1)
            x, y, z = r[..., 0, :], r[..., 1, :], r[..., 2, :]
            normal = x[..., [1, 2, 0]] * y[..., [2, 0, 1]] - x[..., [2, 0, 1]] * y[..., [1, 2, 0]]
            return (abs(gram - np.eye(3)) <= slack()).all((-2, -1)) & ((normal * z).sum(-1) > 0)

        demand = "a rotation: orthogonal, with determinant +1"
        return self.screen(
            "rotation", checks.real_array("rotation", matrix, 3, 3), proper, demand, np.eye(3)
        )

    def mark(self, result: AnyArray, rank: int) -> AnyArray:
        """Spoil the bad batch elements of a result that has `rank` axes after its batch."""
        return spoil(result, self.valid, rank) if checks.is_traced(self.valid) else result

    def finish(
        self, result: jax.Array, rank: int, remedy: str | None = None, **inputs: AnyArray
    ) -> jax.Array:
        """`mark`, and raise if a known result overflows; `inputs` are those not yet screened."""
        result = self.mark(result, rank)
        if not checks.is_traced(result) and not _all_finite(result):
            for name, value in inputs.items():
                if not _all_finite(value):
                    raise ValueError(f"{name} must be finite, but holds NaN or infinity.")
            remedy = remedy or "Pass scale= (about the radius of the region), or lower the degree."
            raise OverflowError(f"The result overflows {result.dtype}. {remedy}")
        return result


@jax.jit
def _reduce_finite(value: jax.Array) -> jax.Array:
    return jnp.isfinite(value).all()


def _all_finite(value: AnyArray) -> bool:
    return bool(checks.as_known_as_possible(_reduce_finite, value))
