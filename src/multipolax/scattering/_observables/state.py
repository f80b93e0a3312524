"""A solved cluster, from which every observable is computed."""

import jax

from multipolax._base.nans import nan_unless
from multipolax._base.record import pytree
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._couplings.protocol import Coupling
from multipolax.scattering._interaction import Verdict
from multipolax.scattering._particles.protocol import Particle
from multipolax.scattering._sources.protocol import IncidentWave


@pytree
class SolvedCluster:
    """Every array in it is finite, even if the solve failed: each observable is `marked` last."""

    coupling: Coupling
    cluster: Cluster
    particle: Particle  # balanced
    wave: IncidentWave
    exciting: jax.Array  # balanced R coefficients, (..., particles, P, modes)
    converged: jax.Array  # (...)
    verdict: Verdict | None  # on the interaction

    @property
    def scattered(self) -> jax.Array:
        """Balanced S coefficients."""
        return self.particle.scatter(self.exciting)

    def marked(self, result: jax.Array) -> jax.Array:
        """NaN for the illuminations that failed, in a result that leads with their axes."""
        return nan_unless(result, self.converged, result.ndim - self.converged.ndim)
