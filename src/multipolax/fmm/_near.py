"""The direct sums between near points, for any Cartesian derivatives of the Green function.

A derivative is named by its powers (∂x^a ∂y^b ∂z^c is (a, b, c)), in the order of `derivatives`.
Complex values are held as real parts on an axis of their own, which XLA vectorises.
"""

from functools import cache, reduce
from math import factorial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.fusion import unfused
from multipolax._base.modes import alternating_sign
from multipolax._base.sharding import Device
from multipolax._operators.real_basis import split_parts
from multipolax._operators.rows import add_rows, axis_first, read_rows
from multipolax.fmm._loops import piece_of, strided_loop
from multipolax.fmm._tree import Blocks

# The values of the Green function held at once: 128 kB for each derivative and part.
_PAIRS = 2**14
# Terms of the Taylor series of sine and cosine that reach rounding within a quarter of a period.
_TAYLOR_TERMS = {"float32": 7, "float64": 11}

Powers: TypeAlias = tuple[int, ...]


@cache
def derivatives(order: int) -> list[Powers]:
    """All derivatives up to an order, by order. Those of the first are x, y and z."""
    return [
        (a, b, total - a - b)
        for total in range(order + 1)
        for a in range(total, -1, -1)
        for b in range(total - a, -1, -1)
    ]


@cache
def combined(first: int, second: int) -> np.ndarray:
    """[α, β]: the place of the derivative α + β, for those up to two orders."""
    places = {powers: at for at, powers in enumerate(derivatives(first + second))}
    sums = np.add(np.array(derivatives(first))[:, None], derivatives(second))
    return np.array([[places[tuple(each)] for each in row] for row in sums])


