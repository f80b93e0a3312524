"""The nodes of a spheroid's null-field integrals, and the order of its waves.

Its mirror plane halves the integrals, and parts the waves of each order m into two sets that do not
mix. Set s has the polarization (l + s) mod 2 at degree l.
"""

from functools import cache
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.special import roots_legendre, sph_legendre_p_all

from multipolax._base.arrays import take
from multipolax.scattering._particles.shapes.null_field import NullField
from multipolax.scattering._particles.shapes.protocol import Scatterer


class Nodes(NamedTuple):
    """Gauss's, along the upper half of a meridian."""

    weights: np.ndarray  # for sin θ dθ
    rho: jax.Array  # r over the circumscribing radius
    slope: jax.Array  # r'/r

    @classmethod
    def of(cls, count: int, equatorial: jax.Array, polar: jax.Array) -> Self:
        theta, weights = _rule(count)
        sin, cos, weights = np.array([np.sin(theta), np.cos(theta), weights], polar.dtype)
        rho = lax.rsqrt((sin / equatorial) ** 2 + (cos / polar) ** 2)
        return cls(weights * sin, rho, rho * rho * sin * cos * (polar**-2 - equatorial**-2))

    def angular_functions(self, scatterer: Scatterer) -> np.ndarray:
        """Y, its slope τ in θ, and π = mY/sin θ: [function, degree, m, node].

        For light, Y is multiplied by √(l(l+1)) and the others are divided by it.
        """
        theta, top, lmax = _rule(len(self.weights))[0], scatterer.resolution, scatterer.lmax
        y, tau = sph_legendre_p_all(top, lmax, theta, diff_n=1)[:, :, : lmax + 1]
        l, m, _ = np.ogrid[: top + 1, : lmax + 1, :1]
        norm = np.sqrt(np.maximum(l * (l + 1), 1)) if scatterer.vector else 1
        return np.array([y * norm, tau / norm, m * y / np.sin(theta) / norm], self.weights.dtype)


@cache
def _rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = roots_legendre(count)
    return np.pi / 4 * (nodes + 1), np.pi / 4 * weights


def mixing(scatterer: Scatterer) -> jax.Array:
    """The weights of the two parts of an integrand, [polarization of the row, part].

    The curl exchanges M and N: the host's in the first part, and the body's in the second.
    """
    both = jnp.array(scatterer.weights, complex)
    return jnp.stack([both, both[::-1]][: 1 + scatterer.vector])


def rows_and_columns(scatterer: Scatterer) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Whether each entry is one of Rg Q, and its degrees n and l. Rg Q lies under Q."""
    degrees = np.arange(scatterer.vector, scatterer.resolution + 1)
    n, l = np.meshgrid(
        np.append(degrees, degrees[degrees <= scatterer.lmax]), degrees, indexing="ij"
    )
    return np.indices(n.shape)[0] >= len(degrees), n, l


def in_blocks(scatterer: Scatterer, values: jax.Array, places: np.ndarray) -> NullField:
    """One for each m and set, from values [m, entry, polarization of the row].

    The places are those of `rows_and_columns` among the entries, or −1 for one that vanishes.
    """
    (is_regular, n, l), vector = rows_and_columns(scatterer), scatterer.vector
    polarizations = vector * (n + np.arange(1 + vector)[:, None, None]) % 2  # [set, n, l]
    at = np.maximum(places, 0) * (1 + vector) + polarizations
    blocks = jnp.where(places >= 0, take(values.reshape(len(values), -1), at), 0)
    # Degrees below the order have no wave; a 1 on the diagonal keeps them apart.
    absent = (n < np.arange(len(values))[:, None, None, None]) & (n == l) & ~is_regular
    outgoing, regular = jnp.split((blocks + absent).reshape(-1, *n.shape), [n.shape[1]], 1)
    return NullField(outgoing, regular, l[0])


def by_order(vector: bool, blocks: jax.Array) -> jax.Array:
    """From [m and set, degree, degree] to (m, P, degrees, P, degrees), from degree 0."""
    if not vector:
        return blocks[..., None, :, None, :]
    blocks = jnp.pad(blocks, [(0, 0)] * (blocks.ndim - 2) + [(1, 0)] * 2)
    side = blocks.shape[-1]
    by_set = blocks.reshape(*blocks.shape[:-3], side, 2, 1, side, 1, side)
    in_set = (np.arange(2)[:, None] + np.arange(side)) % 2 == np.arange(2)[:, None, None]
    return jnp.where(in_set[..., None, None] & in_set[:, None, None], by_set, 0).sum(-5)
