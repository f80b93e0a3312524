"""Expansions of plane waves, and far-field patterns."""

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base.arrays import dot
from multipolax._base.ladders import dot_components, momentum_components, over_momentum_norm
from multipolax._base.modes import conjugate_harmonics, degree_of, powers_of_i
from multipolax._base.types import Array
from multipolax._operators.fields.chunks import contract, in_chunks
from multipolax.special._harmonics import harmonics, solid_harmonics


def normalised(direction: Array) -> jax.Array:
    """A real or complex vector with d·d close to 1, made exact."""
    return jnp.divide(direction, jnp.sqrt(dot(direction, direction))[..., None])


def plane_wave_coefficients(lmax: int, direction: Array, polarization: Array | None) -> jax.Array:
    """R coefficients (..., P, modes) of e·exp(ik d·x): Dufva's (25), continued to complex d."""
    direction = normalised(direction)
    harmonics = conjugate_harmonics(solid_harmonics(lmax, direction))
    scalar = (4 * np.pi * powers_of_i(lmax) * harmonics)[..., None, :]
    if polarization is None:
        return scalar
    # L·E holds the coefficients of M, and L·∇×E/k those of N.
    curl = 1j * jnp.cross(direction, polarization)
    amplitudes = jnp.stack(jnp.broadcast_arrays(polarization, curl), -2)
    norm = over_momentum_norm(lmax).astype(scalar.real.dtype)
    return dot_components(amplitudes, momentum_components(scalar * norm))


def far_field_pattern(components: jax.Array, directions: jax.Array, k: jax.Array) -> jax.Array:
    """The pattern of S coefficients (..., components, modes): Dufva's (20)."""
    lmax = degree_of(components)
    pattern = in_chunks(
        lambda weights, towards: contract(weights, harmonics(lmax, towards)),
        components.shape[-1],
        (components * powers_of_i(lmax).conj(), 2),
        (directions, 1),
    )
    return pattern / (1j * k[..., None])
