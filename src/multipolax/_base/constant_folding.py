"""Split a traced function into the steps that need only its constant arguments, and the rest.

XLA folds small constant expressions itself, but no loop. It would compile a constant lattice sum
into the user's program, and run it again in every call.
"""

from collections.abc import Callable, Sequence
from math import prod
from typing import NamedTuple

import jax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Var, jaxpr_as_fun

# A larger array is computed at run time, since XLA is slow to compile it as a constant.
MAX_CONSTANT_SIZE = 2**20


class Split(NamedTuple):
    """Two functions of flat lists of arrays, which together compute the original results."""

    constant_part: Callable[..., list]  # of the constant arguments
    constant_steps: int  # the number of operations in it
    # A jitted function of all the arguments and then of the constant part's results.
    remainder: Callable[..., list]
    # For each result that is constant, its place among the arguments of the remainder.
    constant_results: dict[int, int]


def split(traced: ClosedJaxpr, is_constant: Sequence[bool]) -> Split:
    """Given which arguments are constant. A loop or a nested call goes whole to one side."""
    jaxpr = traced.jaxpr
    given = [each for each, constant in zip(jaxpr.invars, is_constant, strict=True) if constant]
    # Steps that use no argument at all, such as an identity matrix, are cheaper to repeat.
    literal, folded = set(jaxpr.constvars), set(given)
    for step in jaxpr.eqns:
        inputs = _variables(step.invars)
        if not step.effects and inputs <= literal:
            literal.update(step.outvars)
        elif not step.effects and all(each in literal or each in folded for each in inputs):
            folded.update(step.outvars)
    folded -= set(given)

    def is_passed_on(variable: Var) -> bool:
        return variable in folded and prod(variable.aval.shape) <= MAX_CONSTANT_SIZE  # type: ignore[attr-defined]

    remaining = _steps_for(jaxpr.outvars, jaxpr.eqns, is_passed_on)
    used = _variables([*jaxpr.outvars, *(each for step in remaining for each in step.invars)])
    used -= {each for step in remaining for each in step.outvars}
    passed = [each for step in jaxpr.eqns for each in step.outvars if each in used]
    constant = _steps_for(passed, [each for each in jaxpr.eqns if not each.effects])

    def function_of(arguments: list[Var], steps: list[JaxprEqn], results: list) -> Callable:
        effects = {effect for step in steps for effect in step.effects}
        part = jaxpr.replace(invars=arguments, eqns=steps, outvars=results, effects=effects)
        closed = ClosedJaxpr(part, traced.consts)

        def evaluated(*arrays: jax.Array) -> list:
            return jaxpr_as_fun(closed)(*arrays)

        return evaluated

    arguments = [*jaxpr.invars, *passed]
    places = {each: arguments.index(each) for each in (*given, *passed)}
    return Split(
        function_of(given, constant, passed),
        len(constant),
        jax.jit(function_of(arguments, remaining, jaxpr.outvars)),
        {
            number: places[result]
            for number, result in enumerate(jaxpr.outvars)
            if isinstance(result, Var) and result in places
        },
    )


def _variables(operands: Sequence[object]) -> set[Var]:
    return {each for each in operands if isinstance(each, Var)}


def _steps_for(
    results: Sequence[object],
    steps: Sequence[JaxprEqn],
    is_available: Callable[[Var], bool] = lambda _: False,
) -> list[JaxprEqn]:
    """Those of the steps that have an effect, or on which the results depend."""
    needed, kept = _variables(results), []
    for step in reversed(steps):
        if step.effects or any(each in needed and not is_available(each) for each in step.outvars):
            kept.append(step)
            needed |= _variables(step.invars)
    return kept[::-1]
