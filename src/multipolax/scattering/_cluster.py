"""Where the particles are: all that a coupling or an incident wave knows of them."""

from dataclasses import replace

import jax

from multipolax._base.arrays import power_of_two
from multipolax._base.modes import per_mode
from multipolax._base.record import pytree, static
from multipolax.scattering import _balancing as balancing


@pytree
class Cluster:
    positions: jax.Array  # (particles, 3)
    k: jax.Array  # the host's
    exponents: jax.Array  # of the balancing, (particles, degrees)
    vector: bool = static()

    @property
    def lmax(self) -> int:
        return self.exponents.shape[-1] - 1

    @property
    def inverse_balance(self) -> jax.Array:
        """1/g as (particles, 1, modes). It balances R coefficients, and unbalances S ones."""
        return per_mode(power_of_two(-self.exponents))[:, None]

    def with_degree(self, lmax: int) -> "Cluster":
        return replace(self, exponents=balancing.extended(self.exponents, lmax))
