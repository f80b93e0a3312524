"""A solution with no particles."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base import quantities
from multipolax._base.modes import mode_count
from multipolax._base.nans import substitute
from multipolax._base.programs import program
from multipolax._base.sharding import public, replicated
from multipolax._base.tracing import on_host
from multipolax._base.types import Array, ArrayLike
from multipolax._base.validity import Validity
from multipolax.scattering._arrangements.finite import Finite
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._media.kinds import checked_medium
from multipolax.scattering._media.protocol import Medium
from multipolax.scattering._media.substrate import Substrate
from multipolax.scattering._observables.solution import Solution
from multipolax.scattering._observables.solved_multipoles import SolvedMultipoles
from multipolax.scattering._particles.diagonal import DiagonalParticle
from multipolax.scattering._particles.interior import interior_of
from multipolax.scattering._particles.outline import Outline
from multipolax.scattering._solver.solutions import solution_of
from multipolax.scattering._sources.beam import GaussianBeam
from multipolax.scattering._sources.kinds import Superposition, checked_wave, is_light
from multipolax.scattering._sources.plane_wave import PlaneWave
from multipolax.scattering._sources.point_source import Dipole, PointSource
from multipolax.scattering._sources.protocol import IncidentWave, Targets
from multipolax.scattering._sums.pairs import AllPairs


@public
def background(
    k: ArrayLike,
    incident: PlaneWave | GaussianBeam | PointSource | Dipole | Superposition,
    *,
    substrate: Substrate | None = None,
) -> Solution:
    """An incident wave with what bare layers make of it: a `Solution` with no particles.

    Its scattered field is zero, so ask for its fields with `total=True`.

    Args:
        k: The top medium's wavenumber.
        incident: As in `solve`, but no array of coefficients.
        substrate: The layers.

    Examples:
        >>> mirror = mx.scattering.Substrate([1e6j])
        >>> upright = mx.scattering.Dipole([0, 0, 0.01], [0, 0, 1])
        >>> bare = mx.scattering.background(1.0, upright, substrate=mirror)
        >>> round(float(bare.emitted_power()), 3)
        2.0
    """
    k, incident, substrate = replicated((k, incident, substrate))
    of_medium, of_wave, vector = Validity(), Validity(), is_light(incident)
    k = quantities.number(of_medium, "k", k, "")
    if k.ndim:
        raise ValueError(f"k must be one number, got shape {k.shape}. Use jax.vmap for a spectrum.")
    medium = checked_medium(of_medium, substrate)
    medium.check(of_medium, on_host(k), vector, False)
    nowhere = np.zeros((0, 3), k.real.dtype)
    wave = checked_wave(incident, of_wave, Targets(nowhere, nowhere[:, 0], int(vector), vector))
    medium.background(wave).check(of_wave, on_host(k))
    return _without_particles(vector, k, medium, wave, of_medium.valid, of_wave.valid)


@program(static=1)
def _without_particles(
    vector: bool,
    k: jax.Array,
    medium: Medium,
    wave: IncidentWave,
    valid: Array,
    wave_is_valid: Array,
) -> Solution:
    k, medium = jax.tree.map(
        lambda given, placeholder: substitute(given, valid, jnp.asarray(placeholder, given.dtype)),
        (k, medium),
        (1, medium.placeholder(np.ones(()))),
    )
    lmax, nothing, positions = int(vector), jnp.zeros(0), jnp.zeros((0, 3))
    values, exponents = jnp.zeros((0, 1 + vector, lmax + 1), complex), jnp.zeros((0, lmax + 1))
    unknown = interior_of((0,)), Outline.upright((0,))
    coeffs = jnp.zeros((*wave.batch_shape, 0, 1 + vector, mode_count(lmax)), complex)
    state = SolvedMultipoles(
        arrangement=Finite(positions, AllPairs(None)),
        medium=medium,
        particle=DiagonalParticle(values, exponents, nothing, nothing, *unknown),
        cluster=Cluster(positions, k, exponents, vector),
        wave=medium.background(wave),
        exciting=coeffs,
        scattered=coeffs,
        converged=jnp.broadcast_to(valid & wave_is_valid, wave.batch_shape),
        accuracy=None,
    )
    residual = state.marked(jnp.zeros(wave.batch_shape))
    return solution_of(state, residual, jnp.zeros(wave.batch_shape, int))
