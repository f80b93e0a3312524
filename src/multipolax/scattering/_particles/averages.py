"""The cross sections of one particle, averaged over its orientations.

They are −Re tr T and tr TᴴT, times 2π/k² for light and 4π/k² for sound.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base.arrays import divided
from multipolax._base.nans import nan_unless, substitute
from multipolax._base.programs import program
from multipolax._base.rounding import keeps_its_digits, underflow_of_squares
from multipolax._base.serialization import exported_as
from multipolax._base.types import Array
from multipolax.scattering._particles.protocol import Particle


@exported_as("multipolax.scattering._particles.averages.CrossSections")
class CrossSections(NamedTuple):
    """Cross sections in length²; extinction is scattering plus absorption."""

    extinction: jax.Array
    scattering: jax.Array
    absorption: jax.Array


@program()
def finite_part(particle: Particle, valid: Array) -> tuple[Particle, Array]:
    """With zeros in place of bad matrices, and which were good."""
    valid &= jnp.isfinite(particle.values).all(tuple(range(-particle.rank, 0)))
    values = substitute(particle.values, valid[(..., *[None] * particle.rank)], np.int8(0))
    return replace(particle, values=values), valid


@program()
def average_cross_sections(particle: Particle, valid: Array) -> tuple[CrossSections, Array]:
    """With whether the extinction keeps its digits. If the scattering alone does not, it is NaN."""
    particle, valid = finite_part(particle, valid)
    plain = particle.unbalanced()

    def trace_of(matrix: Particle) -> jax.Array:
        by_degree = jnp.trace(matrix.averaged_values().real, axis1=-3, axis2=-2)
        return (matrix.multiplicities * by_degree).sum(-1)

    trace, norm = trace_of(plain), plain.squared_norm()
    error = underflow = underflow_of_squares(particle.values, tuple(range(-particle.rank, 0)))
    if (rounding := plain.rounding_of_hermitian_part()) is not None:
        error += jnp.minimum(trace_of(rounding), abs(trace + norm))
    factor, k = (2 if particle.vector else 4) * np.pi, particle.k.real
    extinction, scattering = (divided(factor * each, k, k) for each in (-trace, norm))
    alone = nan_unless(scattering, keeps_its_digits(norm, underflow))
    sections = (nan_unless(each, valid) for each in (extinction, alone, extinction - scattering))
    return CrossSections(*sections), keeps_its_digits(norm + jnp.abs(trace + norm), error) | ~valid
