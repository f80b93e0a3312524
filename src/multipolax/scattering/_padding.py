"""Which problems count as small outside `jit`, and the standard sizes that they are padded to.

The limits are rough estimates of where an optimised program runs for half a second on one core.
"""

from math import prod

import numpy as np

from multipolax._base.modes import mode_count
from multipolax._base.types import Array
from multipolax.scattering._arrangements.finite import Finite
from multipolax.scattering._arrangements.lattice import Periodic
from multipolax.scattering._arrangements.protocol import Arrangement
from multipolax.scattering._media.protocol import Medium
from multipolax.scattering._particles.close import CloseParticle
from multipolax.scattering._particles.protocol import Particle
from multipolax.scattering._scene import is_free
from multipolax.scattering._sources.protocol import IncidentWave

_PARTICLE_COUNTS = 8, 16, 24, 48
# Points are padded to this count times a power of four.
_MIN_POINTS = 64
# Limits on pairs × modes × illuminations. Sommerfeld integrals and Ewald sums cost far more for
# each pair than a translation does, or than a wave at a point.
_MAX_TRANSLATED, _MAX_INTEGRATED, _MAX_EVALUATED = 3e5, 2e4, 2e7
# Limits on the unknowns of close bodies, and on the points of their fields.
_MAX_CURRENTS, _MAX_POINTS_NEAR_BODIES = 4000, 256


def is_small_scene(
    arrangement: Arrangement, medium: Medium, particle: Particle, wave: IncidentWave
) -> bool:
    if isinstance(arrangement, Finite) and arrangement.pairs.mesh is not None:
        return False
    count, modes = len(arrangement.positions), mode_count(particle.lmax)
    if isinstance(particle, CloseParticle):
        currents = 2 * count * prod(particle.response.scales.shape[-4:])
        return currents * prod(wave.batch_shape) <= _MAX_CURRENTS
    limit = _MAX_TRANSLATED if is_free(arrangement, medium) else _MAX_INTEGRATED
    of_wave = count * modes * wave.cost
    return count**2 * modes * prod(wave.batch_shape) <= limit and of_wave <= _MAX_EVALUATED


def is_small_field(
    arrangement: Arrangement, medium: Medium, particle: Particle, wave: IncidentWave, points: int
) -> bool:
    if isinstance(particle, CloseParticle):
        return points <= _MAX_POINTS_NEAR_BODIES
    waves = points * max(len(arrangement.positions), 1) * mode_count(particle.lmax + 1)
    limit = _MAX_EVALUATED if is_free(arrangement, medium) else 10 * _MAX_INTEGRATED
    return waves <= limit and points * wave.cost <= _MAX_EVALUATED / 100


def padded_active(
    arrangement: Arrangement, particle: Particle, wave: IncidentWave, active: Array | None
) -> np.ndarray | None:
    """Which of a standard number of particles are active; None if these cannot be padded.

    A lone particle has a shorter program of its own. A grid, a tree and an array of incident
    coefficients are each made for one number of particles.
    """
    count = len(arrangement.positions)
    can_vary = type(arrangement) in (Finite, Periodic) and not isinstance(particle, CloseParticle)
    if not (can_vary and wave.has_every_degree and 1 < count <= _PARTICLE_COUNTS[-1]):
        return None
    size = min(each for each in _PARTICLE_COUNTS if each >= count)
    return np.pad(np.ones(count, bool) if active is None else active, (0, size - count))


def padded_point_count(count: int) -> int:
    size = _MIN_POINTS
    while size < count:
        size *= 4
    return size
