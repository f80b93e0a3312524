"""The scalar waves at points."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp

from multipolax._indexing import count, modes, per_mode
from multipolax._ladder import Rungs, along, gradient_parts
from multipolax._operators.variation import displacement, known_zeros, stretch, total
from multipolax._scaling import (
    exponents,
    hankel_sign,
    regular_factor,
    scaled_rungs,
    singular_factor,
)
from multipolax._types import Radial
from multipolax.special._bessel import compress, compressed
from multipolax.special._harmonics import harmonics, length


@dataclass(frozen=True)
class Waves:
    """A family of waves. Laplace's are the scaled ones with k = 0."""

    family: str
    hankel: int
    scaled: bool

    @property
    def radial(self) -> Radial:
        return "j" if self.family == "R" else "h1" if self.hankel == 1 else "h2"

    def rungs(self, lmax: int, k: jax.Array, scale: jax.Array) -> Rungs:
        if self.scaled:
            return scaled_rungs(self.family, lmax, k, scale)
        return Rungs(*[jnp.broadcast_to(k[..., None], (*k.shape, lmax + 1))] * 2)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def waves_at(waves: Waves, lmax: int, x: jax.Array, k: jax.Array, scale: jax.Array) -> jax.Array:
    """All waves up to lmax at the points x, (..., modes)."""
    r, k, scale = jnp.broadcast_arrays(length(x), k, scale)
    if waves.scaled:
        w, gamma = compress(lmax, k * r)
        radial = compressed(waves.radial, lmax, w, gamma)
        if waves.family == "R":
            radial *= regular_factor(lmax, r / scale / w)
        else:
            radial *= singular_factor(lmax, scale / r * w) * hankel_sign(waves.hankel)
    else:
        radial = compressed(waves.radial, lmax, k * r)
    return per_mode(jnp.moveaxis(radial, 0, -1)) * harmonics(lmax, x)


@partial(waves_at.defjvp, symbolic_zeros=True)
def _waves_at_jvp(waves: Waves, lmax: int, primals: tuple, tangents: tuple) -> tuple:
    (x, k, scale), (dx, dk, dscale) = primals, known_zeros(tangents)
    extended = waves_at(waves, lmax + 1, *primals)
    values, changes = extended[..., : count(lmax)], []
    step = displacement(waves.scaled, x, k, dx, dk)
    if step is not None:
        rungs = waves.rungs(lmax, k, scale) if waves.scaled else None
        changes.append(along(step, gradient_parts(extended, lmax, rungs, waves=True)))
    rescaling = stretch(k, scale, dk, dscale) if waves.scaled else None
    if rescaling is not None:
        changes.append(rescaling[..., None] * exponents(waves.family, modes(lmax)[0]) * values)
    return values, total(*changes)
