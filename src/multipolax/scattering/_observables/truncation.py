"""An estimate of the error that the truncation at lmax leaves in the scattered field.

Here the "power" of a wave is its squared norm on the circumscribing sphere of its particle. The
estimate is √(missing / (kept + missing)), where `kept` is the power of the degrees up to lmax,
summed over the particles, and `missing` is built as follows. x is k·radius.

1. One more product with W gives the exciting field at the next two degrees.
2. Each particle scatters that field. For a homogeneous or layered sphere, T_l at those degrees is
   known exactly, with its resonances. For any other particle it is extrapolated, by holding the
   reflectivity of its surface, (2l+1) |x h_l(x)² T_l|, at its last value.
3. Higher degrees are summed as a geometric series. A sphere may resonate there, so its exciting
   field is also extrapolated, and scattered by its Mie coefficients. That stops at the degree whose
   resonances are narrower than the rounding error of k. The larger of the two results counts.
4. A particle that is not a sphere also scatters low degrees into high ones. That part is
   extrapolated as another geometric series.

Powers by degree have the axes (..., particles, P, degrees), and are summed over the orders m.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base.arrays import abs_squared, pad_last, power_of_two
from multipolax._base.modes import per_mode, resize, sum_by_degree
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._padding import observable
from multipolax.scattering._particles.storage import Particle
from multipolax.scattering._scene import SolvedMultipoles
from multipolax.scattering._tmatrix import mie
from multipolax.special._bessel import riccati_pairs
from multipolax.special._truncation import MAX_POWER_RATIO_OVER_TWO_DEGREES, geometric_tail

# By symmetry every other degree may vanish, so degrees are always considered in pairs.
_EXTRA_DEGREES = 2
# The largest ratio of the powers of successive degrees that a geometric series may assume.
_MAX_POWER_RATIO = 0.8


@observable()
def truncation_error(state: SolvedMultipoles) -> jax.Array:
    """Return the estimated relative error for each illumination. The steps are numbered above."""
    if state.is_empty:
        return state.zeros()
    particle, lmax = state.particle, state.cluster.lmax + _EXTRA_DEGREES
    cluster, degrees = state.cluster.with_degree(lmax), np.arange(lmax + 1)
    # From here on, `lmax` includes the two extra degrees. For x ≤ lmax and l above lmax plus this
    # margin, the relative width 1/|x h_l(x)|² of a resonance is below 1e-16 (DLMF 10.19.9).
    resonant_margin = 6 + round(7.3 * lmax ** (1 / 3))
    spheres = _Spheres.of(particle, cluster.with_active(None), lmax + resonant_margin)
    unit_power, averaged_tmatrix = spheres.unit_power[..., : lmax + 1], particle.averaged_values()
    # In a stack of particles with different lmax, each has zeros above its own last degree.
    is_present = jax.lax.stop_gradient(particle).largest_by_degree() > 0
    last_degree = jnp.where(is_present, degrees[:-_EXTRA_DEGREES], 0).max(-1)[..., None, None]

    def power_of(coeffs: jax.Array) -> jax.Array:
        return sum_by_degree(abs_squared(resize(coeffs, lmax))) * unit_power

    # Steps 1 and 2. `beyond` is the power of each degree above the particle's last one.
    scattered, coupling = state.scattered, state.coupling(cluster)
    outgoing = resize(state.with_radiated().scattered, lmax)
    exciting = state.wave.expansion(cluster) + coupling.product(outgoing)
    exciting_squared = sum_by_degree(abs_squared(exciting))
    tmatrix_squared = _extended_tmatrix(particle, averaged_tmatrix, last_degree, spheres)
    beyond = (tmatrix_squared * exciting_squared[..., None, :, :]).sum(-2) * unit_power
    beyond = jnp.where(degrees > last_degree, beyond, 0).sum(-2)

    # Step 3.
    tail = geometric_tail(beyond[..., -1], beyond[..., -2], _MAX_POWER_RATIO)
    resonant = jnp.where(particle.interior.has_layers, spheres.resonant_power(exciting_squared), 0)
    missing = beyond.sum(-1) + jnp.maximum(tail, resonant)

    # Step 4. If step 1 could not give the exciting field, this extrapolates all that is scattered.
    accuracy = coupling.accuracy()
    has_exciting = state.wave.is_known_everywhere & (
        True if accuracy is None else accuracy.accurate
    )
    spherical_part = (per_mode(averaged_tmatrix) * state.exciting[..., None, :, :]).sum(-2)
    kept = power_of(scattered)
    nonspherical = power_of(scattered - jnp.where(has_exciting, spherical_part, 0))
    pairs_below_last = (last_degree - degrees) // 2
    last_pair = jnp.where(pairs_below_last == 0, nonspherical, 0).sum((-2, -1))
    previous_pair = jnp.where(pairs_below_last == 1, kept, 0).sum((-2, -1))
    missing += geometric_tail(last_pair, previous_pair, MAX_POWER_RATIO_OVER_TWO_DEGREES)

    error, total = missing.sum(-1), missing.sum(-1) + kept.sum((-3, -2, -1))
    ratio = jnp.where(error == 0, 1, error) / jnp.where(error == 0, 1, total)
    return state.nan_if_failed(jnp.where(error == 0, 0, jnp.sqrt(ratio)))


class _Spheres(NamedTuple):
    """Functions of the degree l for the circumscribing spheres, up to a degree well above lmax.

    They are balanced by g_l, which up to lmax + 2 is that of the cluster, and beyond that grows as
    |h_l(x)|. `unit_power` is |h_l|² for a scalar wave and for M. For N it is
    |(x h_l)'/x|² + l(l+1)·|h_l/x|².
    """

    hankel_squared: jax.Array  # |h_l(x)/g_l|², (particles, degrees)
    unit_power: jax.Array  # of an outgoing wave with the coefficient 1, (particles, P, degrees)
    mie_squared: jax.Array  # |T_l g_l²|², if the particle is a sphere, (particles, P, degrees)
    exponents: jax.Array  # log₂ g_l, (particles, degrees)

    @classmethod
    def of(cls, particle: Particle, cluster: Cluster, max_degree: int) -> "_Spheres":
        count, interior, vector = len(cluster.positions), particle.interior, cluster.vector
        x = jnp.broadcast_to(particle.k * particle.radius, count).astype(complex)
        riccati = riccati_pairs(max_degree, x, jnp.ones_like(x, bool))
        h_exponents, end = riccati.exponents.T, cluster.lmax + 1
        higher = h_exponents[:, end:] + (cluster.exponents[:, -1:] - h_exponents[:, end - 1 : end])
        exponents = jnp.concatenate([cluster.exponents, higher], -1)
        x, l = x[:, None], np.arange(max_degree + 1, dtype=x.real.dtype)
        rescale = power_of_two(h_exponents - exponents) * jnp.exp(1j * x) / x
        h, next_h = riccati.second.mT * rescale  # h_l/g_l and h_l+1/g_l, apart from a common phase
        powers = [abs_squared(h)]
        if vector:  # (x h_l)'/x = (l+1) h_l/x − h_l+1, by DLMF 10.51.2
            powers += [abs_squared((l + 1) * h / x - next_h) + l * (l + 1) * abs_squared(h / x)]

        sizes = particle.k[..., None] * interior.radii_or_placeholder(particle.radius)
        t, t_exponents = mie.layered(max_degree, vector, sizes, interior.indices, interior.weights)
        mie_squared = abs_squared(t * power_of_two(2 * (exponents - t_exponents))[:, None])
        return cls(powers[0], jnp.stack(powers, 1), mie_squared, exponents)

    def resonant_power(self, exciting_squared: jax.Array) -> jax.Array:
        """Return the power that spheres scatter above degree lmax + 2, (..., particles).

        `exciting_squared` is E_l = Σ_m|e_lm|² up to that degree, L. Without its balancing, it is
        continued from (E_L + E_(L−1))/2 with the ratio (E_L + E_(L−1))/(E_(L−1) + E_(L−2)). That is
        limited to |h_(L+1)/h_L|², the ratio for a source on the surface.
        """
        end, hankel = exciting_squared.shape[-1], self.hankel_squared
        bits = 2 * (self.exponents - self.exponents[:, end - 1 : end])  # log₂ of (g_l/g_last)²
        last_three = exciting_squared[..., -3:].sum(-2) * power_of_two(bits[:, end - 3 : end])
        last, previous = last_three[..., 1:].sum(-1), last_three[..., :2].sum(-1)
        max_ratio = power_of_two(bits[:, end]) * hankel[:, end] / hankel[:, end - 1]
        is_below_max = (last > 0) & (last < max_ratio * previous)
        ratio = jnp.where(is_below_max, last / jnp.where(is_below_max, previous, 1), max_ratio)
        steps = np.arange(1, bits.shape[-1] - end + 1, dtype=bits.dtype)
        growth = jnp.exp2(steps * jnp.log2(ratio)[..., None] - bits[:, end:])
        scattered = (self.mie_squared * self.unit_power)[..., end:].mean(-2)
        return last / 2 * (growth * scattered).sum(-1)


def _extended_tmatrix(
    particle: Particle, averaged_tmatrix: jax.Array, last_degree: jax.Array, spheres: _Spheres
) -> jax.Array:
    """Return the balanced |T_l|² of step 2, as (particles, P, P, degrees) up to lmax + 2.

    It is valid above each particle's last degree. The reflectivity that is held is the larger of
    those of the last two degrees, for the T-matrix averaged over all orientations.
    """
    x, last = jnp.abs(particle.k * particle.radius)[..., None], last_degree[..., None]
    l = np.arange(particle.lmax + _EXTRA_DEGREES + 1, dtype=x.dtype)
    to_reflectivity = (((2 * l + 1) * x * spheres.hankel_squared[:, : len(l)]) ** 2)[:, None, None]
    reflectivity = abs_squared(pad_last(averaged_tmatrix, 0, _EXTRA_DEGREES)) * to_reflectivity
    # A small body's monopole is weaker by x² than its other degrees, unless it reflects fully.
    from_monopole = jnp.minimum(reflectivity / jnp.minimum(x, 1)[..., None, None] ** 4, 1)
    reflectivity = jnp.where(last == 0, from_monopole, reflectivity)
    held = jnp.where(l >= last - 1, reflectivity, 0).max(-1, keepdims=True)
    identity = np.eye(1 + particle.vector, dtype=np.int8)[..., None]
    exact = spheres.mie_squared[:, None, :, : len(l)] * identity
    is_sphere = particle.interior.has_layers[..., None, None, None]
    return jnp.where(is_sphere, exact, held / to_reflectivity)
