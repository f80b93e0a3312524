"""The path of a Sommerfeld integral, in panels of Gauss's rule. None of it has a derivative.

Wavenumbers are over |k|, and lengths times it. The path dips to a depth δ under the branch points
and the poles of guided waves, and stays there. Past the last of them its panels widen. Far from the
source the tail oscillates for long before it decays, so a smooth window ends it.
"""

from dataclasses import replace
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erfc
from scipy.special import eval_legendre, roots_legendre

from multipolax._base.record import pytree, static
from multipolax.scattering._layers.polarized import Polarized
from multipolax.scattering._layers.poles import Singularities
from multipolax.scattering._layers.spectrum import Integrand
from multipolax.special._gauss import gauss_panel

NODES = 16
# δ times the length of a path: Bessel functions then grow by only e³ off the real axis.
_DEPTH = 3
# The phase, or the fall of an exponent, that a panel holds to rounding.
_PHASE_IN_A_PANEL = 12
# The window erfc((Q − middle)/σ)/2 has the error exp(−(σρ)²/4). These are σρ, its half-length in
# σ, and ρ times the gap that it keeps from the last singularity.
_WINDOW_WIDTH, _WINDOW_SIGMAS, _WINDOW_GAP = 11, 5.5, 30
# An integral of more panels is not attempted.
_MOST_PANELS = 2**16
# The square of this bounds the rule's error, if a function's last Legendre terms are below it.
_ROUGH = 3e-4


@pytree
class Contour:
    depth: jax.Array  # δ
    narrow: jax.Array  # the number of panels of width 2δ
    doubling: jax.Array  # and of those that then double in width
    widest: jax.Array
    middle: jax.Array  # of the window
    sharpness: jax.Array  # 1/σ
    end: jax.Array
    panels: jax.Array
    serves: jax.Array  # if not, it has no panels
    returns: bool = static()  # to the real axis, after the narrow panels

    @classmethod
    def of(
        cls, integrand: Integrand, cutoff: jax.Array, nearest: jax.Array, longest: jax.Array
    ) -> "Contour":
        """For lateral distances from `nearest` on, and ρ + z up to `longest`."""
        integrand, nearest, longest = lax.stop_gradient((integrand, nearest, longest))
        stack, k, found = integrand.stack, integrand.k, cast(Singularities, integrand.singularities)
        reach, clearance = found.reach, found.clearance
        through_films = 2 * jnp.abs(k) * stack.thicknesses.sum()
        depth = jnp.minimum(_DEPTH / (longest + through_films), clearance)
        widest = jnp.maximum(_PHASE_IN_A_PANEL / longest, 2 * depth)

        nearest = jnp.maximum(nearest, 1 / cutoff)
        half_window = _WINDOW_SIGMAS * _WINDOW_WIDTH / nearest
        # Near the axis the window starts beyond the cutoff, whatever the reach.
        middle = (
            reach + jnp.where(nearest * cutoff > 1, _WINDOW_GAP / nearest, cutoff) + half_window
        )
        end = jnp.minimum(cutoff, middle + half_window)

        narrow = jnp.ceil(jnp.minimum(reach, end) / (2 * depth))
        rest = jnp.maximum(end - depth * (1 + 2 * narrow), 0)
        doubling = jnp.ceil(jnp.log2(jnp.minimum(widest / (2 * depth), 1 + rest / (2 * depth))))
        wide = jnp.ceil(jnp.maximum(rest - 2 * depth * (2**doubling - 1), 0) / widest)
        panels = 1 + narrow + doubling + wide

        gain = -(k / jnp.abs(k) * stack.indices).imag.min()
        serves = (panels <= _MOST_PANELS) & (gain <= depth / 4)
        sharpness, panels = nearest / _WINDOW_WIDTH, jnp.where(serves, panels, 0)
        return cls(depth, narrow, doubling, widest, middle, sharpness, end, panels, serves, False)

    def returning_to_the_axis(self) -> "Contour":
        """With the first panel past the narrow ones as the way back."""
        end = jnp.maximum(self.end, self.depth * (3 + 2 * self.narrow))
        panels = jnp.where(self.serves, jnp.maximum(self.panels, self.narrow + 2), 0)
        return replace(self, end=end, panels=panels, returns=True)

    def panel(self, number: jax.Array, count: int = NODES) -> tuple[jax.Array, jax.Array]:
        """Its nodes and their weights. Past the last panel those are zero."""
        real = self.depth.dtype
        corners = self._corner(jnp.minimum(number + np.arange(2, dtype=real), self.panels))
        nodes, weights = gauss_panel(count, *corners)
        nodes = jnp.where(number < self.panels, nodes, 0)
        window = erfc((nodes.real - self.middle) * self.sharpness) / 2
        return nodes, weights * window

    def _corner(self, number: jax.Array) -> jax.Array:
        past = jnp.maximum(number - 1 - self.narrow, 0)
        widths = jnp.minimum(number - 1, self.narrow) + 2 ** jnp.minimum(past, self.doubling) - 1
        along = self.depth * (1 + 2 * widths) + self.widest * jnp.maximum(past - self.doubling, 0)
        along = jnp.minimum(along, jnp.maximum(self.end, self.depth))
        depth = jnp.where(past > 0, 0, self.depth) if self.returns else self.depth
        return jnp.where(number > 0, along - 1j * depth, 0)


def is_rough(reflection: Polarized) -> jax.Array:
    """Whether r_s or r_p, as (..., nodes of a panel), has more detail than they show."""
    count = reflection.s.shape[-1]
    values = lax.stop_gradient(jnp.stack([reflection.s, reflection.p])).reshape(-1, count)
    (nodes, weights), degrees = roots_legendre(count), np.arange(count - 2, count)[:, None]
    projection = (degrees + 0.5) * weights * eval_legendre(degrees, nodes)
    last_terms = jnp.abs((projection.astype(values.real.dtype) * values[:, None]).sum(-1)).sum(-1)
    return (last_terms > _ROUGH * jnp.maximum(1, jnp.abs(values).mean(-1))).any()
