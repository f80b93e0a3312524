"""The arguments that the three equations have in common. Laplace's is the scaled one with k = 0."""

from dataclasses import field
from typing import Literal, TypeAlias

from multipolax._base import arguments, quantities
from multipolax._base.record import pytree, static
from multipolax._base.types import Array, ArrayLike, Shape
from multipolax._base.validity import Validity

EquationName: TypeAlias = Literal["helmholtz", "maxwell", "laplace"]

NEEDS_SCALE = ". Unscaled S waves have no limit at k = 0: pass scale="


@pytree
class Equation:
    """An equation with its wavenumber, Hankel function and scales, as the user gave them."""

    name: EquationName = static()
    k: ArrayLike = 0
    hankel: int = field(default=1, metadata={"static": True})
    scale: ArrayLike | None = None
    scale_out: ArrayLike | None = None

    def __post_init__(self) -> None:
        arguments.option("hankel", self.hankel, (1, 2))

    @property
    def vector(self) -> bool:
        return self.name == "maxwell"

    @property
    def input_is_scaled(self) -> bool:
        return self.scale is not None or self.name == "laplace"

    @property
    def scaled(self) -> bool:
        """Whether the results are."""
        return self.input_is_scaled or self.scale_out is not None

    def degree(self, name: str, value: object, *, dense: bool = False) -> int:
        return arguments.degree(name, value, least=int(self.vector), dense=dense)

    def checked(
        self, validity: Validity, nonzero_k: str | None, **leading: Shape
    ) -> tuple[Array, Array, Array]:
        """k and the two scales, which must broadcast with the leading axes of other arguments.

        `nonzero_k` says why k may not vanish, if it may not.
        """
        k = quantities.number(validity, "k", self.k, nonzero_k)
        scale = quantities.length(validity, "scale", 1 if self.scale is None else self.scale)
        scale_out = scale
        if self.scale_out is not None:
            scale_out = quantities.length(validity, "scale_out", self.scale_out)
        arguments.batch_shape(**leading, k=k.shape, scale=scale.shape, scale_out=scale_out.shape)
        return k, scale if self.input_is_scaled else scale_out, scale_out
