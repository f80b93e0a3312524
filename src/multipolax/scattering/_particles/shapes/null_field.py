"""The T-matrix −Rg Q·Q⁻¹ of Waterman's null-field method, and an estimate of its error."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import power_of_two, take
from multipolax._base.lu import divided_from_the_right
from multipolax._base.modes import alternating_sign, index, leading_degrees, modes
from multipolax._base.scaling import running_product
from multipolax.scattering import _balancing as balancing
from multipolax.scattering._particles.shapes.surface import NullField, Scatterer, Surface

# An error within this many roundings of a solid body's T-matrix passes, even if this one vanishes.
_ROUNDING_ERRORS = 1000


class Solved(NamedTuple):
    values: jax.Array  # balanced, (P, modes, P, modes)
    exponents: jax.Array
    # Over the largest entry: the change from a coarser working degree, and the failure of
    # reciprocity, which shows the rounding too.
    change: jax.Array
    asymmetry: jax.Array


def solve_null_field(surface: Surface, scatterer: Scatterer) -> Solved:
    """For one body."""
    lmax, radius = scatterer.lmax, lax.stop_gradient(surface.radius())
    system, x = surface.null_field(scatterer, radius), scatterer.k * radius
    kept = system.regular.shape[1]
    degrees = system.degrees[:kept]

    # The scales of the regular and outgoing waves, times the balance, as running products.
    exponents, l = balancing.of_size(lmax, jnp.abs(x)), leading_degrees(lmax, x)
    steps = power_of_two(jnp.diff(exponents, prepend=0))
    of_row = running_product(steps * jnp.where(l > 0, x / (2 * l + 1), 1))
    of_column = running_product(steps * x / abs(2 * l - 1))

    def blocks(resolution: int, system: NullField) -> jax.Array:
        size = int(np.sum(system.degrees <= resolution))
        q, regular = system.outgoing[:, :size, :size], system.regular[..., :size]
        ratio = jax.vmap(divided_from_the_right)(regular, q)[..., :kept]
        return take(of_row, degrees)[:, None] * ratio * take(of_column, degrees)

    fine = blocks(scatterer.resolution, system)
    frozen = system._replace(
        outgoing=lax.stop_gradient(system.outgoing), regular=lax.stop_gradient(system.regular)
    )
    coarse = blocks(max(surface.coarser(scatterer.resolution), lmax), frozen)
    unbalance = take(power_of_two(-exponents), degrees)
    plain, change = (
        lax.stop_gradient(each) * unbalance[:, None] * unbalance for each in (fine, fine - coarse)
    )
    floor = _ROUNDING_ERRORS * jnp.finfo(radius.dtype).eps * jnp.minimum(jnp.abs(x), 1) ** 3
    errors = jnp.stack([jnp.abs(change).max(), _asymmetry(plain, system, scatterer)])
    largest = jnp.abs(plain).max()
    relative = jnp.where(errors <= floor, 0, errors / jnp.where(largest > 0, largest, 1))
    dense = system.signs * take(fine.ravel(), system.entries)
    return Solved(dense, exponents, *lax.stop_gradient(relative))


def _asymmetry(blocks: jax.Array, system: NullField, scatterer: Scatterer) -> jax.Array:
    """By reciprocity, entry (l, m; n, s) is (−1)^(m+s) times entry (n, −s; l, −m)."""
    l, m = modes(scatterer.lmax, int(scatterer.vector))
    opposite = index(l, -m) - scatterer.vector
    entries = system.entries[..., opposite]
    signs = np.broadcast_to(system.signs, entries.shape)[..., opposite] * alternating_sign(m)
    partners, signs = entries.transpose(2, 3, 0, 1), signs * signs.transpose(2, 3, 0, 1)
    # Each entry of the blocks is compared once, though it may stand in the matrix twice.
    held = signs != 0
    own, first = np.unique(entries[held], return_index=True)
    mirrored = take(blocks.ravel(), partners[held][first]) * signs[held][first].astype(np.int8)
    return jnp.abs(take(blocks.ravel(), own) - mirrored).max()
