"""Particles on a regular grid, and their coupling by FFT."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from multipolax._base import arguments, quantities
from multipolax._base.record import Record, pytree, static
from multipolax._base.sharding import public
from multipolax._base.tracing import is_traced, standard_promotion
from multipolax._base.types import Array, ArrayLike
from multipolax._base.validity import Validity
from multipolax.scattering import _balancing as balancing
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._couplings.convolution import Kernel, Sites, convolve, transformed_kernel
from multipolax.scattering._couplings.free_space import STAND_IN_SPACING, FreeSpace, by_reciprocity
from multipolax.scattering._couplings.pair_translation import PairTranslation
from multipolax.scattering._overlap import deepest_overlaps


class Grid(Record):
    """Sites of a rectangular grid, for `solve` in place of positions. It enables `method="fft"`.

    Args:
        shape: Sites along x, y and z, static. Use 1 for the missing axes of a flat or linear grid.
        spacing: One distance for all axes, or three. It may be traced.
        occupied: A static boolean array of that shape; by default every site holds a particle.

    Examples:
        >>> mx.scattering.Grid((2, 1, 1), 3.0).positions
        Array([[0., 0., 0.],
               [3., 0., 0.]], dtype=float64)
    """

    _dynamic = ("spacing",)
    _static = ("_sites",)
    _sites: Sites
    spacing: jax.Array
    """Distances along x, y and z, (3,)."""

    @standard_promotion
    def __init__(
        self, shape: tuple[int, int, int], spacing: ArrayLike, occupied: ArrayLike | None = None
    ) -> None:
        if not isinstance(shape, tuple | list | np.ndarray) or len(shape) != 3:
            raise ValueError(f"shape must list the sites along x, y and z, got {shape!r}.")
        counts = tuple(arguments.integer("Each entry of shape", each, 1) for each in shape)
        if is_traced(occupied):
            raise TypeError(
                "occupied sets the number of particles, so it must be known, not traced."
            )
        mask = np.ones(counts, bool) if occupied is None else np.asarray(occupied)
        if mask.shape != counts or not np.isin(mask, (0, 1)).all() or not mask.any():
            raise ValueError(
                f"occupied must be a boolean array of shape {counts} with at least one site true, "
                f"got {mask.dtype} of shape {mask.shape}."
            )
        validity = Validity()
        spacing = quantities.length(validity, "spacing", spacing)
        if spacing.shape not in ((), (3,)):
            raise ValueError(f"spacing must be one number or three, got shape {spacing.shape}.")
        spacing = jnp.broadcast_to(validity.mark(spacing, 0), 3)
        self._set(spacing=spacing, _sites=Sites(counts, mask.astype(bool).tobytes()))

    @property
    def shape(self) -> tuple[int, ...]:
        """Sites along x, y and z."""
        return self._sites.shape

    @property
    def occupied(self) -> np.ndarray:
        """Which sites hold a particle."""
        return self._sites.occupied

    @property
    @public
    def positions(self) -> jax.Array:
        """The occupied sites in C order, (particles, 3), with site (0, 0, 0) at the origin."""
        return np.argwhere(self.occupied).astype(self.spacing.dtype) * self.spacing[..., None, :]

    def __repr__(self) -> str:
        return f"Grid(shape={self.shape}, spacing={self.spacing}, particles={self.occupied.sum()})"


@pytree
class GridCoupling(FreeSpace):
    spacing: jax.Array  # derivatives reach it through the positions
    sites: Sites = static()

    def summed(
        self, translation: PairTranslation, cluster: Cluster, coeffs: jax.Array, share: jax.Array
    ) -> jax.Array:
        return self._convolution(translation, cluster)(coeffs)

    def prepared(self, cluster: Cluster) -> Partial:
        translation = PairTranslation(True, cluster.vector, cluster.lmax, cluster.lmax)
        return Partial(by_reciprocity, self._convolution(translation, cluster))

    def _convolution(self, translation: PairTranslation, cluster: Cluster) -> Partial:
        exponents = balancing.extended(cluster.exponents, translation.top)
        kernel = transformed_kernel(translation, self.sites, self.spacing, cluster.k, exponents)
        return Partial(_ConvolveColumns(self.sites), kernel, exponents)

    def deepest_overlaps(self, positions: jax.Array, radii: jax.Array) -> jax.Array:
        nearest = jnp.where(np.array(self.sites.shape) > 1, self.spacing, jnp.inf).min()
        clear = 2 * radii.max() <= nearest  # which spares the search of all pairs
        return lax.cond(
            clear, lambda: jnp.zeros_like(radii), lambda: deepest_overlaps(positions, radii)
        )

    def stand_in(self, count: int) -> tuple[Self, Array]:
        positions = STAND_IN_SPACING * np.argwhere(self.sites.occupied)
        return replace(self, spacing=jnp.full(3, STAND_IN_SPACING)), positions


@dataclass(frozen=True)
class _ConvolveColumns:
    sites: Sites

    def __call__(self, kernel: Kernel, exponents: jax.Array, coeffs: jax.Array) -> jax.Array:
        return lax.map(partial(convolve, self.sites, kernel, exponents), coeffs)


def grid_coupling(grid: Grid) -> GridCoupling:
    spacing = lax.stop_gradient(grid.spacing) if is_traced(grid.spacing) else grid.spacing
    return GridCoupling(None, spacing, Sites(grid.shape, grid.occupied.tobytes()))
