"""Translation of expansions, as an operator: rotate, shift along z, rotate back."""

from dataclasses import dataclass, replace
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._indexing import count, mirror, modes, parity, sign
from multipolax._ladder import Rungs, along, gradient_parts, vector_gradient_parts
from multipolax._operators import coaxial, turns
from multipolax._operators.primitive import Tangent, apply
from multipolax._operators.rows import from_rows, to_rows
from multipolax._operators.shift import shift
from multipolax._operators.tiling import tile_shape, tile_width, tiled
from multipolax._operators.variation import displacement, stretch, total
from multipolax._scaling import Factors, block_factors, exponents, hankel_sign, scaled_rungs
from multipolax._types import AnyArray, Radial
from multipolax.special._bessel import compress, compressed, least_argument
from multipolax.special._harmonics import length

Equation = Literal["helmholtz", "maxwell", "laplace"]


def translate_rows(
    rows: jax.Array,
    t: jax.Array,
    coefficients: coaxial.Coefficients,
    kd: jax.Array | None,
    factors: Factors,
    degrees: tuple[int, int],
) -> jax.Array:
    """Translate rows in mode order by t [batch, 3]. The other arguments are those of `shift`."""
    lmax, lmax_out = degrees
    phases = turns.multiples(max(degrees), *turns.angles_of(t))
    orders = turns.quarter_turn(lmax).after, turns.quarter_turn(lmax_out).after
    shifted = shift(turns.to_axis(rows, phases, lmax), coefficients, kd, factors, orders)
    return turns.from_axis(shifted, phases, lmax_out)


