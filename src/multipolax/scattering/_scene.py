"""One problem of multiple scattering, checked and ready to solve."""

from multipolax._base.record import pytree
from multipolax.scattering._arrangements.protocol import Arrangement
from multipolax.scattering._cluster import Cluster, Material
from multipolax.scattering._coupling import CouplingSum
from multipolax.scattering._media.homogeneous import Homogeneous
from multipolax.scattering._media.protocol import Medium
from multipolax.scattering._particles.protocol import Particle
from multipolax.scattering._sources.protocol import IncidentWave


@pytree
class Scene:
    """Every array in it is finite, even if the input was not valid."""

    arrangement: Arrangement
    medium: Medium
    particle: Particle  # balanced
    cluster: Cluster
    wave: IncidentWave  # the background

    @property
    def material(self) -> Material:
        """That around each particle."""
        return self.medium.material_at(self.cluster.positions)

    def coupling(self, cluster: Cluster) -> CouplingSum:
        """W: the sum plus the reflections. The cluster is the scene's, or that at a higher lmax."""
        direct = self.medium.direct_coupling(self.arrangement.sum(), cluster)
        reflections = self.medium.reflections(self.arrangement.spectrum(), cluster)
        return CouplingSum(reflections if direct is None else (direct, *reflections))


def is_free(arrangement: Arrangement, medium: Medium) -> bool:
    """Whether the particles are a finite cluster in a homogeneous medium."""
    return isinstance(medium, Homogeneous) and not arrangement.periodic
