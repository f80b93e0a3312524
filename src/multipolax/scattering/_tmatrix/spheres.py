"""The public functions for the T-matrices of spheres. They check their input and call `mie.py`."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base import arguments, quantities
from multipolax._base.arrays import power_of_two
from multipolax._base.programs import constant_under_jit, program
from multipolax._base.rounding import accumulated_error
from multipolax._base.sharding import public
from multipolax._base.tracing import is_traced, on_host
from multipolax._base.types import Array, ArrayLike, Shape
from multipolax._base.validity import Validity
from multipolax.scattering._particles.description import Outline, build_interior
from multipolax.scattering._particles.storage import (
    ChiralParticle,
    DiagonalParticle,
    Particle,
    broadcast_batch,
)
from multipolax.scattering._tmatrix import mie
from multipolax.scattering._tmatrix.tmatrix import TMatrix, wrap_particle

# The limit on −Im k·radius. In a host with gain, the rounding errors in the recurrence of h⁽¹⁾ grow
# by exp(−2 Im k·radius).
_MAX_GAIN = 3


@public
@constant_under_jit
def soft_sphere(k: ArrayLike, radius: ArrayLike, *, lmax: int) -> TMatrix:
    """Return the T-matrix of a sound-soft sphere, on whose surface the pressure vanishes.

    For the radius a, it is T_l = −j_l(ka)/h_l(ka).

    Args:
        k: The wavenumber of the host medium, shape (...).
        radius: The radius, shape (...). All arrays broadcast and give a batch of particles.
        lmax: The truncation degree; see `suggest_lmax`.

    Examples:
        >>> bubble = mx.scattering.soft_sphere(1.0, np.pi / 2, lmax=0)
        >>> round(float(bubble.matrix[0, 0].real), 12)  # −sin²(ka)
        -1.0
    """
    return _impenetrable_sphere("soft", k, radius, lmax)


@public
@constant_under_jit
def hard_sphere(k: ArrayLike, radius: ArrayLike, *, lmax: int) -> TMatrix:
    """Return the T-matrix of a rigid sphere, on whose surface the normal velocity vanishes.

    For the radius a, it is T_l = −j_l'(ka)/h_l'(ka). The arguments are those of `soft_sphere`.
    """
    return _impenetrable_sphere("hard", k, radius, lmax)


@public
@constant_under_jit
def impedance_sphere(
    k: ArrayLike, radius: ArrayLike, admittance: ArrayLike, *, lmax: int
) -> TMatrix:
    """Return the T-matrix of a sphere with a locally reacting surface, for sound.

    On its surface ∂p/∂r + ik·β·p = 0, where β is the admittance. For the radius a, that gives
    T_l = −(j_l' + iβ j_l)/(h_l' + iβ h_l) at ka. It is rigid for β = 0, and soft for β → ∞.

    Args:
        k: The wavenumber of the host medium, shape (...).
        radius: The radius, shape (...). All arrays broadcast and give a batch of particles.
        admittance: ρc of the host divided by the surface impedance, shape (...). The surface
            absorbs if Re β > 0. Conjugate a value that was measured with the convention exp(+iωt).
        lmax: The truncation degree; see `suggest_lmax`.

    Examples:
        >>> felt = mx.scattering.impedance_sphere(1.0, 1.0, 0.3, lmax=4)
        >>> bool(felt.average_cross_sections().absorption > 0)
        True
    """
    validity, lmax = Validity(), arguments.sphere_degree(lmax, False)
    radius = quantities.length(validity, "radius", radius)
    admittance = quantities.number(validity, "admittance", admittance)
    k = _checked_k(validity, k, radius, admittance=admittance.shape)
    balanced = mie.impedance(lmax, k * radius, admittance)
    return _sphere(
        validity, balanced, k, radius, impenetrable_radius=radius, has_field=np.zeros(())
    )


@public
@constant_under_jit
def conducting_sphere(k: ArrayLike, radius: ArrayLike, *, lmax: int) -> TMatrix:
    """Return the T-matrix of a perfectly conducting sphere, for light.

    With x = k·radius, it is −j_l(x)/h_l(x) for M, and −(x j_l)'/(x h_l)' for N. The arguments are
    those of `soft_sphere`.
    """
    return _impenetrable_sphere("conducting", k, radius, lmax)


@public
@constant_under_jit
def fluid_sphere(
    k: ArrayLike, radius: ArrayLike, density: ArrayLike, speed: ArrayLike, *, lmax: int
) -> TMatrix:
    """Return the T-matrix of a sphere of another fluid, for sound.

    Args:
        k: The wavenumber of the host medium, shape (...).
        radius: The radius, shape (...). All arrays broadcast and give a batch of particles.
        density: The density relative to the host, shape (...). It may be complex.
        speed: The speed of sound relative to the host, shape (...). The wavenumber inside is
            k/speed, so loss is Im speed < 0.
        lmax: The truncation degree; see `suggest_lmax`.
    """
    validity, lmax = Validity(), arguments.sphere_degree(lmax, False)
    radius = quantities.length(validity, "radius", radius)
    density = quantities.nonzero(validity, "density", density)
    speed = quantities.nonzero(validity, "speed", speed)
    k = _checked_k(validity, k, radius, density=density.shape, speed=speed.shape)
    layer = (each[..., None] for each in (radius, 1 / speed, density))
    return _layered_sphere(validity, lmax, False, k, *layer)


@public
@constant_under_jit
def elastic_sphere(
    k: ArrayLike,
    radius: ArrayLike,
    density: ArrayLike,
    speed: ArrayLike,
    shear_speed: ArrayLike,
    *,
    lmax: int,
) -> TMatrix:
    """Return the T-matrix of an isotropic solid sphere in a fluid, for sound.

    The material constants may be complex, as in `fluid_sphere`. The field inside is not available.

    Args:
        k: The wavenumber of the host medium, shape (...).
        radius: The radius, shape (...). All arrays broadcast and give a batch of particles.
        density: The density relative to the host, shape (...).
        speed: The speed of compressional waves, relative to the host's speed of sound, shape (...).
        shear_speed: The speed of shear waves, relative to the host's speed of sound, shape (...).
        lmax: The truncation degree; see `suggest_lmax`.
    """
    validity, lmax = Validity(), arguments.sphere_degree(lmax, False)
    radius = quantities.length(validity, "radius", radius)
    density = quantities.nonzero(validity, "density", density)
    speed = quantities.nonzero(validity, "speed", speed)
    remedy = ". For a material without shear waves, use fluid_sphere"
    shear = quantities.nonzero(validity, "shear_speed", shear_speed, remedy)
    shapes = {"density": density.shape, "speed": speed.shape, "shear_speed": shear.shape}
    k = _checked_k(validity, k, radius, **shapes)
    balanced = mie.elastic(lmax, k * radius, density, speed, shear)
    return _sphere(validity, balanced, k, radius)


@public
@constant_under_jit
def mie_sphere(
    k: ArrayLike,
    radius: ArrayLike,
    index: ArrayLike,
    *,
    lmax: int,
    permeability: ArrayLike = 1,
    chirality: ArrayLike = 0,
) -> TMatrix:
    """Return the T-matrix of a homogeneous sphere, for light.

    In terms of the Mie coefficients, it is −b_l for the M waves and −a_l for the N waves. A chiral
    sphere also couples M and N of the same degree.

    Args:
        k: The wavenumber of the host medium, shape (...).
        radius: The radius, shape (...). All arrays broadcast and give a batch of particles.
        index: The refractive index relative to the host, shape (...). Loss is Im index > 0.
        lmax: The truncation degree; see `suggest_lmax`.
        permeability: The permeability relative to the host, shape (...). The relative permittivity
            is index²/permeability.
        chirality: The chirality parameter, shape (...). Inside the sphere, waves of helicity ± have
            the wavenumber k·(index ± chirality).

    Examples:
        >>> sphere = mx.scattering.mie_sphere(1.0, 1.0, 1.5 + 1j, lmax=8)
        >>> round(float(sphere.average_cross_sections().scattering / np.pi), 6)
        0.663454
    """
    validity, lmax = Validity(), arguments.sphere_degree(lmax, True)
    radius = quantities.length(validity, "radius", radius)
    index = quantities.nonzero(validity, "index", index)
    permeability = quantities.nonzero(validity, "permeability", permeability)
    chirality = quantities.number(validity, "chirality", chirality)
    materials = {"index": index, "permeability": permeability, "chirality": chirality}
    k = _checked_k(validity, k, radius, **{name: each.shape for name, each in materials.items()})
    radii, indices, weights = (each[..., None] for each in (radius, index, permeability))
    if not is_traced(chirality) and chirality.ndim == 0 and on_host(chirality) == 0:
        return _layered_sphere(validity, lmax, True, k, radii, indices, weights)
    validity.require(
        on_host(index) ** 2 != on_host(chirality) ** 2,
        "chirality must differ from ±index, or one helicity has the wavenumber 0 inside.",
    )
    balanced = mie.chiral(lmax, k * radius, *materials.values())
    interior = {"indices": indices, "weights": weights, "chirality": chirality}
    return _sphere(validity, balanced, k, radius, chiral_radius=radius, **interior)


@public
@constant_under_jit
def layered_sphere(k: ArrayLike, radii: ArrayLike, indices: ArrayLike, *, lmax: int) -> TMatrix:
    """Return the T-matrix of a sphere of concentric non-magnetic layers, for light.

    Args:
        k: The wavenumber of the host medium, shape (...).
        radii: The outer radius of each layer, core first, shape (..., layers). They must not
            decrease.
        indices: The refractive index of each layer relative to the host, shape (..., layers). Loss
            is Im index > 0.
        lmax: The truncation degree; see `suggest_lmax`.

    Examples:
        >>> coated = mx.scattering.layered_sphere(1.0, [0.8, 1.0], [1.5, 0.2 + 3j], lmax=3)
        >>> float(coated.radius)
        1.0
    """
    validity, lmax = Validity(), arguments.sphere_degree(lmax, True)
    radii = arguments.real_array("radii", radii)
    indices = arguments.real_or_complex_array("indices", indices)
    if radii.ndim == 0 or radii.shape[-1] == 0 or radii.shape[-1:] != indices.shape[-1:]:
        raise ValueError(
            "radii and indices must both have shape (..., layers), "
            f"got {radii.shape} and {indices.shape}."
        )
    arguments.integer("The number of layers", radii.shape[-1], at_most=arguments.MAX_LAYERS)

    def in_order(r: Array) -> Array:
        return (r[..., 0] > 0) & (r[..., 1:] >= r[..., :-1]).all(-1)

    radii = validity.checked("radii", radii, "positive and in order, core first", in_order, rank=1)
    indices = validity.checked(
        "indices", indices, "finite and nonzero", lambda m: (m != 0).all(-1), rank=1
    )
    k = _checked_k(validity, k, radii[..., -1], indices=indices.shape[:-1])
    return _layered_sphere(validity, lmax, True, k, radii, indices, np.ones(1))


@program()
def is_hard_sphere(particle: Particle) -> jax.Array:
    """Return for each particle of sound whether it came from `hard_sphere`.

    It is then impenetrable, and unlike a soft sphere has T_0 = −j_1(x)/h_1(x), to rounding.
    """
    particle = jax.lax.stop_gradient(particle)
    x, interior = particle.k * particle.radius, particle.interior
    values, exponents = mie.impenetrable(0, "hard", x)
    expected = values[..., 0, 0] * power_of_two(-2 * exponents[..., 0])
    monopole = particle.unbalanced().averaged_values()[..., 0, 0, 0]
    tolerance = accumulated_error(x) * (abs(expected) + jnp.minimum(abs(x), abs(x) ** 3))
    is_impenetrable = interior.impenetrable_radius * interior.has_field > 0
    return (abs(monopole - expected) <= tolerance) & is_impenetrable


def _checked_k(validity: Validity, k: ArrayLike, radius: Array, **materials: Shape) -> Array:
    """Check the host's wavenumber, and that it broadcasts with the radius and the named shapes."""
    k = quantities.nonzero(validity, "k", k)
    arguments.batch_shape(k=k.shape, radius=radius.shape, **materials)
    validity.require(
        on_host(k).imag * on_host(radius) >= -_MAX_GAIN,
        f"The host has too much gain: Im k·radius is below −{_MAX_GAIN}. Loss is Im k > 0.",
    )
    return k


