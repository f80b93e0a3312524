"""Where to add a sphere: a scan of the region with a lone trial sphere of several sizes.

A trial sphere with the T-matrix T at the point x adds the field F = R(x)·T·a(x), if it is not
coupled to the other spheres. Here a(x) is the expansion of the incident wave, and R(x) gives the
field of outgoing waves at the receivers. To first order, χ² then changes by Re Σ c·F, where
c = ∂χ²/∂Re F − i ∂χ²/∂Im F. As a function of x that is the topological derivative D (Carpio,
Dimiduk, Le Louër and Rapún 2019), and it is cheap to compute on a grid. At the deepest minima for
each size, the change of χ² is then computed without linearising it.

In the shapes, s runs over the illuminations, g over the points, z over the sizes, p over the
polarizations, and n over the modes.
"""

from collections.abc import Callable
from functools import partial
from itertools import product
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import ndimage

from multipolax._base.arrays import ceil_div
from multipolax._base.tracing import standard_promotion
from multipolax.inverse._experiment import Observation, readings_of
from multipolax.inverse._model import Model, Prediction, weighted_residuals
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._coupling.all_pairs import AllPairs
from multipolax.scattering._measurement.receivers import Receivers
from multipolax.scattering._particles.storage import Particle
from multipolax.scattering._scene import Scene
from multipolax.scattering._sources.incident_wave import IncidentWave

# Moving a sphere by one step of the grid, or from one size to the next, changes its readings by
# about this fraction of themselves.
_GRID_STEP = 0.7
_MIN_SIZES, _MAX_SIZES = 4, 16
# The largest ratio of neighbouring sizes. A trial sphere of twice the true volume gains nothing.
_SIZE_RATIO = 1.4
_MAX_GRID_POINTS = 10**7
_MAX_CANDIDATES = 64  # the number of minima at which χ² is computed
# The largest numbers of values in an array, and of points, in one call of a program.
_VALUES_PER_CALL, _MAX_CHUNK = 2**21, 256


class Trials(NamedTuple):
    """Spheres that might be added, with the best first."""

    spheres: np.ndarray  # [sphere, 4]
    gains: np.ndarray  # by how much each alone lowers χ²


