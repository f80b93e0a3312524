"""Particles that repeat on a plane lattice."""

from __future__ import annotations

from dataclasses import replace
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base import arguments
from multipolax._base.arrays import dot, length, pad_last, take
from multipolax._base.memory import require_room_for_matrices
from multipolax._base.modes import mode_count
from multipolax._base.programs import program
from multipolax._base.record import pytree, record, set_fields
from multipolax._base.tracing import call_now_if_concrete, on_host, standard_promotion
from multipolax._base.types import Array, ArrayLike, Shape
from multipolax._base.validity import Validity
from multipolax._operators.fields.chunks import over_points
from multipolax._operators.lattice.calls import checked_degree, checked_vectors
from multipolax._operators.lattice.cell import Cell
from multipolax._operators.lattice.grazing import BlochWave
from multipolax.scattering._arrangements.protocol import PLACEHOLDER_SPACING, Arrangement, Location
from multipolax.scattering._layers.orders import DiffractionOrders
from multipolax.scattering._overlap import intrusion
from multipolax.scattering._particles.protocol import Particle
from multipolax.scattering._sources.plane_wave import IncidentPlaneWave
from multipolax.scattering._sources.protocol import IncidentWave
from multipolax.scattering._sums.lattice import EwaldSum

# The numbers that the search for the nearest image of a particle holds at once.
_COST_OF_A_SEARCH = 32


@record
class Lattice:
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

    vectors: Array
    positions: Array

    _exported_as = "multipolax.scattering._arrangements.lattice.Lattice"

    @standard_promotion
    def __init__(self, vectors: ArrayLike, positions: ArrayLike = ((0, 0, 0),)) -> None:
        vectors = _two_vectors(vectors)
        checked_vectors(Validity(), vectors)
        set_fields(self, vectors=vectors, positions=arguments.real_array("positions", positions, 3))


def _two_vectors(given: ArrayLike) -> Array:
    vectors = arguments.real_array("vectors", given)
    if vectors.shape != (2, 2):
        raise ValueError(
            f"vectors must be two vectors (x, y), shape (2, 2), got {vectors.shape}. Use jax.vmap "
            "for several lattices, and lattice_matrix for chains and crystals."
        )
    return vectors


@pytree
class Periodic(Arrangement):
    vectors: Array  # as the user gave them, which label the orders
    orders: DiffractionOrders | None  # set by `under`
    periodic = True

    @classmethod
    def of(cls, validity: Validity, lattice: Lattice) -> Self:
        return cls(
            lattice.positions, checked_vectors(validity, _two_vectors(lattice.vectors)), None
        )

    @property
    def cell(self) -> Cell:
        return Cell.reduced(pad_last(self.vectors, 0, 1))

    def check(self, validity: Validity, particle: Particle, wave: IncidentWave) -> None:
        if not isinstance(wave, IncidentPlaneWave):
            raise ValueError(
                "A Lattice needs a PlaneWave, which sets the phase from cell to cell. Beams, point "
                "sources, superpositions and arrays of coefficients are not supported on it."
            )
        count, top = len(self.positions), 2 * checked_degree("lmax", particle.lmax, particle.vector)
        require_room_for_matrices((count, mode_count(top), count), "Take a smaller cell.", copies=3)
        depths = call_now_if_concrete(
            _overlaps, self.positions, self._nearest_images(), particle.radius
        )

        def message(_: Shape, depths: np.ndarray) -> str:
            first, second = sorted(np.unravel_index(np.argmax(depths), depths.shape))
            return (
                f"The circumscribing spheres of particles {first} and {second} overlap by "
                f"{depths.max():.3g}, in one cell or in neighbouring cells of the lattice. Move "
                "them apart, shrink them, or widen the cell. Spheroids and cylinders that are "
                "built with close=True may come nearer, until they touch."
            )

        validity.require((depths <= 0).all(), message, depths)

    def placeholder(self, radius: Array) -> tuple[Self, Array]:
        spacing = PLACEHOLDER_SPACING * radius
        column = spacing * np.outer(np.arange(len(self.positions)), [0, 0, 1])
        return replace(self, positions=column, vectors=spacing * np.eye(2)), 1 / radius

    def least_distance(self) -> float:
        offsets = self._nearest_images() - on_host(self.positions)[:, None]
        return np.linalg.norm(offsets, axis=-1).min()

    def _nearest_images(self) -> Array:
        return call_now_if_concrete(_nearest_images, jax.tree.map(on_host, self))

    def under(self, wave: IncidentWave, k: jax.Array) -> Self:
        cell, (q, normal_square) = self.cell, wave.incidence()
        bloch = BlochWave.of(cell, k, pad_last(k * q, 0, 1))
        bloch = replace(bloch, zeroth_square=normal_square)
        return replace(self, orders=DiffractionOrders(cell, bloch))

    def locate(self, radii: jax.Array, points: jax.Array) -> Location:
        def among_images(shared: tuple, points: jax.Array) -> Location:
            orders, positions, radii = shared
            offsets = lax.stop_gradient(points[:, None] - positions)
            sites = orders.cell.nearest_site(offsets)
            numbers = jnp.argmax(radii - length(offsets - sites), -1)
            sites = jnp.take_along_axis(sites, numbers[:, None, None], 1)[:, 0]
            phases = jnp.exp(1j * dot(sites, orders.bloch.wavevector))
            return Location(
                numbers, take(positions, numbers, 0) + sites, take(radii, numbers), phases
            )

        shared = self.spectrum(), self.positions, radii
        return over_points(among_images, shared, _COST_OF_A_SEARCH * len(radii), points)

    def sum(self) -> EwaldSum:
        return EwaldSum(self.spectrum().cell, self.spectrum().bloch)

    def spectrum(self) -> DiffractionOrders:
        return cast(DiffractionOrders, self.orders)


@program()
def _nearest_images(lattice: Periodic) -> jax.Array:
    """For [particle, other], the place of the other's nearest image; for itself, the next one."""
    positions = lax.stop_gradient(jnp.asarray(lattice.positions))
    is_itself = np.eye(len(positions), dtype=bool)
    return positions + lattice.cell.nearest_site(positions[:, None] - positions, is_itself)


@program()
def _overlaps(positions: jax.Array, images: jax.Array, radius: jax.Array) -> jax.Array:
    """The depth of each particle in those images."""
    radii = jnp.broadcast_to(radius, len(positions))
    return intrusion(positions[:, None], images, radii[:, None] + radii)
