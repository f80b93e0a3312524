"""Scattered and absorbed powers, and cross sections, with their rounding errors.

Let e_i and s_i = T_i·e_i be the exciting and scattered coefficients of particle i. In a lossless
homogeneous host, and in units of the intensity of a plane wave of unit amplitude,

    k²·scattered = Σ_i |s_i|² + Σ_{i≠j} s_iᴴ·U_RR(x_i − x_j)·s_j,
    k²·absorbed_i = −Re e_iᴴ·s_i − |s_i|²,

where U_RR translates regular waves. The extinction is their sum. The optical theorem is not used:
for small particles it takes a small real part of large terms, which the error of the solve would
hide. In a layered medium each term is weighted by `RelativeMaterial.power_factor` for its
particle's layer, and the scattered power includes the term Re sᴴ·W_reflected·s.

Coefficients have the axes (..., particles, P, modes), where `...` lists the illuminations.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import abs_squared, divide_in_range, real_inner_product
from multipolax._base.modes import from_internal, sum_by_degree, to_internal
from multipolax._base.programs import program
from multipolax._base.rounding import (
    sum_rounding_error,
    survives_cancellation,
    underflow_of_squares,
)
from multipolax._base.types import Array
from multipolax._base.validity import nan_unless, substitute
from multipolax._operators.equation import Equation
from multipolax._operators.translation.calls import translate
from multipolax.scattering._bem.solve import SolvedBodies, SolvedState
from multipolax.scattering._layered.reflections import reflected_coupling
from multipolax.scattering._padding import observable
from multipolax.scattering._scene import Power
from multipolax.scattering._sources.incident_wave import IncidentWave
from multipolax.scattering._tmatrix.orientation_averages import CrossSections


@observable()
def cross_sections(state: SolvedState) -> tuple[CrossSections, jax.Array]:
    """Return the cross sections, and whether the extinction survives its rounding error.

    If only the scattering does not, as for a tiny absorber on glass, that alone is NaN.
    """
    if state.is_empty:
        return CrossSections(*[state.zeros()] * 3), jnp.ones_like(state.converged)
    scattered, absorbed = total_powers(state)
    intensity, k = state.wave.intensity(), state.cluster.k.real
    divisors = [substitute(each, each != 0, np.int8(1)) for each in (intensity, k, k)]
    scattering = divide_in_range(scattered.value, *divisors)
    absorption = divide_in_range(absorbed.value, *divisors)
    checked_scattering = nan_unless(scattering, survives_cancellation(*scattered))
    sections = map(state.nan_if_failed, (scattering + absorption, checked_scattering, absorption))
    size = jnp.abs(scattered.value) + jnp.abs(absorbed.value)  # with gain, their sum may vanish
    return CrossSections(*sections), survives_cancellation(size, scattered.error + absorbed.error)


@observable(per_particle=True)
def absorbed_power(state: SolvedState) -> tuple[jax.Array, jax.Array]:
    """Return the power that each particle absorbs, and whether it survives its rounding error.

    That error is compared with all the power that the particles take from their exciting fields.
    """
    if state.is_empty:
        return state.zeros(0), jnp.ones_like(state.converged)
    k, (radiated, absorbed) = state.cluster.k.real, particle_powers(state)
    extinguished = (radiated + jnp.abs(absorbed.value)).sum(-1)
    is_accurate = survives_cancellation(extinguished, absorbed.error.sum(-1))
    return state.nan_if_failed(divide_in_range(absorbed.value, k, k)), is_accurate


@observable(static=1)
def multipoles(lmax: int, state: SolvedState, origin: jax.Array) -> jax.Array:
    """Return Σ_m |c_lm|²/(k²·intensity), where c expands the scattered field about the origin.

    The result is (..., 2, lmax) from degree 1 for light, and (..., lmax + 1) for sound.
    """
    cluster, vector = state.cluster, state.cluster.vector
    if state.is_empty:
        return state.zeros(2, lmax) if vector else state.zeros(lmax + 1)
    equation = Equation("maxwell" if vector else "helmholtz", cluster.k)
    about_particles = from_internal(state.coefficients, vector)
    about_origin = translate(equation, about_particles, origin - cluster.positions, "SS", lmax)
    powers = sum_by_degree(abs_squared(to_internal(about_origin, vector).sum(-3)))
    intensity, k = jnp.asarray(state.wave.intensity())[..., None, None], cluster.k.real
    areas = divide_in_range(powers, substitute(intensity, intensity != 0, np.int8(1)), k, k)
    return state.nan_if_failed(areas[..., 1:] if vector else areas[..., 0, :])


@program()
def incident_intensity(wave: IncidentWave, converged: jax.Array) -> tuple[Array, Array] | None:
    """Return `intensity()` and `is_undamped()` per illumination; None without an intensity."""
    if (intensity := wave.intensity()) is None:
        return None
    shape = converged.shape
    return jnp.broadcast_to(intensity, shape), jnp.broadcast_to(wave.is_undamped(), shape)


def particle_powers(state: SolvedState) -> tuple[jax.Array, Power]:
    """Return k² times the power |s|² that each particle radiates alone, and the power it absorbs.

    Both have shape (..., particles). Re eᴴ·s is computed as eᴴ·(T + Tᴴ)·e/2, because for a small
    particle the rest of T is far larger, and would cancel.
    """
    if isinstance(state, SolvedBodies):
        return state.particle_powers()
    exciting, scattered = state.exciting, state.coefficients
    hermitian_response = state.particle.hermitian_part().scatter(exciting)
    factors = state.material.power_factor

    def power(left: jax.Array, right: jax.Array) -> jax.Array:
        return real_inner_product(left[..., None, :, :], right[..., None, :, :]) * factors

    radiated = power(scattered, scattered)
    absorbed, error = power(-exciting, hermitian_response) - radiated, jnp.zeros_like(radiated)
    if (rounding := state.particle.rounding_of_hermitian_part()) is not None:
        sizes = jnp.abs(lax.stop_gradient(exciting))
        bound = (sizes * rounding.scatter(sizes)).sum((-2, -1)) * factors
        # This error appears as an absorption, so it cannot be much larger than the absorption.
        error = jnp.minimum(bound, abs(absorbed))
    return radiated, Power(absorbed, lax.stop_gradient(error))


def total_powers(state: SolvedState) -> tuple[Power, Power]:
    """Return k² times the power that a finite cluster scatters, and the power that it absorbs."""
    radiated, absorbed = particle_powers(state)
    mutual = mutual_power(state)
    underflow = underflow_of_squares(state.scattered, (-3, -2, -1))
    scattered = Power(radiated.sum(-1) + mutual.value, mutual.error + underflow)
    return scattered, Power(absorbed.value.sum(-1), absorbed.error.sum(-1))


def mutual_power(state: SolvedState) -> Power:
    """Return k² times the power that a finite cluster scatters beyond Σ|s_i|².

    That is the interference of the direct waves, plus the work Re sᴴ·W_reflected·s against the
    reflected waves, which includes all that the layers guide or absorb. Near an interface this work
    is the small real part of a large reactive power. Close bodies compute it from their currents.
    """
    if isinstance(state, SolvedBodies) and state.mutual_power is not None:
        return state.mutual_power
    cluster, scattered, pair_sum = state.cluster, state.scattered, state.pair_sum
    assert pair_sum is not None
    if state.layers is None:
        interference = jnp.asarray(pair_sum.interference(cluster, scattered))
        return Power(interference, jnp.zeros(state.converged.shape))
    direct = state.layers.direct_interference(pair_sum, cluster, scattered)
    weighted = scattered * state.material.power_factor[..., None, None]
    reflected = reflected_coupling(state.layers, cluster, None, pair_sum.mesh).product(scattered)
    error = sum_rounding_error(jnp.abs(weighted) * jnp.abs(reflected), (-3, -2, -1))
    return Power(real_inner_product(weighted, reflected) + direct, lax.stop_gradient(error))
