"""Particles that repeat on a plane lattice, and their coupling by Ewald's sums."""

from dataclasses import replace
from functools import partial
from typing import NoReturn, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base import arguments
from multipolax._base.arrays import dot, length, pad_last, take
from multipolax._base.memory import require_room_for_matrices
from multipolax._base.modes import degree_of, mode_count
from multipolax._base.nans import nan_unless, substitute
from multipolax._base.quantities import SOME_DIRECTION
from multipolax._base.record import Record, pytree
from multipolax._base.tracing import call_now_if_known, standard_promotion
from multipolax._base.types import Array, ArrayLike, Shape
from multipolax._base.validity import Validity
from multipolax._operators.fields.chunks import in_chunks, over_points
from multipolax._operators.lattice.calls import checked_degree, checked_vectors
from multipolax._operators.lattice.cell import Cell
from multipolax._operators.lattice.ewald import LatticeSum, lattice_sum, wave_scale
from multipolax._operators.translation.gaunt import GauntSum
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._couplings.free_space import STAND_IN_SPACING
from multipolax.scattering._couplings.protocol import Coupling, Grating, Location
from multipolax.scattering._interaction import Interaction, StoredWaves, Verdict, scale_factors
from multipolax.scattering._layers.orders import DiffractionOrders
from multipolax.scattering._layers.spectrum import Spectrum
from multipolax.scattering._layers.stack import Stack
from multipolax.scattering._overlap import intrusion
from multipolax.scattering._particles.protocol import Particle
from multipolax.scattering._quantities import Quantity, cartesian_components
from multipolax.scattering._sources.background import PlaneWaveBackground
from multipolax.scattering._sources.plane_wave import IncidentPlaneWave
from multipolax.scattering._sources.protocol import IncidentWave

# The numbers that a lattice sum holds at once, for each wave.
_COST_PER_WAVE = 32


class Lattice(Record):
    """An infinite lattice in the xy plane, for `solve` in place of positions.

    Args:
        vectors: Its two vectors (x, y), shape (2, 2).
        positions: The particles of one cell, (particles, 3), at any heights.

    Examples:
        >>> spheres = mx.scattering.mie_sphere(1.0, 1.0, 3.5, lmax=2)
        >>> square = mx.scattering.Lattice([[4, 0], [0, 4]])
        >>> light = mx.scattering.PlaneWave([0, 0, -1], [1, 0, 0])
        >>> orders = mx.scattering.solve(spheres, square, light).diffraction()
        >>> round(float(orders.reflectance.sum() + orders.transmittance.sum()), 9)
        1.0
    """

    _dynamic = ("vectors", "positions")
    vectors: Array
    positions: Array

    @standard_promotion
    def __init__(self, vectors: ArrayLike, positions: ArrayLike = ((0, 0, 0),)) -> None:
        vectors = _two_vectors(vectors)
        checked_vectors(Validity(), vectors)
        self._set(vectors=vectors, positions=arguments.real_array("positions", positions, 3))


def _two_vectors(given: ArrayLike) -> Array:
    vectors = arguments.real_array("vectors", given)
    if vectors.shape != (2, 2):
        raise ValueError(
            f"vectors must be two vectors (x, y), shape (2, 2), got {vectors.shape}. Use jax.vmap "
            "for several lattices, and lattice_matrix for chains and crystals."
        )
    return vectors


