"""Cross sections of a cluster in a plane wave or a beam."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base.arrays import divided, real_inner_product
from multipolax._base.nans import substitute
from multipolax._base.types import Array
from multipolax.scattering._observables.power import power_factors
from multipolax.scattering._observables.state import SolvedCluster
from multipolax.scattering._particles.averages import CrossSections
from multipolax.scattering._sums.finite import FiniteSum


@jax.jit
def intensities(state: SolvedCluster) -> jax.Array | None:
    """That of each illumination, if they are plane waves or beams."""
    intensity = state.wave.intensity()
    return None if intensity is None else jnp.broadcast_to(intensity, state.converged.shape)


@jax.jit
def is_undamped(state: SolvedCluster) -> jax.Array:
    return jnp.broadcast_to(state.wave.is_undamped(), state.converged.shape)


@jax.jit
def cross_sections(state: SolvedCluster) -> CrossSections:
    """Scattering from the far field's norm, and absorption particle by particle.

    The optical theorem would lose the extinction of small particles in the error of the solve.
    """
    if state.is_empty:
        return CrossSections(*[state.zeros()] * 3)
    alone, absorbed = (each.sum(-1) for each in state.particle_powers())
    radiated = alone + state.exchanged_power()
    intensity, k = intensities(state), state.cluster.k.real
    divisors = [substitute(each, each != 0, np.int8(1)) for each in (intensity, k, k)]
    scattering, absorption = divided(radiated, *divisors), divided(absorbed, *divisors)
    return CrossSections(*map(state.marked, (scattering + absorption, scattering, absorption)))


def exchanged_power(state: SolvedCluster) -> Array | int:
    """The interference of the particles' waves, and their work against each reflection."""
    cluster, scattered, medium = state.cluster, state.scattered, state.medium
    power = medium.interference(cast(FiniteSum, state.arrangement.sum()), cluster, scattered)
    # The work against a reflection holds what the medium guides or absorbs too.
    for reflection in medium.reflections(state.arrangement.spectrum(), cluster):
        weighted = scattered * power_factors(state.material)[..., None, None]
        power += real_inner_product(weighted, reflection.product(scattered))
    return power
