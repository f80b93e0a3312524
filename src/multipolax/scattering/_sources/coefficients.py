"""An incident wave given by its R coefficients about each particle."""

import jax

from multipolax._base import arguments
from multipolax._base.modes import resize, to_internal
from multipolax._base.record import pytree
from multipolax._base.types import ArrayLike, Shape
from multipolax._base.validity import Validity
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._sources.protocol import IncidentWave, Targets


@pytree
class GivenCoefficients(IncidentWave):
    coeffs: jax.Array  # (..., particles or 1, P, modes)
    has_every_degree = False

    @property
    def batch_shape(self) -> Shape:
        return self.coeffs.shape[:-3]

    def expansion(self, cluster: Cluster) -> jax.Array:
        return resize(self.coeffs, cluster.lmax) * cluster.inverse_balance


def checked_coefficients(incident: ArrayLike, validity: Validity, targets: Targets) -> IncidentWave:
    count, lmax, vector = len(targets.positions), targets.lmax, targets.vector
    coeffs, degree = arguments.coefficients(incident, vector, "incident")
    if coeffs.ndim < 2 + vector or coeffs.shape[-2 - vector] not in (1, count) or degree != lmax:
        tail = f"2, {lmax * (lmax + 2)}" if vector else (lmax + 1) ** 2
        raise ValueError(
            "incident must be a wave, such as a PlaneWave, or R coefficients about each particle "
            f"of shape (..., {count}, {tail}), got shape {coeffs.shape}."
        )
    validity.require_finite("incident", coeffs)
    return GivenCoefficients(to_internal(coeffs, vector))
