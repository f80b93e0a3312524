"""T-matrices of spheres: the public functions and their checks."""

from multipolax._base import arguments, quantities
from multipolax._base.sharding import public
from multipolax._base.tracing import on_host
from multipolax._base.types import Array, ArrayLike, Shape
from multipolax._base.validity import Validity
from multipolax.scattering._particles import surfaces
from multipolax.scattering._particles.diagonal import DiagonalParticle
from multipolax.scattering._particles.protocol import broadcast_batch
from multipolax.scattering._particles.tmatrix import TMatrix, tmatrix_of

# In a host with gain, the recurrence of h⁽¹⁾ loses exp(−2 Im k·radius) in accuracy.
_MOST_GAIN = 3


def _host(validity: Validity, k: ArrayLike, radius: Array, **materials: Shape) -> Array:
    k = quantities.number(validity, "k", k, "")
    arguments.batch_shape(k=k.shape, radius=radius.shape, **materials)
    validity.require(
        on_host(k).imag * on_host(radius) >= -_MOST_GAIN,
        lambda _: (
            f"The host has too much gain: Im k·radius is below −{_MOST_GAIN}. Loss is Im k > 0."
        ),
    )
    return k


def _sphere(validity: Validity, parts: tuple, k: Array, radius: Array) -> TMatrix:
    values = validity.finish(parts[0], 2, "The host absorbs too much across the sphere.")
    batch = values.shape[:-2]
    particle = DiagonalParticle(
        values,
        broadcast_batch(parts[1], batch, 1),
        broadcast_batch(k, batch, 0),
        broadcast_batch(validity.mark(radius, 0), batch, 0),
    )
    return tmatrix_of(particle, one_k=k.ndim == 0)


def _impenetrable_sphere(soft: bool, k: ArrayLike, radius: ArrayLike, lmax: int) -> TMatrix:
    validity, lmax = Validity(), arguments.degree("lmax", lmax)
    radius = quantities.length(validity, "radius", radius)
    k = _host(validity, k, radius)
    return _sphere(validity, surfaces.impenetrable(lmax, soft, k * radius), k, radius)


@public
def soft_sphere(k: ArrayLike, radius: ArrayLike, *, lmax: int) -> TMatrix:
    """A sphere on whose surface the pressure vanishes: T_l = −j_l(ka)/h_l(ka).

    Args:
        k: The host's wavenumber, (...).
        radius: Radius a, (...). Arrays broadcast and give a batch of particles.
        lmax: Highest degree; see `suggest_lmax`.
    """
    return _impenetrable_sphere(True, k, radius, lmax)


@public
def hard_sphere(k: ArrayLike, radius: ArrayLike, *, lmax: int) -> TMatrix:
    """A rigid sphere: T_l = −j_l'(ka)/h_l'(ka). The arguments are those of `soft_sphere`."""
    return _impenetrable_sphere(False, k, radius, lmax)


@public
def fluid_sphere(
    k: ArrayLike, radius: ArrayLike, density: ArrayLike, speed: ArrayLike, *, lmax: int
) -> TMatrix:
    """A sphere of another fluid, with `density` and `speed` of sound relative to the host's.

    Both may be complex. The wavenumber inside is k/speed, so loss is Im speed < 0.
    """
    validity, lmax = Validity(), arguments.degree("lmax", lmax)
    radius = quantities.length(validity, "radius", radius)
    density, speed = (
        quantities.number(validity, "density", density, ""),
        quantities.number(validity, "speed", speed, ""),
    )
    k = _host(validity, k, radius, density=density.shape, speed=speed.shape)
    return _sphere(validity, surfaces.fluid(lmax, k * radius, density, speed), k, radius)


@public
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
    validity, lmax = Validity(), arguments.degree("lmax", lmax, least=1)
    radius, index = (
        quantities.length(validity, "radius", radius),
        quantities.number(validity, "index", index, ""),
    )
    k = _host(validity, k, radius, index=index.shape)
    return _sphere(
        validity, surfaces.layered(lmax, (k * radius)[..., None], index[..., None]), k, radius
    )


@public
def layered_sphere(k: ArrayLike, radii: ArrayLike, indices: ArrayLike, *, lmax: int) -> TMatrix:
    """Concentric layers in light, core first; otherwise as `mie_sphere`.

    Args:
        k: The host's wavenumber, (...).
        radii: Outer radius of each layer, (..., layers), never decreasing.
        indices: Refractive index of each layer relative to the host's, (..., layers).
        lmax: Highest degree.
    """
    validity, lmax = Validity(), arguments.degree("lmax", lmax, least=1)
    radii, indices = (
        arguments.real_array("radii", radii),
        arguments.real_or_complex_array("indices", indices),
    )
    if radii.ndim == 0 or radii.shape[-1] == 0 or radii.shape[-1:] != indices.shape[-1:]:
        raise ValueError(
            "radii and indices must both have shape (..., layers), "
            f"got {radii.shape} and {indices.shape}."
        )

    def in_order(r: Array) -> Array:
        return (r[..., 0] > 0) & (r[..., 1:] >= r[..., :-1]).all(-1)

    radii = validity.checked("radii", radii, "positive and in order, core first", in_order, rank=1)
    indices = validity.checked(
        "indices", indices, "finite and nonzero", lambda m: (m != 0).all(-1), rank=1
    )
    k = _host(validity, k, radii[..., -1], indices=indices.shape[:-1])
    return _sphere(
        validity, surfaces.layered(lmax, k[..., None] * radii, indices), k, radii[..., -1]
    )
