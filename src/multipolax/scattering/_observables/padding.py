"""The programs of the observables, and how a solved cluster and its points are padded for them.

A `Solution` always has its true number of particles. Only the arguments of a program are padded.
"""

from collections.abc import Callable
from dataclasses import replace
from math import prod
from typing import Any

import jax
import numpy as np

from multipolax._base.programs import Program, program
from multipolax._base.tracing import Result, constant_array
from multipolax._base.types import Array
from multipolax.scattering._arrangements.tree import InTree
from multipolax.scattering._inactive import displaced_copies, originals, select, select_particles
from multipolax.scattering._observables.state import SolvedCluster
from multipolax.scattering._padding import (
    is_small_field,
    is_small_scene,
    padded_active,
    padded_point_count,
)


def observable(
    *, static: int = 0, by_particle: bool = False
) -> Callable[[Callable[..., Result]], Program[Result]]:
    """`program` for a function whose first argument after the static ones is the solved cluster.

    With `by_particle`, its first result has an axis of particles after the illuminations.
    """

    def padding(*args: Any) -> tuple[tuple, Callable]:
        state = args[static]
        padded = _with_standard_count(state, _is_small)
        axis, numbers = state.converged.ndim, np.arange(len(state.cluster.positions))

        def cut_to_size(results: Result) -> Result:
            if not by_particle or padded is state:
                return results
            (first, *others), structure = jax.tree.flatten(results)
            return jax.tree.unflatten(
                structure, [constant_array(select(first, numbers, axis)), *others]
            )

        return (*args[:static], padded, *args[static + 1 :]), cut_to_size

    return program(static=static, is_small=lambda *args: _is_small(args[static]), padding=padding)


def field_observable(*, static: int) -> Callable[[Callable[..., Result]], Program[Result]]:
    """Likewise, for one that takes points next, and gives a field at them and one more result."""

    def is_small(state: SolvedCluster, points: int) -> bool:
        scene = state.arrangement, state.medium, state.particle, state.wave
        return _is_small(state) and is_small_field(*scene, points)

    def padding(*args: Any) -> tuple[tuple, Callable]:
        state, points = args[static:]
        shape, count = points.shape[:-1], prod(points.shape[:-1])
        size = padded_point_count(count)
        if count == 0 or isinstance(state.arrangement, InTree) or not is_small(state, size):
            return args, lambda results: results
        listed = np.pad(
            np.reshape(np.asarray(points), (count, 3)), [(0, size - count), (0, 0)], "edge"
        )
        padded, axis = (
            _with_standard_count(state, lambda each: is_small(each, size)),
            state.converged.ndim,
        )

        def cut_to_size(results: tuple) -> tuple:
            field = select(results[0], np.arange(count), axis)
            field = field.reshape((*field.shape[:axis], *shape, *field.shape[axis + 1 :]))
            return constant_array(field), results[1]

        return (*args[:static], padded, listed), cut_to_size

    return program(
        static=static,
        is_small=lambda *args: is_small(args[static], prod(args[-1].shape[:-1])),
        padding=padding,
    )


def with_particles_selected(state: SolvedCluster, numbers: Array) -> SolvedCluster:
    """With these of its particles, for concrete arrays. A stack of solved clusters may be given."""
    axis, cluster = state.cluster.k.ndim, state.cluster

    def selected(array: Array, axis: int = axis) -> Any:
        return select(array, numbers, axis)

    positions, active = selected(cluster.positions), jax.tree.map(selected, cluster.active)
    exponents = selected(cluster.exponents)
    return replace(
        state,
        arrangement=replace(state.arrangement, positions=positions),
        medium=state.medium.with_particles_selected(selected),
        particle=select_particles(state.particle, numbers, axis),
        cluster=replace(cluster, positions=positions, exponents=exponents, active=active),
        exciting=selected(state.exciting, -3),
        scattered=selected(state.scattered, -3),
    )


def _is_small(state: SolvedCluster) -> bool:
    return is_small_scene(state.arrangement, state.medium, state.particle, state.wave)


def _with_standard_count(
    state: SolvedCluster, is_small: Callable[[SolvedCluster], bool]
) -> SolvedCluster:
    """Padded with inactive particles, if it can be, and is then still small."""
    active = padded_active(state.arrangement, state.particle, state.wave, state.cluster.active)
    if active is None:
        return state
    padded = with_particles_selected(state, originals(active))
    positions = displaced_copies(padded.cluster.positions, padded.particle.radius, active)
    exciting, scattered = (
        each * active[:, None, None] for each in (padded.exciting, padded.scattered)
    )
    padded = replace(
        padded,
        arrangement=replace(padded.arrangement, positions=positions),
        cluster=replace(padded.cluster.with_active(active), positions=positions),
        exciting=exciting,
        scattered=scattered,
    )
    return padded if is_small(padded) else state
