"""`jax.jit` for the package's larger stages, with less to wait for before a first result.

- Outside `jit`, a small problem is first compiled with little optimisation, and may be padded to
  the shape of a program that exists already. A call that is repeated gets its own optimised one.
- Under `jit`, whatever depends only on constant arguments is evaluated once, while tracing.
"""

from collections import Counter
from collections.abc import Callable
from functools import partial, update_wrapper, wraps
from typing import Any, Generic, TypeAlias
from weakref import WeakKeyDictionary

import jax
import numpy as np

from multipolax._base.constant_folding import MAX_CONSTANT_SIZE, Split, split
from multipolax._base.raising import is_raising, is_under_jit
from multipolax._base.tracing import Parameters, Result, constant_array, is_distributed, is_traced

# After this many calls with the same shapes, a program is compiled again with full optimisation.
QUICK_CALLS = 20
# By default a problem is small if its arguments hold no more numbers than this.
_SMALL_SIZE = 2**15
# Fewer constant steps than this do not repay a program of their own.
_MIN_FOLDED_STEPS = 10

# From the arguments of a call to padded ones, and the function that cuts their result to size.
Padding: TypeAlias = Callable[..., tuple[tuple, Callable]]


def _quick_options() -> dict[str, Any] | None:
    """With these a program compiles up to three times as fast, and runs a few times as slowly."""
    if jax.default_backend() != "cpu":
        return None
    options: dict[str, Any] = {"xla_backend_optimization_level": 0}
    if jax.__version_info__ < (0, 11):  # later versions have only the slower code generator
        options["xla_cpu_use_fusion_emitters"] = False
    return options


def _has_small_arguments(*args: object) -> bool:
    return sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(args)) <= _SMALL_SIZE


def _is_plain(leaves: list) -> bool:
    """Whether no mesh, debugging mode or host callback needs an ordinary jitted call."""
    is_debugging = jax.config.values["jax_disable_jit"] or is_raising()
    return (
        not is_debugging and jax.sharding.get_abstract_mesh().empty and not is_distributed(leaves)
    )


class _Compiled:
    """A function with a quickly compiled and an optimised program for each shape."""

    def __init__(self, function: Callable, static: int = 0) -> None:
        self._jit = partial(jax.jit, function, static_argnums=range(static))
        self.optimised = self._jit()
        self._quick: Callable | None = None  # JAX's backend must not start on import
        self._calls: Counter[int] = Counter()

    def quick(self, *args: object) -> Any:
        self._quick = self._quick or self._jit(compiler_options=_quick_options())
        return self._quick(*args)

    def is_repeated(self, signature: object) -> bool:
        """Count a call."""
        key = hash(signature)
        self._calls[key] += 1
        return self._calls[key] > QUICK_CALLS


class Program(Generic[Result]):
    """A jitted function of positional arguments. See `program` for the options."""

    def __init__(
        self,
        function: Callable[..., Result],
        static: int,
        is_small: Callable[..., bool],
        padding: Padding | None,
        keeps_constants: bool,
    ) -> None:
        update_wrapper(self, function)
        self._compiled, self._static = _Compiled(function, static), static
        self._is_small, self._padding, self._keeps_constants = is_small, padding, keeps_constants
        # For each jaxpr in JAX's own cache, and each choice of constant arguments.
        self._splits: WeakKeyDictionary[object, dict[tuple, tuple[Split, _Compiled]]] = (
            WeakKeyDictionary()
        )

    def __call__(self, *args: object) -> Result:
        leaves, structure = jax.tree.flatten(args[self._static :])
        if not _is_plain(leaves):
            return self._compiled.optimised(*args)
        if is_traced(leaves) or is_under_jit():
            return self._with_constants_folded(args, leaves)
        signature = args[: self._static], structure, *map(np.shape, leaves)
        if self._compiled.is_repeated(signature) or not self._is_small(*args):
            return self._compiled.optimised(*args)
        if self._padding is None:
            return self._compiled.quick(*args)
        padded, cut_to_size = self._padding(*args)
        return cut_to_size(self._compiled.quick(*padded))

    def _with_constants_folded(self, args: tuple, leaves: list) -> Result:
        is_constant = tuple(not is_traced(each) for each in leaves)
        if not any(is_constant):
            return self._compiled.optimised(*args)
        traced = self._compiled.optimised.trace(*args)
        splits = self._splits.setdefault(traced.jaxpr.jaxpr, {})
        if is_constant not in splits:
            parts = split(traced.jaxpr, is_constant)
            splits[is_constant] = parts, _Compiled(parts.constant_part)
        folded, part = splits[is_constant]
        if folded.constant_steps < _MIN_FOLDED_STEPS and not self._keeps_constants:
            return self._compiled.optimised(*args)

        given = [each for each, constant in zip(leaves, is_constant, strict=True) if constant]
        is_quick = not part.is_repeated(()) and self._is_small(*args)
        # A constant on the way to a result may hold a NaN that a later step masks.
        with jax.core.eval_context(), jax.debug_nans(False), jax.debug_infs(False):
            evaluate = part.quick if is_quick else part.optimised
            operands = [*leaves, *(evaluate(*given) if folded.constant_steps else ())]
        if is_distributed(operands):  # A program for several hosts can hold no such constant.
            return self._compiled.optimised(*args)
        results = folded.remainder(*operands)
        if self._keeps_constants:
            for number, place in folded.constant_results.items():
                results[number] = constant_array(operands[place])
        return jax.tree.unflatten(traced.out_tree, results)


def program(
    *,
    static: int = 0,
    is_small: Callable[..., bool] = _has_small_arguments,
    padding: Padding | None = None,
    keeps_constants: bool = False,
) -> Callable[[Callable[..., Result]], Program[Result]]:
    """Decorate a function in place of `jax.jit`.

    Args:
        static: The number of leading arguments that are static.
        is_small: Given the arguments, whether the optimised program would run for less than about
            half a second. It may look only at their shapes.
        padding: How to pad concrete arguments, so that calls of several shapes share a program.
        keeps_constants: Whether results that depend only on constants stay concrete under `jit`.
    """
    return lambda function: Program(function, static, is_small, padding, keeps_constants)


def constant_under_jit(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Let a function of constant arguments run while tracing, so that its result is concrete.

    If it fails it is traced after all. Invalid input then raises again, while a result that misses
    its tolerance becomes NaN, as it does for traced input.
    """

    @wraps(function)
    def evaluated(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        leaves = jax.tree.leaves((args, kwargs))
        if is_traced(leaves) or not is_under_jit() or not _is_plain(leaves):
            return function(*args, **kwargs)
        try:
            with jax.core.eval_context():
                result = function(*args, **kwargs)
        except (ValueError, OverflowError):
            pass
        else:
            if all(np.size(leaf) <= MAX_CONSTANT_SIZE for leaf in jax.tree.leaves(result)):
                return result
        return function(*args, **kwargs)

    return evaluated
