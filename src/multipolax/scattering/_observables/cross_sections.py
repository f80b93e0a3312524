"""Cross sections of a cluster in a plane wave."""

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base.arrays import divided, real_inner_product
from multipolax._base.nans import substitute
from multipolax.scattering._observables.state import SolvedCluster
from multipolax.scattering._particles.tmatrix import CrossSections


@jax.jit
def intensities(state: SolvedCluster) -> jax.Array | None:
    """That of each illumination, if they are plane waves."""
    intensity = state.wave.intensity()
    return None if intensity is None else jnp.broadcast_to(intensity, state.converged.shape)


@jax.jit
def cross_sections(state: SolvedCluster) -> CrossSections:
    """Scattering from the far field's norm, and absorption particle by particle.

    The optical theorem would lose the extinction of small particles in the error of the solve.
    """
    scattered, exciting = state.scattered, state.exciting
    plain = scattered * state.cluster.inverse_balance
    # −Re(eᴴ·T·e) − |T·e|², which like the radiated power is a cross section times I·k².
    extinguished = -real_inner_product(exciting, state.particle.hermitian_part().scatter(exciting))
    absorbed = extinguished - real_inner_product(plain, plain)
    radiated = state.coupling.radiated_power(state.cluster, scattered)

    intensity, k = intensities(state), state.cluster.k.real
    divisors = [substitute(each, each != 0, np.int8(1)) for each in (intensity, k, k)]
    scattering, absorption = divided(radiated, *divisors), divided(absorbed, *divisors)
    return CrossSections(*map(state.marked, (scattering + absorption, scattering, absorption)))
