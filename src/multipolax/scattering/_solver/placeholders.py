"""Harmless values in place of traced input that turns out to be invalid.

They keep every array of the solve finite, so that the NaN of its result can be masked. Whatever is
replaced comes to depend on the traced checks. So concrete input is kept where the placeholders can
be made to fit around it, and the stages that need only that input stay constant.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.nans import substitute
from multipolax._base.tracing import is_known, is_traced, on_host
from multipolax._base.types import Array
from multipolax._base.validity import is_finite
from multipolax.scattering._arrangements.protocol import Arrangement
from multipolax.scattering._arrangements.tree import InTree
from multipolax.scattering._media.protocol import Medium
from multipolax.scattering._particles.close import CloseParticle
from multipolax.scattering._particles.protocol import Particle

# The k·radius of a placeholder among concrete positions. It keeps them few wavelengths apart.
_SIZE_IN_KEPT_GEOMETRY = 0.01


class Replaced(NamedTuple):
    """Which parts of a problem get placeholders."""

    geometry: bool  # the arrangement and the medium
    particle: tuple[bool, ...]  # each of its leaves; empty if none does


def choose_placeholders(
    arrangement: Arrangement, medium: Medium, particle: Particle
) -> tuple[Replaced, np.ndarray]:
    """For checked input. The second result is the radius of the spheres that the geometry fits."""
    radius = np.ones((), arrangement.positions.dtype)
    geometry_is_known = is_known((arrangement, medium))
    if all(map(_is_finite_constant, (particle.k, particle.radius, particle.values))):
        if geometry_is_known:
            return Replaced(False, ()), radius
        if not isinstance(arrangement, InTree):  # which has its own places and k
            return Replaced(True, ()), np.asarray(on_host(particle.radius).max(), radius.dtype)

    # Only a lattice and layers store a coupling that does not depend on the particles' sizes.
    if geometry_is_known and not isinstance(particle, CloseParticle):
        gap = medium.least_gap(arrangement.positions)
        if arrangement.periodic or np.isfinite(gap):
            room = np.asarray(np.min([gap, arrangement.least_distance() / 2]), radius.dtype)
            if room > 0:
                return Replaced(False, _replaced_leaves(particle, may_keep_k=True)), room
    return Replaced(True, _replaced_leaves(particle, may_keep_k=False)), radius


def _is_finite_constant(leaf: Array) -> bool:
    return not is_traced(known := on_host(leaf)) and bool(is_finite(known).all())


def _replaced_leaves(particle: Particle, may_keep_k: bool) -> tuple[bool, ...]:
    """A constant outline stays, and so do the constant zeros that rule out an inner field."""

    def is_replaced(leaf: Array) -> bool:
        return not _is_finite_constant(leaf)

    marks = {
        "k": not may_keep_k or is_replaced(particle.k),
        "outline": jax.tree.map(is_replaced, particle.outline),
        "interior": jax.tree.map(
            lambda leaf: is_replaced(leaf) or bool(on_host(leaf).any()), particle.interior
        ),
    }
    return tuple(jax.tree.leaves(replace(jax.tree.map(lambda _: True, particle), **marks)))


def with_placeholders(
    replaced: Replaced,
    radius: Array,
    valid: Array,
    arrangement: Arrangement,
    medium: Medium,
    particle: Particle,
) -> tuple[Arrangement, Medium, Particle, Array]:
    """The three parts with their placeholders unless they are valid, and whether they are."""
    if replaced.particle:
        valid = valid & jnp.isfinite(particle.values).all()
        valid &= jnp.isfinite(particle.k + particle.radius).all()

    def where_valid(given: jax.Array, placeholder: Array) -> jax.Array:
        if placeholder is given:
            return given
        return substitute(given, valid, lax.stop_gradient(jnp.asarray(placeholder, given.dtype)))

    k = _SIZE_IN_KEPT_GEOMETRY / radius
    if replaced.geometry:
        places, k = arrangement.placeholder(radius)
        arrangement, medium = jax.tree.map(
            where_valid, (arrangement, medium), (places, medium.placeholder(radius))
        )
    if replaced.particle:
        marks = jax.tree.unflatten(jax.tree.structure(particle), replaced.particle)
        particle = jax.tree.map(
            lambda is_replaced, given, other: where_valid(given, other) if is_replaced else given,
            marks,
            particle,
            particle.placeholder(k, radius),
        )
    return arrangement, medium, particle, valid
