"""The spectrum of a finite cluster: Sommerfeld's integrals, times their azimuthal factors."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import powers, take
from multipolax._base.modes import alternating_sign, mode_count, modes
from multipolax._base.record import pytree
from multipolax._base.types import Array
from multipolax.scattering._interaction import Verdict
from multipolax.scattering._layers.contour import NODES
from multipolax.scattering._layers.spectrum import Integrand, Spectrum, Waves
from multipolax.scattering._layers.table import at_many_pairs, at_one_pair, distance


@pytree
class Continuum(Spectrum):
    def waves(self, integrand: Integrand, offset: jax.Array, level: Array) -> Waves:
        x, y, z = _dimensionless(integrand, offset)
        radial, accurate = at_one_pair(integrand, x * x + y * y, z, level)
        return _with_azimuth(integrand.top, radial, accurate, x, y, z)

    def between(self, integrand: Integrand, offsets: jax.Array) -> Waves:
        x, y, z = _dimensionless(integrand, offsets)
        radial, accurate = at_many_pairs(integrand, (x * x + y * y).ravel(), z.ravel())
        radial = radial.reshape(*z.shape, *radial.shape[1:])
        return _with_azimuth(integrand.top, radial, accurate, x, y, z)

    def among(self, integrand: Integrand, offsets: jax.Array) -> Waves:
        """A pair has the same integrals both ways."""
        x, y, z = _dimensionless(integrand, offsets)
        pairs = jnp.tril_indices(len(z))
        radial, accurate = at_many_pairs(integrand, (x * x + y * y)[pairs], z[pairs])
        earlier, later = jnp.sort(jnp.indices(z.shape), 0)
        radial = take(radial, later * (later + 1) // 2 + earlier, 0)
        return _with_azimuth(integrand.top, radial, accurate, x, y, z)

    def cost(self, top: int) -> int:
        return NODES * mode_count(top)


def _dimensionless(integrand: Integrand, offsets: jax.Array) -> tuple[jax.Array, ...]:
    return jnp.unstack(offsets * lax.stop_gradient(jnp.abs(integrand.k)), axis=-1)


def _with_azimuth(
    top: int, radial: jax.Array, accurate: jax.Array, x: jax.Array, y: jax.Array, z: jax.Array
) -> Waves:
    """Times i^(|M|−L) ((±x + iy)/R)^|M|, which completes the integral over the azimuth of q."""
    (l, m), scale = modes(top), distance(x * x + y * y, z)
    turns = jnp.moveaxis(powers(lax.complex(x / scale, y / scale), top + 1), 0, -1)
    turns = take(turns, abs(m))
    signs = jnp.asarray(1j ** ((abs(m) - l) % 4) * alternating_sign(np.minimum(m, 0)))
    azimuthal = jnp.where(m < 0, turns.conj(), turns) * signs
    values = take(radial, l * (l + 1) // 2 + abs(m)) * azimuthal[..., None, :]
    return Waves(values, Verdict(jnp.ones_like(accurate), accurate))
