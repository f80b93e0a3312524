"""The convolution of coefficients on a grid with the translation matrices, by FFT.

The kernel is computed for the offsets of one octant and kept for the frequencies of one octant.
Kim's reflection relations give the other seven, in space and in frequency alike.
"""

from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import power_of_two, take
from multipolax._base.modes import degree_of, per_mode, reflection
from multipolax._base.record import pytree, static
from multipolax._base.types import Array
from multipolax.scattering import _balancing as balancing
from multipolax.scattering._sums.pair_translation import PairTranslation


@pytree
class Sites:
    """Which sites of a grid are occupied. It has no leaves."""

    shape: tuple[int, ...] = static()
    mask: bytes = static()

    _exported_as = "multipolax.scattering._sums.convolution.Sites"

    def __repr__(self) -> str:
        return f"Sites(shape={self.shape})"

    @property
    def occupied(self) -> np.ndarray:
        return np.frombuffer(self.mask, bool).reshape(self.shape)

    @property
    def steps(self) -> np.ndarray:
        """Along each axis, those from the first occupied site to the last."""
        return np.ptp(np.argwhere(self.occupied), 0)

    def spacing(self, positions: Array) -> jax.Array:
        """That of the particles on these sites, (3,); 0 along an axis where they do not differ."""
        indices, axes = np.argwhere(self.occupied), np.arange(3)
        first, last = (
            jnp.asarray(positions)[at, axes] for at in (indices.argmin(0), indices.argmax(0))
        )
        return (last - first) / np.maximum(self.steps, 1).astype(positions.dtype)

    @property
    def offsets_in_use(self) -> np.ndarray:
        """Whether some two particles lie [|Δx|, |Δy|, |Δz|] sites apart."""
        spectrum = np.fft.rfftn(self.occupied, 2 * np.array(self.shape), (0, 1, 2))
        used = np.fft.irfftn(abs(spectrum) ** 2) > 0.5  # the number of pairs at each offset
        for axis, size in enumerate(self.shape):
            used = used.take(np.arange(size), axis) | used.take(-np.arange(size), axis)
        used[0, 0, 0] = False
        return used


class Kernel(NamedTuple):
    """The transformed translation matrices, in one balance for all particles."""

    spectrum: jax.Array  # [fx, fy, fz, in, scalar or A ± B, out]
    exponents: jax.Array


def _reflected(coeffs: jax.Array, axes: str) -> jax.Array:
    """Mirror [..., P, mode]. B changes sign with each axis, so N, or B, takes that sign."""
    order, signs = reflection(degree_of(coeffs), axes)
    return take(coeffs, order) * (
        signs * np.array([[1], [(-1) ** len(axes)]], np.int8)[: coeffs.shape[-2]]
    )


def _sum_and_difference(rows: jax.Array) -> jax.Array:
    """Sum and difference of the two rows of [..., P, mode], if there are two."""
    if rows.shape[-2] == 1:
        return rows
    return jnp.stack([rows[..., 0, :] + rows[..., 1, :], rows[..., 0, :] - rows[..., 1, :]], -2)


def transformed_kernel(
    translation: PairTranslation,
    sites: Sites,
    spacing: jax.Array,
    k: jax.Array,
    exponents: jax.Array,
) -> Kernel:
    common = exponents.min(0)
    offsets = jnp.indices(sites.shape).reshape(3, -1).T
    # The huge matrices between sites nearer than any particles would swamp the FFT with rounding.
    apart = jnp.asarray(sites.offsets_in_use.ravel())
    t = jnp.where(apart[:, None], offsets, 1) * spacing
    at_both_ends = jnp.broadcast_to(common[:, None, None], (common.size, 2, len(t)))
    matrices = translation.blocks(t, k, at_both_ends).transpose(0, 3, 1, 2)
    matrices = jnp.where(apart[:, None, None, None], matrices, 0).reshape(
        *sites.shape, *matrices.shape[1:]
    )
    for axis, (name, size) in enumerate(zip("xyz", sites.shape, strict=True)):
        if size > 1:
            order, signs = reflection(translation.lmax, name)
            behind = take(
                _reflected(take(matrices, np.arange(size - 1, 0, -1), axis), name), order, 3
            )
            gap = jnp.zeros_like(take(matrices, np.arange(1), axis))
            circle = jnp.concatenate([matrices, gap, behind * signs[:, None, None]], axis)
            matrices = lax.slice_in_dim(jnp.fft.fft(circle, axis=axis), 0, size + 1, axis=axis)
    return Kernel(_sum_and_difference(matrices) / matrices.shape[-2], common)


def convolve(sites: Sites, kernel: Kernel, exponents: jax.Array, coeffs: jax.Array) -> jax.Array:
    """The coupling of one set of coefficients [particle, P, mode]."""
    axes = [axis for axis, size in enumerate(sites.shape) if size > 1]
    occupied = np.flatnonzero(sites.occupied).astype(np.int32)

    def rebalanced(values: jax.Array) -> jax.Array:
        change = balancing.extended(kernel.exponents - exponents, degree_of(values))
        return values * per_mode(power_of_two(change))[:, None]

    # A gather, since on a GPU XLA would scatter complex128 numbers one by one.
    last_particle = np.maximum(np.cumsum(sites.occupied, dtype=np.int32) - 1, 0)
    field = take(rebalanced(coeffs), last_particle.reshape(sites.shape), 0)
    field = jnp.where(sites.occupied[..., None, None], field, 0)
    for axis in axes:  # one axis at a time, so that no line of mere padding is transformed
        field = jnp.fft.fft(field, 2 * sites.shape[axis], axis)

    octants = [
        [a for a, on in zip(axes, flips, strict=True) if on]
        for flips in product((0, 1), repeat=len(axes))
    ]
    names = ["".join("xyz"[axis] for axis in flipped) for flipped in octants]
    folded = []
    for flipped, name in zip(octants, names, strict=True):
        part = field
        for axis in axes:
            half = np.arange(sites.shape[axis] + 1)
            part = take(part, (-half if axis in flipped else half) % field.shape[axis], axis)
        folded.append(_sum_and_difference(_reflected(part, name)))
    products = jnp.einsum(
        "xyzipo,xyzspi->xyzspo", kernel.spectrum, jnp.stack(folded, 3), precision="highest"
    )
    parts = [
        _reflected(_sum_and_difference(products[:, :, :, s]), name) for s, name in enumerate(names)
    ]
    for axis in reversed(axes):
        back = np.arange(sites.shape[axis] - 1, 0, -1)
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [
            jnp.concatenate([ahead, take(behind, back, axis)], axis) for ahead, behind in pairs
        ]

    (field,) = parts
    for axis in reversed(axes):
        field = lax.slice_in_dim(jnp.fft.ifft(field, axis=axis), 0, sites.shape[axis], axis=axis)
    return rebalanced(take(field.reshape(-1, *field.shape[3:]), occupied, 0))
