"""Cross sections of a cluster in a plane wave or a beam."""

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base.arrays import divided
from multipolax._base.nans import nan_unless, substitute
from multipolax._base.rounding import keeps_its_digits
from multipolax.scattering._observables.power import total_powers
from multipolax.scattering._observables.state import SolvedCluster
from multipolax.scattering._particles.averages import CrossSections


@jax.jit
def intensities(state: SolvedCluster) -> jax.Array | None:
    """That of each illumination, if they are plane waves or beams."""
    intensity = state.wave.intensity()
    return None if intensity is None else jnp.broadcast_to(intensity, state.converged.shape)


@jax.jit
def is_undamped(state: SolvedCluster) -> jax.Array:
    return jnp.broadcast_to(state.wave.is_undamped(), state.converged.shape)


@jax.jit
def cross_sections(state: SolvedCluster) -> tuple[CrossSections, jax.Array]:
    """Scattering from the far field's norm, and absorption particle by particle.

    The optical theorem would lose the extinction of small particles in the error of the solve.
    The second result says whether the extinction keeps its digits. If only the scattering has lost
    them, as for a tiny absorber on glass, that alone is NaN.
    """
    if state.is_empty:
        return CrossSections(*[state.zeros()] * 3), jnp.ones_like(state.converged)
    radiated, absorbed = total_powers(state)
    intensity, k = intensities(state), state.cluster.k.real
    divisors = [substitute(each, each != 0, np.int8(1)) for each in (intensity, k, k)]
    scattering, absorption = (divided(each.value, *divisors) for each in (radiated, absorbed))
    alone = nan_unless(scattering, keeps_its_digits(*radiated))
    sections = CrossSections(*map(state.marked, (scattering + absorption, alone, absorption)))
    size = jnp.abs(radiated.value) + jnp.abs(absorbed.value)  # with gain, their sum may vanish
    return sections, keeps_its_digits(size, radiated.error + absorbed.error)
