"""The coupling W: what reaches each particle from all the others, as an operator."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from multipolax._indexing import count, mirror, resize
from multipolax._ladder import along, gradient_parts, vector_gradient_parts
from multipolax._operators.primitive import Tangent, apply
from multipolax._operators.tiling import even_share, tiled
from multipolax._operators.variation import displacement, known_zeros, total
from multipolax.scattering import _convolution as convolution
from multipolax.scattering import _gauge as gauge
from multipolax.scattering._grid import Sites
from multipolax.scattering._pairs import Link

# Illuminations that share one pass over the pairs.
_COLUMNS = 8


class Geometry(NamedTuple):
    """Where the particles are. On a grid, derivatives reach the spacing through the positions."""

    positions: jax.Array  # (particles, 3)
    k: jax.Array
    exponents: jax.Array  # the gauge, (particles, degrees)
    spacing: jax.Array  # (3,); used only with sites


def _displaced(
    geometry: Geometry, dx: Tangent, dk: Tangent, coeffs: jax.Array, family: str, lmax: int
) -> jax.Array:
    """The gradient ladder along k δx_i + x_i δk at each particle, on gauged R or S coefficients."""
    positions, k, exponents, _ = geometry
    centred = positions - lax.stop_gradient(positions[..., :1, :])
    step = displacement(False, centred, k[..., None], dx, None if dk is None else dk[..., None])
    rungs = gauge.rungs(family, exponents, lmax + 1)
    if coeffs.shape[-2] == 2:
        parts = vector_gradient_parts(coeffs, lmax, rungs, jnp.ones_like(k)[..., None])
    else:
        parts = gradient_parts(coeffs, lmax, rungs.inserted())
    return along((jnp.zeros_like(positions) if step is None else step)[..., None, :], parts)


@dataclass(frozen=True)
class _Operator:
    """Acts on (..., particles, P, modes), with a `Geometry` and the number of this share."""

    link: Link
    sites: Sites | None
    shares: int
    ranks = (3, 2, 0, 2, 1, 0)

    @property
    def lmax_out(self) -> int:
        return self.link.lmax_out

    def _with_degrees(self, lmax: int, lmax_out: int) -> "_Operator":
        return replace(self, link=replace(self.link, lmax=lmax, lmax_out=lmax_out))

    def run(self, coeffs: jax.Array, *geometry: jax.Array) -> jax.Array:
        tile = 1, coeffs.shape[1] if self.sites else even_share(coeffs.shape[1], _COLUMNS)
        kernel = lambda *arrays: self._kernel(*(each[0] for each in arrays))[None]  # noqa: E731
        return tiled(kernel, tile, count(self.lmax_out), coeffs, *geometry)

    def _kernel(self, coeffs: jax.Array, *geometry: jax.Array) -> jax.Array:
        positions, k, exponents, spacing, share = geometry
        if self.sites is None:
            return self.link.all_pairs(coeffs, positions, k, exponents, share, self.shares)
        return _by_fft(self.link, self.sites, Geometry(positions, k, exponents, spacing))(coeffs)

    def jvp(self, primals: tuple, tangents: tuple[Tangent, ...]) -> tuple[jax.Array, jax.Array]:
        """Moving particle i displaces what it receives, and oppositely what it sends.

        So δW = D·W − W·D, where D is `_displaced`.
        """
        coeffs, geometry, lmax, lmax_out = (
            primals[0],
            primals[1:],
            self.link.lmax,
            self.link.lmax_out,
        )
        displaced = partial(_displaced, Geometry(*geometry[:4]), tangents[1], tangents[2])
        received = apply(self._with_degrees(lmax, lmax_out + 1), *primals)
        sent = -displaced(coeffs, "S", lmax + 1)
        if tangents[0] is not None:
            sent += resize(tangents[0], lmax + 1)
        change = apply(self._with_degrees(lmax + 1, lmax_out), sent, *geometry)
        return received[..., : count(lmax_out)], change + displaced(received, "R", lmax_out)

    def transpose(self, cotangent: jax.Array, *geometry: jax.Array) -> jax.Array:
        """Reciprocity: Kim's (29) and (17) together leave only m → −m and (−1)^m."""
        dual = self._with_degrees(self.link.lmax_out, self.link.lmax)
        return mirror(apply(dual, mirror(cotangent), *geometry))


def _by_fft(link: Link, sites: Sites, geometry: Geometry) -> Callable[[jax.Array], jax.Array]:
    exponents = gauge.extended(geometry.exponents, max(link.lmax, link.lmax_out))
    kernel = convolution.kernel(link, sites, geometry.spacing, geometry.k, exponents)
    one = partial(convolution.convolve, kernel, sites, exponents=exponents)
    return lambda coeffs: lax.map(one, coeffs)


@dataclass(frozen=True)
class Coupling:
    """How the coupling is computed: by FFT if there are sites, else by pairs, on a mesh or not."""

    link: Link
    sites: Sites | None = None
    mesh: Mesh | None = None

    def __call__(self, coeffs: jax.Array, geometry: Geometry) -> jax.Array:
        """W on coefficients (..., particles, P, modes); differentiable."""
        if coeffs.shape[-3] == 1:
            return resize(jnp.zeros_like(coeffs), self.link.lmax_out)
        if self.mesh is None:
            return apply(_Operator(self.link, self.sites, 1), coeffs, *geometry, 0)
        operator, names = _Operator(self.link, None, self.mesh.size), self.mesh.axis_names

        def share(coeffs: jax.Array, geometry: Geometry) -> jax.Array:
            return lax.psum(apply(operator, coeffs, *geometry, lax.axis_index(names)), names)

        whole = PartitionSpec()
        return jax.shard_map(share, mesh=self.mesh, in_specs=whole, out_specs=whole)(
            coeffs, geometry
        )

    def prepared(self, geometry: Geometry) -> Callable[[jax.Array], jax.Array]:
        """W on [column, particle, P, mode], to be applied many times; not differentiable."""
        if self.sites is None:
            return partial(self, geometry=geometry)
        return _by_fft(self.link, self.sites, geometry)


def _regular(coupling: Coupling, coeffs: jax.Array, geometry: Geometry, more: int) -> jax.Array:
    link = replace(coupling.link, singular=False, lmax_out=coupling.link.lmax + more)
    return replace(coupling, link=link)(coeffs, geometry)


def overlap(left: jax.Array, right: jax.Array) -> jax.Array:
    """Re(leftᴴ·right) over (..., particles, P, modes)."""
    return (left.conj() * right).real.sum((-3, -2, -1))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def interference(coupling: Coupling, coeffs: jax.Array, geometry: Geometry) -> jax.Array:
    """The power that pairs of particles radiate together: aᴴ·W·a, for the R→R coupling W."""
    return overlap(coeffs, _regular(coupling, coeffs, geometry, 0))


@partial(interference.defjvp, symbolic_zeros=True)
def _interference_jvp(coupling: Coupling, primals: tuple, tangents: tuple) -> tuple:
    """For real k and no gauge, W is Hermitian and D anti-Hermitian: one product serves, not two."""
    (coeffs, geometry), lmax = primals, coupling.link.lmax
    dcoeffs, dx, dk = known_zeros((tangents[0], *tangents[1][:2]))
    extended = _regular(coupling, coeffs, geometry, 1)
    received, moved = resize(extended, lmax), _displaced(geometry, dx, dk, extended, "R", lmax)
    change = total(overlap(coeffs, moved), None if dcoeffs is None else overlap(dcoeffs, received))
    return overlap(coeffs, received), 2 * change
