"""The normal wavenumber w = √(1 − q²) of plane waves, up to and on the threshold w = 0.

Wavevectors are over k. Results are continuous at a threshold, but go as w, and their parts diverge
as 1/w. So a wave on its threshold gets the root of one rounding error ε, which gives the limit to
about √ε. Parts that cancel must share w to the last bit, or their sum has the error ε/w³, not ε/w.
"""

from functools import reduce

import jax
import jax.numpy as jnp
from jax import lax

from multipolax._base.arrays import complex_sqrt, rough_size
from multipolax._base.fusion import unfused
from multipolax._base.record import pytree
from multipolax._base.rounding import rounding_error
from multipolax._base.tangents import derivative_of
from multipolax._base.types import Array
from multipolax._base.validity import checked_tangent
from multipolax._operators.lattice.cell import Cell

# The rounding of a part that goes as 1/w matters below this w.
_NEAR_GRAZING = 0.1


def is_on_threshold(square: jax.Array, size: Array | int = 1) -> jax.Array:
    """Whether w² vanishes, to the rounding of the terms of this size that it is a difference of."""
    return rough_size(square) <= rounding_error(square) * size


@jax.custom_jvp
def off_threshold(square: jax.Array, size: jax.Array) -> jax.Array:
    """w², with one rounding error in place of zero. There its derivative is NaN."""
    return jnp.where(is_on_threshold(square, size), jnp.finfo(square.dtype).eps * size, square)


@derivative_of(off_threshold)
def _off_threshold_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    moved = off_threshold(*primals)
    message = (
        "A wave lies exactly on a diffraction threshold or a critical angle, where the derivatives "
        "in k, the angle, the period and the index are infinite. Move one of them a little."
    )
    change = jnp.zeros_like(moved) if tangents[0] is None else tangents[0]
    return moved, checked_tangent(change, ~is_on_threshold(*primals), message)


@jax.custom_jvp
def off_threshold_in_a_film(square: jax.Array) -> jax.Array:
    """w², but at least √ε, for parts that go as 1/w². Near zero their derivatives are NaN."""
    least = jnp.finfo(square.dtype).eps ** 0.5
    return jnp.where(rough_size(square) < least, least, square)


@derivative_of(off_threshold_in_a_film)
def _off_threshold_in_a_film_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    (square,), (change,) = primals, tangents
    message = (
        "A diffraction order grazes in a film that holds particles, where rounding would swamp the "
        "derivatives in k, the angle, the period and the index. Move one of them a little."
    )
    has_digits = rough_size(square) > jnp.finfo(square.dtype).eps ** (1 / 3)
    return off_threshold_in_a_film(square), checked_tangent(change, has_digits, message)


@unfused
def normal_wavenumber(square: jax.Array, k: jax.Array) -> jax.Array:
    """The w of a wave that goes out or decays, continued from a passive medium."""
    phase = lax.stop_gradient(k / jnp.abs(k))
    turned = jnp.asarray(square * phase * phase, complex)  # (kw)²/|k|²
    root = complex_sqrt(turned)
    flip = jnp.where(turned.real < 0, root.imag < 0, phase.real < 0)
    return jnp.where(flip, -root, root) * phase.conj()


def rounding_near_threshold(w: jax.Array) -> jax.Array:
    """The relative error that an order's part in 1/w leaves in what is finite."""
    size = lax.stop_gradient(jnp.abs(w))
    return jnp.where(size < _NEAR_GRAZING, rounding_error(size) / size, 0)


@pytree
class BlochWave:
    """The diffraction orders of a cell under one wave. All sums take their w from here."""

    wavevector: jax.Array  # (3,), not over k
    zeroth: jax.Array  # its q
    steps: jax.Array  # the cell's reciprocal vectors over k
    zeroth_square: jax.Array  # its w², which the angle of a grazing wave gives better than q

    @classmethod
    def of(cls, cell: Cell, k: jax.Array, wavevector: jax.Array) -> "BlochWave":
        wavevector = cell.along(wavevector)
        unit = lax.stop_gradient(1 / jnp.abs(k))  # in metres, k² would leave float32
        q, steps = (each * unit / (k * unit) for each in (wavevector, cell.reciprocal))
        square = jnp.asarray(1 - (q * q).sum(), complex)
        return cls(wavevector, q, steps, off_threshold(square, jnp.ones_like(unit)))

    def within(self, index: jax.Array) -> "BlochWave":
        """The same orders, over the k of a medium with this index."""
        square = (self.zeroth_square + (index - 1) * (index + 1)) / (index * index)
        square = off_threshold(square, jnp.ones_like(square.real))
        return BlochWave(self.wavevector, self.zeroth / index, self.steps / index, square)

    @unfused
    def lateral(self, integers: jax.Array) -> jax.Array:
        """q of the orders [order, dimension], as [order, 3]."""
        shifts = (_rounded(integers[:, at, None] * step) for at, step in enumerate(self.steps))
        return reduce(jnp.add, shifts, self.zeroth)

    @unfused
    def normal_square(self, integers: jax.Array) -> jax.Array:
        """w² of the orders, off their thresholds."""
        q, is_zeroth = self.lateral(integers), (integers == 0).all(-1)
        real = _rounded(q.real * q.real) - _rounded(q.imag * q.imag)
        x, y, z = lax.complex(real, 2 * _rounded(q.real * q.imag)).T
        square = jnp.where(is_zeroth, 1, 1 - (x + y + z))
        square = off_threshold(square, jnp.ones_like(square.real))
        return jnp.where(is_zeroth, self.zeroth_square, square)


def _rounded(product: jax.Array) -> jax.Array:
    """Less its last bit. XLA would fuse it with a sum in some kernels, and round it in others."""
    if jnp.iscomplexobj(product):
        return lax.complex(_rounded(product.real), _rounded(product.imag))
    info = jnp.finfo(product.dtype)
    return lax.reduce_precision(product, info.nexp, info.nmant - 1)
