"""The demand that layers are passive, and that their waves run forward."""

import numpy as np

from multipolax._base.tracing import on_host
from multipolax._base.types import Array, Shape
from multipolax._base.validity import Validity
from multipolax.scattering._layers.stack import Stack

# The gain that a layer may have, over its index. A Sommerfeld path dips under no more. Diffraction
# orders cannot dip, and have only enough for differences about a clear medium.
_MOST_GAIN, _MOST_GAIN_UNDER_A_LATTICE = 1 / 8, 2e-4
_GAIN = "which has gain. Loss is a positive imaginary part: take the conjugate if that is meant."


def require_passive(validity: Validity, stack: Stack, k: Array, periodic: bool) -> None:
    """A little gain passes, so that a loss can go through zero in a fit."""
    most_gain = _MOST_GAIN_UNDER_A_LATTICE if periodic else _MOST_GAIN

    def require(name: str, values: Array, valid: Array, fault: str) -> None:
        def message(_: Shape, values: np.ndarray, valid: np.ndarray) -> str:
            at = int(np.argmin(valid))
            return f"{name}[{at}] of the substrate is {values[at]:.6g}, {fault}"

        validity.require(valid.all(), message, values, valid)

    def has_no_gain(values: Array) -> Array:
        """Relative to a host with loss, a clear medium has a negative imaginary part."""
        relative, absolute = (
            each.imag / (each * each.conj()).real ** 0.5 for each in (values, k * values)
        )
        return (relative >= -most_gain) | (absolute >= -most_gain)

    indices = on_host(stack.indices)[1:]
    require("indices", indices, has_no_gain(indices), _GAIN)
    fault = "but layers cannot have a negative index. With a positive Im index it stands for gain."
    require("indices", indices, has_no_gain(indices * np.complex64(1j)), fault)
    if stack.densities is not None:
        densities = on_host(stack.densities)[1:]
        require("densities", densities, has_no_gain(densities), _GAIN)
        is_film = np.arange(len(indices)) < len(indices) - 1
        forward = has_no_gain(indices / densities * np.complex64(1j)) | is_film
        require("densities", densities, forward, "which gives the half-space a negative index.")