class Scan:
    """A grid over the region, and the programs that try spheres on it."""

    def __init__(self, model: Model) -> None:
        experiment = self.experiment = model.experiment
        lower, upper, observe = experiment.lower, experiment.upper, experiment.observe
        self.steps = _grid_steps(model)
        counts = np.ceil((upper - lower) / self.steps)
        if (points := counts[:3].prod()) > _MAX_GRID_POINTS:
            raise ValueError(
                f"The data resolve about {points:.1e} places in the region, which is too many to "
                "search. Shrink the region, or leave out the highest frequencies."
            )
        axes = (
            low + (high - low) * (np.arange(count) + 0.5) / count
            for low, high, count in zip(lower[:3], upper[:3], counts[:3], strict=True)
        )
        self.grid = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
        sizes = max(counts[3], np.ceil(np.log(upper[3] / lower[3]) / np.log(_SIZE_RATIO)))
        sizes = int(np.clip(sizes, _MIN_SIZES, _MAX_SIZES))
        self.radii = np.geomspace(lower[3], upper[3], 2 * sizes + 1)[1::2]
        # Whether a trial sphere is clear of all sources and receivers, [g, z].
        self._is_clear = experiment.free_radii(self.grid.reshape(-1, 3))[:, None] > self.radii
        self._particles = [model.particles(k, self.radii)[0] for k in experiment.k]
        self._gradient = jax.jit(jax.grad(partial(_sum_of_squares, observe), 3))
        self._sums_of_squares = jax.jit(partial(_sums_of_squares, observe))

        field_size, illuminations = prod(experiment.field_shape), prod(experiment.wave.batch_shape)
        # The number of points in one call, for the topological derivative and for whole fields.
        most = _VALUES_PER_CALL // len(self.radii)
        self._chunk = int(np.clip(most // (illuminations * experiment.modes), 1, _MAX_CHUNK))
        self._field_chunk = int(np.clip(most // field_size, 1, _MAX_CANDIDATES))

    @property
    def trial_count(self) -> int:
        return self.grid.size // 3 * len(self.radii)

    def trials(self, current: Prediction) -> Trials:
        """Return the most promising spheres to add to the current ones."""
        points = self.grid.reshape(-1, 3)
        chosen = self._deepest_minima(
            np.where(self._is_clear, self._derivatives(current, points), 0)
        )
        centres = points[chosen]
        sums = self._sum_over_frequencies(self._with_trials, current, centres, self._field_chunk)
        is_valid = self._is_clear[chosen] & np.isfinite(sums)
        gains = np.where(is_valid, current.sum_of_squares - sums, -np.inf)
        order = np.argsort(-gains.max(1))
        spheres = np.column_stack([centres, self.radii[gains.argmax(1)]])
        return Trials(spheres[order], gains.max(1)[order])

    def splits(self, current: Prediction) -> list[tuple[int, np.ndarray]]:
        """Return each sphere's number and the axis along which to split it, with the best first.

        Two halves of a sphere at ±d change its field by (d·∇)²F/2. So χ² falls fastest along the
        lowest eigenvector of the Hessian H of D. That comes from the quadratic that best fits D at
        the 27 offsets x in {−1, 0, 1}³: H_ii = Σ (x_i²/3 − 2/9)·D and H_ij = Σ x_i·x_j·D/12.
        """
        spheres, steps = current.spheres, self.steps[:3] / 2
        offsets, diagonal = np.array(list(product((-1, 0, 1), repeat=3))), np.eye(3)
        points = spheres[:, None, :3] + offsets * steps
        samples = self._derivatives(current, points.reshape(-1, 3)).reshape(len(spheres), 27, -1)
        sizes = abs(spheres[:, 3:] - self.radii).argmin(1)  # the nearest trial size
        products = offsets[:, :, None] * offsets[:, None]
        weights = np.where(diagonal, products / 3 - 2 / 9, products / 12)
        hessians = np.tensordot(samples[np.arange(len(spheres)), :, sizes], weights, 1)
        values, vectors = np.linalg.eigh(hessians)
        # Noise alone gives Hessians in proportion to the strength of each trial sphere. Estimate
        # that from the sphere's own ‖∇F‖, which grows roughly as the square of the radius.
        norms = np.sqrt(np.diag(current.curvature).reshape(-1, 4)[:, :3].sum(1))
        norms *= (self.radii[sizes] / spheres[:, 3]) ** 2
        axes = vectors[..., 0] * steps
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        return [(number, axes[number]) for number in np.argsort(values[:, 0] / norms)]

    def _derivatives(self, current: Prediction, points: np.ndarray) -> np.ndarray:
        """Return the topological derivative at points, as [g, z]."""
        return np.nan_to_num(
            self._sum_over_frequencies(self._derivative, current, points, self._chunk)
        )

    def _derivative(self, measurement: tuple, waves: tuple, points: np.ndarray) -> jax.Array:
        return _topological_derivative(self._gradient(*measurement), *waves, points)

    def _with_trials(self, measurement: tuple, waves: tuple, points: np.ndarray) -> jax.Array:
        return self._sums_of_squares(*measurement, _lone_fields(*waves, points))

    def _sum_over_frequencies(
        self,
        function: Callable[..., jax.Array],
        current: Prediction,
        points: np.ndarray,
        chunk: int,
    ) -> np.ndarray:
        """Sum `function(measurement, waves, points)`, for chunks of points of one shape."""
        experiment, total = self.experiment, np.zeros((len(points), len(self.radii)))
        chunks = np.resize(points, (ceil_div(len(points), chunk), chunk, 3))
        measured = zip(
            experiment.k, experiment.data, experiment.weights, current.fields, strict=True
        )
        for measurement, particles in zip(measured, self._particles, strict=True):
            waves = particles, experiment.wave, experiment.receivers.flattened()
            parts = [function(measurement, waves, each) for each in chunks]
            total += np.concatenate(parts)[: len(points)]
        return total

    def _deepest_minima(self, derivatives: np.ndarray) -> np.ndarray:
        """Return grid points at local minima of D [g, z], taking the deepest of each size in turn.

        If there are too few minima, other points fill the list.
        """
        on_grid = derivatives.reshape(*self.grid.shape[:3], -1)
        is_minimum = on_grid == ndimage.minimum_filter(on_grid, (3, 3, 3, 1), mode="nearest")
        ranked = np.argsort(np.where(is_minimum.reshape(derivatives.shape), derivatives, np.inf), 0)
        points = ranked[:_MAX_CANDIDATES].ravel()
        return points[np.sort(np.unique(points, return_index=True)[1])][:_MAX_CANDIDATES]


def _grid_steps(model: Model) -> np.ndarray:
    """Return the steps of x, y, z and the radius, from the derivatives of a lone sphere's readings.

    The grid then follows the resolution of the data. That of a hologram, for example, is far
    coarser in depth than across.
    """
    experiment = model.experiment
    no_field = jnp.zeros(experiment.field_shape, complex)
    background = np.array([readings_of(experiment.observe, k, no_field) for k in experiment.k])
    steps = []
    for fractions in product((0.3, 0.8), repeat=3):
        sphere = experiment.lower + np.append(fractions, 0.5) * (
            experiment.upper - experiment.lower
        )
        lone = model.predict(sphere[None], background)
        with np.errstate(all="ignore"):
            steps.append(_GRID_STEP * np.sqrt(lone.sum_of_squares / np.diag(lone.curvature)))
    if not (valid := [each for each in steps if (each > 0).all()]):
        raise ValueError(
            "A sphere in the region gives readings that are NaN, or that do not differ from those "
            "without it. Check the functions sphere and observe, and that no source or receiver "
            "lies where the spheres may be."
        )
    return np.minimum(np.median(valid, 0), experiment.upper - experiment.lower)


def _trial_spheres(
    particles: Particle, wave: IncidentWave, points: jax.Array
) -> tuple[Scene, jax.Array]:
    """Return a scene with a sphere at each point, and their outgoing waves T·a, [z, s, g, p, n]."""
    largest = jax.tree.map(lambda leaf: leaf[-1], particles).balanced()
    exponents = jnp.broadcast_to(largest.exponents, (len(points), largest.lmax + 1))
    cluster = Cluster(points, largest.k, exponents, largest.vector)
    incident = wave.expansion(cluster)
    incident = incident.reshape(-1, *incident.shape[-3:])
    scattered = jax.vmap(lambda each: each.with_exponents(largest.exponents).scatter(incident))
    return Scene(cluster, largest, wave, AllPairs(None), None), scattered(particles)


@jax.jit
@standard_promotion
def _topological_derivative(
    gradient: jax.Array,
    particles: Particle,
    wave: IncidentWave,
    receivers: Receivers,
    points: jax.Array,
) -> jax.Array:
    """Return Re Σ c·F as [g, z], where c is `gradient`. It is Re Σ (Rᵀ·c)·(T·a)."""
    scene, scattered = _trial_spheres(particles, wave, points)
    by_receiver = gradient.reshape(scattered.shape[1], len(receivers.vectors), -1).swapaxes(0, 1)
    (backward,) = jax.linear_transpose(partial(receivers.field, scene), scattered[0])(by_receiver)
    return (scattered * backward).real.sum((1, 3, 4)).T


@jax.jit
@standard_promotion
def _lone_fields(
    particles: Particle, wave: IncidentWave, receivers: Receivers, points: jax.Array
) -> jax.Array:
    """Return F as [g, z, s, receiver, component]."""

    def at(point: jax.Array) -> jax.Array:
        return jnp.moveaxis(receivers.field(*_trial_spheres(particles, wave, point[None])), 0, 2)

    return lax.map(at, points)


def _sum_of_squares(observe: Observation | None, *measurement: jax.Array) -> jax.Array:
    """Return χ² at one frequency, given the other arguments of `weighted_residuals`."""
    return (weighted_residuals(observe, *measurement) ** 2).sum()


def _sums_of_squares(
    observe: Observation | None,
    k: jax.Array,
    data: jax.Array,
    weights: jax.Array,
    field: jax.Array,
    lone_fields: jax.Array,
) -> jax.Array:
    """Return χ² at one frequency as [g, z], with each of the lone fields added in turn."""
    totals = field + lone_fields.reshape(*lone_fields.shape[:2], *field.shape)
    return jax.vmap(jax.vmap(partial(_sum_of_squares, observe, k, data, weights)))(totals)
