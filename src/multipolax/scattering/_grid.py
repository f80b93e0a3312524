"""Positions on a regular grid."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from multipolax import _checks as checks
from multipolax._guard import Guard
from multipolax._types import ArrayLike
from multipolax.scattering._record import Record


@dataclass(frozen=True)
class Sites:
    """Which sites of a grid are occupied, in a form that can be a static argument."""

    shape: tuple[int, ...]
    mask: bytes

    def __repr__(self) -> str:
        return f"Sites(shape={self.shape})"

    @property
    def occupied(self) -> np.ndarray:
        return np.frombuffer(self.mask, bool).reshape(self.shape)

    @property
    def offsets_in_use(self) -> np.ndarray:
        """Whether some two particles lie [|Δx|, |Δy|, |Δz|] sites apart."""
        spectrum = np.fft.rfftn(self.occupied, 2 * np.array(self.shape), (0, 1, 2))
        used = np.fft.irfftn(abs(spectrum) ** 2) > 0.5  # the number of pairs at each offset
        for axis, size in enumerate(self.shape):
            used = used.take(np.arange(size), axis) | used.take(-np.arange(size), axis)
        used[0, 0, 0] = False
        return used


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

    def __init__(
        self, shape: tuple[int, int, int], spacing: ArrayLike, occupied: ArrayLike | None = None
    ) -> None:
        if not isinstance(shape, tuple | list | np.ndarray) or len(shape) != 3:
            raise ValueError(f"shape must list the sites along x, y and z, got {shape!r}.")
        counts = tuple(checks.integer("Each entry of shape", each, 1) for each in shape)
        if checks.is_traced(occupied):
            raise TypeError(
                "occupied sets the number of particles, so it must be known, not traced."
            )
        mask = np.ones(counts, bool) if occupied is None else np.asarray(occupied)
        if mask.shape != counts or not np.isin(mask, (0, 1)).all() or not mask.any():
            raise ValueError(
                f"occupied must be a boolean array of shape {counts} with at least one site true, "
                f"got {mask.dtype} of shape {mask.shape}."
            )
        guard = Guard()
        spacing = guard.length("spacing", spacing)
        if spacing.shape not in ((), (3,)):
            raise ValueError(f"spacing must be one number or three, got shape {spacing.shape}.")
        spacing = jnp.broadcast_to(guard.mark(spacing, 0), 3)
        vars(self).update(spacing=spacing, _sites=Sites(counts, mask.astype(bool).tobytes()))

    @property
    def shape(self) -> tuple[int, ...]:
        """Sites along x, y and z."""
        return self._sites.shape

    @property
    def occupied(self) -> np.ndarray:
        """Which sites hold a particle."""
        return self._sites.occupied

    @property
    def positions(self) -> jax.Array:
        """The occupied sites in C order, (particles, 3), with site (0, 0, 0) at the origin."""
        return np.argwhere(self.occupied).astype(self.spacing.dtype) * self.spacing[..., None, :]

    def __repr__(self) -> str:
        return f"Grid(shape={self.shape}, spacing={self.spacing}, particles={self.occupied.sum()})"
