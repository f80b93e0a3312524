"""The power that a source emits, relative to that in an unbounded medium: the Purcell factor.

A source does work against the field at its position. For a dipole with the moment m that work is
Im(m*·E) (Novotny and Hecht, chapter 8), and for a point source of sound it is Im p. For a source of
the outgoing waves v, in a field with the R coefficients c, the same quantity is Re vᴴ·c/k. Here k
is that of the source's medium, and k times the work is the power. The Purcell factor is

    that of the layers without particles + (work against the scattered field)/(work alone).
"""

from dataclasses import replace
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import abs_squared, divide_in_range
from multipolax._base.modes import conjugate_harmonics
from multipolax._base.quantities import is_real
from multipolax._base.rounding import (
    rounding_error,
    sum_rounding_error,
    survives_cancellation,
    underflow_of_squares,
)
from multipolax._base.types import Array
from multipolax._base.validity import substitute
from multipolax.scattering._bem.solve import SolvedBodies, SolvedState
from multipolax.scattering._layered.background import PointBackground, SourceBackground
from multipolax.scattering._layered.multipole import MultipoleBackground
from multipolax.scattering._layered.stack import material_at
from multipolax.scattering._observables.power import mutual_power, particle_powers, total_powers
from multipolax.scattering._padding import observable
from multipolax.scattering._particles.description import RelativeMaterial
from multipolax.scattering._scene import Power
from multipolax.scattering._sources.incident_wave import IncidentWave
from multipolax.scattering._sources.local_source import LocalSource, reciprocity_factors
from multipolax.scattering._sources.multipole import IncidentMultipole
from multipolax.scattering._sources.point_source import IncidentFromPoint
from multipolax.scattering._sources.vibration import IncidentVibration

_Emitter: TypeAlias = IncidentFromPoint | IncidentMultipole


class Emission(NamedTuple):
    """The Purcell factor, and the conditions for it to be valid, for each illumination."""

    purcell_factor: jax.Array
    is_lossless: jax.Array  # whether the source's medium is lossless
    radiates: jax.Array  # whether the source radiates at all
    is_integrated: jax.Array  # whether the Sommerfeld integrals have met their tolerance
    is_accurate: jax.Array  # whether the factor survives its rounding error


def has_emitted_power(wave: IncidentWave) -> bool:
    return isinstance(wave, LocalSource | SourceBackground | IncidentVibration)


@observable()
def emitted_power(state: SolvedState, residual: jax.Array) -> Emission:
    """Return the Purcell factor of a wave for which `has_emitted_power` is true."""
    is_vibration = isinstance(state.wave, IncidentVibration)
    (factor, error), *checks = _of_vibration(state) if is_vibration else _of_source(state, residual)
    checks += [jnp.isfinite(factor + error), survives_cancellation(factor, error)]
    broadcast_checks = (jnp.broadcast_to(each, factor.shape) for each in checks)
    return Emission(state.nan_if_failed(factor), *broadcast_checks)


def _of_vibration(state: SolvedState) -> tuple[Power, Array, Array]:
    """Return the factor, whether the media are lossless, and whether any sphere vibrates.

    The spheres emit what all outgoing waves carry away, plus what the particles absorb. That is
    divided by the sum of the powers that each would emit alone.
    """

    def own_power(coeffs: jax.Array) -> jax.Array:
        powers = abs_squared(coeffs * state.cluster.inverse_balance).sum((-2, -1))
        return (powers * state.material.power_factor).sum(-1)

    radiated, outgoing, absorbed = state.radiated, state.with_radiated(), particle_powers(state)[1]
    assert radiated is not None
    own, mutual, is_moving = own_power(outgoing.scattered), mutual_power(outgoing), radiated != 0
    error = rounding_error(own) * own + underflow_of_squares(radiated, (-3, -2, -1))
    error += mutual.error + absorbed.error.sum(-1)
    power = Power(own + mutual.value + absorbed.value.sum(-1), lax.stop_gradient(error))
    is_lossless = is_real(state.cluster.k)
    if state.layers is not None:
        is_lossless &= state.layers.hosts_are_lossless
    return _relative(power, own_power(radiated)), is_lossless, is_moving.any((-3, -2, -1))


