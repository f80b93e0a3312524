"""Waves from a point: a monopole for sound, a dipole for light."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base import arguments, quantities
from multipolax._base.modes import conjugate_harmonics
from multipolax._base.nans import substitute
from multipolax._base.record import Record, pytree
from multipolax._base.tracing import call_now_if_known, is_traced, standard_promotion
from multipolax._base.types import Array, ArrayLike, Shape
from multipolax._base.validity import Validity, element
from multipolax._operators.fields.components import from_components
from multipolax.scattering import _balancing as balancing
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._overlap import intrusion
from multipolax.scattering._sources.protocol import (
    IncidentWave,
    Targets,
    checked_wave,
    require_same_physics,
)


class PointSource(Record):
    """The sound exp(ik|x−p|)/(4π|x−p|) of a source at p = `position`, (..., 3)."""

    _dynamic = ("position",)
    position: Array

    @standard_promotion
    def __init__(self, position: ArrayLike) -> None:
        self._set(position=arguments.real_array("position", position, 3))
        quantities.vector(Validity(), "position", self.position)


class Dipole(Record):
    """The light (1 + ∇∇/k²) exp(ik|x−p|)/(4π|x−p|)·moment of a dipole at p = `position`.

    Both arguments have shape (..., 3), and `moment` may be complex.
    """

    _dynamic = ("position", "moment")
    position: Array
    moment: Array

    @standard_promotion
    def __init__(self, position: ArrayLike, moment: ArrayLike) -> None:
        position = arguments.real_array("position", position, 3)
        moment = arguments.complex_array("moment", moment, 3)
        arguments.batch_shape(position=position.shape[:-1], moment=moment.shape[:-1])
        self._set(position=position, moment=moment)
        quantities.vector(Validity(), "position", position)
        quantities.amplitude(Validity(), "moment", moment)


@pytree
class IncidentFromPoint(IncidentWave):
    position: Array
    moment: Array | None

    @property
    def batch_shape(self) -> Shape:
        return np.broadcast_shapes(*(each.shape[:-1] for each in jax.tree.leaves(self)))

    def expansion(self, cluster: Cluster) -> jax.Array:
        """The Green function is ik Σ R_lm(field point) S_lm(source), with one Y conjugated."""
        offsets, top = (
            self.position[..., None, :] - cluster.positions,
            cluster.lmax + cluster.vector,
        )
        offsets = jnp.where((offsets == 0).all(-1, keepdims=True), 1 / jnp.abs(cluster.k), offsets)
        waves = balancing.outgoing_waves(top, offsets, cluster.k, cluster.exponents)
        scalar = 1j * cluster.k * conjugate_harmonics(waves)[..., None, :]
        if self.moment is None:
            return scalar
        factors = balancing.gradient_factors("R", cluster.exponents, top)
        return from_components(scalar * self.moment[..., None, :, None], factors)

    def is_regular_at(self, points: jax.Array) -> jax.Array:
        return (self.position[..., None, :] != points).any(-1)


@checked_wave.register(PointSource)
@checked_wave.register(Dipole)
def _checked(incident: PointSource | Dipole, validity: Validity, targets: Targets) -> IncidentWave:
    require_same_physics(incident, isinstance(incident, Dipole), targets)
    position, moment = quantities.vector(validity, "position", incident.position), None
    if isinstance(incident, Dipole):
        moment = quantities.amplitude(validity, "moment", incident.moment)
    depths = call_now_if_known(_depths, position, targets.positions, targets.radii)
    outside = (depths <= 0).all(-1)
    validity.require(
        outside,
        lambda at: (
            f"{element('The source', at)} lies inside the circumscribing sphere of particle "
            f"{np.argmax(depths[at])}, where its expansion diverges. "
            f"Move it out by {depths[at].max():.3g}."
        ),
    )
    if is_traced(outside):  # at a particle's very centre the expansion would not be finite
        position = substitute(position, outside[..., None], _beside(targets))
    return IncidentFromPoint(position, moment)


@jax.jit
def _depths(sources: jax.Array, positions: jax.Array, radii: jax.Array) -> jax.Array:
    return intrusion(sources[..., None, :], positions, radii)


def _beside(targets: Targets) -> jax.Array:
    """A point outside every particle."""
    corner = jnp.max(targets.positions + 2 * targets.radii[..., None], 0)
    return lax.stop_gradient(jnp.nan_to_num(corner, nan=-1))
