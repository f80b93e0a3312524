"""Mie theory: the T-matrix of a sphere, from the boundary conditions on concentric surfaces.

In a layer of relative index n, the radial function of degree l is a combination u of the two
solutions ψ and χ of `RiccatiPairs`, at z = n·x for the size parameter x = k·r. It is the radial
function of the pressure for sound, of E for the M waves, and of H for the N waves.

It is carried outward from the core as the pair (u_l, u_l+1), up to a common factor. Each member
has the axes [polarization, l, ...]. A pair is equivalent to the value and the derivative, since
j_l' = (l/z) j_l − j_l+1. It never overflows, and the terms in l/z, which would cancel for a small
sphere, drop out before anything is computed. With the Wronskian W(u, v) = v_l u_l+1 − v_l+1 u_l,
the pair just outside the sphere gives

    T_l = −W(u, j)/W(u, h).

The code calls the members of a pair `here` and `above`, and a subscript l+1 is the next degree. A
shell is a layer around the core.

`impenetrable`, `impedance`, `layered`, `elastic` and `chiral` return the balanced T, of shape
(..., P, degrees) unless it is chiral, and the exponents of its balancing, (..., degrees).
"""

from typing import Literal, NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import binary_exponent, power_of_two
from multipolax._base.modes import leading_degrees
from multipolax._base.programs import program
from multipolax._base.types import Array
from multipolax.special._bessel import RiccatiPairs, needs_outgoing, riccati_pairs

Pair: TypeAlias = tuple[Array, Array]
BalancedTMatrix: TypeAlias = tuple[jax.Array, jax.Array]  # values and exponents
Boundary: TypeAlias = Literal["soft", "hard", "conducting"]

# An index is negated where Im z is below minus this value, rather than below 0. A lossless sphere
# in a lossy host has Im z = 0 only up to a rounding error, which differs between XLA's kernels, and
# all of them must choose the same sign.
_SIGN_CHANGE_GAIN = np.exp(-4).item()


class LayerMaterial(NamedTuple):
    """The material of a layer, relative to the host.

    Across a surface, u is continuous, and so is its radial derivative divided by the weight.
    """

    refractive_index: jax.Array
    weights: jax.Array  # [P, 1, ...]: the density, or the permeability (M) and permittivity (N)


@program(static=2)
def impenetrable(lmax: int, boundary: Boundary, x: jax.Array) -> BalancedTMatrix:
    """Return T of an impenetrable sphere of size parameter x.

    The pressure vanishes on a soft sphere, u_l = 0, and its derivative on a hard one,
    u_l+1 = (l/x) u_l. On a conductor the tangential E vanishes: u_l = 0 for M, and
    u_l+1 = ((l+1)/x) u_l for N.
    """
    l = leading_degrees(lmax, x)[None]
    zeros = jnp.zeros_like(l / x)
    pair = (zeros, 1 + zeros) if boundary != "hard" else (1 + zeros, l / x)
    if boundary == "conducting":
        pair = jnp.concatenate([zeros, 1 + zeros]), jnp.concatenate([1 + zeros, (l + 1) / x])
    return _match_to_host(pair, x, riccati_pairs(lmax, x, needs_outgoing(x)))


@program(static=1)
def impedance(lmax: int, x: jax.Array, admittance: jax.Array) -> BalancedTMatrix:
    """Return T of a locally reacting sphere of size parameter x.

    For the relative admittance β the boundary condition is u_l' + iβ·u_l = 0, which gives
    u_l+1 = (l/x + iβ) u_l.
    """
    x, admittance = jnp.broadcast_arrays(x, admittance)
    above = leading_degrees(lmax, x)[None] / x + 1j * admittance
    host = riccati_pairs(lmax, x, needs_outgoing(x))
    return _match_to_host((jnp.ones_like(above), above), x, host)


