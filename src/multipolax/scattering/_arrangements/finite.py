"""A finite cluster, with its particles anywhere."""

from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.spatial import KDTree

from multipolax._base.arrays import length
from multipolax._base.programs import program
from multipolax._base.record import pytree
from multipolax._base.tracing import call_now_if_concrete, on_host
from multipolax._base.types import Array
from multipolax._base.validity import Validity
from multipolax._operators.fields.chunks import over_points
from multipolax.scattering._arrangements.protocol import (
    PLACEHOLDER_SPACING,
    Arrangement,
    Location,
    location_in,
)
from multipolax.scattering._layers.continuum import Continuum
from multipolax.scattering._overlap import deepest_overlaps, require_no_overlap
from multipolax.scattering._particles.protocol import Particle
from multipolax.scattering._sources.protocol import IncidentWave
from multipolax.scattering._sums.finite import FiniteSum


@pytree
class Finite(Arrangement):
    pairs: FiniteSum

    def check(self, validity: Validity, particle: Particle, wave: IncidentWave) -> None:
        if len(self.positions) > 1:
            depths = call_now_if_concrete(_deepest_overlaps, self, particle.radius)
            require_no_overlap(validity, depths, self.positions, particle.radius)

    def deepest_overlaps(self, radii: jax.Array) -> jax.Array:
        return deepest_overlaps(self.positions, radii)

    def placeholder(self, radius: Array) -> tuple[Self, Array]:
        count = len(self.positions)
        sites = jnp.unravel_index(jnp.arange(count), (int(np.cbrt(count)) + 1,) * 3)
        positions = PLACEHOLDER_SPACING * radius * jnp.stack(sites, -1)
        return replace(self, positions=positions), 1 / radius

    def least_distance(self) -> float:
        positions = on_host(self.positions)
        return KDTree(positions).query(positions, [2])[0].min()

    def locate(self, radii: jax.Array, points: jax.Array) -> Location:
        def among_all(spheres: tuple, points: jax.Array) -> Location:
            centres, radii = lax.stop_gradient(spheres)
            depths = radii - length(lax.stop_gradient(points)[:, None] - centres)
            return location_in(spheres[0], spheres[1], jnp.argmax(depths, -1))

        return over_points(among_all, (self.positions, radii), len(radii), points)

    def sum(self) -> FiniteSum:
        return self.pairs

    def spectrum(self) -> Continuum:
        return Continuum(self.pairs.mesh)


@program()
def _deepest_overlaps(cluster: Finite, radius: jax.Array) -> jax.Array:
    cluster, radius = lax.stop_gradient((cluster, radius))
    return cluster.deepest_overlaps(jnp.broadcast_to(radius, len(cluster.positions)))
