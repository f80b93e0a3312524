"""A cluster that was solved for its multipoles, and takes its observables from them."""

import jax

from multipolax._base.record import pytree
from multipolax.scattering._cluster import Material
from multipolax.scattering._coupling import Accuracy
from multipolax.scattering._observables import fields, forces, power, truncation
from multipolax.scattering._observables.state import Power, SolvedCluster
from multipolax.scattering._particles.interior import InteriorKinds
from multipolax.scattering._quantities import Quantity
from multipolax.scattering._sources.protocol import IncidentWave


@pytree
class SolvedMultipoles(SolvedCluster):
    def with_particles(
        self,
        quantity: Quantity,
        inside: InteriorKinds | None,
        points: jax.Array,
        background: jax.Array,
    ) -> tuple[jax.Array, jax.Array]:
        return fields.with_particles(self, quantity, inside, points, background)

    def particle_powers(self) -> tuple[jax.Array, Power]:
        return power.particle_powers(self)

    def exchanged_power(self) -> Power:
        return power.exchanged_power(self)

    def work_of_particles(self, reverse: IncidentWave, own: Material) -> jax.Array:
        return power.work_of_particles(self, reverse, own)

    def forces(self) -> tuple[jax.Array, jax.Array, Accuracy | None]:
        return forces.forces(self)

    def torques(self) -> jax.Array:
        return forces.torques(self)

    def truncation_error(self) -> jax.Array:
        return truncation.truncation_error(self)