def near_sum(
    near: Blocks,
    places: tuple[jax.Array, jax.Array],
    moments: jax.Array,
    k: jax.Array | None,
    orders: tuple[int, int],
    directions: tuple[bool, ...],
    device: Device,
) -> jax.Array:
    """Σ moments[source, α, column]·∂_source^α ∂_target^β exp(ikr)/r: [target, β, column].

    `places` are the positions of the blocks' targets and of their sources. `directions` lists
    False for the sum from the latter to the former, and True for the sum back. No k means Laplace.
    """
    width = max(_PAIRS // (near.targets.shape[1] * near.sources.shape[1]) // (1 + sum(orders)), 1)
    receivers = len(places[directions[0]])
    sent = split_parts(jnp.pad(moments, [(0, 1), (0, 0), (0, 0)]))  # padding reads this zero
    sent = sent.reshape(len(sent), -1)
    parts, columns = 1 + jnp.iscomplexobj(moments), moments.shape[-1]

    def add_blocks(start: jax.Array, total: jax.Array) -> jax.Array:
        blocks, counted = piece_of(near.blocks, start, width, near.used)
        targets, sources = (
            read_rows(near.targets, blocks[:, 0]),
            read_rows(near.sources, blocks[:, 1]),
        )
        weights = read_rows(near.halves, blocks[:, 1]) * counted[:, None] / sent.dtype.type(2)
        here, there = (
            axis_first(read_rows(*each)) for each in zip(places, (targets, sources), strict=True)
        )
        kernel = _green_derivatives(here[..., None], there[:, :, None], k, sum(orders))
        for back in directions:
            if back:
                sums = jnp.einsum(
                    "btm,btgs->bmgs", read_rows(sent, targets), kernel, precision="highest"
                )
                sums = sums.transpose(0, 3, 2, 1) * weights[..., None, None]
            else:
                weighted = read_rows(sent, sources) * weights[..., None]
                sums = jnp.einsum("btgs,bsm->btgm", kernel, weighted, precision="highest")
            sums = sums.reshape(*sums.shape[:2], -1, parts, parts, moments.shape[1], columns)
            total = add_rows(total, sources if back else targets, _contracted(sums, orders, back))
        return total

    total = jnp.zeros_like(moments, shape=(receivers, len(derivatives(orders[1])), columns))
    return strided_loop(0, near.used, width, device, add_blocks, total)


def _contracted(sums: jax.Array, orders: tuple[int, int], back: bool) -> jax.Array:
    """[block, point, γ, kernel's part, moment's part, α, column] to [block, point, β, column]."""
    if sums.shape[3] == 1:
        whole = sums[:, :, :, 0, 0]
    else:
        whole = lax.complex(
            sums[:, :, :, 0, 0] - sums[:, :, :, 1, 1], sums[:, :, :, 0, 1] + sums[:, :, :, 1, 0]
        )
    # The kernel's derivatives are in the blocks' targets, so one in their sources changes the sign.
    of_source, of_target = (
        alternating_sign(np.sum(derivatives(order), 1)).astype(np.int8) for order in orders
    )
    terms = (
        whole[:, :, places, alpha] * (of_target[:, None] if back else of_source[alpha])
        for alpha, places in enumerate(combined(*orders))
    )
    return reduce(jnp.add, terms)


def _green_derivatives(
    here: jax.Array, there: jax.Array, k: jax.Array | None, order: int
) -> jax.Array:
    """Those of exp(ikr)/r in the first point: [block, target, derivative and part, source].

    With g_n = (1/r d/dr)^n of it, they follow by McMurchie and Davidson's recurrence (1978).
    """

    def apart() -> list[jax.Array]:
        # Made anew within each kernel, which is cheaper than storing it.
        return [(here[axis] - there[axis])[:, :, None] for axis in range(3)]

    def squared_distance() -> jax.Array:
        x, y, z = apart()
        return x * x + y * y + z * z

    @unfused
    def inverse_distance() -> jax.Array:
        square = squared_distance()
        return jnp.where(square > 0, 1 / jnp.sqrt(jnp.where(square > 0, square, 1)), 0)

    @unfused
    def green(inverse: jax.Array, k: jax.Array) -> jax.Array:
        r = squared_distance() * inverse
        amplitude = inverse * jnp.exp(-k.imag * r) if jnp.iscomplexobj(k) else inverse
        return jnp.concatenate([amplitude * each for each in _cos_and_sin(k.real * r)], 2)

    @unfused
    def all_derivatives(inverse: jax.Array, zeroth: jax.Array) -> jax.Array:
        offsets, radial = apart(), [jnp.split(zeroth, zeroth.shape[2], 2)]
        for n in range(order):
            terms = [(2 * n + 1) * part for part in radial[n]]
            if k is not None:  # g_−1 is −i r g_0/k
                below = (
                    _times(-1j * k, radial[0], squared_distance() * inverse)
                    if n == 0
                    else _times(k * k, radial[n - 1], 1)
                )
                terms = [term + other for term, other in zip(terms, below, strict=True)]
            radial.append([-term * inverse * inverse for term in terms])

        @cache
        def derivative(powers: Powers, n: int, part: int) -> jax.Array:
            if not any(powers):
                return radial[n][part]
            axis = int(np.argmax(powers))
            once, twice = (
                tuple(np.subtract(powers, times * np.eye(3, dtype=int)[axis])) for times in (1, 2)
            )
            value = offsets[axis] * derivative(once, n + 1, part)
            return value + int(once[axis]) * derivative(twice, n + 1, part) if once[axis] else value

        every = [
            derivative(powers, 0, part)
            for powers in derivatives(order)
            for part in range(zeroth.shape[2])
        ]
        return jnp.concatenate(every, 2)

    inverse = inverse_distance()
    zeroth = inverse if k is None else green(inverse, k)
    return all_derivatives(inverse, zeroth) if order else zeroth


def _times(number: jax.Array, parts: list[jax.Array], factor: jax.Array | int) -> list[jax.Array]:
    """A complex number times the parts of another, times a real factor."""
    real, imaginary = parts
    return [
        (number.real * real - number.imag * imaginary) * factor,
        (number.real * imaginary + number.imag * real) * factor,
    ]


def _cos_and_sin(angle: jax.Array) -> tuple[jax.Array, jax.Array]:
    """As polynomials, which XLA vectorises; its own functions take five times as long."""
    half_periods = angle * (1 / np.pi)
    whole = jnp.round(half_periods)
    rest, sign = (half_periods - whole) * np.pi, 1 - 2 * (whole - 2 * jnp.floor(whole / 2))
    square, terms = rest * rest, _TAYLOR_TERMS[angle.dtype.name]

    def series(first: int) -> jax.Array:
        coefficients = [(-1) ** n / factorial(2 * n + first) for n in reversed(range(terms))]
        return reduce(
            lambda total, each: total * square + each, coefficients, jnp.zeros_like(square)
        )

    return sign * series(0), sign * rest * series(1)
