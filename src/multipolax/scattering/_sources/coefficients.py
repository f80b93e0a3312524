"""An incident wave given by its R coefficients about each particle."""

import jax

from multipolax._base import arguments
from multipolax._base.modes import resize, to_internal
from multipolax._base.record import Record, pytree
from multipolax._base.tracing import is_traced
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
    if isinstance(incident, list | tuple) and any(isinstance(each, Record) for each in incident):
        raise TypeError("incident must be one wave. Give its arrays a leading axis for several.")
    count, lmax, vector = len(targets.positions), targets.lmax, targets.vector
    coeffs, degree = arguments.coefficients(incident, vector, "incident")
    if coeffs.ndim < 2 + vector or coeffs.shape[-2 - vector] not in (1, count) or degree != lmax:
        tail = f"2, {lmax * (lmax + 2)}" if vector else (lmax + 1) ** 2
        raise ValueError(
            "incident must be a wave, such as a PlaneWave, or R coefficients about each particle "
            f"of shape (..., {count}, {tail}), got shape {coeffs.shape}."
        )
    if not is_traced(coeffs):  # a traced NaN fails its solve, which so stays linear in them
        validity.checked("incident", coeffs, rank=2 + vector)
    return GivenCoefficients(to_internal(coeffs, vector))
