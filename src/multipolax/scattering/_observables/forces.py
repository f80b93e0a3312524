"""Forces and torques, from the flux of momentum through a sphere about each particle.

Since j_l = (h⁽¹⁾_l + h⁽²⁾_l)/2, the exciting and scattered coefficients e and s of a particle make
an incoming wave with the coefficients e/2, and an outgoing wave with e/2 + s. For a Hermitian
operator Q on the coefficients, the incoming flux of Q exceeds the outgoing flux by

    −Re (e + s)ᴴ·Q·s / k².

This is the force for the momentum Q = −i∇/k, and the torque for the angular momentum Q = L/k. Both
are in units of the energy density of a plane wave of unit amplitude in the top medium. For a
vibrating sphere, s includes the waves that it radiates.
"""

import jax
import jax.numpy as jnp

from multipolax._base.arrays import abs_squared, divide_in_range
from multipolax._base.ladders import cartesian, momentum_components
from multipolax._base.modes import mode_count, resize
from multipolax._base.rounding import survives_cancellation, underflow_of_squares
from multipolax._base.validity import nan_unless
from multipolax._operators.fields.plane_waves import normalised
from multipolax.scattering import _balancing as balancing
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._coupling.interface import Accuracy
from multipolax.scattering._observables.power import particle_powers
from multipolax.scattering._padding import observable
from multipolax.scattering._particles.description import RelativeMaterial
from multipolax.scattering._scene import SolvedMultipoles
from multipolax.scattering._sources.plane_wave import IncidentPlaneWave

# If the incident wave is unknown above lmax, the highest degree may have at most this fraction of
# Σ|e·s| for each particle.
_NEGLIGIBLE_FRACTION = 1e-6


@observable(per_particle=True)
def forces(state: SolvedMultipoles) -> tuple[jax.Array, jax.Array, Accuracy | None]:
    """Return the forces, whether the incident wave has enough degrees, and the accuracy of W.

    The gradient couples each degree to the next, so this computes e = a + W·s up to lmax + 1. The
    forces, (..., particles, 3), are NaN if their relative rounding error may exceed 1e-3.
    """
    if state.is_empty:
        return state.zeros(0, 3), jnp.ones_like(state.converged), None
    state, lmax, wave = state.with_radiated(), state.cluster.lmax, state.wave
    cluster, scattered = state.cluster.with_degree(lmax + 1), resize(state.scattered, lmax + 1)
    coupling = state.coupling(cluster)
    incident, rescattered = state.extended_incident(), coupling.product(scattered)
    gradient = cartesian(balancing.gradient("S", cluster.exponents, state.scattered, lmax + 1))
    error = underflow_of_squares(state.scattered, (-3, -2, -1))  # of the force times k²
    exciting = rescattered if isinstance(wave, IncidentPlaneWave) else incident + rescattered
    force = _net_flux(cluster, state.material, exciting, scattered, -1j * gradient)
    if isinstance(wave, IncidentPlaneWave):
        force += _force_of_plane_wave(state, wave, resize(rescattered, lmax))
        # That part uses the Hermitian part of T, and so has the rounding error of the absorption.
        error += particle_powers(state)[1].error.sum(-1)

    has_enough_degrees = jnp.ones_like(state.converged)
    if not wave.is_known_everywhere:
        sizes = jnp.abs(state.exciting * state.scattered).sum(-2)
        highest_degree = sizes[..., mode_count(lmax - 1) :].sum(-1)
        has_enough_degrees = (highest_degree <= _NEGLIGIBLE_FRACTION * sizes.sum(-1)).all(-1)

    # A force may vanish by symmetry, so the scattered power counts towards the size of the result.
    k, coefficients = cluster.k.real, state.coefficients
    size = jnp.abs(force * k * k).sum((-2, -1)) + abs_squared(coefficients).sum((-3, -2, -1))
    force = nan_unless(force, survives_cancellation(size, error), 2)
    return state.nan_if_failed(force), has_enough_degrees, coupling.accuracy()


@observable(per_particle=True)
def torques(state: SolvedMultipoles) -> jax.Array:
    """Return the torque about each particle's origin, (..., particles, 3)."""
    if state.is_empty:
        return state.zeros(0, 3)
    state = state.with_radiated()
    angular = cartesian(momentum_components(state.scattered))
    flux = _net_flux(state.cluster, state.material, state.exciting, state.scattered, angular)
    host_k = jnp.real(state.cluster.k * state.material.refractive_index)
    return state.nan_if_failed(divide_in_range(flux, host_k[..., None]))


def _net_flux(
    cluster: Cluster,
    hosts: RelativeMaterial,
    exciting: jax.Array,
    scattered: jax.Array,
    q_scattered: jax.Array,
) -> jax.Array:
    """Return −Re (e + s)ᴴ·Q·s / k² for balanced e, s and Q·s. Q·s is (..., particles, P, 3, modes).

    In a layer of index n, the energy density is n²/density times that of the top medium, and the
    wavenumber is n·k. So only the density remains as a factor.
    """
    total = exciting + scattered * cluster.inverse_balance * cluster.inverse_balance  # (e + s)/g
    products = jnp.einsum("...pn,...pcn->...c", total.conj(), q_scattered, precision="highest")
    flux = -products.real / hosts.density.real[..., None]
    return divide_in_range(flux, cluster.k.real, cluster.k.real)


def _force_of_plane_wave(
    state: SolvedMultipoles, wave: IncidentPlaneWave, rescattered: jax.Array
) -> jax.Array:
    """Return the incident wave's part of the force, −Re aᴴ·Q·s / k², without cancellation.

    For a small lossless particle this is the radiation pressure, of order |T|², which would be
    lost among terms of order |T|. But the coefficients a of a plane wave with the direction d
    satisfy Q·a = d·a, and with the `rescattered` field W·s = e − a,

        Re aᴴ·s = eᴴ·(T + Tᴴ)·e/2 − Re (W·s)ᴴ·s.

    Im aᴴ·s enters only for an evanescent wave, whose d is complex.
    """
    exciting, scattered, k = state.exciting, state.scattered, state.cluster.k.real
    response = state.particle.hermitian_part().scatter(exciting)
    real = (exciting.conj() * response - rescattered.conj() * scattered).real.sum((-2, -1))
    imaginary = ((exciting - rescattered).conj() * scattered).imag.sum((-2, -1))
    direction = normalised(wave.direction)[..., None, :]
    flux = -direction.real * real[..., None] - direction.imag * imaginary[..., None]
    return divide_in_range(flux, k, k)
