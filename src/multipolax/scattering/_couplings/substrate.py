"""A layered substrate, which adds its reflection to the coupling of a cluster or a lattice."""

from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base import arguments
from multipolax._base.arrays import real_inner_product, unit_vector
from multipolax._base.memory import require_room_for_matrices
from multipolax._base.modes import mode_count
from multipolax._base.record import Record, pytree
from multipolax._base.tracing import call_now_if_known, is_traced, on_host, standard_promotion
from multipolax._base.types import Array, ArrayLike
from multipolax._base.validity import Validity, element
from multipolax._operators.fields.chunks import over_points
from multipolax._operators.lattice.calls import checked_degree
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._couplings.protocol import Coupling, Grating, Location
from multipolax.scattering._interaction import Interaction, InteractionSum
from multipolax.scattering._layers.multipoles import (
    escaping_waves,
    highest_level,
    layered_field,
    reflected_coupling,
)
from multipolax.scattering._layers.stack import Stack
from multipolax.scattering._overlap import intrusion
from multipolax.scattering._particles.protocol import Particle
from multipolax.scattering._quantities import Quantity
from multipolax.scattering._sources import beam_background  # noqa: F401  (it registers itself)
from multipolax.scattering._sources.background import background
from multipolax.scattering._sources.protocol import IncidentWave

# Well below the stand-in particles, whose lowest centres are at z = 0.
_STAND_IN_TOP = -2.0
# Arrays of the size of the reflected waves that a solve holds at its peak.
_COPIES = 4


class Substrate(Record):
    """Flat layers that fill z < top: films from the top down, and then a half-space.

    Args:
        indices: Refractive indices relative to the host, one more than there are films. For sound
            an index is the host's speed over the layer's.
        thicknesses: Those of the films.
        top: The height of the surface. A particle's circumscribing sphere may touch it.
        densities: For sound, relative to the host; one for each index.

    Examples:
        >>> bead = mx.scattering.mie_sphere(1.0, 1.0, 2.0, lmax=2)
        >>> glass = mx.scattering.Substrate([1.5])
        >>> beyond_critical = mx.scattering.PlaneWave([0.8, 0, 0.6], [0, 1, 0])
        >>> lit = mx.scattering.solve(bead, [[0, 0, 1]], beyond_critical, substrate=glass)
        >>> bool(lit.forces()[0, 0] > 0)  # the evanescent wave pushes it along
        True
    """

    _dynamic = ("indices", "thicknesses", "top", "densities")
    indices: Array
    thicknesses: Array
    top: Array
    densities: Array | None

    @standard_promotion
    def __init__(
        self,
        indices: ArrayLike,
        thicknesses: ArrayLike = (),
        *,
        top: ArrayLike = 0.0,
        densities: ArrayLike | None = None,
    ) -> None:
        self._set(
            indices=arguments.complex_array("indices", indices),
            thicknesses=arguments.real_array("thicknesses", thicknesses),
            top=arguments.real_array("top", top),
            densities=None
            if densities is None
            else arguments.complex_array("densities", densities),
        )
        _checked_stack(Validity(), self)


def _checked_stack(validity: Validity, substrate: Substrate) -> Stack:
    """With the host as its first medium."""
    indices, thicknesses, densities = substrate.indices, substrate.thicknesses, substrate.densities
    if indices.ndim != 1 or thicknesses.shape != (len(indices) - 1,) or substrate.top.ndim:
        raise ValueError(
            "A substrate needs a list of indices, a list of one thickness fewer, and one top, as "
            f"in Substrate([1.46, 3.88], [0.1]); got shapes {indices.shape}, {thicknesses.shape} "
            f"and {substrate.top.shape}. Use jax.vmap for several."
        )
    if densities is not None and densities.shape != indices.shape:
        raise ValueError(f"densities must have shape {indices.shape}, got {densities.shape}.")

    def with_host(name: str, values: Array) -> Array:
        values = validity.checked(
            name, values, "finite and nonzero", lambda v: (v != 0).all(-1), rank=1
        )
        return (jnp if is_traced(values) else np).concatenate([np.ones(1, values.dtype), values])

    demand = "finite and not negative"
    return Stack(
        with_host("indices", indices),
        None if densities is None else with_host("densities", densities),
        validity.checked("thicknesses", thicknesses, demand, lambda v: (v >= 0).all(-1), rank=1),
        validity.checked("top", substrate.top),
    )


