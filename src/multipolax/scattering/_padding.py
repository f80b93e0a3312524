"""Padding of small problems outside `jit`, so that calls of several sizes share one program.

A small problem takes far longer to compile than to run. Outside `jit`, the decorator `program` of
`_base.programs` therefore compiles it with little optimisation, after padding it to a standard size
with inactive particles and repeated points. This module defines which problems are small, gives the
standard sizes, and pads the arguments of the observables. `_solver/multipoles.py` pads the solve.

The padding is removed from every result, so a `Solution` always has its true number of particles.
"""

from collections.abc import Callable
from dataclasses import replace
from math import prod
from typing import Any

import jax
import numpy as np

from multipolax._base.modes import mode_count
from multipolax._base.programs import Program, program
from multipolax._base.tracing import Result, constant_array
from multipolax._base.types import Array
from multipolax.scattering._bem.close_particle import CloseParticle
from multipolax.scattering._coupling.fft import GridSum
from multipolax.scattering._coupling.finite_sum import FiniteSum
from multipolax.scattering._coupling.fmm import TreeSum
from multipolax.scattering._inactive import copy_indices, displace_copies, select, select_particles
from multipolax.scattering._particles.storage import Particle
from multipolax.scattering._scene import SolvedMultipoles, SolvedScene
from multipolax.scattering._sources.incident_wave import IncidentWave

_PARTICLE_COUNTS = 8, 16, 24, 48  # particles are padded to the next of these counts
_MIN_POINT_COUNT = 64  # points are padded to this count times a power of four

# A problem is small up to the limits below. They are rough estimates of the size at which an
# optimised program runs for half a second on one core.
# Pairs × modes × illuminations, in free space and with Sommerfeld integrals or Ewald sums.
_MAX_FREE_SPACE_WORK, _MAX_INTEGRATION_WORK = 3e5, 2e4
# Values of single waves, at particles or at points.
_MAX_WAVE_VALUES = 2e7
# The same with Sommerfeld integrals or Ewald sums, and of the incident wave at the points.
_MAX_INTEGRATED_VALUES, _MAX_INCIDENT_VALUES = 2e5, 2e5
# For bodies with close=True: unknowns × illuminations, and the points of a field.
_MAX_BEM_UNKNOWNS, _MAX_BEM_POINTS = 4000, 256


def is_small_solve(
    count: int, particle: Particle, wave: IncidentWave, pair_sum: FiniteSum | None, free_space: bool
) -> bool:
    """Return whether a solve of `count` particles is small. One on a device mesh never is."""
    if pair_sum is not None and pair_sum.mesh is not None:
        return False
    modes, illuminations = mode_count(particle.lmax), prod(wave.batch_shape)
    if isinstance(particle, CloseParticle):
        unknowns = 2 * count * prod(particle.response.scales.shape[-4:])
        return unknowns * illuminations <= _MAX_BEM_UNKNOWNS
    work, wave_values = count**2 * modes * illuminations, count * modes * wave.cost
    max_work = _MAX_FREE_SPACE_WORK if free_space else _MAX_INTEGRATION_WORK
    return work <= max_work and wave_values <= _MAX_WAVE_VALUES


def _is_small(state: SolvedScene, points: int = 0) -> bool:
    """Return whether an observable is small. A field also depends on its number of points."""
    count = len(state.cluster.positions)
    if not is_small_solve(count, state.particle, state.wave, state.pair_sum, state.is_free_space):
        return False
    if isinstance(state.particle, CloseParticle):
        return points <= _MAX_BEM_POINTS
    wave_values = points * max(count, 1) * mode_count(state.particle.lmax + 1)
    max_values = _MAX_WAVE_VALUES if state.is_free_space else _MAX_INTEGRATED_VALUES
    return wave_values <= max_values and points * state.wave.cost <= _MAX_INCIDENT_VALUES


def padded_active(
    count: int, pair_sum: FiniteSum | None, wave: IncidentWave, active: Array | None
) -> np.ndarray | None:
    """Return the `active` mask padded to the next standard count, or None for no padding.

    A single particle has a shorter program of its own. The FFT, a tree, a `Vibration` and an array
    of incident coefficients are each made for one number of particles, and so cannot be padded.
    """
    can_pad = not (wave.is_given_per_particle or isinstance(pair_sum, GridSum | TreeSum))
    if not (can_pad and 1 < count <= _PARTICLE_COUNTS[-1]):
        return None
    padded_count = min(each for each in _PARTICLE_COUNTS if each >= count)
    return np.pad(np.ones(count, bool) if active is None else active, (0, padded_count - count))


