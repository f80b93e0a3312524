"""A circular piston, by the multipole expansion of Rayleigh's integral.

For a disc of radius a, the addition theorem turns p = −(ik/2π) ∫ exp(ikR)/R dS into

    p = Σ_l c_l h_l(kr) P_l(cos θ),      c_l = k² (2l+1) P_l(0) ∫₀^a j_l(kρ) ρ dρ,

where r is the distance from its centre, θ the angle to its normal, and P_l the Legendre polynomial.
Only even degrees occur. The series converges for r > a, and is truncated at a fixed degree.

With x = ka, the code writes c_l = C_l·x^l/(2l+1)!!, so that C_l stays in the floating-point range.
"""

from __future__ import annotations

from math import prod
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.special import eval_legendre, roots_sh_legendre

from multipolax._base import arguments, quantities
from multipolax._base.arrays import dot, length, power_of_two, unit_vector
from multipolax._base.modes import conjugate_harmonics, per_mode
from multipolax._base.record import pytree, record, set_fields
from multipolax._base.scaling import running_product
from multipolax._base.tracing import on_host, standard_promotion
from multipolax._base.types import Array, ArrayLike, Quantity
from multipolax._base.validity import Validity, element
from multipolax.scattering import _balancing as balancing
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._overlap import intrusion
from multipolax.scattering._sources.local_source import CLEARANCE, LocalSource, OutgoingWaves
from multipolax.scattering._sources.multipole import IncidentMultipole
from multipolax.special._bessel import normalised_bessel
from multipolax.special._harmonics import harmonics

# The series ends at this degree. Beyond the clearance, and up to this |k|·radius, its error is
# below 1e-6 of the largest pressure at the same distance, or 5e-6 with strong absorption.
_DEGREE, _MAX_SIZE_PARAMETER = 24, 11
# The number of Gauss–Legendre nodes in the integral over ρ.
_NODES = 24


@record
class Piston:
    """A vibrating disc, with the pressure p = −(ik/2π) ∫ exp(ikR)/R dS of Rayleigh's integral.

    R is the distance from a point of the disc, whose normal velocity is 1/(ρc). In front of it this
    is the field of a piston in a rigid baffle. The baffle itself is not part of the scene: it
    reflects nothing, and the same field is also radiated to the back. In a layered medium, k and
    ρc are those of the piston's layer.

    The field is accurate to about 1e-6 at distances r ≥ 2·radius from its centre, and is NaN nearer
    than that. No particle or interface may come nearer, and |k|·radius may be at most 11. Leading
    axes of the arguments broadcast, and give a batch of separate illuminations. `Superposition`
    makes a phased array of them.

    Args:
        position: The centre of the disc, of shape (..., 3).
        normal: Its axis, a real vector of any length, of shape (..., 3).
        radius: Its radius, of shape (...).

    Examples:
        >>> alone = mx.scattering.background(1.0, mx.scattering.Piston([0, 0, 0], [0, 0, 1], 3.0))
        >>> on_axis = alone.field([0, 0, 7.2], total=True)
        >>> bool(np.isclose(on_axis, np.exp(7.2j) - np.exp(7.8j)))  # from the centre and the rim
        True
    """

    position: Array
    normal: Array
    radius: Array

    @standard_promotion
    def __init__(self, position: ArrayLike, normal: ArrayLike, radius: ArrayLike) -> None:
        position = arguments.real_array("position", position, 3)
        normal = arguments.real_array("normal", normal, 3)
        radius = arguments.real_array("radius", radius)
        set_fields(self, position=position, normal=normal, radius=radius)
        checked_piston(self, Validity())


