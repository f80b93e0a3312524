"""Particles on a regular grid."""

from __future__ import annotations

from dataclasses import replace
from math import prod
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base import arguments, quantities
from multipolax._base.record import pytree, record, set_fields
from multipolax._base.sharding import public
from multipolax._base.tracing import is_traced, standard_promotion
from multipolax._base.types import Array, ArrayLike
from multipolax._base.validity import Validity
from multipolax.scattering._arrangements.finite import Finite
from multipolax.scattering._arrangements.protocol import PLACEHOLDER_SPACING
from multipolax.scattering._sums.convolution import Sites
from multipolax.scattering._sums.pairs import AllPairs

_MOST_SITES = 10**8


@record
class Grid:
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

    _sites: Sites
    spacing: jax.Array
    """Distances along x, y and z, (3,)."""

    _exported_as = "multipolax.scattering._arrangements.grid.Grid"

    @standard_promotion
    def __init__(
        self, shape: tuple[int, int, int], spacing: ArrayLike, occupied: ArrayLike | None = None
    ) -> None:
        if not isinstance(shape, tuple | list | np.ndarray) or len(shape) != 3:
            raise ValueError(f"shape must list the sites along x, y and z, got {shape!r}.")
        counts = tuple(arguments.integer("Each entry of shape", each, 1) for each in shape)
        arguments.integer("The number of sites", prod(counts), most=_MOST_SITES)
        if is_traced(occupied):
            raise TypeError(
                "occupied sets the number of particles, so it must be concrete, not traced."
            )
        mask = np.ones(counts, bool) if occupied is None else np.asarray(occupied)
        if mask.shape != counts or not np.isin(mask, (0, 1)).all() or not mask.any():
            raise ValueError(
                f"occupied must be a boolean array of shape {counts} with at least one site true, "
                f"got {mask.dtype} of shape {mask.shape}."
            )
        arguments.integer(
            "The number of particles", np.count_nonzero(mask), most=arguments.MAX_PARTICLES
        )
        validity = Validity()
        spacing = quantities.length(validity, "spacing", spacing)
        if spacing.shape not in ((), (3,)):
            raise ValueError(f"spacing must be one number or three, got shape {spacing.shape}.")
        spacing = jnp.broadcast_to(validity.mark(spacing, 0), 3)
        set_fields(self, spacing=spacing, _sites=Sites(counts, mask.astype(bool).tobytes()))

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
class OnGrid(Finite):
    sites: Sites

    @classmethod
    def of(cls, grid: Grid) -> Self:
        return cls(grid.positions, AllPairs(None), Sites(grid.shape, grid.occupied.tobytes()))

    def deepest_overlaps(self, radii: jax.Array) -> jax.Array:
        spacing, varies = self.sites.spacing(self.positions), self.sites.steps > 0
        # This spares the search of all pairs.
        clear = 2 * radii.max() <= jnp.where(varies, jnp.abs(spacing), jnp.inf).min()
        return lax.cond(clear, jnp.zeros_like, super().deepest_overlaps, radii)

    def placeholder(self, radius: Array) -> tuple[Self, Array]:
        positions = PLACEHOLDER_SPACING * radius * np.argwhere(self.sites.occupied)
        return replace(self, positions=positions), 1 / radius
