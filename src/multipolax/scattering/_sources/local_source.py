"""What point sources, multipoles and pistons share: they radiate from one place.

Each is a sum of outgoing waves Σ v_lm S_lm about its position, as the scattered field of a particle
is. It must lie outside all particles.
"""

from abc import abstractmethod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.programs import program
from multipolax._base.tracing import call_now_if_concrete, is_traced
from multipolax._base.types import Array
from multipolax._base.validity import Validity, element, substitute
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._overlap import intrusion
from multipolax.scattering._particles.description import RelativeMaterial
from multipolax.scattering._sources.incident_wave import IncidentWave

# A piston is the only source with a clearance, which is this many of its radii.
CLEARANCE = 2
CLEARANCE_RULE = (
    f"The centre of a Piston must be {CLEARANCE} of its radii from every particle and interface. "
    "To come nearer, use a Superposition of point sources on its disc, just off any interface."
)


class OutgoingWaves(NamedTuple):
    """The S coefficients v of a source about its position, balanced as those of a particle are."""

    coeffs: jax.Array  # g·v, (..., P, modes)
    exponents: jax.Array  # log₂ g, (..., degrees)


class LocalSource(IncidentWave):
    """A source that radiates from one position. In its methods, k is that of its own medium."""

    position: Array

    @abstractmethod
    def outgoing_waves(self, k: jax.Array) -> OutgoingWaves:
        """Return the waves that it radiates. k broadcasts against the batch."""

    @property
    def clearance(self) -> Array | None:
        """The least distance (...) at which those waves are accurate, if they are truncated."""
        return None

    def is_regular_at(self, points: jax.Array) -> jax.Array:
        return (self.position[..., None, :] != points).any(-1)


def avoid_zero(offsets: Array, k: jax.Array) -> jax.Array:
    """Replace a zero offset from a source, where its field is infinite and is later set to NaN."""
    return jnp.where((offsets == 0).all(-1, keepdims=True), 1 / jnp.abs(k), offsets)


def reciprocity_factors(
    cluster: Cluster, hosts: RelativeMaterial, at_source: RelativeMaterial
) -> jax.Array:
    """Return the factors (..., particles, 1, 1) of the reciprocity between source and particle.

    Let F_lm be the reaction (Rumsey, 1954) of the source with the outgoing wave (l, m) of a
    particle. For a point source that is the pressure of the wave at the source, and for a dipole it
    is m·E. In general it is ±conjugate_harmonics(v)·c/(ik), where c are the R coefficients of the
    wave about the source, and k is that of the source's medium.

    The R coefficients of the source's wave about that particle are then

        a = ± i k n (ϱ/ϱ_source) conjugate_harmonics(F),

    where n and ϱ are the index and the density around the particle. The minus sign is for light,
    because conjugating the harmonics gives M and N one more sign.
    """
    factors = 1j * cluster.k * hosts.refractive_index * hosts.density / at_source.density[..., None]
    return (-factors if cluster.vector else factors)[..., None, None]


def checked_outside_spheres(
    centres: Array, radii: Array, validity: Validity, sources: Array, clearance: Array | None
) -> Array:
    """Require that sources (..., 3) lie outside all circumscribing spheres, and return them.

    With its first two arguments bound, this is a `ParticleInfo.checked_sources`.
    """
    depths = call_now_if_concrete(_depths_in_spheres, sources, clearance, centres, radii)

    def message(at: tuple[int, ...], depths: np.ndarray) -> str:
        source, particle, depth = element("The source", at), np.argmax(depths[at]), depths[at].max()
        if clearance is not None:
            return (
                f"{source} lies inside or too near the circumscribing sphere of particle "
                f"{particle}. Move it away by {depth:.3g}. {CLEARANCE_RULE}"
            )
        return (
            f"{source} lies inside the circumscribing sphere of particle {particle}, where its "
            f"expansion diverges. Move it out by {depth:.3g}. No source may lie inside a particle, "
            "but one may come up to the surface of a spheroid or a cylinder that is built with "
            "close=True."
        )

    validity.require(outside := (depths <= 0).all(-1), message, depths)
    if not is_traced(outside):
        return sources
    # The expansion is infinite for a source at the centre of a particle. The placeholder is a
    # corner of a box around all the spheres.
    corner = jnp.nan_to_num(jnp.max(centres + 2 * radii[..., None], 0, initial=0), nan=-1)
    corner = corner if clearance is None else corner + clearance[..., None]
    return substitute(sources, outside[..., None], lax.stop_gradient(corner))


@program()
def _depths_in_spheres(
    sources: jax.Array, clearance: jax.Array | None, centres: jax.Array, radii: jax.Array
) -> jax.Array:
    if clearance is not None:  # An inactive particle has a negative radius, which it keeps.
        radii = jnp.where(radii > 0, radii + clearance[..., None], radii)
    return intrusion(sources[..., None, :], centres, radii)
