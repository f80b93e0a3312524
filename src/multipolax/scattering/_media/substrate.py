"""`Substrate`, the public face of a stack of layers."""

from __future__ import annotations

import numpy as np

from multipolax._base import arguments
from multipolax._base.record import record, set_fields
from multipolax._base.tracing import numpy_for, standard_promotion
from multipolax._base.types import Array, ArrayLike
from multipolax._base.validity import Validity
from multipolax.scattering._layers.stack import Stack


@record
class Substrate:
    """Flat layers that fill z < top: films from the top down, and then a half-space.

    Particles and sources may lie in any of them. A particle's k and materials are then those of,
    and relative to, its own layer.

    Args:
        indices: Refractive indices relative to the top medium, one more than there are films.
            For sound an index is that medium's speed over the layer's.
        thicknesses: Those of the films.
        top: The height of the surface. A particle may touch any interface.
        densities: For sound, relative to the top medium; one for each index.

    Examples:
        >>> bead = mx.scattering.mie_sphere(1.0, 1.0, 2.0, lmax=2)
        >>> glass = mx.scattering.Substrate([1.5])
        >>> beyond_critical = mx.scattering.PlaneWave([0.8, 0, 0.6], [0, 1, 0])
        >>> lit = mx.scattering.solve(bead, [[0, 0, 1]], beyond_critical, substrate=glass)
        >>> bool(lit.forces()[0, 0] > 0)  # the evanescent wave pushes it along
        True
    """

    indices: Array
    thicknesses: Array
    top: Array
    densities: Array | None

    _exported_as = "multipolax.scattering._media.substrate.Substrate"

    @standard_promotion
    def __init__(
        self,
        indices: ArrayLike,
        thicknesses: ArrayLike = (),
        *,
        top: ArrayLike = 0.0,
        densities: ArrayLike | None = None,
    ) -> None:
        set_fields(
            self,
            indices=arguments.complex_array("indices", indices),
            thicknesses=arguments.real_array("thicknesses", thicknesses),
            top=arguments.real_array("top", top),
            densities=None
            if densities is None
            else arguments.complex_array("densities", densities),
        )
        checked_stack(Validity(), self)


def checked_stack(validity: Validity, substrate: Substrate) -> Stack:
    """With the top medium as its first medium."""
    indices, thicknesses, densities = substrate.indices, substrate.thicknesses, substrate.densities
    if indices.ndim != 1 or thicknesses.shape != (len(indices) - 1,) or substrate.top.ndim:
        raise ValueError(
            "A substrate needs a list of indices, a list of one thickness fewer, and one top, as "
            f"in Substrate([1.46, 3.88], [0.1]); got shapes {indices.shape}, {thicknesses.shape} "
            f"and {substrate.top.shape}. Use jax.vmap for several."
        )
    arguments.integer("The number of layers", len(indices), most=arguments.MAX_LAYERS)
    if densities is not None and densities.shape != indices.shape:
        raise ValueError(f"densities must have shape {indices.shape}, got {densities.shape}.")

    def with_host(name: str, values: Array) -> Array:
        values = validity.checked(
            name, values, "finite and nonzero", lambda v: (v != 0).all(-1), rank=1
        )
        return numpy_for(values).concatenate([np.ones(1, values.dtype), values])

    demand = "finite and not negative"
    return Stack(
        with_host("indices", indices),
        None if densities is None else with_host("densities", densities),
        validity.checked("thicknesses", thicknesses, demand, lambda v: (v >= 0).all(-1), rank=1),
        validity.checked("top", substrate.top),
    )
