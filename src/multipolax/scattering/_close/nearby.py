"""The potentials of a body at points that are not its own."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from multipolax._base.arrays import in_whole_batch, length, powers, take
from multipolax.scattering._close.bodies import Bodies
from multipolax.scattering._currents.meridian import Meridian
from multipolax.scattering._currents.operator import product
from multipolax.scattering._currents.potentials import least_gap, of_signed_harmonics

# From this distance on, over the longer semi-axis, the basis's own nodes reach 1e-5.
_CLEAR = 0.35
# A point keeps this far from the axis, where its azimuth has no derivative.
_OFF_AXIS = {"float64": 1e-7, "float32": 1e-4}


def off_the_surface(
    meridian: Meridian, points: jax.Array, inward: jax.Array | bool = False
) -> jax.Array:
    """Points [point, 3] in a body's frame, moved out or in until they keep the least gap.

    On the surface its field jumps, and a quadrature would give the mean of the two sides.
    """
    fixed, at = lax.stop_gradient((meridian, points))
    gauge, slope = jax.vmap(jax.value_and_grad(fixed.gauge))(at)
    steepness, sign = length(slope), jnp.where(inward, -1, 1)
    steepness = jnp.where(steepness > 0, steepness, 1)
    lacking = jnp.maximum(least_gap(fixed) * fixed.size - sign * (gauge - 1) / steepness, 0)
    return points + slope * (sign * lacking / steepness)[:, None]


def weights_at(body: Bodies, k: jax.Array, frame: jax.Array, points: jax.Array) -> jax.Array:
    """Those of one body's densities, [point, potential or its gradient, μ, node].

    The points, each with its k, are in the body's frame. The gradient is turned by `frame`.
    """
    quadrature, meridian, (x, y, z) = body.given.quadrature, body.meridian, points.T
    least = _OFF_AXIS[x.dtype.name] * lax.stop_gradient(meridian.size)
    x += jnp.where(x * x + y * y < least**2, 2 * least, 0)
    rho = jnp.sqrt(x * x + y * y)
    gaps = jax.vmap(meridian.nearest)(rho, jnp.abs(z))[1]

    def by(rule: Callable[..., jax.Array]) -> jax.Array:
        return jax.vmap(rule, (None, 0, 0, 0))(meridian, k, rho, z)

    is_clear = in_whole_batch(gaps > _CLEAR * jnp.maximum(meridian.across, meridian.along))
    weights = lax.cond(
        is_clear, lambda: by(quadrature.plain_weights), lambda: by(quadrature.weights)
    )

    mu, (cos, sin) = body.harmonics, (x / rho, y / rho)
    turns = take(powers(lax.complex(cos, sin), quadrature.top + 1), abs(mu), 0).T
    zero, one = jnp.zeros_like(cos), jnp.ones_like(cos)
    cylindrical = jnp.array([[cos, -sin, zero], [sin, cos, zero], [zero, zero, one]])
    to_frame = product("ij,jdp->pid", frame, cylindrical)
    to_frame = jnp.pad(to_frame, [(0, 0), (1, 0), (1, 0)]).at[:, 0, 0].set(1)
    mixing = to_frame[..., None] * jnp.where(mu < 0, turns.conj(), turns)[:, None, None]
    return (mixing[..., None] * of_signed_harmonics(weights, mu)[:, None]).sum(2)
