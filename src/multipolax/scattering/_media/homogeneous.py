"""The host alone, without bounds."""

import jax
import jax.numpy as jnp

from multipolax._base.arrays import dot, unit_vector
from multipolax._base.modes import degree_of, powers_of_i
from multipolax._base.record import pytree
from multipolax._operators.fields.chunks import over_points
from multipolax._operators.fields.components import to_components
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._coupling import Coupling
from multipolax.scattering._layers.spectrum import Spectrum
from multipolax.scattering._media.protocol import Medium
from multipolax.scattering._quantities import Quantity, superposed
from multipolax.scattering._sources.protocol import IncidentWave
from multipolax.special._harmonics import harmonics


@pytree
class Homogeneous(Medium):
    def background(self, wave: IncidentWave) -> IncidentWave:
        return wave

    def reflections(self, spectrum: Spectrum, cluster: Cluster) -> tuple[Coupling, ...]:
        return ()

    def reflected_field(
        self,
        quantity: Quantity,
        spectrum: Spectrum,
        cluster: Cluster,
        scattered: jax.Array,
        points: jax.Array,
    ) -> int:
        return 0

    def far_field(self, cluster: Cluster, scattered: jax.Array, directions: jax.Array) -> jax.Array:
        """Dufva's (20) and (21)."""
        components = scattered * cluster.inverse_balance
        if cluster.vector:
            components = to_components(components)
        lmax = degree_of(components)

        def towards(shared: tuple, directions: jax.Array) -> jax.Array:
            cluster, components = shared
            lead = dot(unit_vector(directions)[:, None], cluster.positions)
            waves = (
                jnp.exp(-1j * cluster.k * lead)[..., None] * harmonics(lmax, directions)[:, None]
            )
            return superposed(components, waves)

        components *= powers_of_i(lmax).conj() / (1j * cluster.k)
        cost = len(cluster.positions) * components.shape[-1]
        return over_points(towards, (cluster, components), cost, directions)