@program(static=2)
def layered(
    lmax: int, vector: bool, sizes: jax.Array, indices: jax.Array, weights: jax.Array
) -> BalancedTMatrix:
    """Return T of a sphere of concentric isotropic layers.

    The arrays are (..., layers), core first. `sizes` holds k times the outer radius of each layer,
    and `weights` the relative permeabilities, or for sound the densities.
    """
    x, indices, weights = (
        jnp.moveaxis(each, -1, 0).astype(complex)
        for each in jnp.broadcast_arrays(sizes, indices, weights)
    )
    layers = layer_materials(vector, indices, weights, x)

    def select(which: int | slice) -> LayerMaterial:
        return jax.tree.map(lambda each: each[which], layers)

    core, host = _solutions_at(lmax, select(0).refractive_index * x[0], x[-1])
    here, above = jnp.repeat(core.regular[:, None], 1 + vector, axis=1)  # the same for M and N

    def add_shell(pair: Pair, shell: tuple) -> tuple[Pair, None]:
        inner, outer, below, material = shell
        pair = cross_interface(pair, inner, below, material)
        z = material.refractive_index * jnp.stack([inner, outer])
        return cross_shell(pair, z, cast(jax.Array, needs_outgoing(z[1]))).pair, None

    pair: Pair = here, above
    if len(x) > 1:
        shells = x[:-1], x[1:], select(slice(-1)), select(slice(1, None))
        pair = lax.scan(add_shell, pair, shells)[0]
    one = jnp.ones((), x.real.dtype)
    size = x[-1] if jnp.iscomplexobj(sizes) else x[-1].real
    return _match_to_host(
        cross_interface(pair, size, select(-1), LayerMaterial(one, one)), size, host
    )


@program(static=1)
def elastic(
    lmax: int, x: jax.Array, density: jax.Array, speed: jax.Array, shear_speed: jax.Array
) -> BalancedTMatrix:
    """Return T of an isotropic solid sphere of size parameter x in a fluid (Faran, 1951).

    The normal displacement and the normal stress are continuous, and the shear stress vanishes. The
    last condition fixes the amplitude of the shear wave, and has been substituted into the other
    two. Up to a common factor, they give the pressure u and x·u' just outside, which are called
    `pressure` and `displacement` below. The density and both speeds are relative to the fluid.
    """
    x, density, *sizes = _complex_arrays(x, density, x / speed, x / shear_speed)
    z, shear_z = (_decaying_sign(each) * each for each in sizes)
    compression, shear, host = _solutions_at(lmax, z, shear_z, x)
    l, half_square = leading_degrees(lmax, x), shear_z * shear_z / 2
    # a and b are j_l of the compressional and the shear wave, and a_above and b_above are z·j_l+1.
    # The monopole has no shear wave.
    a, a_above = compression.regular[0], z * compression.regular[1]
    b = jnp.where(l > 0, shear.regular[0], 1)
    b_above = jnp.where(l > 0, shear_z * shear.regular[1], 0)
    displacement = l * a * (b_above - half_square * b)
    displacement += a_above * ((l + 1 + half_square) * b - b_above)
    stress = a * b * (half_square - (l - 1) * (2 * l + 1)) - 2 * a_above * b - a * b_above
    rigidity = (l - 1) * (l + 2) * ((l + 1) * a_above * b + l * a * b_above - a_above * b_above)
    pressure = -density * (stress + rigidity / half_square)
    return _match_to_host((pressure[None], ((l * pressure - displacement) / x)[None]), x, host)


class HelicityWaves(NamedTuple):
    """The waves M ± N inside a chiral sphere. Arrays start with the helicity, unless noted."""

    indices: jax.Array  # index ± chirality, times the sign that makes the wave decay
    signs: jax.Array  # that sign
    exponents: jax.Array  # of their `RiccatiPairs`, [helicity, l, ...]
    with_regular: jax.Array  # the Wronskian with the host's ψ, [P, helicity, l, ...]
    with_second: jax.Array  # the same with the host's χ


