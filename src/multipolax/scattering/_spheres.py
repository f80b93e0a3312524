"""T-matrices of spheres.

The radial function u of each degree is carried outward as the pair (u_l, u_l+1), up to a factor.
Pairs and ratios never overflow, and with u' = (l/z) u_l − u_l+1 the terms in l/z, which cancel for
small spheres, drop out before anything is computed.
"""

from functools import partial, reduce
from operator import and_

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax import _checks as checks
from multipolax._guard import Guard, on_host
from multipolax._indexing import leading_degrees
from multipolax._scaling import running_product
from multipolax._types import AnyArray, ArrayLike
from multipolax.scattering import _gauge as gauge
from multipolax.scattering._tmatrix import TMatrix
from multipolax.special._bessel import bessel_pair, hankel_ratios

# In a host with gain, the ratios of h⁽¹⁾ lose exp(−2 Im k·radius) in accuracy.
_MOST_GAIN = 3


def _product_below(terms: jax.Array) -> jax.Array:
    """For each degree, the product of the terms of all lower degrees."""
    return running_product(jnp.concatenate([jnp.ones_like(terms[:1]), terms[:-1]]))


def _lossless(*values: jax.Array) -> AnyArray:
    """Where all values are real; plain True if their type makes them so, in derivatives too."""
    return reduce(and_, (each.imag == 0 for each in values if jnp.iscomplexobj(each)), True)


def _match(
    here: AnyArray, above: AnyArray, x: jax.Array, lossless: AnyArray
) -> tuple[jax.Array, jax.Array]:
    """The gauged T, and its gauge, for which j + T·h has the pair [P, l, ...] at the surface."""
    lmax = here.shape[1] - 1
    exponents = gauge.of_size(lmax + 1, jnp.abs(x))
    steps = jnp.moveaxis(gauge.power_of_two(jnp.diff(exponents)), -1, 0)
    (j, j_above), ratios = bessel_pair(lmax, x), hankel_ratios(lmax, x)
    # The Wronskian j_l h_l+1 − j_l+1 h_l = −i/x² supplies the factor that the pair of j lacks.
    strength = -1j * jnp.exp(-2j * x) * _product_below(steps / ratios) ** 2 / (j * ratios - j_above)
    values = strength * (above * j - here * j_above) / (above - here * ratios)
    values, exponents = jnp.moveaxis(values, (0, 1), (-2, -1)), exponents[..., :-1]
    # Without loss Re T = −|T|², which for a small sphere lies far below the rounding error of T.
    exact = -((jnp.abs(values) * gauge.power_of_two(-exponents)[..., None, :]) ** 2)
    mended = lax.complex(exact, values.imag)
    if lossless is True:
        return mended, exponents
    mended = jnp.where(lossless[..., None, None], mended, values)
    return lax.stop_gradient(mended) + (values - lax.stop_gradient(values)), exponents


