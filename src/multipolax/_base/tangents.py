"""The terms that derivative rules share: how a change of position, k or scale acts on waves.

Unscaled waves depend on k·x alone, so any change is a displacement k δx + x δk, which the gradient
ladder at k = 1 carries out. Scaled ones also change by their factor, a power of kρ. The two
effects of δk then nearly cancel when kρ is small, and are 0/0 at k = 0.
"""

from collections.abc import Callable

import jax

from multipolax._base.tracing import standard_promotion
from multipolax._base.types import Array, Tangent


def derivative_of(function: jax.custom_jvp) -> Callable[[Callable], Callable]:
    """Declare the derivative rule of a function. Tangents known to be zero reach it as None."""

    def none_if_zero(tangent: jax.Array) -> Tangent:
        return None if isinstance(tangent, jax.custom_derivatives.SymbolicZero) else tangent

    def declare(rule: Callable) -> Callable:
        @standard_promotion
        def with_known_zeros(*operands: object) -> tuple:
            return rule(*operands[:-1], jax.tree.map(none_if_zero, operands[-1]))

        function.defjvp(with_known_zeros, symbolic_zeros=True)
        return rule

    return declare


def tangent_of(function: Callable[..., jax.Array], primals: tuple, tangents: tuple) -> Tangent:
    """The change of a function of pytrees whose tangents have None for the leaves that stay."""
    return value_and_tangent(function, primals, tangents)[1] if jax.tree.leaves(tangents) else None


def value_and_tangent(function: Callable, primals: tuple, tangents: tuple) -> tuple:
    """`jax.jvp` for such tangents."""
    leaves, structure = jax.tree.flatten(primals)
    changes = structure.flatten_up_to(tangents)  # type: ignore[attr-defined]
    moving = [at for at, change in enumerate(changes) if change is not None]

    def of_moving(*arrays: jax.Array) -> jax.Array:
        given = dict(zip(moving, arrays, strict=True))
        return function(
            *jax.tree.unflatten(structure, [given.get(*each) for each in enumerate(leaves)])
        )

    return jax.jvp(of_moving, [leaves[at] for at in moving], [changes[at] for at in moving])


def sum_present(*terms: Tangent) -> Tangent:
    """Sum of the terms that are not None, or None."""
    present = [term for term in terms if term is not None]
    return sum(present[1:], present[0]) if present else None


def displacement(scaled: bool, x: Array, k: Array, dx: Tangent, dk: Tangent) -> Tangent:
    """The (..., 3) vector to contract with the ladder of k = 1, or with that of scaled waves."""
    if scaled:
        return sum_present(dx, None if dk is None else (dk / k)[..., None] * x)
    return sum_present(
        None if dx is None else dx * k[..., None], None if dk is None else dk[..., None] * x
    )


def relative_size_change(k: Array, scale: Array, dk: Tangent, dscale: Tangent) -> Tangent:
    """δ(kρ)/(kρ)."""
    return sum_present(None if dk is None else dk / k, None if dscale is None else dscale / scale)
