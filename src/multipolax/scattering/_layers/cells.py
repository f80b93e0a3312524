"""The cells in which Sommerfeld's integrals are tabulated. Lengths are times |k|.

Within one layer, a pair's integrals are the sum of two functions of ρ² and of one path ζ along z.
For waves that an odd number of reflections has mirrored, ζ is the shorter way by the floor or by
the ceiling. For the others, which only a film of thickness d has, it is 2d less the difference in
height; the way up differs from the way down only in some signs. So each layer has three routes, and
each route a plane of ρ² and ζ. Its cells are small near the image, and a wavelength wide far off.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.record import pytree
from multipolax.scattering._layers.poles import Singularities
from multipolax.scattering._layers.sommerfeld import Distances, Pairs
from multipolax.scattering._layers.spectrum import Integrand
from multipolax.scattering._layers.stack import Level

# A side is at most this fraction of the distance from the image, and less for high degrees.
_MOST_FRACTION, _FRACTION_TIMES_DEGREE = 0.4, 4.5
# The cells along ρ and along ζ. They reach about as many wavelengths.
_COLUMNS, _ROWS = 512, 64
_BY_FLOOR, _BY_CEILING, _DOWNWARD = _ROUTES = range(3)


class _Graded(NamedTuple):
    """Intervals that grow by a ratio from a start, until they have a full width."""

    start: jax.Array
    ratio: float
    width: jax.Array

    @property
    def growing(self) -> jax.Array:
        widening = jnp.log(self.width / ((self.ratio - 1) * self.start))
        return jnp.ceil(jnp.maximum(widening / np.log(self.ratio).item(), 0))

    def edge(self, number: jax.Array) -> jax.Array:
        grown = self.start * self.ratio ** jnp.minimum(number, self.growing)
        return grown + self.width * jnp.maximum(number - self.growing, 0)

    def number(self, x: jax.Array) -> jax.Array:
        beyond = (x - self.edge(self.growing)) / self.width
        within = jnp.log(jnp.maximum(x / self.start, 1)) / np.log(self.ratio).item()
        return jnp.floor(jnp.where(beyond < 0, within, self.growing + beyond))


@pytree
class CellGrid:
    """It has no derivative."""

    shortest: jax.Array  # of all paths
    wavelength: jax.Array  # that of the slowest wave that arrives

    @classmethod
    def of(cls, integrand: Integrand, heights: jax.Array) -> "CellGrid":
        stack, path = integrand.stack, 2 * integrand.stack.gap(heights)
        cutoff = integrand.cutoff(stack.material(stack.level(heights).layer).refraction, path).max()
        reach = jnp.minimum(cast(Singularities, integrand.singularities).reach, cutoff)
        return lax.stop_gradient(cls(jnp.abs(integrand.k) * path.min(), 2 * np.pi / reach))

    def size(self, integrand: Integrand) -> int:
        return int(np.prod(_shape(integrand)))

    def locate(self, integrand: Integrand, pairs: Pairs) -> tuple[jax.Array, jax.Array, jax.Array]:
        """For [pair, image]: the cell, the place (ρ², ζ) in it from −1 to 1, and the cell's R.

        The cell is −1 for an image that a half-space lacks, and `size` for a pair beyond the grid.
        """
        stack, (z, layer), target = integrand.stack, pairs.sources, pairs.targets
        floor, ceiling = stack.floor(layer), stack.ceiling(layer)
        by_floor = (z - floor) + (target.z - floor)
        by_ceiling = (ceiling - z) + (ceiling - target.z)
        lower = (layer == 0) | ((layer < stack.last) & (by_floor <= by_ceiling))
        routes = [jnp.where(lower, _BY_FLOOR, _BY_CEILING)]
        paths = [jnp.where(lower, by_floor, by_ceiling)]
        if stack.has_films:
            drop = jnp.where(target.z > z, target.z - z, z - target.z)
            routes.append(jnp.full_like(routes[0], _DOWNWARD))
            paths.append(2 * (ceiling - floor) - drop)
        route, layer, in_film = (
            jnp.stack(routes, -1),
            layer[:, None],
            (layer > 0) & (layer < stack.last),
        )
        exists = (route < _DOWNWARD) | in_film[:, None]
        path = jnp.where(exists, jnp.stack(paths, -1) * _size(integrand), self.shortest)
        given = jnp.stack(jnp.broadcast_arrays(pairs.squares[:, None], path), -1)

        square, path = jnp.unstack(lax.stop_gradient(given), axis=-1)
        vertical = self._vertical(integrand, layer, route)
        row = vertical.number(path)
        lateral = self._lateral(integrand, vertical.edge(row))
        column = lateral.number(jnp.sqrt(square + lateral.start**2))
        low, high = self._corners(integrand, column, row, layer, route)

        covered = (column < _COLUMNS) & (row < _ROWS) & (layer == target.layer[:, None])
        numbers = column.astype(np.int32), row.astype(np.int32), layer, route.astype(np.int32)
        cell = jnp.ravel_multi_index(numbers, _shape(integrand), mode="clip")
        cell = jnp.where(exists, jnp.where(covered, cell, self.size(integrand)), -1)
        return cell, 2 * (given - low) / (high - low) - 1, _distance(low)

    def nodes(
        self, integrand: Integrand, cell: jax.Array, points: np.ndarray
    ) -> tuple[jax.Array, Distances]:
        """The image that a cell is for, and its grid of points from −1 to 1."""
        column, row, layer, route = jnp.unravel_index(cell, _shape(integrand))
        layer, real = layer.astype(np.int32), self.wavelength.dtype
        low, high = self._corners(integrand, column.astype(real), row.astype(real), layer, route)
        squares, paths = low[:, None] + (high - low)[:, None] * (points + 1) / 2
        floor, ceiling = integrand.stack.floor(layer), integrand.stack.ceiling(layer)
        half, mirrored = paths / (2 * _size(integrand)), route < _DOWNWARD
        middle = jnp.where(route == _BY_FLOOR, floor + half, ceiling - half)
        middle = jnp.where(mirrored, middle, (floor + ceiling) / 2)
        half_drop = jnp.where(mirrored, 0, ceiling - floor - half)
        ends = Level(middle + half_drop, layer), Level(middle - half_drop, layer)
        return (~mirrored).astype(np.int32), Distances(squares, _distance(low), *ends)

    def _corners(
        self,
        integrand: Integrand,
        column: jax.Array,
        row: jax.Array,
        layer: jax.Array,
        route: jax.Array,
    ) -> tuple[jax.Array, jax.Array]:
        """The least (ρ², ζ) of cells, and the greatest."""
        vertical = self._vertical(integrand, layer, route)
        lateral = self._lateral(integrand, vertical.edge(row))

        def corner(step: int) -> jax.Array:
            square = jnp.maximum(lateral.edge(column + step) ** 2 - lateral.start**2, 0)
            return jnp.stack([square, vertical.edge(row + step)], -1)

        return corner(0), corner(1)

    def _vertical(self, integrand: Integrand, layer: jax.Array, route: jax.Array) -> _Graded:
        stack = lax.stop_gradient(integrand.stack)
        thickness = (stack.ceiling(layer) - stack.floor(layer)) * _size(integrand)
        start = jnp.where(route < _DOWNWARD, self.shortest, jnp.maximum(thickness, self.shortest))
        return _Graded(start, 1 + _fraction(integrand), self.wavelength)

    def _lateral(self, integrand: Integrand, path: jax.Array) -> _Graded:
        """Intervals of √(ρ² + start²)."""
        start = jnp.minimum(path, self.wavelength)
        return _Graded(start, (1 + _fraction(integrand)) ** 0.5, self.wavelength)


def _shape(integrand: Integrand) -> tuple[int, ...]:
    """The nearest cells come first, and so keep their place if a table is full."""
    return _COLUMNS, _ROWS, integrand.stack.last + 1, len(_ROUTES)


def _size(integrand: Integrand) -> jax.Array:
    return lax.stop_gradient(jnp.abs(integrand.k))


def _fraction(integrand: Integrand) -> float:
    return min(_MOST_FRACTION, _FRACTION_TIMES_DEGREE / (integrand.top + 1))


def _distance(corner: jax.Array) -> jax.Array:
    return jnp.sqrt(corner[..., 0] + corner[..., 1] ** 2)
