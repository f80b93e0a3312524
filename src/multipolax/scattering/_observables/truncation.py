"""An estimate of what the cut at lmax leaves out of the field on the particles' spheres.

One more product with W gives the exciting field at the next two degrees, and a particle scatters
it by its response there. That is known exactly for a layered sphere, resonances included. For any
other particle it is extended from the last degrees, at a constant reflectivity of the surface,
(2l+1) |x h_l(x)² T_l| with x = k·radius. A particle that is no sphere also scatters low degrees
into high ones; that part is extended from its own fall. The rest is a geometric series.

Powers below are squared norms of the field on a sphere, by degree: (..., particles, P, degrees).
"""

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base.arrays import abs_squared, pad_last, power_of_two, take
from multipolax._base.modes import index, per_mode, resize, sum_by_degree
from multipolax.scattering import _balancing as balancing
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._observables.state import SolvedCluster
from multipolax.scattering._particles import mie
from multipolax.scattering._particles.protocol import Particle

# By symmetry every other degree may vanish, so they are taken in twos.
_MORE_DEGREES = 2
# The slowest fall of the power that is assumed: from one degree to the next, and over two.
_SLOWEST_FALL, SLOWEST_FALL_OVER_TWO = 0.8, 0.6


@jax.jit
def truncation_error(state: SolvedCluster) -> jax.Array:
    if state.is_empty:
        return state.zeros()
    lmax, particle = state.cluster.lmax, state.particle
    cluster = state.cluster.with_degree(lmax + _MORE_DEGREES)
    hankel, on_surface = _surface_weights(cluster, particle)
    average, last = particle.averaged_values(), _last_degree(particle)[..., None, None]

    def power(coeffs: jax.Array) -> jax.Array:
        return sum_by_degree(abs_squared(resize(coeffs, cluster.lmax))) * on_surface

    scattered, coupling = state.scattered, state.coupling(cluster)
    exciting = state.wave.expansion(cluster) + coupling.product(resize(scattered, cluster.lmax))
    responses = _responses(particle, cluster, average, hankel)
    beyond = (responses * sum_by_degree(abs_squared(exciting))[..., None, :, :]).sum(
        -2
    ) * on_surface
    beyond = jnp.where(np.arange(cluster.lmax + 1) > last, beyond, 0).sum(-2)
    missing = beyond.sum(-1) + geometric_rest(beyond[..., -1], beyond[..., -2], _SLOWEST_FALL)

    # Where the exciting field is not known further, all of the scattered field is extended.
    accuracy = coupling.accuracy()
    known = state.wave.has_every_degree & (True if accuracy is None else accuracy.accurate)
    as_a_sphere = (per_mode(average) * state.exciting[..., None, :, :]).sum(-2)
    whole, otherwise = power(scattered), power(scattered - jnp.where(known, as_a_sphere, 0))
    twos_below_last = (last - np.arange(cluster.lmax + 1)) // 2
    last_two = jnp.where(twos_below_last == 0, otherwise, 0).sum((-2, -1))
    two_before = jnp.where(twos_below_last == 1, whole, 0).sum((-2, -1))
    missing += geometric_rest(last_two, two_before, SLOWEST_FALL_OVER_TWO)

    error, total = missing.sum(-1), missing.sum(-1) + whole.sum((-3, -2, -1))
    ratio = jnp.where(error == 0, 1, error) / jnp.where(error == 0, 1, total)
    return state.marked(jnp.where(error == 0, 0, jnp.sqrt(ratio)))


def geometric_rest(last: jax.Array, before: jax.Array, slowest: float) -> jax.Array:
    """The sum of the terms that follow these two."""
    falls = last < slowest * before
    ratio = jnp.where(falls, last / jnp.where(falls, before, 1), slowest)
    return last * ratio / (1 - ratio)


def _surface_weights(cluster: Cluster, particle: Particle) -> tuple[jax.Array, jax.Array]:
    """|h_l/g_l|², [particle, degree], and the power of a unit balanced wave, with an axis P."""
    radii = jnp.broadcast_to(particle.radius, len(cluster.positions))[:, None]
    poles, l = radii * np.array([0, 0, 1], np.int8), np.arange(cluster.lmax + 1, dtype=radii.dtype)
    waves = balancing.outgoing_waves(cluster.lmax, poles, particle.k, cluster.exponents)
    h = take(waves, index(l.astype(int), 0 * l.astype(int))) * np.sqrt(4 * np.pi / (2 * l + 1))
    if not cluster.vector:
        return abs_squared(h), abs_squared(h)[:, None]
    below = pad_last(h[:, :-1] * power_of_two(-jnp.diff(cluster.exponents)), 1, 0)
    over_x = h / (particle.k[..., None] * radii)
    of_n = abs_squared(below - l * over_x) + l * (l + 1) * abs_squared(over_x)  # DLMF 10.51.2
    return abs_squared(h), jnp.stack([abs_squared(h), of_n], 1)


def _last_degree(particle: Particle) -> jax.Array:
    """Each particle's own: a stack pads the lower ones with zeros."""
    present = jax.lax.stop_gradient(particle).largest_by_degree() > 0
    return jnp.where(present, np.arange(particle.lmax + 1), 0).max(-1)


def _responses(
    particle: Particle, cluster: Cluster, average: jax.Array, hankel: jax.Array
) -> jax.Array:
    """|balanced T|² past each particle's last degree, [particle, P, P, degree]."""
    interior, x = particle.interior, jnp.abs(particle.k * particle.radius)[..., None]
    l = np.arange(cluster.lmax + 1, dtype=x.dtype)
    to_reflectivity = (((2 * l + 1) * x * hankel) ** 2)[:, None, None]
    known = abs_squared(pad_last(average, 0, _MORE_DEGREES)) * to_reflectivity
    # A small body's monopole is weaker by x² than its other degrees, unless it reflects fully.
    raised = jnp.minimum(known / jnp.minimum(x, 1)[..., None, None] ** 4, 1)
    last = _last_degree(particle)[..., None, None, None]
    held = jnp.where(l >= last - 1, jnp.where(last == 0, raised, known), 0).max(-1, keepdims=True)

    layers = (
        particle.k[..., None] * interior.radii_or(particle.radius),
        interior.indices,
        interior.weights,
    )
    values, exponents = mie.layered(cluster.lmax, cluster.vector, *layers)
    exact = abs_squared(values * power_of_two(2 * (cluster.exponents - exponents))[:, None])
    exact = exact[:, None] * np.eye(1 + cluster.vector, dtype=np.int8)[..., None]
    return jnp.where(interior.has_layers[..., None, None, None], exact, held / to_reflectivity)