def _impenetrable_sphere(
    boundary: mie.Boundary, k: ArrayLike, radius: ArrayLike, lmax: int
) -> TMatrix:
    validity, lmax = Validity(), arguments.sphere_degree(lmax, boundary == "conducting")
    radius = quantities.length(validity, "radius", radius)
    k = _checked_k(validity, k, radius)
    balanced = mie.impenetrable(lmax, boundary, k * radius)
    return _sphere(validity, balanced, k, radius, impenetrable_radius=radius)


def _layered_sphere(
    validity: Validity,
    lmax: int,
    vector: bool,
    k: Array,
    radii: Array,
    indices: Array,
    weights: Array,
) -> TMatrix:
    balanced = mie.layered(lmax, vector, k[..., None] * radii, indices, weights)
    interior = {"radii": radii, "indices": indices, "weights": weights}
    return _sphere(validity, balanced, k, radii[..., -1], **interior)


def _sphere(
    validity: Validity, balanced: mie.BalancedTMatrix, k: Array, radius: Array, **interior: Array
) -> TMatrix:
    """Wrap a result of `mie.py` in a `TMatrix`. The keywords are those of `build_interior`."""
    values, exponents = balanced
    batch = exponents.shape[:-1]
    storage = ChiralParticle if "chirality" in interior else DiagonalParticle
    remedy = "The host absorbs too much across the sphere. Lower Im k or the radius."
    particle = storage(
        validity.finish(values, values.ndim - len(batch), remedy),
        exponents,
        broadcast_batch(k, batch, 0),
        broadcast_batch(validity.mark(radius, 0), batch, 0),
        build_interior(batch, **interior),
        Outline.upright(batch, "sphere"),
    )
    return wrap_particle(particle, one_k=k.ndim == 0)
