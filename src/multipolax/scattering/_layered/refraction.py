"""Multipoles in one medium, rewritten as the multipoles that are the same source in another medium.

A Gaunt sum needs the same medium around the source and around the target. So a source in another
layer is first rewritten in the multipoles of the target's layer, by the following argument.

For each plane wave, a multipole acts as a sheet of current at its own height. It makes the field V
(if it is even in z) or U (if odd) of `transfer_matrix.py` jump there. This jump is a polynomial in
the lateral wavevector q, and does not depend on the medium. In a medium whose refractive index is ν
times as large, the same q has the polar angle θ′, with

    sin θ = ν sin θ′,    cos²θ = 1 − ν² + ν² cos²θ′.

So the same polynomial is a finite sum of harmonics of θ′, of the same order and no higher degree:

    Y_lm(θ)                  = Σ_j C_jl Y_jm(θ′)    for even l + m,
    Y_lm(θ) · ν cos θ′/cos θ = Σ_j C_jl Y_jm(θ′)    for odd l + m,

where j = l, l − 2, … ≥ |m|. The remaining factors, such as the ratio of the admittances, are part
of `TranslationWeights`. If ν is far from 1 and the particle is many wavelengths across, the terms
of this sum cancel, which `Refraction.is_accurate` detects.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import abs_l1, power_of_two, powers, take, times_real
from multipolax._base.ladders import GradientFactors
from multipolax._base.modes import alternating_sign, degree_of, index, modes
from multipolax._base.record import pytree
from multipolax._operators.fields.waves import from_cartesian_components, to_cartesian_components
from multipolax.scattering import _balancing as balancing
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._coupling.stored import mirror_parities
from multipolax.scattering._layered.harmonics import cosine_weights, from_sectoral

# The error that cancellation may leave in the balanced coupling.
_TOLERANCE = {"float64": 1e-7, "float32": 1e-3}


@pytree
class Refraction:
    """The re-expansion of each particle's multipoles in those of each host of a `LayeredMedium`.

    Both sets of coefficients are balanced with the particle's exponents.
    """

    matrices: jax.Array  # for scalar waves, [host, particle, |m|, degree out, degree in]
    exponents: jax.Array  # of the balancing, [particle, degree]
    is_in_host: jax.Array  # [host, particle]

    @classmethod
    def of(cls, cluster: Cluster, indices: jax.Array, hosts: jax.Array) -> "Refraction":
        """Build it from the refractive index of each host, and the host number of each particle."""
        between_hosts = _matrices_for(cluster, indices[:, None] / indices)
        is_in_host = hosts == np.arange(len(indices))[:, None]
        return cls._balanced(cluster, take(between_hosts, hosts, 1), is_in_host)

    @classmethod
    def for_ratios(cls, cluster: Cluster, ratios: jax.Array, is_in_host: jax.Array) -> "Refraction":
        """Build it from each host's index over that around each particle, [host, particle]."""
        return cls._balanced(cluster, _matrices_for(cluster, ratios), is_in_host)

    @classmethod
    def _balanced(
        cls, cluster: Cluster, matrices: jax.Array, is_in_host: jax.Array
    ) -> "Refraction":
        exponents = balancing.extended(cluster.exponents, matrices.shape[-1] - 1)
        balance = power_of_two(exponents[:, None, :, None] - exponents[:, None, None])
        return cls(times_real(matrices, jnp.triu(balance)), cluster.exponents, is_in_host)

    def applied(self, scattered: jax.Array) -> jax.Array:
        """Map outgoing coefficients (..., particle, P, mode) to (..., host, particle, P, mode)."""
        refract = self._refract_vector if scattered.shape[-2] == 2 else self._refract_scalar
        refracted = refract(scattered)
        return jnp.where(self.is_in_host[..., None, None], scattered[..., None, :, :, :], refracted)

    def is_accurate(self, gaps: jax.Array) -> jax.Array:
        """Return whether the rounding error of the rewritten waves is small at the interfaces.

        `gaps` [host, particle] is the host's |k| times the particle's distance from an interface.
        """
        lmax = self.matrices.shape[-1] - 1
        # log₂ of the size of a balanced outgoing wave of each degree, at that distance.
        log_sizes = balancing.exponents_for_size(lmax, gaps) - balancing.extended(
            self.exponents, lmax
        )
        terms = (
            abs_l1(lax.stop_gradient(self.matrices)) * power_of_two(log_sizes)[:, :, None, :, None]
        )
        largest = jnp.where(self.is_in_host, 0, terms.sum(-2).max((-2, -1))).max()
        return largest * np.finfo(largest.dtype).eps <= _TOLERANCE[largest.dtype.name]

    def _refract_scalar(self, coeffs: jax.Array) -> jax.Array:
        """Map (..., particle, component, mode) to (..., host, particle, component, mode)."""
        lmax = degree_of(coeffs)
        (orders, degrees), (l, m) = np.ogrid[-lmax : lmax + 1, : lmax + 1], modes(lmax)
        by_order = take(coeffs, index(np.maximum(degrees, abs(orders)), orders))
        matrices = take(self.matrices, abs(orders[:, 0]), 2)
        # h: host, i: particle, c: component, m: order, j: degree out, n: degree in
        refracted = jnp.einsum("himjn,...icmn->...hicmj", matrices, by_order, precision="highest")
        return take(refracted.reshape(*refracted.shape[:-2], -1), (m + lmax) * (lmax + 1) + l)

    def _refract_vector(self, coeffs: jax.Array) -> jax.Array:
        """Refract vector waves through their Cartesian components, which are scalar waves.

        Odd waves use the components of E. Even waves use those of H, which exchanges M and N.
        """
        lmax = degree_of(coeffs)
        odd = mirror_parities(lmax, True) < 0
        e_and_h = jnp.where(odd, jnp.stack([coeffs, coeffs[..., ::-1, :]]), 0)
        factors = balancing.gradient_factors("S", self.exponents, lmax + 1)
        components = self._refract_scalar(to_cartesian_components(e_and_h, factors))
        # The curl at degree l has terms from the degrees l ± 1. Only that from l + 1 is used, which
        # is l/(2l + 1) of the whole. The other would magnify the rounding errors in the waves of a
        # small particle.
        l = np.maximum(np.arange(lmax + 2, dtype=self.exponents.dtype) - 1, 1)
        from_above = GradientFactors(0 * factors.up, factors.down * (2 * l + 1) / l)
        by_e, by_h = from_cartesian_components(components, from_above)
        return jnp.where(odd, by_e, by_h[..., ::-1, :])


