"""Σ exp(i bloch·R) S_lm(t − R) over a lattice in its own frame, as the sum of Ewald's two parts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.modes import modes
from multipolax._base.scaling import running_product
from multipolax._operators.lattice.cell import Cell
from multipolax._operators.lattice.grazing import BlochWave
from multipolax._operators.lattice.real_space import sum_over_sites
from multipolax._operators.lattice.reciprocal_space import orders_suffice, sum_over_orders
from multipolax._operators.lattice.split import Split

# The rounding error that a sum may have, over the largest wave of its degree.
_TOL = {"float64": 1e-10, "float32": 1e-3}


class LatticeSum(NamedTuple):
    waves: jax.Array  # times γ^l
    off_threshold: jax.Array  # whether no order grazes the lattice
    accurate: jax.Array
    rounding: jax.Array  # the relative error that orders near their threshold leave


def lattice_sum(
    top: int, cell: Cell, k: jax.Array, orders: BlochWave, gamma: jax.Array, t: jax.Array
) -> LatticeSum:
    """For one t, without a site that it lies on. The cell should be reduced."""
    split = Split.of(top, cell, k, orders, gamma)
    near, sites_fit = sum_over_sites(top, split, t)
    far, orders_fit = sum_over_orders(top, split, t)
    waves = far.waves + jnp.where(orders_suffice(split, t), 0, near)
    rounding = jnp.finfo(t.dtype).eps * far.sizes
    reference = _reference_sizes(top, *lax.stop_gradient((waves, jnp.abs(k) * cell.size, gamma)))
    tol = _TOL[t.dtype.name] + far.rounding
    accurate = (rounding <= tol * reference).all() & jnp.isfinite(waves).all()
    return LatticeSum(waves, far.grazing == 0, accurate & sites_fit & orders_fit, far.rounding)


def _reference_sizes(top: int, waves: jax.Array, size: jax.Array, gamma: jax.Array) -> jax.Array:
    """For each degree, its largest wave; or if symmetry makes those vanish, that of one site."""
    degrees = np.arange(top + 1, dtype=size.dtype)
    largest = jnp.where(modes(top)[0] == degrees[:, None], jnp.abs(waves), 0).max(-1)
    ratios = gamma * jnp.maximum((2 * degrees - 1) / size - 1, 1)  # of h_l to h_l−1, roughly
    of_one_site = running_product(jnp.where(degrees > 0, ratios, 1 / size))
    of_degree_below = gamma * jnp.concatenate([largest[:1], largest[:-1]])
    return jnp.maximum(jnp.maximum(largest, of_degree_below), of_one_site)
