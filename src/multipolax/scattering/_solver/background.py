"""`background`: the `Solution` for an incident wave alone, without particles."""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base import quantities
from multipolax._base.modes import mode_count
from multipolax._base.programs import program
from multipolax._base.sharding import public, replicated
from multipolax._base.tracing import on_host
from multipolax._base.types import Array, ArrayLike
from multipolax._base.validity import Validity
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._coupling.all_pairs import AllPairs
from multipolax.scattering._layered.medium import LayeredMedium
from multipolax.scattering._layered.stack import (
    Stack,
    Substrate,
    checked_stack,
    require_suitable_layers,
)
from multipolax.scattering._observables.solution import Solution, solution_of
from multipolax.scattering._particles.description import Outline, build_interior
from multipolax.scattering._particles.storage import DiagonalParticle
from multipolax.scattering._scene import SolvedMultipoles
from multipolax.scattering._solver.problem import (
    Illumination,
    background_wave,
    or_placeholder,
)
from multipolax.scattering._sources.focused_beam import FocusedBeam
from multipolax.scattering._sources.gaussian_beam import GaussianBeam
from multipolax.scattering._sources.incident_wave import ParticleInfo
from multipolax.scattering._sources.multipole import Multipole
from multipolax.scattering._sources.piston import Piston
from multipolax.scattering._sources.plane_wave import PlaneWave
from multipolax.scattering._sources.point_source import Dipole, PointSource
from multipolax.scattering._sources.superposition import Superposition, checked_wave, is_light


@public
def background(
    k: ArrayLike,
    incident: PlaneWave
    | GaussianBeam
    | FocusedBeam
    | PointSource
    | Dipole
    | Multipole
    | Piston
    | Superposition,
    *,
    substrate: Substrate | None = None,
) -> Solution:
    """Return the `Solution` for an incident wave alone, in a medium without particles.

    Its total field is the incident wave with its reflections and transmissions in the layers. Its
    scattered field is zero, so ask for fields with `total=True`.

    Args:
        k: The wavenumber of the top medium.
        incident: A wave as in `solve`. An array of coefficients is not accepted.
        substrate: Layers below the top medium.

    Examples:
        >>> mirror = mx.scattering.Substrate([1e6j])
        >>> upright = mx.scattering.Dipole([0, 0, 0.01], [0, 0, 1])
        >>> bare = mx.scattering.background(1.0, upright, substrate=mirror)
        >>> round(float(bare.emitted_power()), 3)
        2.0
    """
    k, incident, substrate = replicated((k, incident, substrate))
    validity, wave_validity, vector = Validity(), Validity(), is_light(incident)
    k = quantities.nonzero(validity, "k", k)
    if k.ndim:
        raise ValueError(f"k must be one number, got shape {k.shape}. Use jax.vmap for a spectrum.")
    if (stack := checked_stack(validity, substrate)) is not None:
        require_suitable_layers(validity, stack, on_host(k), vector, False)
    no_particles = ParticleInfo(0, int(vector), vector)
    wave = checked_wave(incident, wave_validity, no_particles)
    background_wave(wave, stack).check(wave_validity, on_host(k))
    illumination = Illumination(wave, wave_validity.valid, None)
    return _solution_without_particles(vector, k, stack, illumination, validity.valid)


@program(static=1)
def _solution_without_particles(
    vector: bool, k: jax.Array, stack: Stack | None, illumination: Illumination, is_valid: Array
) -> Solution:
    placeholders = 1, None if stack is None else stack.placeholder(np.ones(()))
    k, stack = jax.tree.map(partial(or_placeholder, is_valid), (k, stack), placeholders)
    lmax, batch = int(vector), illumination.wave.batch_shape
    empty, positions = jnp.zeros(0), jnp.zeros((0, 3))
    values, exponents = jnp.zeros((0, 1 + vector, lmax + 1), complex), jnp.zeros((0, lmax + 1))
    interior, outline = build_interior((0,)), Outline.upright((0,))
    coeffs = jnp.zeros((*batch, 0, 1 + vector, mode_count(lmax)), complex)
    state = SolvedMultipoles(
        summation=AllPairs(None),
        layers=None if stack is None else LayeredMedium.of(stack, empty, k, None),
        particle=DiagonalParticle(values, exponents, empty, empty, interior, outline),
        cluster=Cluster(positions, k, exponents, vector),
        wave=background_wave(illumination.wave, stack),
        exciting=coeffs,
        cached_incident=None,
        scattered=coeffs,
        converged=jnp.broadcast_to(is_valid & illumination.is_valid, batch),
        accuracy=None,
    )
    return solution_of(state, state.zeros(), jnp.zeros(batch, int))
