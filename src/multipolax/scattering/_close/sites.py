"""The copies of a body that lie near a place: itself alone, or those of a lattice too."""

from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import binary_exponent, dot, length
from multipolax._base.modes import modes
from multipolax._operators.lattice.cell import Cell, combined
from multipolax._operators.lattice.ewald import LatticeSum, lattice_sum
from multipolax.scattering import _balancing as balancing
from multipolax.scattering._close.bodies import share_by_currents
from multipolax.scattering._layers.orders import DiffractionOrders

# Sites are looked for within this many steps of the nearest, along each vector of the cell.
_STEPS = 6
# The rounding that taking the near sites off a lattice sum may leave in the coupling.
_MOST_ROUNDING = 1e-5


class Sites(NamedTuple):
    """For offsets (...) from a body: (..., site)."""

    offsets: jax.Array  # from each copy, with an axis for x, y and z
    phases: jax.Array
    shares: jax.Array  # of each copy's field that is taken from its currents

    @classmethod
    def near(
        cls, orders: DiffractionOrders | None, offsets: jax.Array, near: jax.Array, far: jax.Array
    ) -> "Sites":
        """The shares fall from 1 to 0 between two distances."""
        offsets, near, far = offsets[..., None, :], near[..., None], far[..., None]
        phases = jnp.ones(offsets.shape[:-1], complex)
        if orders is not None:
            cell, sites = orders.cell, sites_around(orders.cell, offsets[..., 0, :])
            offsets, phases = offsets - sites, jnp.exp(1j * dot(sites, orders.bloch.wavevector))
            covered = (_STEPS - 1) * 2 * np.pi / length(cell.reciprocal).max()
            near, far = (each * jnp.minimum(1, covered / far) for each in (near, far))
        return cls(offsets, phases, share_by_currents(length(offsets), near, far))

    def without_itself(self, is_itself: jax.Array | np.ndarray) -> "Sites":
        """Less the copy straight above or below, or at no distance, for the offsets named."""
        on_axis = (self.offsets[..., :2] == 0).all(-1)
        return self._replace(shares=jnp.where(is_itself[..., None] & on_axis, 0, self.shares))


def sites_around(cell: Cell, offsets: jax.Array) -> jax.Array:
    """Those of a reduced cell, (..., site, 3)."""
    steps = np.array(list(product(range(-_STEPS, _STEPS + 1), repeat=2)), offsets.dtype)
    return cell.nearest_site(offsets)[..., None, :] + combined(steps, cell.vectors)


def distant_waves(
    top: int,
    orders: DiffractionOrders,
    k: jax.Array,
    gamma: jax.Array,
    offset: jax.Array,
    sites: Sites,
    radius: jax.Array,
) -> LatticeSum:
    """The lattice sum for one offset, less each site's share. `radius` is that of convergence.

    A site deep inside it dwarfs the sum at high degrees. Those then hold only rounding, and go.
    """
    whole = lattice_sum(top, orders.cell, k, orders.bloch, gamma, offset)
    distances = lax.stop_gradient(length(sites.offsets))
    counted = (sites.shares > 0) & (distances > 0)
    exponents = -np.arange(top + 1, dtype=gamma.dtype) * binary_exponent(gamma)
    places = jnp.where(counted[:, None], sites.offsets, lax.stop_gradient(radius))
    waves = balancing.outgoing_waves(top, places, k, exponents)
    near = (jnp.where(counted, sites.shares * sites.phases, 0)[:, None] * waves).sum(0)
    growth = jnp.log(lax.stop_gradient(radius) / jnp.where(counted, distances, np.inf).min())
    has_digits = modes(top)[0] * jnp.maximum(growth, 0) <= np.log(
        _MOST_ROUNDING / jnp.finfo(gamma.dtype).eps
    )
    return whole._replace(waves=jnp.where(has_digits, whole.waves - near, 0))