def helicity_waves(
    x: jax.Array, index: Array, permeability: Array, chirality: Array, host: RiccatiPairs
) -> HelicityWaves:
    """Return the two waves of each degree in a chiral sphere (Bohren and Huffman, section 8.3).

    The tangential E and H of each wave are continuous, and so give a pair for M and a pair for N
    just outside the surface. `host` holds the solutions of the host at the size parameter x. For
    the helicity ±, with n = index ± chirality, Y = index/permeability and ψ at n·x, the pairs are

        M:   (ψ_l,    (l+1)/x·(1 − Y/n) ψ_l + Y ψ_l+1),
        N:  ±(Y ψ_l,  (l+1)/x·(Y − 1/n) ψ_l + ψ_l+1).
    """
    lmax, admittance = len(host.exponents) - 1, index / permeability
    indices = jnp.stack([index + chirality, index - chirality])
    signs = _decaying_sign(indices * x)
    inside = riccati_pairs(lmax, signs * indices * x, jnp.ones_like(indices, bool))
    here, above = inside.regular.swapaxes(1, 2)  # [helicity, l, ...]
    above, l, n = signs[:, None] * above, leading_degrees(lmax, x), indices[:, None]
    helicity = np.array([1, -1], np.int8).reshape(2, *[1] * l.ndim)
    slope_term = (l + 1) / x * here
    values = jnp.stack([here, helicity * admittance * here])
    m_above = slope_term * (1 - admittance / n) + admittance * above
    n_above = helicity * (slope_term * (admittance - 1 / n) + above)
    pair = values, jnp.stack([m_above, n_above])
    wronskians = wronskian(pair, host.regular), wronskian(pair, host.second)
    return HelicityWaves(signs * indices, signs, inside.exponents.swapaxes(0, 1), *wronskians)


@program(static=1)
def chiral(lmax: int, x: jax.Array, *materials: jax.Array) -> BalancedTMatrix:
    """Return T of a chiral sphere as (..., P, P, degrees), for index, permeability and chirality.

    It is −W(u, j)·W(u, h)⁻¹, where each Wronskian is a 2×2 matrix [polarization, helicity].
    """
    x, index, permeability, chirality = _complex_arrays(x, *materials)
    host = riccati_pairs(lmax, x, needs_outgoing(x))
    waves = helicity_waves(x, index, permeability, chirality, host)
    phase, with_outgoing = _with_outgoing(waves.with_regular, waves.with_second, x, host)
    values = -phase * (waves.with_regular[:, :, None] * invert_2x2(with_outgoing)).sum(1)
    values = jnp.where(leading_degrees(lmax, x) > 0, values, 0)
    return jnp.moveaxis(values, (0, 1, 2), (-3, -2, -1)), jnp.moveaxis(host.exponents, 0, -1)


def layer_materials(vector: bool, indices: Array, weights: Array, x: jax.Array) -> LayerMaterial:
    """Return the materials of layers of size parameter x. All arrays start with the layer."""
    by_polarization = [weights, indices * indices / weights] if vector else [weights]
    return LayerMaterial(
        _decaying_sign(indices * x) * indices, jnp.stack(by_polarization, 1)[:, :, None]
    )


def _complex_arrays(*arrays: jax.Array) -> list[jax.Array]:
    return [each.astype(complex) for each in jnp.broadcast_arrays(*arrays)]


def invert_2x2(matrix: jax.Array) -> jax.Array:
    """Invert matrices whose rows and columns are the first two axes, each of length 2."""
    (a, b), (c, d) = matrix
    return jnp.array([[d, -b], [-c, a]]) / (a * d - b * c)


def _decaying_sign(z: Array) -> jax.Array:
    """Return the sign ±1 that keeps Im z from being markedly negative.

    Only the square of an index matters, and this sign keeps the recurrence of h⁽¹⁾ stable.
    """
    return jnp.where(z.imag < -_SIGN_CHANGE_GAIN, -1, 1).astype(z.real.dtype)


def _solutions_at(lmax: int, *sizes: jax.Array) -> list[RiccatiPairs]:
    """Return the solutions at each of a few arguments, which share one compiled recurrence."""
    z = jnp.stack(sizes)
    return _unstack(riccati_pairs(lmax, z, needs_outgoing(z)))


def _unstack(pairs: RiccatiPairs) -> list[RiccatiPairs]:
    regular, second, exponents = pairs
    return [
        RiccatiPairs(regular[:, :, at], second[:, :, at], exponents[:, at])
        for at in range(exponents.shape[1])
    ]