@pytree
class LatticeCoupling(Coupling):
    vectors: Array  # as the user gave them, which label the orders
    bloch: Array  # set by `with_wave`

    @classmethod
    def of(cls, validity: Validity, lattice: Lattice) -> Self:
        return cls(checked_vectors(validity, _two_vectors(lattice.vectors)), np.zeros(3))

    @property
    def cell(self) -> Cell:
        return Cell.reduced(pad_last(self.vectors, 0, 1))

    def check(self, validity: Validity, positions: Array, particle: Particle) -> None:
        count, top = len(positions), 2 * checked_degree("lmax", particle.lmax, particle.vector)
        require_room_for_matrices((count, mode_count(top), count), "Take a smaller cell.", copies=3)
        depths = call_now_if_known(_overlaps, self, positions, particle.radius)

        def message(_: Shape) -> str:
            first, second = sorted(np.unravel_index(np.argmax(depths), depths.shape))
            return (
                f"The circumscribing spheres of particles {first} and {second} overlap by "
                f"{depths.max():.3g}, in one cell or in neighbouring cells of the lattice. Move "
                "them apart, shrink them, or widen the cell."
            )

        validity.require((depths <= 0).all(), message)

    def check_wave(self, validity: Validity, wave: IncidentWave, k: Array) -> None:
        if not isinstance(wave, IncidentPlaneWave):
            raise ValueError(
                "A Lattice needs a PlaneWave, which sets the phase from cell to cell. Beams, point "
                "sources, superpositions and arrays of coefficients are not supported on it."
            )

    def depends_on(self, wave: IncidentWave) -> bool:
        return isinstance(wave, IncidentPlaneWave) and wave.direction.ndim > 1

    def with_wave(self, wave: IncidentWave, k: jax.Array) -> tuple[Self, IncidentWave]:
        return replace(self, bloch=pad_last(k * wave.lateral_direction(), 0, 1)), wave

    def stand_in(self, count: int) -> tuple[Self, Array]:
        column = STAND_IN_SPACING * np.arange(count)[:, None] * np.array([0, 0, 1])
        return replace(self, vectors=STAND_IN_SPACING * np.eye(2)), column

    def vanishes(self, count: int) -> bool:
        return False

    def interaction(self, cluster: Cluster) -> Interaction:
        gaunt, cell = GauntSum(cluster.vector, cluster.lmax, cluster.lmax), self.cell
        # Each particle sees its own images alike, so the first offset serves them all.
        other = ~np.eye(len(cluster.positions), dtype=bool)
        targets, sources = (np.append(0, each) for each in np.nonzero(other))
        offsets = take(cluster.positions, targets, 0) - take(cluster.positions, sources, 0)
        if len(targets) == 1:
            offsets = jnp.zeros_like(offsets)
        nearest = length(offsets - cell.nearest_site(offsets, targets == sources)).min()
        gamma = wave_scale(gaunt.top, cluster.k, nearest)
        sums = self._sums(gaunt.top, cell, cluster.k, gamma, offsets)
        verdict = Verdict(sums.off_threshold, sums.accurate).on_all()
        numbers = other * np.cumsum(other).reshape(other.shape)
        waves = take(jnp.where(verdict.valid, sums.waves, 0), numbers, 0).swapaxes(1, 2)
        factors = scale_factors(cluster, gamma)
        return StoredWaves(gaunt, waves, gamma, factors, factors, verdict).in_fastest_form()

    def _sums(
        self, top: int, cell: Cell, k: jax.Array, gamma: jax.Array, offsets: jax.Array
    ) -> LatticeSum:
        summed = jax.vmap(partial(lattice_sum, top, cell, k, jnp.asarray(self.bloch), gamma))
        return in_chunks(summed, _COST_PER_WAVE * mode_count(top), (offsets, 1))

    def spectrum(self) -> Spectrum:
        return DiffractionOrders(self.cell, jnp.asarray(self.bloch))

    def grating(self, cluster: Cluster, wave: IncidentWave) -> Grating:
        lowest = lax.stop_gradient(cluster.positions[:, 2].min())
        if isinstance(wave, IncidentPlaneWave):
            wave = PlaneWaveBackground(wave, Stack.empty(cluster.vector, lowest))
        return Grating(self.vectors, cast(PlaneWaveBackground, wave))

    def locate(self, cluster: Cluster, radii: jax.Array, points: jax.Array) -> Location:
        def among_images(shared: tuple, points: jax.Array) -> Location:
            lattice, positions, radii = shared
            offsets = lax.stop_gradient(points[:, None] - positions)
            sites = lattice.cell.nearest_site(offsets)
            numbers = jnp.argmax(radii - length(offsets - sites), -1)
            sites = jnp.take_along_axis(sites, numbers[:, None, None], 1)[:, 0]
            phases = jnp.exp(1j * dot(sites, lattice.bloch))
            return Location(
                numbers, take(positions, numbers, 0) + sites, take(radii, numbers), phases
            )

        shared = self, cluster.positions, radii
        return over_points(among_images, shared, _COST_PER_WAVE * len(radii), points)

    def field(
        self,
        quantity: Quantity,
        cluster: Cluster,
        radii: jax.Array,
        scattered: jax.Array,
        points: jax.Array,
    ) -> jax.Array:
        components = cartesian_components(quantity, cluster, scattered)
        top = degree_of(components)
        gamma = wave_scale(top, cluster.k, radii.min())
        components *= scale_factors(cluster.with_degree(top), gamma)

        def at(shared: tuple, points: jax.Array) -> jax.Array:
            lattice, cell, cluster, radii, gamma, components = shared
            offsets = points[:, None] - cluster.positions
            sites = cell.nearest_site(offsets)
            on_surface = lax.stop_gradient(
                sites + radii[:, None] * SOME_DIRECTION.astype(sites.dtype)
            )
            offsets = substitute(
                offsets, intrusion(offsets, sites, radii)[..., None] <= 0, on_surface
            )
            sums = lattice._sums(top, cell, cluster.k, gamma, offsets.reshape(-1, 3))
            waves = nan_unless(sums.waves, sums.accurate, 1).reshape(*offsets.shape[:2], -1)
            return jnp.einsum("...icn,xin->x...c", components, waves, precision="highest")

        cost = _COST_PER_WAVE * len(radii) * mode_count(top)
        return over_points(at, (self, self.cell, cluster, radii, gamma, components), cost, points)

    def far_field(self, cluster: Cluster, scattered: jax.Array, directions: jax.Array) -> NoReturn:
        raise ValueError("A Lattice has no far-field pattern, only orders. Use diffraction.")

    def radiated_power(self, cluster: Cluster, scattered: jax.Array) -> NoReturn:
        raise ValueError("A Lattice has no cross sections. Use diffraction.")


@jax.jit
def _overlaps(lattice: LatticeCoupling, positions: jax.Array, radius: jax.Array) -> jax.Array:
    """The depth of each particle in the nearest image of each other, and of itself."""
    radii, offsets = jnp.broadcast_to(radius, len(positions)), positions[:, None] - positions
    sites = lattice.cell.nearest_site(offsets, np.eye(len(positions), dtype=bool))
    return intrusion(positions[:, None], positions + sites, radii[:, None] + radii)
