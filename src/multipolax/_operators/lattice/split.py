"""Ewald's split η, and how far each of the two sums must then go. None of it has a derivative."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import length
from multipolax._base.record import pytree
from multipolax._base.rounding import accumulated_error
from multipolax._operators.lattice.cell import Cell
from multipolax._operators.lattice.grazing import BlochWave

# Lattice points that a sum takes at a time, by dimension. One chunk serves a small square cell.
CHUNKS = {1: 16, 2: 81, 3: 243}
# The two parts cancel by exp(k²/4η²), so that exponent is held to this. High degrees L cancel
# least if it is about L/7 instead, up to the most that the exponential integrals allow.
_LEAST_EXPONENT, _DEGREES_PER_EXPONENT, _MOST_EXPONENT = 4, 7, 12
# If waves fall by more than exp(−this) across a cell, their plain sum is the more accurate.
_STRONG_DAMPING = 5
# Each degree delays the fall of the Gaussians by this much of their exponent.
_EXPONENT_PER_DEGREE = 1.5


@pytree
class Split:
    """One lattice sum's constants."""

    cell: Cell
    k: jax.Array
    orders: BlochWave
    gamma: jax.Array  # the waves are scaled by γ^l
    eta: jax.Array
    damping: jax.Array  # by which terms fall with distance

    @classmethod
    def of(cls, top: int, cell: Cell, k: jax.Array, orders: BlochWave, gamma: jax.Array) -> "Split":
        k, bloch = k.astype(complex), orders.wavevector
        exponent = np.clip(top / _DEGREES_PER_EXPONENT, _LEAST_EXPONENT, _MOST_EXPONENT).item()
        fixed_k, size, growth = lax.stop_gradient((k, cell.size, length(bloch.imag)))
        eta = jnp.maximum(np.pi**0.5 / size, (jnp.abs(fixed_k) + growth) / (2 * exponent**0.5))
        return cls(cell, k, orders, gamma, eta, fixed_k.imag - growth)

    @property
    def bloch(self) -> jax.Array:
        return self.orders.wavevector

    @property
    def sites_suffice(self) -> jax.Array:
        return self.damping * self.cell.size > _STRONG_DAMPING

    def exponent(self, top: int) -> jax.Array:
        """That at which the terms of either part fall below the rounding of the sum."""
        digits = -np.log(accumulated_error(self.eta) / 2).item()
        return digits + _EXPONENT_PER_DEGREE * top + jnp.abs(self.k / (2 * self.eta)) ** 2

    def site_radius(self, top: int) -> jax.Array:
        exponent, growth = self.exponent(top), length(self.bloch.imag) / self.eta
        gaussian = (jnp.sqrt(exponent) + growth) / self.eta
        plain = exponent / self.damping + length(self.cell.vectors).sum()
        return lax.stop_gradient(jnp.where(self.sites_suffice, plain, gaussian))

    def order_radius(self, top: int) -> jax.Array:
        radius = 2 * self.eta * jnp.sqrt(self.exponent(top)) + length(self.bloch.imag)
        return lax.stop_gradient(radius)
