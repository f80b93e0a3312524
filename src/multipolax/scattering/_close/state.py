"""Close bodies that have been solved, from which their observables are computed."""

import jax
import numpy as np

from multipolax._base.record import pytree
from multipolax._base.tracing import on_host
from multipolax._base.types import Shape
from multipolax._base.validity import Validity
from multipolax.scattering._close import trust
from multipolax.scattering._observables.state import SolvedCluster


@pytree
class SolvedBodies(SolvedCluster):
    """`scattered` holds the multipoles of the currents. `exciting` is not known, and is zero."""

    reactions: jax.Array  # of the test functions with the exciting field, (..., *currents' axes)
    currents: jax.Array
    exchanged: jax.Array  # see `exchanged_power`
    error: jax.Array  # estimated, (...)
    has_room: jax.Array  # for all near pairs

    def require_accurate(self, validity: Validity) -> None:
        super().require_accurate(validity)
        validity.require(
            on_host(self.has_room),
            "Too many bodies lie close to each other for the memory. Lower lmax or the resolution, "
            "or take fewer bodies.",
        )
        error = on_host(self.error)
        validity.require(~(error > trust.bound()), _too_coarse, error)


def _too_coarse(at: Shape, errors: np.ndarray) -> str:
    return (
        f"The coupling of the close bodies is off by about {errors[at]:.1%}, and must be within "
        f"{trust.bound():.0%}. Raise their lmax, which sets the detail around a body's axis, or "
        "their resolution, which sets that along it; or widen the narrowest gap."
    )
