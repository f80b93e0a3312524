"""A sum whose number of terms is known only at run time, with derivatives in both modes.

JAX cannot run a loop of unknown length backwards. But the derivative of a sum is the sum of the
derivatives of its terms, and so is its transpose: each is another such loop, and nothing is stored.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, mlir

from multipolax._base.arrays import largest_in_batch
from multipolax._base.batching import register_batching_rule
from multipolax._base.sharding import Pytree, varying_alike, zeros_of_type
from multipolax._base.tracing import Result, standard_promotion

# A function of a term's number and of arrays, which gives a list of arrays.
_Term: TypeAlias = Callable[..., list[jax.Array]]


def series(
    term: Callable[[jax.Array, Pytree], Result], count: jax.Array, operands: Pytree
) -> Result:
    """Σ term(number, operands) over number < count. The term may not close over traced arrays.

    Under `vmap` all elements take the largest count, so later terms must do no harm.
    """
    leaves, structure = jax.tree.flatten(operands)
    structures = []

    def on_leaves(number: jax.Array, *leaves: jax.Array) -> list[jax.Array]:
        results, of_results = jax.tree.flatten(term(number, jax.tree.unflatten(structure, leaves)))
        structures.append(of_results)
        return results

    count = largest_in_batch(lax.stop_gradient(count).astype(jnp.int32))
    results = _bind(on_leaves, *varying_alike([count, *map(jnp.asarray, leaves)]))
    return jax.tree.unflatten(structures[0], results)


def among_zeros(rows: jax.Array, places: jax.Array, length: int) -> jax.Array:
    """A term of a series that fills an array. XLA adds it to the total in place."""
    return jnp.zeros_like(rows, shape=(length, *rows.shape[1:])).at[places].add(rows, mode="drop")


def _bind(term: _Term, *operands: jax.Array) -> list[jax.Array]:
    traced = jax.make_jaxpr(jax.jit(standard_promotion(term)))(*operands)

    # JAX names a function that has no name by its repr, which here would print the whole jaxpr.
    def traced_term(*arrays: jax.Array) -> list[jax.Array]:
        return jaxpr_as_fun(traced)(*arrays)

    return _series.bind(*operands, term=traced_term, types=tuple(traced.out_avals))


def _loop(count: jax.Array, *arrays: jax.Array, term: _Term, types: tuple) -> list[jax.Array]:
    def add_term(number: jax.Array, totals: list) -> list:
        return jax.tree.map(jnp.add, totals, term(number, *arrays))

    return lax.fori_loop(jnp.zeros_like(count), count, add_term, list(map(zeros_of_type, types)))


def _of_some(term: _Term, given: dict[int, jax.Array], places: Sequence[int]) -> _Term:
    """The term as a function of its operands at these places, with the others given."""

    def of_some(*arrays: jax.Array) -> list[jax.Array]:
        operands = given | dict(zip(places, arrays, strict=True))
        return term(*(operands[at] for at in range(len(operands))))

    return of_some


def _jvp(primals: tuple, tangents: tuple, *, term: _Term, types: tuple) -> tuple:
    changes = {at: each for at, each in enumerate(tangents) if not isinstance(each, ad.Zero)}
    places, size = list(changes), len(primals)

    def change(*operands: jax.Array) -> list[jax.Array]:
        function = _of_some(term, dict(enumerate(operands[:size])), places)
        return jax.jvp(function, tuple(operands[at] for at in places), operands[size:])[1]

    values = _series.bind(*primals, term=term, types=types)
    return values, _bind(change, *primals, *changes.values())


def _transpose(cotangents: Sequence, *operands: jax.Array, term: _Term, types: tuple) -> list:
    known = {at: each for at, each in enumerate(operands) if not ad.is_undefined_primal(each)}
    linear = {at: each.aval for at, each in enumerate(operands) if at not in known}
    places, size = list(known), len(known)

    def pulled_back(*given: jax.Array) -> list[jax.Array]:
        function = _of_some(term, dict(zip(places, given[:size], strict=True)), list(linear))
        transposed = jax.linear_transpose(function, *map(zeros_of_type, linear.values()))
        return list(transposed(list(given[size:])))

    results = _bind(pulled_back, *known.values(), *map(ad.instantiate_zeros, cotangents))
    by_place = dict(zip(linear, results, strict=True))
    return [by_place.get(at) for at in range(len(operands))]


def _batch(operands: tuple, axes: tuple, *, term: _Term, types: tuple) -> tuple[list, list]:
    return _bind(jax.vmap(term, tuple(axes)), *operands), [0] * len(types)


_series = Primitive("multipolax_series")
_series.multiple_results = True
_series.def_impl(_loop)
_series.def_abstract_eval(lambda *operands, term, types: types)
mlir.register_lowering(_series, mlir.lower_fun(_loop, multiple_results=True))
ad.primitive_jvps[_series] = _jvp
ad.primitive_transposes[_series] = _transpose
register_batching_rule(_series, _batch)
