"""Sommerfeld's integrals, after the azimuth: ∫ q dq/(nw) · f 𝒴_LM(q/n, 0, w/n) J_M(kqρ).

Lengths here are times |k|. Each integral, for M ≥ 0, comes times (R/ρ)^M for a fixed length R. That
makes it a smooth function of ρ², on the axis too.
"""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.special import gammaln

from multipolax._base.arrays import abs_squared, powers, take
from multipolax._base.modes import is_odd_in_z, leading_degrees, modes
from multipolax._base.record import pytree
from multipolax._base.scaling import running_product
from multipolax._base.series import series
from multipolax.scattering._layers.contour import Contour, is_rough
from multipolax.scattering._layers.green import Green
from multipolax.scattering._layers.polarized import Polarized
from multipolax.scattering._layers.spectrum import Integrand, Weights
from multipolax.scattering._layers.stack import Level, Stack
from multipolax.special._cylindrical import cylindrical_bessel
from multipolax.special._harmonics import solid_harmonics

# Terms of the power series of J_M, which serves for arguments below 2.
_TERMS = 13


@cache
def nonnegative_orders(top: int) -> tuple[np.ndarray, np.ndarray]:
    """The modes with M ≥ 0, and their M."""
    m = modes(top)[1]
    return np.flatnonzero(m >= 0), m[m >= 0]


@cache
def _by_parity(top: int) -> tuple[np.ndarray, np.ndarray]:
    """The modes with M ≥ 0 as [L + M even or odd, mode], with spares, and where each is in that."""
    odd = is_odd_in_z(top)[nonnegative_orders(top)[0]]
    ranks = np.where(odd, np.cumsum(odd), np.cumsum(~odd)) - 1
    sorted_modes = np.zeros((2, (~odd).sum()), int)
    sorted_modes[odd.astype(int), ranks] = nonnegative_orders(top)[0]
    return sorted_modes, odd * sorted_modes.shape[1] + ranks


@pytree
class Distances:
    """A grid of them, which shares one contour."""

    squares: jax.Array  # ρ², [lateral]
    scale: jax.Array  # R
    # Their heights are [vertical] and plain lengths, and each has one layer.
    sources: Level
    targets: Level


def integrals(integrand: Integrand, distances: Distances) -> tuple[jax.Array, jax.Array]:
    """[lateral, vertical, f, L and M], and whether they are accurate."""
    ends = (distances.sources, distances.targets)
    rho = jnp.sqrt(lax.stop_gradient(distances.squares))
    longest = rho.max() + jnp.abs(integrand.k) * integrand.stack.shortest_path(*ends)[1].max()
    contour = Contour.of(integrand, integrand.cutoff_between(*ends), rho.min(), longest)
    values, rough = series(_panel, contour.panels, (integrand, distances, contour))
    values = take(values.reshape(*values.shape[:3], -1), _by_parity(integrand.top)[1])
    return values, contour.serves & (rough == 0) & jnp.isfinite(values).all()


def _panel(
    number: jax.Array, operands: tuple[Integrand, Distances, Contour]
) -> tuple[jax.Array, jax.Array]:
    integrand, distances, contour = operands
    stack, k, top = integrand.stack, integrand.k, integrand.top
    phase = k / lax.stop_gradient(jnp.abs(k))
    nodes, steps = lax.stop_gradient(contour).panel(number)
    q, ends = nodes / phase, (distances.sources, distances.targets)

    weights, w, at_faces = _weights(integrand.weights, stack, k, q, *ends)
    index, w, sorted_modes = integrand.index(*ends), w[0], _by_parity(top)[0]

    # Integrals of neighbouring degrees, such as a value and its derivative, share these kernels.
    rounded = top | 3
    harmonics = solid_harmonics(rounded, jnp.stack([q, 0 * q, w], -1) * (integrand.gamma / index))
    bessel = take(_bessel_over_power(rounded, nodes, distances), modes(top)[1][sorted_modes], 0)
    lateral = bessel * take(harmonics.T, sorted_modes, 0)[:, :, None]
    vertical = weights * (q * steps / (phase * index * w))
    values = jnp.einsum("plan,bpfn->abfpl", lateral, vertical, precision="highest")
    return values, is_rough(at_faces[0]).astype(steps.real.dtype)


