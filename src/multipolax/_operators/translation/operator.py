"""Translation as a linear operator: how it runs, its derivative and its transpose."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base.fusion import unfused
from multipolax._base.ladders import (
    GradientFactors,
    dot_components,
    gradient_components,
    vector_gradient_components,
)
from multipolax._base.modes import (
    alternating_sign,
    conjugate_harmonics,
    mode_count,
    modes,
    parity,
    per_mode,
)
from multipolax._base.scaling import (
    BlockFactors,
    block_factors,
    hankel_sign,
    scaled_gradient_factors,
    size_exponents,
)
from multipolax._base.tangents import displacement, relative_size_change, sum_present
from multipolax._base.types import Array, Shape, Tangent
from multipolax._operators.equation import EquationName
from multipolax._operators.primitive import apply
from multipolax._operators.real_basis import from_real_basis, to_real_basis
from multipolax._operators.tiling import tile_shape, tile_width, tiled
from multipolax._operators.translation.coaxial_coefficients import (
    CoaxialCoefficients,
    RadialValues,
    helmholtz_coefficients,
    laplace_coefficients,
)
from multipolax._operators.translation.coaxial_product import translate_along_z
from multipolax._operators.translation.kernel import distance_and_angles, translate_tile
from multipolax.special._bessel import (
    least_argument,
    radial_of,
    scaled_radial,
    screening,
    split_argument,
)


class Geometry(NamedTuple):
    """The traced arguments of a translation. In a derivative rule, their tangents."""

    t: Array
    k: Array
    scale: Array
    scale_out: Array

    @property
    def batch_shape(self) -> Shape:
        return np.broadcast_shapes(self.t.shape[:-1], *(each.shape for each in self[1:]))


@dataclass(frozen=True)
class Translation:
    """Acts on coefficients (..., P, modes), with the arrays of a `Geometry`.

    The scales are ignored unless `scaled`. If `along_z`, only the z component of t is read.
    """

    equation: EquationName
    kind: str
    hankel: int
    lmax: int
    lmax_out: int
    scaled: bool
    along_z: bool = False
    ranks = (2, 1, 0, 0, 0)  # coeffs, t, k, scale, scale_out

    @property
    def vector(self) -> bool:
        return self.equation == "maxwell"

    @property
    def scalar(self) -> "Translation":
        """The translation of scalar waves, from which that of vector waves follows."""
        return replace(self, equation="helmholtz") if self.vector else self

    @property
    def degrees(self) -> tuple[int, int]:
        """The lower and the higher of the two degrees."""
        return min(self.lmax, self.lmax_out), max(self.lmax, self.lmax_out)

    def result_shape(self, coeffs: Shape, *geometry: Shape) -> Shape:
        return coeffs[0], mode_count(self.lmax_out)

    def run(self, coeffs: jax.Array, *geometry: jax.Array) -> jax.Array:
        shape = tile_shape(coeffs.shape, tile_width((self.lmax + self.lmax_out) // 2))
        return tiled(self._run_tile, shape, self.result_shape(coeffs.shape[2:]), coeffs, *geometry)

    def _run_tile(self, coeffs: jax.Array, *geometry: jax.Array) -> jax.Array:
        @unfused
        def translated(coeffs: jax.Array) -> jax.Array:
            return self.on_tile(to_real_basis(coeffs), *geometry)

        return from_real_basis(translated(coeffs), coeffs.shape[2])

    def on_tile(self, tile: jax.Array, t: jax.Array, k: jax.Array, *scales: jax.Array) -> jax.Array:
        """The kernel, on a tile in the real basis."""
        d, angles = (t[:, 2], None) if self.along_z else distance_and_angles(t)
        coefficients, factors = unfused(lambda: self.coaxial(d, k, *scales))()
        kd = k * d if self.vector else None
        if angles is None:
            row_modes = np.arange(mode_count(self.lmax)), np.arange(mode_count(self.lmax_out))
            return translate_along_z(tile, coefficients, kd, factors, row_modes)
        return translate_tile(tile, angles, coefficients, kd, factors, (self.lmax, self.lmax_out))

    def radial_values(
        self, distance: jax.Array, k: jax.Array, *scales: jax.Array
    ) -> tuple[RadialValues, BlockFactors]:
        """The start of the recurrences, and the factors that their results need."""
        top, singular = self.lmax + self.lmax_out, self.kind == "SR"
        radial = radial_of(singular, self.hankel)
        if not self.scaled:
            values = unfused(scaled_radial)(radial, top, k * distance, like=k)
            return RadialValues(values, singular, None), BlockFactors()
        w, gamma = split_argument(top, k * distance)
        decay = screening(radial, k * distance)
        values = unfused(scaled_radial)(radial, top, w, gamma, like=k, gain=decay)
        values *= hankel_sign(self.hankel) if singular else 1
        factors = unfused(block_factors)(
            self.kind, self.lmax, self.lmax_out, distance / w, gamma * k, scales, decay
        )
        return RadialValues(values, singular, gamma), factors

    def coaxial(
        self, d: jax.Array, k: jax.Array, *scales: jax.Array
    ) -> tuple[CoaxialCoefficients, BlockFactors]:
        """The coefficients along z and their factors. d may be negative only if `along_z`."""
        distance, tops = jnp.abs(d), (self.lmax, self.lmax_out)
        if self.equation == "laplace":
            # The recurrence does not depend on the distance then, and everything is real.
            w = least_argument(sum(tops))
            coefficients = laplace_coefficients(*self.degrees, self.kind == "SR", w, d.dtype)
            factors = unfused(block_factors)(self.kind, *tops, distance / w, 0 * distance, scales)
        else:
            radial, factors = self.radial_values(distance, k, *scales)
            coefficients = helmholtz_coefficients(*self.degrees, radial)
        if not self.along_z:
            return coefficients, factors

        def with_parity(factor: jax.Array | None, top: int) -> jax.Array:
            """A translation by −d is that by d between two parities (−1)^l."""
            signs = jnp.where(d < 0, alternating_sign(np.arange(top + 1))[:, None], 1)
            return signs.astype(d.dtype) * (1 if factor is None else factor)

        after = with_parity(factors.after, self.lmax_out)
        return coefficients, factors._replace(
            before=with_parity(factors.before, self.lmax), after=after
        )

    def jvp(self, primals: tuple, tangents: tuple[Tangent, ...]) -> tuple[jax.Array, Tangent]:
        """δ(Ta) = (k δt + t δk)·G (Ta) + T δa, with G the gradient ladder.

        Scaled waves take δt + t δk/k, and the changes of their factors on either side.
        """
        (coeffs, *arrays), (dcoeffs, *changes) = primals, tangents
        geometry = Geometry(*arrays)
        extended = apply(replace(self, lmax_out=self.lmax_out + 1), *primals)
        rescaling = self.scale_changes(geometry, changes)[0]
        if rescaling is not None:
            dcoeffs = sum_present(dcoeffs, per_mode(rescaling)[..., None, :] * coeffs)
        change = sum_present(
            self.change_of_result(extended, geometry, changes),
            None if dcoeffs is None else apply(self, dcoeffs, *geometry),
        )
        return extended[..., : mode_count(self.lmax_out)], change

    def change_of_result(
        self, extended: jax.Array, geometry: Geometry, changes: Sequence[Tangent]
    ) -> Tangent:
        """The part of the tangent that follows from the result at one degree more."""
        step, change = displacement(self.scaled, geometry.t, geometry.k, *changes[:2]), None
        if step is not None:
            factors = self.gradient_factors(geometry)
            if self.vector:  # unscaled waves have their k in the displacement
                k = geometry.k if self.scaled else jnp.ones_like(geometry.k)
                parts = vector_gradient_components(extended, self.lmax_out, factors, k)
            else:
                factors = factors and factors.with_component_axis()
                parts = gradient_components(extended, self.lmax_out, factors)
            change = dot_components(step[..., None, :], parts)
        rescaling = self.scale_changes(geometry, changes)[1]
        if rescaling is None:
            return change
        result = extended[..., : mode_count(self.lmax_out)]
        return sum_present(change, per_mode(rescaling)[..., None, :] * result)

    def gradient_factors(self, geometry: Geometry) -> GradientFactors | None:
        """Those of the result at one degree more; None for unscaled waves."""
        if not self.scaled:
            return None
        return scaled_gradient_factors(
            self.kind[1], self.lmax_out + 1, geometry.k, geometry.scale_out
        )

    def scale_changes(
        self, geometry: Geometry, changes: Sequence[Tangent]
    ) -> tuple[Tangent, Tangent]:
        """The relative changes (..., degrees) of the scale factors of the input and the result."""
        if not self.scaled:
            return None, None
        _, dk, dscale, dscale_out = changes

        def of_waves(family: str, top: int, scale: Array, dscale: Tangent, sign: int) -> Tangent:
            change = relative_size_change(geometry.k, scale, dk, dscale)
            exponents = sign * size_exponents(family, np.arange(top + 1))
            return None if change is None else change[..., None] * exponents

        return (
            of_waves(self.kind[0], self.lmax, geometry.scale, dscale, 1),
            of_waves(self.kind[1], self.lmax_out, geometry.scale_out, dscale_out, -1),
        )

    def transpose(self, cotangent: jax.Array, *geometry: jax.Array) -> jax.Array:
        """Reciprocity, Kim's (29): Tᵀ = S·T·S.

        S maps a_lm to (−1)^(l+m) a_l,−m, and also negates N.
        """
        t, k, scale, scale_out = geometry
        reciprocal_operator, *factors = self.reciprocal(scale, scale_out)
        signs = np.array([[1], [-1]], np.int8)[: cotangent.shape[-2]]
        before, after = (factor[..., None, :] * signs for factor in factors)
        sent = conjugate_harmonics(cotangent) * before
        return conjugate_harmonics(apply(reciprocal_operator, sent, t, k, scale_out, scale)) * after

    def reciprocal(self, scale: Array, scale_out: Array) -> tuple["Translation", Array, Array]:
        """The operator of `transpose`, with its factors (..., modes) on the input and result."""
        before: Array = parity(self.lmax_out)
        after: Array = parity(self.lmax)
        kind = self.kind
        if self.scaled:  # the reciprocal of one family's factor is the other's over ±ikρ(2l+1)
            kind = {"RR": "SS", "SS": "RR", "SR": "SR"}[kind]
            odd, odd_out = (
                2 * modes(top)[0].astype(scale.dtype) + 1 for top in (self.lmax, self.lmax_out)
            )
            before, after = before / odd_out, after * odd * (scale / scale_out)[..., None]
        return replace(self, kind=kind, lmax=self.lmax_out, lmax_out=self.lmax), before, after