def _matrices_for(cluster: Cluster, ratios: jax.Array) -> jax.Array:
    """Return `_matrices` for ratios with two axes. Cartesian components have one degree more."""
    return jax.vmap(jax.vmap(partial(_matrices, cluster.lmax + cluster.vector)))(ratios)


def _matrices(lmax: int, ratio: jax.Array) -> jax.Array:
    """Return i^(j−l)·C_jl for ν = `ratio`, as [|m|, degree out j, degree in l].

    The recurrence for Y_lm(θ) in the degree l is run on its coefficients in the Y_jm(θ′), starting
    from Y_mm(θ) = ν^m Y_mm(θ′). The power of i comes from the Weyl identity.
    """
    real, degrees = ratio.real.dtype, np.arange(lmax + 1)
    above, below = (cosine_weights(lmax).T[:, at].astype(real) for at in (degrees + 1, degrees))

    def times_new_cos(coeffs: jax.Array) -> jax.Array:
        """Multiply an expansion (..., |m|, j) by cos θ′."""
        raised, lowered = jnp.roll(coeffs, 1, -1), jnp.roll(coeffs, -1, -1)
        return below * raised + above * (degrees < lmax) * lowered

    def times_cos_squared(coeffs: jax.Array) -> jax.Array:
        return (1 - ratio) * (1 + ratio) * coeffs + ratio**2 * times_new_cos(times_new_cos(coeffs))

    sectoral = powers(ratio, lmax + 1)[:, None] * np.eye(lmax + 1, dtype=real)
    reduced = from_sectoral(sectoral, times_cos_squared)  # [l, |m|, j]
    l, m, j = np.ix_(degrees, degrees, degrees)
    coeffs = jnp.where((l + m) % 2 == 1, ratio * times_new_cos(reduced), reduced)
    return jnp.moveaxis(coeffs * alternating_sign((l - j) // 2).astype(np.int8), 0, -1)
