"""The power that each particle absorbs, and that a point source emits."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base.arrays import abs_squared, divided, real_inner_product
from multipolax._base.modes import conjugate_harmonics
from multipolax._base.nans import substitute
from multipolax._base.quantities import is_real
from multipolax.scattering._cluster import Material
from multipolax.scattering._media.backgrounds import PointBackground
from multipolax.scattering._observables.state import SolvedCluster
from multipolax.scattering._sources.point_source import IncidentFromPoint, reciprocity_factors
from multipolax.scattering._sources.protocol import IncidentWave


def power_factors(hosts: Material) -> jax.Array:
    """A wave with coefficients s carries |s|²·admittance/(nk)². This is that over |s|²/k²."""
    return 1 / jnp.asarray(hosts.refraction * hosts.density).real.astype(float)


def particle_powers(state: SolvedCluster) -> tuple[jax.Array, jax.Array]:
    """Absorption is what a particle takes from its exciting field, less what it radiates."""
    exciting, plain = state.exciting, state.scattered * state.cluster.inverse_balance
    response = state.particle.hermitian_part().scatter(exciting)
    alone, extinguished = (
        real_inner_product(left[..., None, :, :], right[..., None, :, :])
        * power_factors(state.material)
        for left, right in ((plain, plain), (-exciting, response))
    )
    return alone, extinguished - alone


@jax.jit
def absorbed_power(state: SolvedCluster) -> jax.Array:
    if state.is_empty:
        return state.zeros(0)
    k = state.cluster.k.real
    return state.marked(divided(state.particle_powers()[1], k, k))


def emitter_of(wave: IncidentWave) -> IncidentFromPoint | None:
    source = wave.wave if isinstance(wave, PointBackground) else wave
    return source if isinstance(source, IncidentFromPoint) else None


@jax.jit
def emitted_power(state: SolvedCluster) -> tuple[jax.Array, ...]:
    """The Purcell factor, whether the source's medium is lossless, and whether it has a moment.

    The source works against the field at its own place (Novotny and Hecht, chapter 8). Its own part
    there has Im(m*·E) = k|m|²/6π, or for sound Im p = k/4π.
    """
    source, cluster = emitter_of(state.wave), state.cluster
    assert source is not None
    own, vector = state.medium.material_at(source.position), cluster.vector
    moment = jnp.ones(1) if source.moment is None else jnp.asarray(source.moment)
    work = jnp.zeros(state.converged.shape, complex)
    if isinstance(state.wave, PointBackground):
        quantity = "electric" if vector else "pressure"
        field = state.wave.for_each(
            lambda one: one.returned(quantity, cluster.k, one.wave.position)
        )
        work += (moment.conj() * field).sum(-1)
    if not state.is_empty:
        reverse = state.medium.background(replace(source, moment=moment.conj() if vector else None))
        work += state.work_of_particles(reverse, own)

    k, strength = cluster.k * own.refraction, abs_squared(moment).sum(-1)
    alone = (
        k.real * substitute(strength, strength != 0, np.int8(1)) / ((6 if vector else 4) * np.pi)
    )
    lossless = is_real(k) & is_real(jnp.asarray(own.density, complex))
    checks = (jnp.broadcast_to(each, work.shape) for each in (lossless, strength != 0))
    return state.marked(1 + divided(work.imag, alone)), *checks


def work_of_particles(state: SolvedCluster, reverse: IncidentWave, own: Material) -> jax.Array:
    """By reciprocity: the reverse wave's R coefficients, against the particles' S ones."""
    factors = reciprocity_factors(state.cluster, state.material, own)
    fields = conjugate_harmonics(reverse.expansion(state.cluster) / factors)
    return (fields * state.scattered).sum((-3, -2, -1))
