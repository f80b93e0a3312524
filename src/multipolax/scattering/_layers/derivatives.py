"""The derivatives of a stack's waves in the particles' positions, from those of one degree more.

Each summed wave is a superposition of plane waves, so it obeys the same relation as a free one:
∇S_LM is k times a sum over S_L±1,M′, with the k of the layer in which the wave is expanded. No
derivative then passes through a Sommerfeld integrand or a sum over diffraction orders. JAX
differentiates those only if k, the stack, the lattice or a field point changes too.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base.arrays import binary_exponent
from multipolax._base.ladders import dot_components, gradient_components
from multipolax._base.modes import mode_count
from multipolax._base.tangents import derivative_of, value_and_tangent
from multipolax.scattering import _balancing as balancing
from multipolax.scattering._layers.spectrum import Integrand, Spectrum, SummedWaves
from multipolax.scattering._layers.translations import TranslationWeights

# How the offset of a target follows a displacement of the source's mirror image, and of the source.
_OFFSET_SIGNS = np.array([[-1, -1, 1], [-1, -1, -1]], np.int8)


@jax.custom_jvp
def waves_among(spectrum: Spectrum, integrand: Integrand, positions: jax.Array) -> SummedWaves:
    """`Spectrum.among`, [target, source, f, L and M]."""
    return spectrum.among(integrand, positions)


@derivative_of(waves_among)
def _waves_among_jvp(primals: tuple, tangents: tuple) -> tuple:
    (spectrum, integrand, positions), moved = primals, tangents[2]
    weights = cast(TranslationWeights, integrand.weights)
    # Between layers of different index, a source's waves have another k than the summed ones.
    if jax.tree.leaves(tangents[:2]) or not weights.one_host:
        return value_and_tangent(type(spectrum).among, primals, tangents)
    signs = np.repeat(_OFFSET_SIGNS[: weights.images], 1 + weights.vector, 0)  # [f, 3]
    offsets = moved[:, None, None] + signs * moved[:, None]
    return _displaced(waves_among, primals, positions[:, None, None, 2], offsets)


@jax.custom_jvp
def waves_at(
    spectrum: Spectrum, integrand: Integrand, sources: jax.Array, targets: jax.Array
) -> SummedWaves:
    """`Spectrum.at` for the weights of a field, [target, source, f, L and M]."""
    return spectrum.at(integrand, sources, targets)


@derivative_of(waves_at)
def _waves_at_jvp(primals: tuple, tangents: tuple) -> tuple:
    (spectrum, _, sources, _), (*others, moved, of_targets) = primals, tangents
    if jax.tree.leaves((others, of_targets)):
        return value_and_tangent(type(spectrum).at, primals, tangents)
    # These are the waves of the source's mirror image, in the source's own layer.
    return _displaced(waves_at, primals, sources[:, None, 2], _OFFSET_SIGNS[0] * moved[:, None])


def _displaced(
    function: Callable[..., SummedWaves], primals: tuple, heights: jax.Array, offsets: jax.Array
) -> tuple[SummedWaves, SummedWaves]:
    """The waves in the layers at these heights, and their change for offsets (..., f, 3)."""
    spectrum, integrand, *places = primals
    top, stack = integrand.top, integrand.stack
    values, accuracy = function(spectrum, replace(integrand, top=top + 1), *places)
    # The waves come times γ^L, which is the balance 1/g of these exponents.
    exponents = -np.arange(top + 2, dtype=integrand.gamma.dtype) * binary_exponent(integrand.gamma)
    factors = balancing.gradient_factors("S", exponents, top)
    # An integral that has failed is masked later, but its NaN would reach the other gradients.
    finite = jnp.where(jnp.isfinite(values), values, 0)
    slopes = gradient_components(finite, top, factors, waves=True)
    k = integrand.k * stack.material(stack.level(heights).layer).refraction
    change = k[..., None] * dot_components(offsets, slopes)
    no_change = jax.custom_derivatives.zero_from_primal(accuracy, symbolic_zeros=True)
    return SummedWaves(values[..., : mode_count(top)], accuracy), SummedWaves(change, no_change)
