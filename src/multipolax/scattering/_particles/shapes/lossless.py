"""The conservation of energy in the computed T-matrix of a lossless body.

Extinction comes from the Hermitian part of T, which for a lossless body is −TᴴT. For a small or
faint body that is far below T, and so below the error of either method. The form

    A = −(T + Tᴴ)/2 − TᴴT

gives the absorbed power. It is removed where nothing absorbs, A is within the error of T, and A
would show beside the scattered power.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import matmul, power_of_two, take, times_real
from multipolax._base.quantities import is_real
from multipolax._base.tangents import derivative_of
from multipolax.scattering._particles.shapes.protocol import Scatterer, rounding_of_entries

# A may be this many times the estimated error, which it sums over a row and a column.
_MARGIN = 2


def conserving_energy(
    blocks: jax.Array,
    degrees: np.ndarray,
    exponents: jax.Array,
    error: jax.Array,
    scatterer: Scatterer,
    size: jax.Array,
) -> jax.Array:
    """For the balanced diagonal blocks of one body, [block, wave, wave], with these degrees.

    `error` is relative to the largest entry of T, and `size` is |k| times the body's radius.
    """
    unbalance = take(power_of_two(-exponents), degrees)
    radiated = times_real(blocks, unbalance[:, None])
    adjoint = blocks.mT.conj()
    # The two parts are added last, since the Hermitian one may be below the other's rounding.
    reactive, hermitian = (blocks - adjoint) / 2, -matmul(radiated.mT.conj(), radiated)
    absorption = hermitian - (blocks + adjoint) / 2

    plain, absorbed = (
        jnp.abs(lax.stop_gradient(each) * unbalance[:, None] * unbalance).max()
        for each in (blocks, absorption)
    )
    is_error = absorbed <= jnp.maximum(_MARGIN * error * plain, rounding_of_entries(size))
    is_error &= is_real(jnp.stack([scatterer.k, *scatterer.filling])).all()
    # Otherwise A stays. It also holds the power beyond lmax, whose derivatives are then exact.
    matters = absorbed > jnp.finfo(size.dtype).eps ** 0.5 * plain * plain
    slope = _zero_with_slope(absorption, scatterer.losses)
    return jnp.where(is_error & matters, reactive + (hermitian - slope), blocks)


@jax.custom_jvp
def _zero_with_slope(absorption: jax.Array, losses: tuple) -> jax.Array:
    """Zero, with the derivative of the absorption only if that of some loss is asked for."""
    return 0 * absorption


@derivative_of(_zero_with_slope)
def _zero_with_slope_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    zero, (change, of_losses) = _zero_with_slope(*primals), tangents
    has_slope = change is not None and any(each is not None for each in of_losses)
    return zero, change if has_slope else 0 * (zero if change is None else change)