def _of_source(state: SolvedState, residual: jax.Array) -> tuple[Power, Array, Array]:
    """Return the factor, whether the source's medium is lossless, and whether it radiates."""
    source = state.wave.wave if isinstance(state.wave, SourceBackground) else state.wave
    assert isinstance(source, LocalSource)
    medium = material_at(state.stack, source.position)
    k = state.cluster.k * medium.refractive_index
    emitter = source if isinstance(source, IncidentFromPoint) else IncidentMultipole.of(source, k)
    alone = emitter.work_alone(k.real)

    parts = [Power(jnp.ones(state.converged.shape), jnp.zeros(state.converged.shape))]
    if isinstance(state.wave, PointBackground):
        parts = [_of_point_in_layers(state.wave, state.cluster.k)]
    elif isinstance(state.wave, MultipoleBackground):
        work = state.wave.map_illuminations(lambda one: one.reflected_work(state.cluster.k))
        parts.append(_relative(Power(*work), alone))
    if not state.is_empty:
        parts.append(_relative(_work_against_scattered_field(state, emitter, residual), alone))
    is_lossless = is_real(k) & is_real(jnp.asarray(medium.density, complex))
    return jax.tree.map(lambda *each: sum(each), *parts), is_lossless, alone != 0


def _relative(power: Power, reference: jax.Array) -> Power:
    reference = substitute(reference, reference != 0, np.int8(1))
    return Power(*(divide_in_range(each, reference) for each in power))


def _of_point_in_layers(wave: PointBackground, k: jax.Array) -> Power:
    """Return the mean of the factors for a dipole along each axis, weighted by |m_axis|²."""
    weights = (
        jnp.ones(1) if wave.wave.moment is None else abs_squared(jnp.asarray(wave.wave.moment))
    )
    by_axis = wave.map_illuminations(lambda one: one.purcell_factors(k))
    return _relative(Power(*((weights * each).sum(-1) for each in by_axis)), weights.sum(-1))


def _work_against_scattered_field(
    state: SolvedState, source: _Emitter, residual: jax.Array
) -> Power:
    """Return the work of the source against the scattered field.

    Near small particles this is far below the reactive part, which is Re(m*·E) for a dipole. In a
    homogeneous medium, energy conservation avoids the cancellation. The work is twice that against
    the scattered field with j_l in place of h_l, plus k·(scattered power + absorbed power).

    In layers the work is summed directly, and its error includes the `residual` of the solve.
    """
    if isinstance(state.wave, SourceBackground):
        medium = material_at(state.stack, source.position)
        conjugate = replace(state.wave, wave=source.time_reversed())  # type: ignore[type-var]
        terms = _field_terms_at_source(state, conjugate, medium)
        error = sum_rounding_error(terms, -1) + residual * jnp.abs(terms).sum(-1)
        return Power(terms.imag.sum(-1), lax.stop_gradient(error))
    k = state.cluster.k.real
    interference = 2 * source.work_against_regular_waves(state.cluster, state.coefficients)
    scattered, absorbed = total_powers(state)
    error = rounding_error(k) * jnp.abs(interference) + (scattered.error + absorbed.error) / k
    work = interference + divide_in_range(scattered.value + absorbed.value, k)
    return Power(work, lax.stop_gradient(error))


def _field_terms_at_source(
    state: SolvedState, conjugate: IncidentWave, medium: RelativeMaterial
) -> jax.Array:
    """Return terms (..., terms) whose sum is m*·E, or its counterpart for another source.

    E is the scattered field at a source in layers, and `medium` surrounds the source. By
    reciprocity the terms are the particles' scattered coefficients times the incident coefficients
    of `conjugate`, the wave of the time-reversed source.
    """
    if isinstance(state, SolvedBodies):
        return state.field_terms_at_source(conjugate, medium)
    factors = reciprocity_factors(state.cluster, state.material, medium)
    fields = conjugate_harmonics(conjugate.expansion(state.cluster) / factors)
    return (fields * state.scattered).reshape(*state.converged.shape, -1)
