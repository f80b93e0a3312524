"""The coupling on a grid, as a convolution by FFT.

The kernel is computed for the offsets of one octant and kept for the frequencies of one octant.
Kim's reflection relations give the other seven, in space and in frequency alike.
"""

from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._indexing import degree_of, per_mode, reflection, take
from multipolax.scattering import _gauge as gauge
from multipolax.scattering._grid import Sites
from multipolax.scattering._pairs import Link


class Kernel(NamedTuple):
    """The transformed links, in one gauge for all particles."""

    spectrum: jax.Array  # [fx, fy, fz, in, scalar or A ± B, out]
    exponents: jax.Array


def _reflected(coeffs: jax.Array, axes: str) -> jax.Array:
    """Mirror [..., P, mode]. B changes sign with each axis, so N, or B, takes that sign."""
    order, signs = reflection(degree_of(coeffs), axes)
    return take(coeffs, order) * (
        signs * np.array([[1], [(-1) ** len(axes)]], np.int8)[: coeffs.shape[-2]]
    )


def _butterfly(rows: jax.Array) -> jax.Array:
    """Sum and difference of the two rows of [..., P, mode], if there are two."""
    if rows.shape[-2] == 1:
        return rows
    return jnp.stack([rows[..., 0, :] + rows[..., 1, :], rows[..., 0, :] - rows[..., 1, :]], -2)


def kernel(
    link: Link, sites: Sites, spacing: jax.Array, k: jax.Array, exponents: jax.Array
) -> Kernel:
    common = exponents.min(0)
    offsets = jnp.indices(sites.shape).reshape(3, -1).T
    # The huge links between sites nearer than any particles would swamp the FFT with rounding.
    apart = jnp.asarray(sites.offsets_in_use.ravel())
    t = jnp.where(apart[:, None], offsets, 1) * spacing
    links = link.matrices(t, k, jnp.broadcast_to(common, (len(t), 2, common.size)))
    links = jnp.where(apart[:, None, None, None], links, 0).reshape(*sites.shape, *links.shape[1:])
    for axis, (name, size) in enumerate(zip("xyz", sites.shape, strict=True)):
        if size > 1:
            order, signs = reflection(link.lmax, name)
            behind = take(_reflected(take(links, np.arange(size - 1, 0, -1), axis), name), order, 3)
            gap = jnp.zeros_like(take(links, np.arange(1), axis))
            circle = jnp.concatenate([links, gap, behind * signs[:, None, None]], axis)
            links = lax.slice_in_dim(jnp.fft.fft(circle, axis=axis), 0, size + 1, axis=axis)
    return Kernel(_butterfly(links) / links.shape[-2], common)


def convolve(kernel: Kernel, sites: Sites, coeffs: jax.Array, exponents: jax.Array) -> jax.Array:
    """The coupling of one set of coefficients [particle, P, mode]."""
    axes = [axis for axis, size in enumerate(sites.shape) if size > 1]
    occupied = np.flatnonzero(sites.occupied).astype(np.int32)

    def regauged(values: jax.Array) -> jax.Array:
        change = gauge.extended(kernel.exponents - exponents, degree_of(values))
        return values * per_mode(gauge.power_of_two(change))[:, None]

    field = jnp.zeros_like(coeffs, shape=(sites.occupied.size, *coeffs.shape[1:]))
    field = (
        field.at[occupied]
        .set(regauged(coeffs), unique_indices=True)
        .reshape(*sites.shape, *coeffs.shape[1:])
    )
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
        folded.append(_butterfly(_reflected(part, name)))
    products = jnp.einsum(
        "xyzipo,xyzspi->xyzspo", kernel.spectrum, jnp.stack(folded, 3), precision="highest"
    )
    parts = [_reflected(_butterfly(products[:, :, :, s]), name) for s, name in enumerate(names)]
    for axis in reversed(axes):
        back = np.arange(sites.shape[axis] - 1, 0, -1)
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [
            jnp.concatenate([ahead, take(behind, back, axis)], axis) for ahead, behind in pairs
        ]

    (field,) = parts
    for axis in reversed(axes):
        field = lax.slice_in_dim(jnp.fft.ifft(field, axis=axis), 0, sites.shape[axis], axis=axis)
    return regauged(take(field.reshape(-1, *field.shape[3:]), occupied, 0))