@pytree
class IncidentPiston(LocalSource):
    """A checked `Piston`."""

    position: Array
    normal: Array
    radius: Array
    ranks: ClassVar = {"radius": 0}

    @property
    def is_slow_to_expand(self) -> bool:
        return True

    @property
    def cost(self) -> int:
        return prod(self.batch_shape) * _DEGREE

    @property
    def clearance(self) -> Array:
        return CLEARANCE * on_host(self.radius)

    def check(self, validity: Validity, k: Array) -> None:
        size = abs(on_host(k)) * on_host(self.radius)
        validity.require(
            size <= _MAX_SIZE_PARAMETER,
            lambda at, size: (
                f"{element('The piston', at)} has |k|·radius = {size[at]:.3g}, but the limit is "
                f"{_MAX_SIZE_PARAMETER}. Use a Superposition of point sources on its disc."
            ),
            size,
        )

    def outgoing_waves(self, k: jax.Array) -> OutgoingWaves:
        """Return v_lm = c_l·4π/(2l+1)·Y*_lm(normal), by the addition theorem for P_l.

        `sizes` is g_l·x^l/(2l+1)!! as [l, ...], built up as the product of its `steps` in l.
        """
        x = k * jnp.asarray(self.radius)
        exponents = balancing.exponents_for_size(_DEGREE, jnp.abs(x))
        odd = np.arange(1, 2 * _DEGREE + 2, 2, dtype=exponents.dtype)
        steps = x[..., None] / odd * power_of_two(jnp.diff(exponents, prepend=0))
        sizes = running_product(jnp.moveaxis(jnp.where(odd > 1, steps, 1), -1, 0))
        by_degree = jnp.moveaxis(_reduced_coefficients(x) * sizes, 0, -1) * (4 * np.pi / odd)
        angular = conjugate_harmonics(harmonics(_DEGREE, jnp.asarray(self.normal)))
        return OutgoingWaves((per_mode(by_degree) * angular)[..., None, :], exponents)

    def expansion(self, cluster: Cluster) -> jax.Array:
        return IncidentMultipole.of(self, cluster.k).expansion(cluster)

    def field(self, quantity: Quantity, k: jax.Array, points: jax.Array) -> jax.Array:
        """Sum the series in P_l. That is 25 terms, where `IncidentMultipole` would sum 625."""
        x, normal = k * self.radius, unit_vector(jnp.asarray(self.normal))
        offsets = (self.before_batch(points) - self.position) / self.radius[..., None]
        offsets = jnp.where(length(offsets)[..., None] > 1, offsets, CLEARANCE * normal)

        def pressure(offsets: jax.Array) -> jax.Array:
            r = length(offsets)
            return _legendre_series(x, 1 / r, dot(offsets, normal) / r) * jnp.exp(1j * x * r) / r

        if quantity == "pressure":
            return pressure(offsets)[..., None]

        def slope(axis: jax.Array) -> jax.Array:
            return jax.jvp(pressure, [offsets], [axis + jnp.zeros_like(offsets)])[1] / (1j * x)

        return jax.vmap(slope, out_axes=-1)(jnp.eye(3))

    def far_field(self, k: jax.Array, directions: jax.Array) -> jax.Array:
        units = self.before_batch(unit_vector(directions))
        cos = dot(units, unit_vector(jnp.asarray(self.normal)))
        pattern = _legendre_series(k * self.radius, jnp.zeros(()), cos) * self.radius
        return (pattern * jnp.exp(-1j * k * dot(units, self.position)))[..., None]

    def is_regular_at(self, points: jax.Array) -> jax.Array:
        return intrusion(points, self.position[..., None, :], self.clearance[..., None]) <= 0


def _reduced_coefficients(x: jax.Array) -> jax.Array:
    """Return C_l = x² (2l+1) P_l(0) ∫₀¹ N_l(xs) s^(l+1) ds as [l, ...], for x = ka.

    N_l(z) = (2l+1)!! j_l(z)/z^l is `normalised_bessel`.
    """
    (nodes, weights), l = roots_sh_legendre(_NODES), np.arange(_DEGREE + 1)[:, None]
    weights = (2 * l + 1) * eval_legendre(l, 0) * weights * nodes ** (l + 1)
    bessel = normalised_bessel(_DEGREE, x[..., None] * nodes.astype(x.real.dtype))
    weights = weights.astype(x.real.dtype)
    return x * x * jnp.einsum("l...n,ln->l...", bessel, weights, precision="highest")


def _legendre_series(x: jax.Array, inverse_r: jax.Array, cos: Array) -> jax.Array:
    """Return the pressure times r·exp(−ixr), at the distance r in units of the radius.

    It is Σ C_l H_l P_l(cos θ), where H_l = r·exp(−ixr)·h_l(xr)·x^l/(2l+1)!!. By DLMF 10.51.1,

        H_(l+1) = [(2l+1) H_l/r − x² H_(l−1)/(2l+1)]/(2l+3),    H_0 = −i/x,    x² H_(−1) = 1.
    """

    def add_degree(state: tuple, inputs: tuple) -> tuple[tuple, None]:
        (below, radial, previous, legendre, total), (l, coefficient) = state, inputs
        above = ((2 * l + 1) * radial * inverse_r - below / (2 * l + 1)) / (2 * l + 3)
        following = ((2 * l + 1) * cos * legendre - l * previous) / (l + 1)
        total += coefficient * radial * legendre
        return (x * x * radial, above, legendre, following, total), None

    ones = jnp.ones_like(x * inverse_r * cos, complex)
    start = ones, -1j / x * ones, 0 * ones.real, ones.real, 0 * ones
    degrees = np.arange(_DEGREE + 1, dtype=ones.real.dtype)
    return lax.scan(add_degree, start, (degrees, _reduced_coefficients(x)))[0][-1]


def checked_piston(source: Piston, validity: Validity) -> IncidentPiston:
    shapes = source.position.shape[:-1], source.normal.shape[:-1], source.radius.shape
    arguments.batch_shape(position=shapes[0], normal=shapes[1], radius=shapes[2])
    return IncidentPiston(
        quantities.vector(validity, "position", source.position),
        quantities.vector(validity, "normal", source.normal, nonzero=""),
        quantities.length(validity, "radius", source.radius),
    )