@partial(jax.jit, static_argnums=0)  # so that integrals of all degrees share one trace
def _weights(
    weights: Weights, stack: Stack, k: jax.Array, q: jax.Array, sources: Level, targets: Level
) -> tuple[jax.Array, jax.Array, Polarized]:
    """For each pair of heights: the weights, w in their layer, and `Green.at_faces`."""

    def between(source: Level, target: Level) -> tuple[jax.Array, jax.Array, Polarized]:
        green = _green(stack, k, q * q, None, source, target)
        return *weights(green, stack, None, source, target), green.at_faces

    each_height = Level(0, None)  # type: ignore[arg-type]
    return jax.vmap(between, (each_height, each_height))(sources, targets)


_green = jax.jit(Green.of)


@pytree
class Pairs:
    """Sources and their targets, [pair], or one of each."""

    squares: jax.Array  # ρ²
    sources: Level
    targets: Level

    @classmethod
    def between(cls, integrand: Integrand, sources: jax.Array, targets: jax.Array) -> "Pairs":
        """From places (..., 3) that broadcast."""
        sources, targets = jnp.broadcast_arrays(sources, targets)
        x, y = lateral_offsets(integrand, targets - sources)
        level = integrand.stack.level
        return cls(x * x + y * y, level(sources[..., 2]), level(targets[..., 2]))

    def __getitem__(self, numbers: jax.Array) -> "Pairs":
        return jax.tree.map(lambda each: take(each, numbers), self)

    def distances(self, integrand: Integrand) -> jax.Array:
        """By way of the nearest interface. They serve as R, and have no derivative."""
        path = jnp.abs(integrand.k) * integrand.stack.shortest_path(self.sources, self.targets)[1]
        return lax.stop_gradient(jnp.sqrt(self.squares + path * path))


def lateral_offsets(integrand: Integrand, offsets: jax.Array) -> tuple[jax.Array, ...]:
    """Their x and y, times |k|."""
    return jnp.unstack(offsets[..., :2] * lax.stop_gradient(jnp.abs(integrand.k)), axis=-1)


def of_one_pair(integrand: Integrand, pair: Pairs) -> tuple[jax.Array, jax.Array]:
    """The integrals [f, L and M], and whether they are accurate."""
    ends = (Level(each.z[None], each.layer) for each in (pair.sources, pair.targets))
    distances = Distances(pair.squares[None], pair.distances(integrand), *ends)
    values, accurate = integrals(integrand, distances)
    return values[0, 0], accurate


@partial(jax.jit, static_argnums=0)
def _bessel_over_power(top: int, nodes: jax.Array, distances: Distances) -> jax.Array:
    """J_M(Qρ)·(R/ρ)^M as [M, lateral, node]."""
    squares, scale = distances.squares[:, None], distances.scale
    quarter = nodes * nodes * squares / 4
    small = abs_squared(quarter) < 1
    rho = jnp.sqrt(jnp.where(small, scale * scale, squares))
    plain = cylindrical_bessel(top, jnp.where(small, 1, nodes * rho)) * powers(scale / rho, top + 1)

    m, j = np.ogrid[: top + 1, :_TERMS]  # DLMF 10.2.2
    weights = np.exp(gammaln(m + 1) - gammaln(j + 1) - gammaln(m + j + 1)).astype(squares.dtype)
    terms = powers(jnp.where(small, -quarter, 0), _TERMS)
    orders = leading_degrees(top, quarter)
    ratios = jnp.where(small, nodes * scale / 2, 0) / np.maximum(orders, 1)
    leading = running_product(jnp.where(orders > 0, ratios, 1))
    return jnp.where(small, leading * jnp.tensordot(weights, terms, 1, precision="highest"), plain)
