"""Small operations on arrays, in the forms that XLA compiles to the fewest and fastest loops."""

from functools import partial
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

from multipolax._base.fusion import computed_once
from multipolax._base.tracing import standard_promotion
from multipolax._base.types import Array


def take(values: Array, positions: Array, axis: int = -1) -> jax.Array:
    """Gather along one axis at positions known to lie within it."""
    where = (slice(None),) * (axis % values.ndim) + (positions,)
    return jnp.asarray(values).at[where].get(mode="promise_in_bounds", wrap_negative_indices=False)


def batch_first(array: Array, axis: int | None) -> jax.Array:
    """An operand of a batching rule with its mapped axis in front, of length 1 if it has none."""
    return jnp.expand_dims(array, 0) if axis is None else jnp.moveaxis(array, axis, 0)


def pad_last(array: Array, before: int, after: int) -> jax.Array:
    """Zeros before and after the last axis."""
    return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(before, after)])


def matmul(left: Array, right: Array) -> jax.Array:
    """In full precision, which an accelerator would not take by default."""
    return jnp.matmul(left, right, precision="highest")


def sum_last(values: Array) -> jax.Array:
    """Sum over a long last axis, as a matrix product: XLA compiles a reduction in several parts."""
    return matmul(values, jnp.ones(values.shape[-1], values.dtype))


def real_inner_product(left: jax.Array, right: jax.Array) -> jax.Array:
    """Re(leftᴴ·right) over the last three axes."""
    terms = left.real * right.real + left.imag * right.imag
    return sum_last(terms.reshape(*terms.shape[:-3], prod(terms.shape[-3:])))


def broadcast_like(values: Array, other: Array) -> jax.Array:
    """Broadcast against another array. Unlike `broadcast_to`, this takes on its sharding too."""
    return jnp.where(jnp.ones_like(other, bool), values, 0)