@partial(jax.jit, static_argnums=(0, 1))
def _impenetrable(lmax: int, soft: bool, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    l = leading_degrees(lmax, x)[None]
    here, above = (0 * l, 1) if soft else (1 + 0 * l, l / x)
    return _match(here, above, x.astype(complex), _lossless(x))


@partial(jax.jit, static_argnums=0)
def _fluid(lmax: int, *arguments: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The pressure, and its slope over the density, are continuous."""
    x, density, speed = (each.astype(complex) for each in jnp.broadcast_arrays(*arguments))
    here, above = bessel_pair(lmax, x / speed)[:, None]
    outside = leading_degrees(lmax, x) / x * (density - 1) * here + above / speed
    return _match(density * here, outside, x, _lossless(*arguments))


def _cross_interface(pair: tuple, x: jax.Array, inner: AnyArray, outer: AnyArray) -> tuple:
    """Pairs [M or N, l, ...] just outside the radius x/k: tangential E and H are continuous."""
    here, above = pair
    contrast = outer / inner
    bend = (
        (leading_degrees(here.shape[1] - 1, x) + 1) / (outer * x) * (1 - contrast) * (1 + contrast)
    )
    return here, jnp.stack([above[0] / contrast, bend * here[1] + contrast * above[1]])


def _cross_shell(pair: tuple, z: jax.Array) -> tuple:
    """Pairs at z[1] from those at z[0], within one medium."""
    here, above = pair
    lmax = here.shape[1] - 1
    (j, j_above), ratios = bessel_pair(lmax, z), hankel_ratios(lmax, z)
    wronskian = j * ratios - j_above
    # (j/h at the inner radius) over (j/h at the outer one), which does not grow outward.
    decay = jnp.exp(2j * (z[1] - z[0])) * _product_below(ratios[:, 1] / ratios[:, 0]) ** 2
    outgoing = (above * j[:, 0] - here * j_above[:, 0]) * decay * wronskian[:, 1] / wronskian[:, 0]
    regular = above - here * ratios[:, 0]
    here, above = regular * j[:, 1] - outgoing, regular * j_above[:, 1] - outgoing * ratios[:, 1]
    size = lax.stop_gradient(jnp.maximum(jnp.abs(here), jnp.abs(above)))
    return here / size, above / size


@partial(jax.jit, static_argnums=0)
def _layered(lmax: int, sizes: jax.Array, indices: jax.Array) -> tuple[jax.Array, jax.Array]:
    x, m = (
        jnp.moveaxis(each, -1, 0).astype(complex) for each in jnp.broadcast_arrays(sizes, indices)
    )
    m = jnp.where((m * x).imag < 0, -m, m)  # only m² matters; this sign keeps h⁽¹⁾ stable
    pair = tuple(jnp.stack([each, each]) for each in bessel_pair(lmax, m[0] * x[0]))

    def add_shell(pair: tuple, shell: tuple) -> tuple[tuple, None]:
        inner, outer, below, index = shell
        return _cross_shell(
            _cross_interface(pair, inner, below, index), index * jnp.stack([inner, outer])
        ), None

    if len(x) > 1:
        pair = lax.scan(add_shell, pair, (x[:-1], x[1:], m[:-1], m[1:]))[0]
    here, above = _cross_interface(pair, x[-1], m[-1], 1)
    lossless = _lossless(sizes, indices * indices)
    values, exponents = _match(here, above, x[-1], lossless is True or lossless.all(-1))
    return jnp.where(np.arange(lmax + 1) > 0, values, 0), exponents


def _host(guard: Guard, k: ArrayLike, radius: AnyArray, **materials: tuple[int, ...]) -> AnyArray:
    k = guard.number("k", k, "")
    checks.batch_shape(k=k.shape, radius=radius.shape, **materials)
    guard.require(
        on_host(k).imag * on_host(radius) >= -_MOST_GAIN,
        lambda _: (
            f"The host has too much gain: Im k·radius is below −{_MOST_GAIN}. Loss is Im k > 0."
        ),
    )
    return k


def _sphere(guard: Guard, parts: tuple, k: AnyArray, radius: AnyArray) -> TMatrix:
    values = guard.finish(parts[0], 2, "The host absorbs too much across the sphere.")
    return TMatrix._assemble(values, parts[1], k, guard.mark(radius, 0), True)


def _impenetrable_sphere(soft: bool, k: ArrayLike, radius: ArrayLike, lmax: int) -> TMatrix:
    guard, lmax = Guard(), checks.degree("lmax", lmax)
    radius = guard.length("radius", radius)
    k = _host(guard, k, radius)
    return _sphere(guard, _impenetrable(lmax, soft, k * radius), k, radius)


def soft_sphere(k: ArrayLike, radius: ArrayLike, *, lmax: int) -> TMatrix:
    """A sphere on whose surface the pressure vanishes: T_l = −j_l(ka)/h_l(ka).

    Args:
        k: The host's wavenumber, (...).
        radius: Radius a, (...). Arrays broadcast and give a batch of particles.
        lmax: Highest degree; see `suggest_lmax`.
    """
    return _impenetrable_sphere(True, k, radius, lmax)


def hard_sphere(k: ArrayLike, radius: ArrayLike, *, lmax: int) -> TMatrix:
    """A rigid sphere: T_l = −j_l'(ka)/h_l'(ka). The arguments are those of `soft_sphere`."""
    return _impenetrable_sphere(False, k, radius, lmax)


def fluid_sphere(
    k: ArrayLike, radius: ArrayLike, density: ArrayLike, speed: ArrayLike, *, lmax: int
) -> TMatrix:
    """A sphere of another fluid, with `density` and `speed` of sound relative to the host's.

    Both may be complex. The wavenumber inside is k/speed, so loss is Im speed < 0.
    """
    guard, lmax = Guard(), checks.degree("lmax", lmax)
    radius = guard.length("radius", radius)
    density, speed = guard.number("density", density, ""), guard.number("speed", speed, "")
    k = _host(guard, k, radius, density=density.shape, speed=speed.shape)
    return _sphere(guard, _fluid(lmax, k * radius, density, speed), k, radius)


def mie_sphere(k: ArrayLike, radius: ArrayLike, index: ArrayLike, *, lmax: int) -> TMatrix:
    """A homogeneous, non-magnetic sphere in light: T is −b_l for M and −a_l for N.

    Args:
        k: The host's wavenumber, (...).
        radius: Radius, (...). Arrays broadcast and give a batch of particles.
        index: Refractive index relative to the host's, (...); loss is Im index > 0.
        lmax: Highest degree; see `suggest_lmax`.

    Examples:
        >>> sphere = mx.scattering.mie_sphere(1.0, 1.0, 1.5 + 1j, lmax=8)
        >>> round(float(sphere.average_cross_sections().scattering / np.pi), 6)
        0.663454
    """
    guard, lmax = Guard(), checks.degree("lmax", lmax, least=1)
    radius, index = guard.length("radius", radius), guard.number("index", index, "")
    k = _host(guard, k, radius, index=index.shape)
    return _sphere(guard, _layered(lmax, (k * radius)[..., None], index[..., None]), k, radius)


def layered_sphere(k: ArrayLike, radii: ArrayLike, indices: ArrayLike, *, lmax: int) -> TMatrix:
    """Concentric layers in light, core first; otherwise as `mie_sphere`.

    Args:
        k: The host's wavenumber, (...).
        radii: Outer radius of each layer, (..., layers), never decreasing.
        indices: Refractive index of each layer relative to the host's, (..., layers).
        lmax: Highest degree.
    """
    guard, lmax = Guard(), checks.degree("lmax", lmax, least=1)
    radii, indices = (
        checks.real_array("radii", radii),
        checks.real_or_complex_array("indices", indices),
    )
    if radii.ndim == 0 or radii.shape[-1] == 0 or radii.shape[-1:] != indices.shape[-1:]:
        raise ValueError(
            "radii and indices must both have shape (..., layers), "
            f"got {radii.shape} and {indices.shape}."
        )
    ordered = lambda r: (r[..., 0] > 0) & (r[..., 1:] >= r[..., :-1]).all(-1)  # noqa: E731
    radii = guard.screen("radii", radii, ordered, "positive and in order, core first")
    indices = guard.screen("indices", indices, lambda m: (m != 0).all(-1), "finite and nonzero")
    k = _host(guard, k, radii[..., -1], indices=indices.shape[:-1])
    return _sphere(guard, _layered(lmax, k[..., None] * radii, indices), k, radii[..., -1])