def wronskian(pair: Pair, other: jax.Array) -> jax.Array:
    return other[0] * pair[1] - other[1] * pair[0]


def _with_outgoing(
    with_regular: jax.Array, with_second: jax.Array, x: jax.Array, host: RiccatiPairs
) -> tuple[jax.Array, jax.Array]:
    """Return a phase and W(u, h). The phase is exp(−2ix) where χ is the Hankel solution, else 1.

    That phase restores the factors that `RiccatiPairs` takes out of the host's ψ/χ.

    The two parts of h = j + iy are kept separate until here. A lossless sphere then satisfies
    Re T = −|T|² to rounding, however small that is. If χ is already the Hankel solution, the part
    in j is left out.
    """
    phase, bessel_weight = jnp.ones((), x.dtype), power_of_two(-2 * host.exponents)
    if (outgoing := needs_outgoing(x)) is not None:
        phase = jnp.exp(-2j * jnp.where(outgoing, x, 0))
        bessel_weight = jnp.where(outgoing, 0, bessel_weight)
    return phase, 1j * with_second + bessel_weight * with_regular


def _match_to_host(pair: Pair, x: jax.Array, host: RiccatiPairs) -> BalancedTMatrix:
    """Return the T for which j + T·h is proportional to the pair just outside the surface."""
    with_regular = wronskian(pair, host.regular)
    phase, with_outgoing = _with_outgoing(with_regular, wronskian(pair, host.second), x, host)
    values = jnp.moveaxis(-phase * with_regular / with_outgoing, (0, 1), (-2, -1))
    if len(pair[0]) == 2:  # light has no monopole
        values = jnp.where(np.arange(values.shape[-1]) > 0, values, 0)
    return values, jnp.moveaxis(host.exponents, 0, -1)


def cross_interface(pair: Pair, x: jax.Array, inner: LayerMaterial, outer: LayerMaterial) -> Pair:
    """Return the pair just outside an interface at the size parameter x, from the pair inside it.

    With r the outer weight over the inner one, and c = l for sound, continuity gives

        n_outer·u_l+1(outer) = (c/x)(1 − r) u_l + r·n_inner·u_l+1(inner).

    For light c = l + 1, because there the derivative of z·u is the one that is continuous.
    """
    here, above = pair
    ratio, vector = outer.weights / inner.weights, len(here) == 2
    slope_term = (leading_degrees(here.shape[1] - 1, x) + vector) / x * (1 - ratio) * here
    return here, (slope_term + ratio * inner.refractive_index * above) / outer.refractive_index


class Shell(NamedTuple):
    """The result of carrying a pair through one layer."""

    pair: Pair  # at the outer surface, times `rescale`
    rescale: jax.Array  # a power of two that brings the pair near 1
    amplitudes: tuple[jax.Array, jax.Array]  # A and B, in the scaling of the inner surface
    exponents: tuple[jax.Array, jax.Array]  # of the solutions at the inner and at the outer surface


def cross_shell(pair: Pair, z: jax.Array, outgoing: jax.Array) -> Shell:
    """Carry a pair outward through one layer, from z[0] to z[1].

    In the layer u = Aψ + Bχ, with A = W(u, χ) and B = −W(u, ψ). `outgoing` says where χ is the
    Hankel solution.
    """
    solutions = riccati_pairs(pair[0].shape[1] - 1, z, jnp.broadcast_to(outgoing, z.shape))
    inner, outer = _unstack(solutions)
    # The factors that `RiccatiPairs` leaves out make χ decay outward by this much, relative to ψ.
    decay = power_of_two(2 * (outer.exponents - inner.exponents))
    decay *= jnp.exp(2j * jnp.where(outgoing, z[1] - z[0], 0))
    amplitudes = wronskian(pair, inner.second), -wronskian(pair, inner.regular)
    regular_part = amplitudes[0] * outer.regular[:, None]
    here, above = regular_part + amplitudes[1] * decay * outer.second[:, None]
    rescale = power_of_two(-jnp.maximum(binary_exponent(here), binary_exponent(above)))
    pair = here * rescale, above * rescale
    return Shell(pair, rescale, amplitudes, (inner.exponents, outer.exponents))