def ceil_div(total: int, size: int) -> int:
    return -(-total // size)


def in_precision_of(model: Array, *arrays: jax.Array) -> list[jax.Array]:
    """Real or complex arrays, rounded to the precision of another."""
    real = model.real.dtype
    complex_type = np.result_type(real, np.complex64)
    return [each.astype(complex_type if jnp.iscomplexobj(each) else real) for each in arrays]


def abs_squared(values: jax.Array) -> jax.Array:
    """|values|², whose derivatives hold at zero too."""
    return values.real**2 + values.imag**2


def rough_size(values: Array) -> jax.Array:
    """|Re| + |Im|, which costs a fraction of |values|."""
    return jnp.abs(values.real) + jnp.abs(values.imag)


def times_real(values: jax.Array, weights: Array) -> jax.Array:
    """Values times real weights. XLA would make those complex, for three times the arithmetic."""
    if not jnp.iscomplexobj(values):
        return values * weights
    return lax.complex(values.real * weights, values.imag * weights)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def powers(base: jax.Array, number: int) -> jax.Array:
    """base⁰…base^(number−1) along a new first axis, by squaring: one pass, with no loop to run."""
    exponents = np.arange(number).reshape(-1, *[1] * base.ndim)
    result = jnp.ones_like(base, shape=(number, *base.shape))
    # With no step at all it would not depend on the base, unlike its derivative, and upset `vmap`.
    for bit in range(max((number - 1).bit_length(), 1)):
        result, base = result * jnp.where(exponents >> bit & 1, base, 1), base * base
    return result


@powers.defjvp
@standard_promotion
def _powers_jvp(number: int, primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    values = powers(*primals, number)
    exponents = np.arange(number, dtype=values.real.dtype).reshape(-1, *[1] * (values.ndim - 1))
    return values, exponents * jnp.roll(values, 1, 0) * tangents[0]


def power_of_two(exponents: jax.Array) -> jax.Array:
    """Exactly 2^exponents for whole exponents; 0 below the range, the largest power above it."""
    info = jnp.finfo(exponents.dtype)
    bias = info.maxexp - 1
    biased = jnp.clip(lax.stop_gradient(exponents) + bias, 0, 2 * bias)
    return lax.bitcast_convert_type(biased.astype(f"int{info.bits}") << info.nmant, info.dtype)


def binary_exponent(values: jax.Array) -> jax.Array:
    """⌊log₂⌋ of the larger of |Re| and |Im|, read from its bits. It has no derivative."""
    size = lax.stop_gradient(jnp.maximum(jnp.abs(values.real), jnp.abs(values.imag)))
    info = jnp.finfo(size.dtype)
    biased = lax.bitcast_convert_type(size, f"int{info.bits}") >> info.nmant
    return biased.astype(jnp.int32).astype(size.dtype) - (info.maxexp - 1)


def reciprocal(z: jax.Array) -> jax.Array:
    """1/z, in a form that compiles and runs faster than XLA's complex division."""
    if not jnp.iscomplexobj(z):
        return 1 / z
    shrink = power_of_two(-binary_exponent(z))  # so that the squares stay in range
    x, y = z.real * shrink, z.imag * shrink
    factor = shrink / (x * x + y * y)
    return lax.complex(x * factor, -y * factor)


@jax.custom_jvp
def complex_sqrt(z: jax.Array) -> jax.Array:
    """The principal root of z ≠ 0, which compiles to fewer kernels than XLA's."""
    larger = jnp.sqrt((jnp.abs(z.real) + jnp.abs(z)) / 2)
    smaller, is_right = jnp.abs(z.imag) / (2 * larger), z.real >= 0
    imag = jnp.copysign(jnp.where(is_right, smaller, larger), z.imag)
    return lax.complex(jnp.where(is_right, larger, smaller), imag)


@complex_sqrt.defjvp
@standard_promotion
def _complex_sqrt_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    root = complex_sqrt(*primals)
    return root, tangents[0] * (0.5 / root)


def hypot(x: Array, y: Array, z: Array) -> jax.Array:
    """√(x² + y² + z²) with one root, and with the derivative 0 at the origin."""
    largest = jnp.maximum(jnp.maximum(jnp.abs(x), jnp.abs(y)), jnp.abs(z))
    # For a constant zero XLA would square the largest power of two first, and get 0·∞.
    bits = binary_exponent(jnp.where(largest == 0, 1, largest))
    shrink = power_of_two(1 - bits)
    square = (x * shrink) ** 2 + (y * shrink) ** 2 + (z * shrink) ** 2
    root = jnp.sqrt(jnp.where(square == 0, 1, square))
    return computed_once(jnp.where(square == 0, 0, root * power_of_two(bits - 1)))


def length(vector: Array) -> jax.Array:
    """Euclidean length of real (..., 3) vectors, safe from overflow and underflow."""
    return hypot(vector[..., 0], vector[..., 1], vector[..., 2])


def unit_vector(vector: jax.Array) -> jax.Array:
    """Real (..., 3) vectors divided by their length; z for the zero vector."""
    largest = lax.stop_gradient(jnp.abs(vector).max(-1, keepdims=True))
    pole = np.array([0, 0, 1], vector.dtype)
    vector = jnp.where(largest == 0, pole, vector / jnp.where(largest == 0, 1, largest))
    return vector / jnp.sqrt((vector * vector).sum(-1, keepdims=True))


def dot(left: Array, right: Array) -> Array:
    """Dot product of (..., 3) vectors, without conjugation. Written out, it fuses with its uses."""
    products = left * right
    return products[..., 0] + products[..., 1] + products[..., 2]


def divided(value: jax.Array, *divisors: Array) -> jax.Array:
    """value over each divisor. JAX's own derivative takes powers, which in metres leave float32."""
    for divisor in divisors:
        inverse = 1 / lax.stop_gradient(divisor)
        value = value / (divisor * inverse) * inverse
    return value


@custom_vmap
def largest_in_batch(counts: jax.Array) -> jax.Array:
    """The maximum, over the axes of a `vmap` too, so that a loop or a branch stays a single one."""
    return jnp.max(counts, initial=0)


largest_in_batch.def_vmap(lambda size, batched, counts: (largest_in_batch(counts), False))


def in_whole_batch(holds: Array) -> jax.Array:
    """Whether it holds everywhere, over the axes of a `vmap` too."""
    return largest_in_batch(jnp.asarray(~holds, jnp.int32)) == 0