@pytree
class OnSubstrate(Coupling):
    above: Coupling  # as it would be without the substrate
    stack: Stack

    @classmethod
    def of(cls, validity: Validity, above: Coupling, substrate: Substrate) -> Self:
        if not isinstance(substrate, Substrate):
            raise TypeError(f"substrate must be a Substrate, got {type(substrate).__name__}.")
        return cls(above, _checked_stack(validity, substrate))

    def check(self, validity: Validity, positions: Array, particle: Particle) -> None:
        if particle.vector != (self.stack.densities is None):
            fault = "light, takes no" if particle.vector else "sound, needs"
            raise ValueError(f"The substrate, under particles that scatter {fault} densities.")
        count, top = len(positions), 2 * checked_degree("lmax", particle.lmax, particle.vector)
        waves = count, (1 + particle.vector) * mode_count(top + particle.vector), count
        require_room_for_matrices(waves, "Take fewer particles on the substrate.", _COPIES)
        validity.require(
            (on_host(particle.k).real > 0).all(), lambda _: "On a substrate Re k must be positive."
        )
        depths = call_now_if_known(_depths, self.stack.top, positions, particle.radius)
        validity.require(
            (depths <= 0).all(),
            lambda _: (
                f"The circumscribing sphere of particle {np.argmax(depths)} cuts the substrate by "
                f"{depths.max():.3g}. Raise the particle, or lower the substrate's top."
            ),
        )
        self.above.check(validity, positions, particle)

    def check_wave(self, validity: Validity, wave: IncidentWave, k: Array) -> None:
        self.above.check_wave(validity, wave, k)
        background(wave, self.stack).check(validity, k)

    def check_directions(self, validity: Validity, directions: Array) -> None:
        lossless = (on_host(self.stack.indices)[..., -1].imag == 0).all()
        validity.require(
            lossless | (on_host(directions)[..., 2] >= 0),
            lambda at: (
                f"{element('directions', at)} points into the substrate, whose half-space absorbs "
                "and so has no far field."
            ),
        )

    def depends_on(self, wave: IncidentWave) -> bool:
        return self.above.depends_on(wave)

    def with_wave(self, wave: IncidentWave, k: jax.Array) -> tuple[Self, IncidentWave]:
        above, wave = self.above.with_wave(background(wave, self.stack), k)
        return replace(self, above=above), wave

    def stand_in(self, count: int) -> tuple[Self, Array]:
        above, positions = self.above.stand_in(count)
        stack = replace(jax.tree.map(lambda _: 1, self.stack), top=np.array(_STAND_IN_TOP))
        return replace(self, above=above, stack=stack), positions

    def vanishes(self, count: int) -> bool:
        return False

    def interaction(self, cluster: Cluster) -> Interaction:
        parts = self._reflected(cluster).parts
        if not self.above.vanishes(len(cluster.positions)):
            parts = (self.above.interaction(cluster), *parts)
        return InteractionSum(parts)

    def _reflected(self, cluster: Cluster) -> InteractionSum:
        return reflected_coupling(self.above.spectrum(), self.stack, cluster, cluster)

    def grating(self, cluster: Cluster, wave: IncidentWave) -> Grating:
        return self.above.grating(cluster, wave)

    def locate(self, cluster: Cluster, radii: jax.Array, points: jax.Array) -> Location:
        return self.above.locate(cluster, radii, points)

    def field(
        self,
        quantity: Quantity,
        cluster: Cluster,
        radii: jax.Array,
        scattered: jax.Array,
        points: jax.Array,
    ) -> jax.Array:
        direct = self.above.field(quantity, cluster, radii, scattered, points)
        below = (points[..., 2] < self.stack.top)[(..., *[None] * (scattered.ndim - 2))]
        layered = layered_field(
            quantity, self.above.spectrum(), self.stack, cluster, scattered, points
        )
        return jnp.where(below, 0, direct) + layered

    def far_field(self, cluster: Cluster, scattered: jax.Array, directions: jax.Array) -> jax.Array:
        """By stationary phase, each direction has the one plane wave that travels in it."""
        jax.eval_shape(self.above.far_field, cluster, scattered, directions)  # a lattice refuses

        def towards(shared: tuple, directions: jax.Array) -> jax.Array:
            stack, cluster, scattered = shared
            units, k = unit_vector(directions), cluster.k
            downward = units[:, 2] < 0
            index = jnp.where(downward, stack.indices[-1].real, 1)
            response, up, down = escaping_waves(
                stack, cluster, scattered, index[:, None] * units[:, :2]
            )
            level = jnp.where(downward, stack.interfaces[-1], highest_level(cluster))
            to_origin = jnp.exp(-1j * k * level * index * units[:, 2]) / (1j * k)
            down *= (response.normals[-1] / response.normals[0])[:, None]
            return jnp.moveaxis(jnp.where(downward[:, None], down, up) * to_origin[:, None], -2, 0)

        return over_points(towards, (self.stack, cluster, scattered), scattered.size, directions)

    def radiated_power(self, cluster: Cluster, scattered: jax.Array) -> jax.Array:
        """With the work done against the reflection: what the substrate guides or absorbs too."""
        direct = self.above.radiated_power(cluster, scattered)
        return direct + real_inner_product(scattered, self._reflected(cluster).product(scattered))


@jax.jit
def _depths(top: jax.Array, positions: jax.Array, radii: jax.Array) -> jax.Array:
    """How far each particle reaches into the substrate."""
    heights = lax.stop_gradient(positions[:, 2] - top)
    nearest = positions.at[:, 2].add(-jnp.maximum(heights, 0))
    return intrusion(nearest, positions, radii) + jnp.maximum(-heights, 0)