@dataclass(frozen=True)
class Translation:
    """Acts on coefficients (..., polarizations, modes), with the geometry t, k, ρ and ρ_out.

    Vector coefficients hold a zero for degree 0. The scales are ignored unless `scaled`.
    """

    equation: Equation
    kind: str
    hankel: int
    lmax: int
    lmax_out: int
    scaled: bool
    along_z: bool = False
    ranks = (2, 1, 0, 0, 0)

    @property
    def degrees(self) -> tuple[int, int]:
        """The lower and the higher of the two degrees."""
        return min(self.lmax, self.lmax_out), max(self.lmax, self.lmax_out)

    @property
    def radial(self) -> Radial:
        return "j" if self.kind != "SR" else "h1" if self.hankel == 1 else "h2"

    def start(
        self, distance: jax.Array, k: jax.Array, *scales: jax.Array
    ) -> tuple[coaxial.Radials, Factors]:
        """The start of the recurrences, and the factors that their results need."""
        top, singular = self.lmax + self.lmax_out, self.kind == "SR"
        if not self.scaled:
            values = compressed(self.radial, top, k * distance)
            return coaxial.Radials(values, singular, None), Factors()
        w, gamma = compress(top, k * distance)
        values = compressed(self.radial, top, w, gamma)
        values *= hankel_sign(self.hankel) if singular else 1
        factors = block_factors(
            self.kind, self.lmax, self.lmax_out, distance / w, gamma * k, scales
        )
        return coaxial.Radials(values, singular, gamma), factors

    def coefficients(
        self, d: jax.Array, k: jax.Array, *scales: jax.Array
    ) -> tuple[coaxial.Coefficients, Factors]:
        """The coefficients along z and their factors. Only a coaxial d may be negative."""
        distance, tops = jnp.abs(d), (self.lmax, self.lmax_out)
        if self.equation == "laplace":
            # The recurrence does not depend on the distance then, and everything is real.
            w = least_argument(sum(tops))
            coefficients = coaxial.laplace(*self.degrees, self.kind == "SR", w, d.dtype)
            factors = block_factors(self.kind, *tops, distance / w, 0 * distance, scales)
        else:
            radial, factors = self.start(distance, k, *scales)
            coefficients = coaxial.helmholtz(*self.degrees, radial)
        if not self.along_z:
            return coefficients, factors

        def reversible(factor: jax.Array | None, top: int) -> jax.Array:
            signs = jnp.where(d < 0, sign(np.arange(top + 1))[:, None], 1).astype(d.dtype)
            return signs if factor is None else signs * factor

        before, after = (
            reversible(factors.before, self.lmax),
            reversible(factors.after, self.lmax_out),
        )
        return coefficients, Factors(after, factors.blocks, before)

    def run(self, coeffs: jax.Array, *geometry: jax.Array) -> jax.Array:
        tile = tile_shape(coeffs.shape, tile_width((self.lmax + self.lmax_out) // 2))
        return tiled(self._kernel, tile, count(self.lmax_out), coeffs, *geometry)

    def _kernel(
        self, coeffs: jax.Array, t: jax.Array, k: jax.Array, *scales: jax.Array
    ) -> jax.Array:
        d = t[:, 2] if self.along_z else length(t)
        coefficients, factors = self.coefficients(d, k, *scales)
        kd = k * d if self.equation == "maxwell" else None
        rows = to_rows(coeffs)
        if self.along_z:
            orders = np.arange(count(self.lmax)), np.arange(count(self.lmax_out))
            rows = shift(rows, coefficients, kd, factors, orders)
        else:
            rows = translate_rows(rows, t, coefficients, kd, factors, (self.lmax, self.lmax_out))
        return from_rows(rows, coeffs.shape[2])

    def rungs(self, k: jax.Array, scale_out: jax.Array) -> Rungs | None:
        """The gradient ladder of the results, at one degree more."""
        return scaled_rungs(self.kind[1], self.lmax_out + 1, k, scale_out) if self.scaled else None

    def stretches(self, geometry: tuple, tangents: tuple[Tangent, ...]) -> list[Tangent]:
        """The relative changes (..., degrees) of the factors of the input and of the result."""
        changes: list[Tangent] = []
        for side, (family, top) in enumerate(
            zip(self.kind, (self.lmax, self.lmax_out), strict=True)
        ):
            change = stretch(geometry[1], geometry[2 + side], tangents[1], tangents[2 + side])
            powers = exponents(family, np.arange(top + 1)) * (1 - 2 * side)
            changes.append(
                change[..., None] * powers if self.scaled and change is not None else None
            )
        return changes

    def output_change(self, extended: jax.Array, geometry: tuple, tangents: tuple) -> Tangent:
        """The part of the tangent that follows from the result at one degree more."""
        t, k, _, scale_out = geometry
        step, change = displacement(self.scaled, t, k, *tangents[:2]), None
        if step is not None:
            rungs = self.rungs(k, scale_out)
            if self.equation == "maxwell":
                twist = k if self.scaled else jnp.ones_like(k)
                parts = vector_gradient_parts(extended, self.lmax_out, rungs, twist)
            else:
                parts = gradient_parts(extended, self.lmax_out, rungs and rungs.inserted())
            change = along(step[..., None, :], parts)
        rescaling = self.stretches(geometry, tangents)[1]
        if rescaling is None:
            return change
        result = extended[..., : count(self.lmax_out)]
        return total(change, rescaling[..., None, modes(self.lmax_out)[0]] * result)

    def jvp(self, primals: tuple, tangents: tuple[Tangent, ...]) -> tuple[jax.Array, jax.Array]:
        """δ(Ta) = (k δt + t δk)·G (Ta) + T δa, with G the gradient ladder."""
        coeffs, geometry, dcoeffs = primals[0], primals[1:], tangents[0]
        extended = apply(replace(self, lmax_out=self.lmax_out + 1), *primals)
        rescaling = self.stretches(geometry, tangents[1:])[0]
        if rescaling is not None:
            dcoeffs = total(dcoeffs, rescaling[..., None, modes(self.lmax)[0]] * coeffs)
        change = total(
            self.output_change(extended, geometry, tangents[1:]),
            None if dcoeffs is None else apply(self, dcoeffs, *geometry),
        )
        return extended[..., : count(self.lmax_out)], change

    def dual(
        self, scale: jax.Array, scale_out: jax.Array
    ) -> tuple["Translation", AnyArray, AnyArray]:
        """The operator of `transpose`, with its factors (..., modes) on the input and result."""
        before, after, kind = parity(self.lmax_out), parity(self.lmax), self.kind
        if self.scaled:  # the reciprocal of one family's factor is the other's over ±ikρ(2l+1)
            kind = {"RR": "SS", "SS": "RR", "SR": "SR"}[kind]
            odd, odd_out = (
                2 * modes(top)[0].astype(scale.dtype) + 1 for top in (self.lmax, self.lmax_out)
            )
            before, after = before / odd_out, after * odd * (scale / scale_out)[..., None]
        return replace(self, kind=kind, lmax=self.lmax_out, lmax_out=self.lmax), before, after

    def transpose(self, cotangent: jax.Array, *geometry: jax.Array) -> jax.Array:
        """Kim's (29): the same operator between m → −m and (−1)^(l+m), which N takes negated."""
        t, k, scale, scale_out = geometry
        dual, *factors = self.dual(scale, scale_out)
        rows = np.array([[1], [-1]], np.int8)[: cotangent.shape[-2]]
        before, after = (factor[..., None, :] * rows for factor in factors)
        return after * mirror(apply(dual, mirror(cotangent) * before, t, k, scale_out, scale))
