"""The arguments that the three equations have in common, checked once."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from multipolax import _checks as checks
from multipolax._guard import Guard
from multipolax._indexing import with_monopole
from multipolax._operators.translation import Equation
from multipolax._types import ArrayLike

NEEDS_SCALE = ". Unscaled S waves have no limit at k = 0: pass scale="


class Setting:
    """The equation, its wavenumber and its scales. Laplace's is the scaled one with k = 0."""

    def __init__(
        self,
        equation: Equation,
        k: ArrayLike = 0,
        hankel: int = 1,
        scale: ArrayLike | None = None,
        scale_out: ArrayLike | None = None,
    ) -> None:
        self.equation, self.vector, self.guard = equation, equation == "maxwell", Guard()
        self.hankel = int(checks.option("hankel", hankel, (1, 2)))
        self.scaled_in = scale is not None or equation == "laplace"
        self.scaled = self.scaled_in or scale_out is not None
        self.k = checks.real_or_complex_array("k", k)
        self.scale = self.guard.length("scale", 1 if scale is None else scale)
        self.scale_out = (
            self.scale if scale_out is None else self.guard.length("scale_out", scale_out)
        )
        if not self.scaled_in:
            self.scale = self.scale_out

    def screen_k(self, nonzero: str | None) -> None:
        """Check k, now that the function knows whether it may be zero."""
        self.k = self.guard.number("k", self.k, nonzero)

    def degree(self, name: str, value: Any, *, dense: bool = False) -> int:
        return checks.degree(name, value, least=int(self.vector), dense=dense)

    def batch_shape(self, **leading: tuple[int, ...]) -> tuple[int, ...]:
        scales = {"scale": np.shape(self.scale), "scale_out": np.shape(self.scale_out)}
        return checks.batch_shape(**leading, k=np.shape(self.k), **scales)


def to_engine(coeffs: jax.Array, vector: bool) -> jax.Array:
    """Public coefficients as (..., polarizations, modes from degree 0)."""
    return with_monopole(coeffs) if vector else jnp.expand_dims(coeffs, -2)


def from_engine(coeffs: jax.Array, vector: bool) -> jax.Array:
    return coeffs[..., 1:] if vector else coeffs[..., 0, :]
