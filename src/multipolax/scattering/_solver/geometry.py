"""The positions, lattice and layers of a solve, and the checks that depend on them."""

from dataclasses import replace
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from multipolax._base import arguments
from multipolax._base.memory import require_memory_for_matrices
from multipolax._base.modes import mode_count
from multipolax._base.record import pytree, static
from multipolax._base.tracing import on_host
from multipolax._base.types import Array, ArrayLike
from multipolax._base.validity import Validity
from multipolax._operators.lattice.calls import checked_degree
from multipolax.scattering._coupling.fft import Grid
from multipolax.scattering._coupling.finite_sum import FiniteSum
from multipolax.scattering._coupling.lattice import Lattice, checked_lattice_vectors, nearest_copies
from multipolax.scattering._layered.stack import (
    Stack,
    Substrate,
    checked_stack,
    checked_top_medium_k,
    place_in_stack,
    require_suitable_layers,
)
from multipolax.scattering._overlap import PLACEHOLDER_SPACING
from multipolax.scattering._particles.storage import Particle
from multipolax.scattering._particles.wavenumber import require_one_k
from multipolax.scattering._sources.incident_wave import IncidentWave
from multipolax.scattering._sources.plane_wave import IncidentPlaneWave
from multipolax.scattering._tmatrix.tmatrix import TMatrix, has_one_host

# The peak memory of a solve on a lattice, in copies of its direct and its reflected lattice sums.
_DIRECT_COPIES, _REFLECTION_COPIES = 3, 4


@pytree
class SceneGeometry:
    """Where the particles are, and what surrounds them."""

    positions: Array  # (particles, 3)
    lattice_vectors: Array | None  # (2, 2); None for a finite cluster
    stack: Stack | None  # None in a homogeneous medium
    one_host: bool = static()  # whether all particles were made with the same wavenumber k

    @property
    def is_periodic(self) -> bool:
        return self.lattice_vectors is not None

    @property
    def is_free_space(self) -> bool:
        """Whether this is a finite cluster in a homogeneous medium."""
        return self.stack is None and not self.is_periodic

    def largest_radius(self) -> float:
        """Return the largest radius at which equal spheres fit. The geometry must be concrete."""
        positions = on_host(self.positions)
        if self.lattice_vectors is None:
            distance = KDTree(positions).query(positions, [2])[0].min()
        else:
            offsets = nearest_copies(self.lattice_vectors, positions) - positions[:, None]
            distance = np.linalg.norm(offsets, axis=-1).min()
        gap = np.inf if self.stack is None else place_in_stack(self.stack, positions).gap.min()
        return float(np.min([gap, distance / 2]))

    def placeholder(self, pair_sum: FiniteSum | None, radius: Array) -> tuple[Self, Array]:
        """Return a valid geometry of the same kind for spheres of this radius, and a valid k."""
        stack = None if self.stack is None else self.stack.placeholder(radius)
        if pair_sum is not None:
            positions, k = pair_sum.placeholder(len(self.positions), radius)
            return replace(self, positions=positions, stack=stack), k
        spacing = PLACEHOLDER_SPACING * radius
        column = spacing * np.outer(np.arange(len(self.positions)), [0, 0, 1])
        vectors = spacing * np.eye(2)
        return replace(self, positions=column, lattice_vectors=vectors, stack=stack), 1 / radius

    def checked_k(self, validity: Validity, particle: Particle) -> Array:
        """Return the wavenumber of the host or the top medium, on which all particles must agree.

        Particles that were made with one k are checked too, because a user may since have joined
        the arrays of different batches, for example with `jax.tree.map`.
        """
        k: Array = on_host(particle.k).ravel()[0]
        if self.stack is not None:
            k = checked_top_medium_k(validity, self.stack, self.positions, particle.k)
        if particle.k.ndim and (self.one_host or self.stack is None):
            require_one_k(validity, particle.k)
        return k

    def require_suitable(
        self, validity: Validity, k: Array, particle: Particle, wave: IncidentWave
    ) -> None:
        """Require that the layers and lattice suit the wave, and that their sums fit in memory."""
        if self.is_free_space:
            return
        count, vector = len(self.positions), particle.vector
        sum_degree = 2 * checked_degree("lmax", particle.lmax, vector)  # of the summed waves
        if self.stack is not None:
            require_suitable_layers(validity, self.stack, k, vector, self.is_periodic)
        if not self.is_periodic:
            return
        if not isinstance(wave, IncidentPlaneWave):
            raise ValueError(
                "A Lattice needs a PlaneWave, which sets the phase from cell to cell. Beams, point "
                "sources, multipoles, pistons, vibrations, superpositions and arrays of "
                "coefficients are not supported on it."
            )
        if self.stack is not None:
            shape = count, (1 + vector) * mode_count(sum_degree + vector), count
            remedy = "Use fewer particles on the substrate."
            require_memory_for_matrices(shape, remedy, _REFLECTION_COPIES)
        shape = count, mode_count(sum_degree), count
        require_memory_for_matrices(shape, "Use a smaller cell.", _DIRECT_COPIES)


def checked_geometry(
    validity: Validity,
    particles: TMatrix,
    positions: ArrayLike | Grid | Lattice,
    substrate: Substrate | None = None,
    all_active: bool = True,
) -> SceneGeometry:
    """Check the particles' type and number, their positions and the substrate.

    An inactive particle may have any position, even NaN. So unless all particles are active, the
    caller must check that the positions are finite, after it has replaced the inactive ones.
    """
    if not isinstance(particles, TMatrix):
        raise TypeError(
            f"particles must be a TMatrix, got {type(particles).__name__}. "
            "Join several with TMatrix.stack."
        )
    if particles.lmax > arguments.MAX_DEGREE:
        raise ValueError(
            f"The particles have lmax {particles.lmax}, but the limit for a solve is "
            f"{arguments.MAX_DEGREE}. For a single sphere of a higher degree, use "
            "average_cross_sections or average_mueller."
        )
    vectors = None
    if isinstance(positions, Lattice):
        vectors = checked_lattice_vectors(validity, positions)
    if isinstance(positions, Lattice | Grid):
        centres = positions.positions
    else:
        centres = arguments.real_array("positions", positions, 3)
    if centres.ndim != 2 or len(centres) == 0:
        raise ValueError(
            "positions must have shape (particles, 3), with at least one particle, "
            f"got {centres.shape}. Write [[x, y, z]] for one; use jax.vmap for several clusters."
        )
    arguments.integer("The number of particles", len(centres), at_most=arguments.MAX_PARTICLES)
    if particles.radius.shape not in ((), (1,), centres.shape[:1]):
        raise ValueError(
            f"There are {len(centres)} positions but a batch of particles of shape "
            f"{particles.radius.shape}. Give one particle, or one for each position; "
            "use jax.vmap for frequencies."
        )
    if all_active:
        validity.checked("positions", centres, rank=2)
    stack = checked_stack(validity, substrate)
    return SceneGeometry(centres, vectors, stack, has_one_host(particles))
