"""The sum of translations between particles as a linear operator, however it is computed.

Moving a particle displaces what it receives, and oppositely what it sends. So the derivative is
δW = D·W − W·D, with D the gradient ladder along k δx + x δk at each particle.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import PyTreeDef

from multipolax._base.arrays import broadcast_like
from multipolax._base.ladders import cartesian
from multipolax._base.modes import conjugate_harmonics, mode_count, resize
from multipolax._base.sharding import Device
from multipolax._base.tangents import displacement
from multipolax._base.transposes import with_transpose
from multipolax._base.types import Shape, Tangent
from multipolax._operators.primitive import apply
from multipolax._operators.tiling import even_size, tiled
from multipolax.scattering import _balancing as balancing
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._sums.pair_translation import PairTranslation


class Summation(Protocol):
    """What the operator asks of a `FiniteSum`."""

    most_columns: ClassVar[int]

    @property
    def devices(self) -> int: ...

    @property
    def ends(self) -> tuple[slice, slice]: ...

    def reversed(self) -> Self: ...

    def summed(
        self, translation: PairTranslation, cluster: Cluster, coeffs: jax.Array, device: Device
    ) -> jax.Array: ...


def pair_sum(
    summation: Summation,
    translation: PairTranslation,
    cluster: Cluster,
    coeffs: jax.Array,
    device: jax.Array | int,
) -> jax.Array:
    """One device's part of the sum on (..., particles, P, modes), with all its derivatives."""
    leaves, structure = jax.tree.flatten(summation)
    ranks = 3, 2, 0, 2, 0, *map(jnp.ndim, leaves)  # as `apply` gets them below
    operator = _PairSum(translation, structure, ranks)
    return apply(operator, coeffs, cluster.positions, cluster.k, cluster.exponents, device, *leaves)


def particle_displacements(
    positions: jax.Array, k: jax.Array, dx: Tangent, dk: Tangent
) -> jax.Array:
    """k δx + x δk, with x counted from the first particle so that nothing large cancels."""
    centred = positions - lax.stop_gradient(positions[..., :1, :])
    step = displacement(False, centred, k[..., None], dx, None if dk is None else dk[..., None])
    return jnp.zeros_like(positions) if step is None else step


def displaced(
    step: jax.Array, exponents: jax.Array, coeffs: jax.Array, family: str, lmax: int
) -> jax.Array:
    """D on balanced R or S coefficients, up to degree lmax."""
    slopes = cartesian(balancing.gradient(family, exponents, coeffs, lmax))
    return jnp.einsum("...c,...pcn->...pn", step, slopes, precision="highest")


@dataclass(frozen=True)
class _PairSum:
    """Its geometry is the positions, k, the exponents, the device, and the summation's leaves."""

    translation: PairTranslation
    structure: PyTreeDef
    ranks: tuple[int, ...]

    @property
    def lmax_out(self) -> int:
        return self.translation.lmax_out

    def _summation(self, shapes: Sequence[Shape]) -> Summation:
        return jax.tree.unflatten(
            self.structure, [jax.ShapeDtypeStruct(each, float) for each in shapes]
        )

    def _ends(self, geometry: Sequence[jax.Array]) -> tuple[slice, slice]:
        return self._summation([each.shape for each in geometry[4:]]).ends

    def result_shape(self, coeffs: Shape, *geometry: Shape) -> Shape:
        receivers = range(geometry[0][0])[self._summation(geometry[4:]).ends[1]]
        return len(receivers), coeffs[1], mode_count(self.lmax_out)

    def between(self, lmax: int, lmax_out: int) -> "_PairSum":
        return replace(self, translation=replace(self.translation, lmax=lmax, lmax_out=lmax_out))

    def run(self, coeffs: jax.Array, *geometry: jax.Array) -> jax.Array:
        def one_cluster(*arrays: jax.Array) -> jax.Array:
            columns, positions, k, exponents, device, *leaves = (each[0] for each in arrays)
            cluster = Cluster(positions, k, exponents, self.translation.vector)
            summation = jax.tree.unflatten(self.structure, leaves)
            part = Device(device, summation.devices)
            return summation.summed(self.translation, cluster, columns, part)[None]

        most = self._summation([each.shape[1:] for each in geometry[4:]]).most_columns
        shape = 1, even_size(coeffs.shape[1], most)
        result_axes = self.result_shape(coeffs.shape[2:], *(each.shape[1:] for each in geometry))
        return tiled(one_cluster, shape, result_axes, coeffs, *geometry)

    def transpose(self, cotangent: jax.Array, *geometry: jax.Array) -> jax.Array:
        structure = jax.tree.structure(
            self._summation([each.shape for each in geometry[4:]]).reversed()
        )
        reverse = replace(self.between(self.lmax_out, self.translation.lmax), structure=structure)
        return conjugate_harmonics(apply(reverse, conjugate_harmonics(cotangent), *geometry))

    def jvp(self, primals: tuple, tangents: tuple[Tangent, ...]) -> tuple[jax.Array, Tangent]:
        (coeffs, positions, k, *_), (dcoeffs, dx, dk, *_) = primals, tangents
        result = apply(self, *primals)
        step = particle_displacements(positions, k, dx, dk)
        step = broadcast_like(step.astype(complex), coeffs[..., :1, 0, :1])
        linear = step, jnp.zeros_like(coeffs) if dcoeffs is None else dcoeffs
        senders, receivers = self._ends(primals[1:])
        if senders != receivers:
            return result, self._change(*primals, *linear)
        return result, with_transpose(
            self._change, self._pull_back, primals, linear, jax.typeof(result)
        )

    def _change(self, coeffs: jax.Array, *others: jax.Array) -> jax.Array:
        """D·W·s + W·(δs − D·s)."""
        *geometry, step, dcoeffs = others
        lmax, lmax_out = self.translation.lmax, self.lmax_out
        at_senders, at_receivers = (
            (step[..., end, :], geometry[2][..., end, :]) for end in self._ends(geometry)
        )
        received = apply(self.between(lmax, lmax_out + 1), coeffs, *geometry)
        sent = resize(dcoeffs, lmax + 1) - displaced(*at_senders, coeffs, "S", lmax + 1)
        change = apply(self.between(lmax + 1, lmax_out), sent, *geometry)
        return change + displaced(*at_receivers, received, "R", lmax_out)

    def _pull_back(self, coeffs: jax.Array, *others: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The transpose of `_change`. By reciprocity its two products are one, with two columns."""
        *geometry, cotangent = others
        lmax, lmax_out, exponents = self.translation.lmax, self.lmax_out, geometry[2]
        top = max(lmax, lmax_out)
        columns = jnp.stack([resize(coeffs, top), resize(conjugate_harmonics(cotangent), top)])
        received, returned = apply(self.between(top, top + 1), columns, *geometry)
        returned = conjugate_harmonics(resize(returned, lmax + 1))

        def ladders(step: jax.Array) -> tuple[jax.Array, jax.Array]:
            at_targets = displaced(step, exponents, resize(received, lmax_out + 1), "R", lmax_out)
            return at_targets, displaced(step, exponents, coeffs, "S", lmax + 1)

        no_step = jnp.zeros_like(coeffs[..., 0, :1]) * np.ones(3, np.int8)
        (of_step,) = jax.linear_transpose(ladders, no_step)((cotangent, -returned))
        return of_step, resize(returned, lmax)
