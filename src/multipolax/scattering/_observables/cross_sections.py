"""Cross sections of a cluster in a plane wave or a beam."""

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base.arrays import divided
from multipolax._base.nans import nan_unless, substitute
from multipolax._base.programs import program
from multipolax._base.rounding import keeps_its_digits
from multipolax.scattering._observables.padding import observable
from multipolax.scattering._observables.power import total_powers
from multipolax.scattering._observables.state import SolvedCluster
from multipolax.scattering._particles.averages import CrossSections
from multipolax.scattering._sources.protocol import IncidentWave


@program()
def illumination(wave: IncidentWave, converged: jax.Array) -> tuple[jax.Array, jax.Array] | None:
    """The intensity of each plane wave or beam, and whether it is undamped; None for others."""
    if (intensity := wave.intensity()) is None:
        return None
    shape = converged.shape
    return jnp.broadcast_to(intensity, shape), jnp.broadcast_to(wave.is_undamped(), shape)


@observable()
def cross_sections(state: SolvedCluster) -> tuple[CrossSections, jax.Array]:
    """Scattering from the far field's norm, and absorption particle by particle.

    The optical theorem would lose the extinction of small particles in the error of the solve.
    The second result says whether the extinction keeps its digits. If only the scattering has lost
    them, as for a tiny absorber on glass, that alone is NaN.
    """
    if state.is_empty:
        return CrossSections(*[state.zeros()] * 3), jnp.ones_like(state.converged)
    radiated, absorbed = total_powers(state)
    intensity, k = state.wave.intensity(), state.cluster.k.real
    divisors = [substitute(each, each != 0, np.int8(1)) for each in (intensity, k, k)]
    scattering, absorption = (divided(each.value, *divisors) for each in (radiated, absorbed))
    alone = nan_unless(scattering, keeps_its_digits(*radiated))
    sections = CrossSections(*map(state.marked, (scattering + absorption, alone, absorption)))
    size = jnp.abs(radiated.value) + jnp.abs(absorbed.value)  # with gain, their sum may vanish
    return sections, keeps_its_digits(size, radiated.error + absorbed.error)
