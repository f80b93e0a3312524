"""Rigid spheres whose surfaces vibrate.

Let Σ u_lm Y_lm be ρc times the outward velocity on a sphere of radius a. That is ∂p/∂r over ik,
so the sphere alone radiates the outgoing waves

    v_lm = i u_lm / h_l'(ka)

(Williams, Fourier Acoustics, section 6.7). To the waves that reach it, it responds as a sphere at
rest. So all its outgoing waves are T·e + v, and the Foldy–Lax equations are (1 − W·T) e = W·v.
"""

from __future__ import annotations

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base import arguments
from multipolax._base.arrays import power_of_two
from multipolax._base.modes import degree_of, leading_degrees, mode_count, per_mode, resize
from multipolax._base.record import pytree, record, set_fields
from multipolax._base.tracing import constant_array, numpy_for, on_host, standard_promotion
from multipolax._base.types import Array, ArrayLike, Quantity, Shape
from multipolax._base.validity import Validity, element
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._sources.incident_wave import IncidentWave, ParticleInfo
from multipolax.special._bessel import riccati_pairs


@record
class Vibration:
    """A motion of the surfaces of the particles, which must be hard spheres where it is not zero.

    The total field includes the sound that they radiate. The scattered field and the `coefficients`
    of the solution hold only what the particles scatter of that sound.

    Args:
        coefficients: The coefficients of ρc times each sphere's outward velocity, in the spherical
            harmonics Y_lm, of shape (..., particles, (l+1)²). A single row moves every sphere
            alike. The degree l may be any up to the particles' lmax. In a layered medium ρc is that
            of the top medium, as in `Solution.velocity`. Leading axes give a batch of separate
            illuminations.

    Examples:
        >>> ball = mx.scattering.hard_sphere(1.0, 1.0, lmax=1)
        >>> pulsating = mx.scattering.Vibration([[np.sqrt(4 * np.pi)]])
        >>> solution = mx.scattering.solve(ball, [[0, 0, 0]], pulsating)
        >>> round(float(solution.velocity([0, 0, 1], total=True)[2].real), 6)
        1.0
    """

    coefficients: Array

    @standard_promotion
    def __init__(self, coefficients: ArrayLike) -> None:
        coefficients = arguments.coefficients(coefficients, False, "coefficients")[0]
        if coefficients.ndim < 2:
            raise ValueError(
                f"coefficients must have shape (..., particles, modes), got {coefficients.shape}. "
                "Give one row for each particle, with zeros for those at rest."
            )
        set_fields(self, coefficients=coefficients)


@pytree
class IncidentVibration(IncidentWave):
    """A checked `Vibration`. No wave comes in from outside, so its expansion and fields are zero.

    The `Scene` adds the waves v to those that the particles scatter.
    """

    velocities: jax.Array  # (..., particles, modes)
    ranks: ClassVar = {"velocities": 2}
    is_given_per_particle = True

    def radiated(self, cluster: Cluster, x: jax.Array, admittance: Array) -> jax.Array:
        """Return the balanced v for the size parameters x, (..., particles, 1, modes).

        `admittance` is that of each sphere's layer, relative to the top medium. In terms of the
        Riccati–Hankel function χ_l = −i x h_l, the derivative is h_l' = i (l χ_l/x − χ_(l+1))/x.
        """
        lmax, x = degree_of(self.velocities), jnp.broadcast_to(x, len(cluster.positions)) + 0j
        _, (here, above), exponents = riccati_pairs(lmax, x, jnp.ones_like(x, bool))
        factors = (
            x * jnp.exp(-1j * x) / (admittance * (leading_degrees(lmax, x) / x * here - above))
        )
        balance = power_of_two(cluster.with_active(None).exponents[:, : lmax + 1] - exponents.T)
        return resize(self.velocities * per_mode(factors.T * balance), cluster.lmax)[..., None, :]

    def expansion(self, cluster: Cluster) -> jax.Array:
        return self._zeros((), (len(cluster.positions), 1, mode_count(cluster.lmax)))

    def field(self, quantity: Quantity, k: jax.Array, points: jax.Array) -> jax.Array:
        return self._zeros((len(points),), (1 if quantity == "pressure" else 3,))

    def far_field(self, k: jax.Array, directions: jax.Array) -> jax.Array:
        return self._zeros((len(directions),), (1,))

    def _zeros(self, before: Shape, after: Shape) -> jax.Array:
        return jnp.zeros((*before, *self.batch_shape, *after), complex)


def checked_vibration(
    vibration: Vibration, validity: Validity, particles: ParticleInfo
) -> IncidentVibration:
    if particles.rigid_spheres is None:
        raise ValueError(
            "A Vibration needs the hard spheres of a call of solve or measure. It is not supported "
            "in background, in find_spheres, or with bodies that have close=True."
        )
    velocities, count = vibration.coefficients, particles.particle_count
    if velocities.shape[-2] not in (1, count) or degree_of(velocities) > particles.lmax:
        raise ValueError(
            f"The coefficients of a Vibration must have shape (..., {count}, modes), with at most "
            f"{mode_count(particles.lmax)} modes for lmax {particles.lmax}, got {velocities.shape}."
        )
    is_rigid, is_active = particles.rigid_spheres()
    is_wrong = (on_host(velocities) != 0).any(-1) & ~is_rigid & is_active
    validity.require(
        ~is_wrong.any(-1),
        lambda at, is_wrong: (
            f"{element('The vibration', at)} moves particle {np.argmax(is_wrong[at])}, but only a "
            "hard_sphere can vibrate. Set the coefficients of every other particle to zero."
        ),
        is_wrong,
    )
    can_move = (is_rigid & is_active)[:, None]
    velocities = numpy_for(can_move, velocities).where(can_move, velocities, 0)
    return IncidentVibration(constant_array(validity.checked("coefficients", velocities, rank=2)))