def observable(
    *, static: int = 0, per_particle: bool = False
) -> Callable[[Callable[..., Result]], Program[Result]]:
    """Return a `program` decorator for a function of `static` static arguments, then a scene.

    That scene is a solved one, and is padded if it is small. `per_particle` says that the first
    result has an axis of particles after the illuminations, from which the padding is removed.
    """

    def pad(*args: Any) -> tuple[tuple, Callable]:
        state = args[static]
        padded, indices = _pad_particles(state), np.arange(len(state.cluster.positions))

        def unpad(results: Result) -> Result:
            if not per_particle or padded is state:
                return results
            (first, *others), structure = jax.tree.flatten(results)
            first = constant_array(select(first, indices, state.converged.ndim))
            return jax.tree.unflatten(structure, [first, *others])

        return (*args[:static], padded, *args[static + 1 :]), unpad

    return program(static=static, is_small=lambda *args: _is_small(args[static]), padding=pad)


def field_observable(*, static: int) -> Callable[[Callable[..., Result]], Program[Result]]:
    """As `observable`, for a function of a solved scene and points. It pads the points too.

    The function must return the field, (..., *points, components), and one more result.
    """

    def is_small(*args: Any) -> bool:
        state, points = args[static:]
        return _is_small(state, prod(points.shape[:-1]))

    def pad(*args: Any) -> tuple[tuple, Callable]:
        state, points = args[static:]
        shape, count, padded_count = points.shape[:-1], prod(points.shape[:-1]), _MIN_POINT_COUNT
        while padded_count < count:
            padded_count *= 4
        if count == 0 or isinstance(state.summation, TreeSum) or not _is_small(state, padded_count):
            return args, lambda results: results
        flat_points = np.asarray(points).reshape(count, 3)
        padded_points = np.pad(flat_points, [(0, padded_count - count), (0, 0)], "edge")

        def unpad(results: tuple) -> tuple:
            axis = state.converged.ndim
            field = select(results[0], np.arange(count), axis)
            field = field.reshape((*field.shape[:axis], *shape, *field.shape[axis + 1 :]))
            return constant_array(field), results[1]

        return (*args[:static], _pad_particles(state, padded_count), padded_points), unpad

    return program(static=static, is_small=is_small, padding=pad)


def _pad_particles(state: SolvedScene, points: int = 0) -> SolvedScene:
    """Add inactive particles up to a standard count, if the scene allows it and stays small."""
    count = len(state.cluster.positions)
    active = padded_active(count, state.pair_sum, state.wave, state.cluster.active)
    if active is None or not isinstance(state, SolvedMultipoles):
        return state
    copies, mask = take_particles(state, copy_indices(active)), active[:, None, None]
    positions = displace_copies(copies.cluster.positions, copies.particle.radius, active)
    cluster = replace(copies.cluster.with_active(active), positions=positions)
    padded = _map_coefficients(lambda each: each * mask, replace(copies, cluster=cluster))
    return padded if _is_small(padded, points) else state


def take_particles(state: SolvedMultipoles, indices: Array) -> SolvedMultipoles:
    """Return a concrete solved scene, or a batch of them, with the particles at these indices."""
    cluster, layers = state.cluster, state.layers
    axis = cluster.k.ndim  # a `vmap` over `solve` puts its axes before that of the particles

    def take(array: Array, axis: int = axis) -> Any:
        return select(array, indices, axis)

    positions, exponents = take(cluster.positions), take(cluster.exponents)
    active = jax.tree.map(take, cluster.active)
    return replace(
        _map_coefficients(lambda each: take(each, -3), state),
        cluster=replace(cluster, positions=positions, exponents=exponents, active=active),
        particle=select_particles(state.particle, indices, axis),
        layers=None if layers is None else replace(layers, host_numbers=take(layers.host_numbers)),
    )


def _map_coefficients(function: Callable, state: SolvedMultipoles) -> SolvedMultipoles:
    """Apply a function to each array (..., particles, P, modes) of a solved scene."""
    names = "exciting", "scattered", "cached_incident"
    return replace(state, **jax.tree.map(function, {name: getattr(state, name) for name in names}))
