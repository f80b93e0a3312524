"""The two Riccati–Bessel solutions at a surface, in a form that neither overflows nor has poles.

Each is held as the pair (u_l, u_l+1), which says as much as a value and its slope. For real z both
are real, to the last bit and in their derivatives, so a lossless particle absorbs exactly nothing.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from multipolax._base.arrays import binary_exponent, power_of_two, reciprocal, times_real
from multipolax._base.fusion import computed_once
from multipolax._base.modes import leading_degrees
from multipolax._base.tangents import derivative_of
from multipolax._base.types import Array
from multipolax.special._bessel import bessel_ratios, odd_numbers, upward_is_stable

# Beyond this |Im z|, tan z is ±i to rounding.
_OPAQUE = 20
# Beyond this one j and y are nearly proportional. It is no round number, on which a size might lie
# and be rounded to either side in different kernels.
_DAMPED = 1.0137


class RiccatiPairs(NamedTuple):
    """ψ_l = z j_l is regular·2^−exponents/E, and χ_l is second·2^exponents·E.

    χ_l is z y_l, with E = 1; or, where `outgoing` was asked for, −i z h⁽¹⁾_l, with E = exp(iz).
    Either way ψ_l+1 χ_l − ψ_l χ_l+1 = 1.
    """

    regular: jax.Array  # [l or l + 1, l, *z.shape]
    second: jax.Array  # likewise, with its larger member near 1
    exponents: jax.Array  # [l, *z.shape]; constant to JAX


def needs_outgoing(z: jax.Array) -> jax.Array | None:
    """Whether j and y are too nearly proportional to serve as the two solutions. None if real."""
    return jnp.abs(z.imag) > _DAMPED if jnp.iscomplexobj(z) else None


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def riccati_pairs(lmax: int, z: jax.Array, outgoing: jax.Array | None) -> RiccatiPairs:
    """For z ≠ 0, real if `outgoing` is None. Rounding grows as exp(−2 Im z) for Im z < 0."""
    inverse, upward, bounded = reciprocal(z), upward_is_stable(lmax + 1, z), z
    if outgoing is not None:
        bounded = lax.complex(z.real, jnp.clip(z.imag, -_OPAQUE, _OPAQUE))
    sin, cos = jnp.sin(bounded), jnp.cos(bounded)

    def bits(pair: jax.Array) -> jax.Array:
        return jnp.maximum(binary_exponent(pair[0]), binary_exponent(pair[1]))

    def ascend(pair: jax.Array, odd: Array) -> tuple[jax.Array, jax.Array]:
        below, here = times_real(pair, power_of_two(-bits(pair)))
        pair = jnp.stack([here, odd * inverse * here - below])
        return pair, pair

    # Degrees −1 and 0, [degree, ψ or χ, ...]. Only the ratio matters for ψ.
    below, here = sin, -cos
    if outgoing is not None:
        below, here = jnp.where(outgoing, -1j, below), jnp.where(outgoing, -1, here)
    start = jnp.array([[cos, below], [sin, here]], z.dtype)
    pairs = jnp.moveaxis(lax.scan(ascend, start, odd_numbers(lmax, z))[1], 0, 2)
    shifts = bits(pairs[:, 1])
    second = times_real(pairs[:, 1], power_of_two(-shifts))
    here = jnp.where(upward, pairs[0, 0], 1)
    above = jnp.where(upward, pairs[1, 0], bessel_ratios(lmax, z, 1.0, ~upward))
    regular = jnp.stack([here, above]) * reciprocal(above * second[0] - here * second[1])
    return computed_once(RiccatiPairs(regular, second, bits(start[:, 1]) + jnp.cumsum(shifts, 0)))


@derivative_of(riccati_pairs)
def _riccati_pairs_jvp(lmax: int, primals: tuple, tangents: tuple) -> tuple:
    (z, outgoing), pairs = primals, riccati_pairs(lmax, *primals)
    centrifugal = (leading_degrees(lmax, z) + 1) / z
    phase_rate = 0 if outgoing is None else jnp.where(outgoing, 1j, 0)  # E'/E

    def change(pair: jax.Array, rate: jax.Array | int) -> jax.Array:
        here, above = pair
        slopes = jnp.stack([centrifugal * here - above, here - centrifugal * above])  # DLMF 10.51.2
        return (slopes + rate * pair) * tangents[0]

    changes = change(pairs.regular, phase_rate), change(pairs.second, -phase_rate)
    return pairs, RiccatiPairs(*changes, jnp.zeros_like(pairs.exponents))
