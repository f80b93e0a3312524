"""The spectrum of a lattice: a sum over its diffraction orders."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import abs_squared, dot, length
from multipolax._base.modes import powers_of_i
from multipolax._base.record import pytree
from multipolax._base.series import series
from multipolax._base.types import Array
from multipolax._operators.lattice.cell import Box, Cell, combined
from multipolax._operators.lattice.reciprocal_space import is_grazing
from multipolax.scattering._interaction import Verdict
from multipolax.scattering._layers.spectrum import Integrand, Spectrum, Waves
from multipolax.special._harmonics import summed_harmonics

# Orders that are summed at a time.
_CHUNK = 128
# Near a threshold of the host, direct and reflected waves both diverge and their sum has the error
# ε/w³. So w² must exceed this power of the rounding error ε.
_THRESHOLD_POWER = 0.4


@pytree
class DiffractionOrders(Spectrum):
    cell: Cell
    bloch: jax.Array

    def waves(self, integrand: Integrand, offset: jax.Array, level: Array) -> Waves:
        radius = jnp.abs(integrand.k) * integrand.cutoff(offset[2], level) + length(self.bloch.imag)
        box = self.cell.orders_within(self.bloch, lax.stop_gradient(radius))
        total, grazing = series(_chunk, box.chunks(_CHUNK), (self, integrand, box, offset, level))
        area = (integrand.k * self.cell.size) ** 2
        values = total * powers_of_i(integrand.top).conj() * (2 * np.pi / area)
        return Waves(values, Verdict(grazing == 0, box.fits & jnp.isfinite(values).all()))


def _chunk(
    number: jax.Array, operands: tuple[DiffractionOrders, Integrand, Box, jax.Array, Array]
) -> tuple[jax.Array, jax.Array]:
    orders, integrand, box, offset, level = operands
    integers, counted = box.points(number, _CHUNK)
    wavevectors = orders.bloch + combined(integers, orders.cell.reciprocal)
    unit = lax.stop_gradient(1 / jnp.abs(integrand.k))  # in metres, k² would leave float32
    q = wavevectors * unit / (integrand.k * unit)
    response = integrand.stack.response(integrand.k, (q * q).sum(-1))
    w = response.normals[0]
    directions = jnp.concatenate([q[:, :2], w[:, None]], -1)
    phases = jnp.where(counted, jnp.exp(1j * dot(directions, integrand.k * offset)) / w, 0)
    weights = integrand.weights(response, jnp.asarray(level)) * phases
    waves = summed_harmonics(integrand.top, weights, integrand.gamma * directions)

    in_host = abs_squared(w) <= jnp.finfo(w.dtype).eps.item() ** _THRESHOLD_POWER
    grazing = counted & (in_host | is_grazing(response.normals[-1], integrand.stack.indices[-1]))
    return waves, grazing.sum(dtype=offset.dtype)
