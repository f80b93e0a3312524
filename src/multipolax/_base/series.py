"""A sum whose number of terms is known only at run time, with derivatives in both modes.

JAX cannot run a loop of unknown length backwards. But the derivative of a sum is the sum of the
derivatives of its terms, and so is its transpose: each is another such loop, and nothing is stored.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, mlir

from multipolax._base.arrays import largest_in_batch
from multipolax._base.batching import register_batching_rule
from multipolax._base.sharding import Pytree, varying_alike, zeros_of_type
from multipolax._base.tracing import Result, standard_promotion


@dataclass(frozen=True)
class _Term:
    """A traced function of a term's number and of arrays, which gives a list of arrays.

    JAX caches a jaxpr by the function and the types of its arguments. So equal terms compare equal,
    and their derivatives and their lowering are found in JAX's caches too.
    """

    traced: ClosedJaxpr = field(repr=False)

    def __call__(self, *arrays: jax.Array) -> list[jax.Array]:
        return jaxpr_as_fun(self.traced)(*arrays)


def series(
    term: Callable[[jax.Array, Pytree], Result], count: jax.Array, operands: Pytree
) -> Result:
    """Σ term(number, operands) over number < count. The term may not close over traced arrays.

    Under `vmap` all elements take the largest count, so later terms must do no harm.
    """
    count = largest_in_batch(lax.stop_gradient(count).astype(jnp.int32))
    return _bind(_original, (term,), *varying_alike((count, jax.tree.map(jnp.asarray, operands))))


def among_zeros(rows: jax.Array, places: jax.Array, length: int) -> jax.Array:
    """A term of a series that fills an array. XLA adds it to the total in place."""
    return jnp.zeros_like(rows, shape=(length, *rows.shape[1:])).at[places].add(rows, mode="drop")


def _bind(function: Callable, static: tuple, *operands: object) -> Any:
    """The series whose term is a jitted function of these static arguments and then operands."""
    traced = function.trace(*static, *operands)  # type: ignore[attr-defined]
    term, types = _Term(traced.jaxpr), tuple(traced.jaxpr.out_avals)
    results = _series.bind(*jax.tree.leaves(operands), term=term, types=types)
    return jax.tree.unflatten(traced.out_tree, results)


@partial(jax.jit, static_argnums=0)
@standard_promotion
def _original(term: Callable[..., Result], *operands: object) -> Result:
    return term(*operands)


def _loop(count: jax.Array, *arrays: jax.Array, term: _Term, types: tuple) -> list[jax.Array]:
    def add_term(number: jax.Array, totals: list) -> list:
        return jax.tree.map(jnp.add, totals, term(number, *arrays))

    return lax.fori_loop(jnp.zeros_like(count), count, add_term, list(map(zeros_of_type, types)))


def _of_some(term: _Term, given: dict[int, jax.Array], places: Sequence[int]) -> Callable:
    """The term as a function of its operands at these places, with the others given."""

    def of_some(*arrays: jax.Array) -> list[jax.Array]:
        operands = given | dict(zip(places, arrays, strict=True))
        return term(*(operands[at] for at in range(len(operands))))

    return of_some


@partial(jax.jit, static_argnums=(0, 1))
@standard_promotion
def _change(term: _Term, places: tuple[int, ...], primals: tuple, changes: tuple) -> list:
    function = _of_some(term, dict(enumerate(primals)), places)
    return jax.jvp(function, tuple(primals[at] for at in places), changes)[1]


def _jvp(primals: tuple, tangents: tuple, *, term: _Term, types: tuple) -> tuple:
    changes = {at: each for at, each in enumerate(tangents) if not isinstance(each, ad.Zero)}
    values = _series.bind(*primals, term=term, types=types)
    return values, _bind(_change, (term, tuple(changes)), tuple(primals), tuple(changes.values()))


@partial(jax.jit, static_argnums=(0, 1))
@standard_promotion
def _pulled_back(term: _Term, linear: tuple, known: dict, cotangents: list) -> list:
    """`linear` lists the place and the type of each operand in which the term is linear."""
    places, types = zip(*linear, strict=True)
    transposed = jax.linear_transpose(_of_some(term, known, places), *map(zeros_of_type, types))
    return list(transposed(cotangents))


def _transpose(cotangents: Sequence, *operands: jax.Array, term: _Term, types: tuple) -> list:
    known = {at: each for at, each in enumerate(operands) if not ad.is_undefined_primal(each)}
    linear = {at: each.aval for at, each in enumerate(operands) if at not in known}
    given = known, list(map(ad.instantiate_zeros, cotangents))
    results = _bind(_pulled_back, (term, tuple(linear.items())), *given)
    by_place = dict(zip(linear, results, strict=True))
    return [by_place.get(at) for at in range(len(operands))]


@partial(jax.jit, static_argnums=(0, 1))
@standard_promotion
def _mapped(term: _Term, axes: tuple, *operands: jax.Array) -> list:
    return jax.vmap(term, axes)(*operands)


def _batch(operands: tuple, axes: tuple, *, term: _Term, types: tuple) -> tuple[list, list]:
    return _bind(_mapped, (term, tuple(axes)), *operands), [0] * len(types)


_series = Primitive("multipolax_series")
_series.multiple_results = True
_series.def_impl(_loop)
_series.def_abstract_eval(lambda *operands, term, types: types)
mlir.register_lowering(_series, mlir.lower_fun(_loop, multiple_results=True))
ad.primitive_jvps[_series] = _jvp
ad.primitive_transposes[_series] = _transpose
register_batching_rule(_series, _batch)
