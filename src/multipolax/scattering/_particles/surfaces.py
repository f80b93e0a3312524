"""The boundary conditions on concentric spherical surfaces, which give a sphere's T-matrix.

The radial function u of each degree is carried outward as the pair (u_l, u_l+1), up to a factor,
with the axes [l or l + 1, polarization, l, ...]. Pairs never overflow, and with
u' = (l/z) u_l − u_l+1 the terms in l/z, which cancel for small spheres, drop out before anything is
computed. Each function here returns the balanced T, (..., P, degrees), and its exponents.
"""

from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import binary_exponent, power_of_two
from multipolax._base.modes import leading_degrees
from multipolax._base.types import Array
from multipolax.special._riccati import RiccatiPairs, needs_outgoing, riccati_pairs

Pair: TypeAlias = tuple[Array, Array]
Balanced: TypeAlias = tuple[jax.Array, jax.Array]


@partial(jax.jit, static_argnums=(0, 1))
def impenetrable(lmax: int, soft: bool, x: jax.Array) -> Balanced:
    """The pressure, or its slope, vanishes at the size x = k·radius."""
    l = leading_degrees(lmax, x)[None]
    pair = (0 * l, 1 + 0 * l) if soft else (1 + 0 * l, l / x)
    x = x.astype(complex)
    return _match(pair, x, riccati_pairs(lmax, x, needs_outgoing(x)))


@partial(jax.jit, static_argnums=0)
def fluid(lmax: int, x: jax.Array, density: jax.Array, speed: jax.Array) -> Balanced:
    """The pressure, and its slope over the density, are continuous."""
    x, density, index = (
        each.astype(complex) for each in jnp.broadcast_arrays(x, density, 1 / speed)
    )
    index = _decaying(index, x)
    z = jnp.stack([index * x, x])
    inside, outside = _unstacked(riccati_pairs(lmax, z, needs_outgoing(z)))
    here, above = inside.regular[:, None]
    slope_term = leading_degrees(lmax, x) / x * (density - 1) * here
    return _match((density * here, slope_term + index * above), x, outside)


@partial(jax.jit, static_argnums=0)
def layered(lmax: int, sizes: jax.Array, indices: jax.Array) -> Balanced:
    """Light in layers (..., layers), core first."""
    x, m = (
        jnp.moveaxis(each, -1, 0).astype(complex) for each in jnp.broadcast_arrays(sizes, indices)
    )
    m = _decaying(m, x)
    z = jnp.stack([m[0] * x[0], x[-1]])
    core, host = _unstacked(riccati_pairs(lmax, z, needs_outgoing(z)))
    here, above = jnp.repeat(core.regular[:, None], 2, axis=1)  # M and N alike

    def add_shell(pair: Pair, shell: tuple) -> tuple[Pair, None]:
        inner, outer, index_below, index = shell
        pair = _cross_interface(pair, inner, index_below, index)
        return _cross_shell(pair, index * jnp.stack([inner, outer])), None

    pair: Pair = here, above
    if len(x) > 1:
        pair = lax.scan(add_shell, pair, (x[:-1], x[1:], m[:-1], m[1:]))[0]
    values, exponents = _match(_cross_interface(pair, x[-1], m[-1], 1), x[-1], host)
    return jnp.where(np.arange(lmax + 1) > 0, values, 0), exponents


def _decaying(index: jax.Array, x: jax.Array) -> jax.Array:
    """Only the square of an index matters, and this sign keeps the recurrence of h⁽¹⁾ stable."""
    return jnp.where((index * x).imag < 0, -index, index)


def _unstacked(pairs: RiccatiPairs) -> list[RiccatiPairs]:
    """The solutions at each of a few stacked arguments."""
    regular, second, exponents = pairs
    return [
        RiccatiPairs(regular[:, :, at], second[:, :, at], exponents[:, at])
        for at in range(exponents.shape[1])
    ]


def _wronskian(pair: Pair, other: jax.Array) -> Array:
    return other[0] * pair[1] - other[1] * pair[0]


def _match(pair: Pair, x: jax.Array, host: RiccatiPairs) -> Balanced:
    """The T for which j + T·h is proportional to the pair at the surface."""
    with_regular, with_second = _wronskian(pair, host.regular), _wronskian(pair, host.second)
    # h = j + iy. Kept apart so, a lossless sphere has Re T = −|T|², however small that is.
    outgoing = needs_outgoing(x)
    bessel_share = jnp.where(outgoing, 0, power_of_two(-2 * host.exponents))
    phase = jnp.exp(-2j * jnp.where(outgoing, x, 0))
    values = -phase * with_regular / (1j * with_second + bessel_share * with_regular)
    return jnp.moveaxis(values, (0, 1), (-2, -1)), jnp.moveaxis(host.exponents, 0, -1)


def _cross_interface(pair: Pair, x: jax.Array, inner: jax.Array, outer: jax.Array | int) -> Pair:
    """The pair just outside the size x, between two indices: tangential E and H are continuous."""
    here, above = pair
    contrast, l = outer / inner, leading_degrees(here.shape[1] - 1, x)
    slope_term = (l + 1) / (outer * x) * (1 - contrast) * (1 + contrast) * here[1]
    return here, jnp.stack([above[0] / contrast, slope_term + contrast * above[1]])


def _cross_shell(pair: Pair, z: jax.Array) -> Pair:
    """The pair at z[1] from that at z[0], within one medium."""
    outgoing = needs_outgoing(z[1])
    solutions = riccati_pairs(pair[0].shape[1] - 1, z, jnp.broadcast_to(outgoing, z.shape))
    inner, outer = _unstacked(solutions)
    # The second solution falls outward by this much more than the regular one.
    fall = power_of_two(2 * (outer.exponents - inner.exponents))
    fall *= jnp.exp(2j * jnp.where(outgoing, z[1] - z[0], 0))
    regular_share, second_share = _wronskian(pair, inner.second), -_wronskian(pair, inner.regular)
    here, above = (
        regular_share * outer.regular[:, None] + second_share * fall * outer.second[:, None]
    )
    shrink = power_of_two(-jnp.maximum(binary_exponent(here), binary_exponent(above)))
    return here * shrink, above * shrink
