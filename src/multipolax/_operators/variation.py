"""How a change of position, wavenumber or scale acts on waves.

Unscaled waves depend on k·x alone, so any change is a displacement k δx + x δk, which the gradient
ladder at k = 1 carries out. Scaled ones also change by their factor, a power of kρ. The two
effects of δk then nearly cancel when kρ is small, and are 0/0 at k = 0.
"""

from typing import Any

import jax

from multipolax._operators.primitive import Tangent
from multipolax._types import AnyArray


def known_zeros(tangents: tuple) -> tuple[Tangent, ...]:
    """The tangents of a `custom_jvp` rule, with None for the symbolic zeros."""
    zero = jax.custom_derivatives.SymbolicZero
    return tuple(None if isinstance(each, zero) else each for each in tangents)


def total(*terms: Tangent) -> Any:
    """Sum of the terms that are not None, or None."""
    present = [term for term in terms if term is not None]
    return sum(present[1:], present[0]) if present else None


def displacement(scaled: bool, x: AnyArray, k: AnyArray, dx: Tangent, dk: Tangent) -> Tangent:
    """The (..., 3) vector to contract with the ladder of k = 1, or with that of scaled waves."""
    if scaled:
        return total(dx, None if dk is None else x * (dk / k)[..., None])
    return total(
        None if dx is None else k[..., None] * dx, None if dk is None else x * dk[..., None]
    )


def stretch(k: AnyArray, scale: AnyArray, dk: Tangent, dscale: Tangent) -> Tangent:
    """The relative change of kρ."""
    return total(None if dk is None else dk / k, None if dscale is None else dscale / scale)
