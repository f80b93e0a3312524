"""`TMatrix`, the public face of every particle."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base import arguments, quantities
from multipolax._base.arrays import divided, pad_last
from multipolax._base.nans import nan_unless, substitute
from multipolax._base.record import Record, unchecked
from multipolax._base.sharding import public, replicated
from multipolax._base.tracing import is_traced, on_host, standard_promotion
from multipolax._base.types import Array, ArrayLike, RotationLike, Shape
from multipolax._base.validity import Validity, is_finite
from multipolax.scattering._particles.body import BodyKind, body_of
from multipolax.scattering._particles.dense import DenseParticle, as_dense
from multipolax.scattering._particles.mueller import average_mueller
from multipolax.scattering._particles.protocol import Particle, broadcast_batch, require_one_k


class CrossSections(NamedTuple):
    """Cross sections in length²; extinction is scattering plus absorption."""

    extinction: jax.Array
    scattering: jax.Array
    absorption: jax.Array


class TMatrix(Record):
    """A particle, or a batch of them: scattered S coefficients = matrix · incident R coefficients.

    It is a pytree whose leaves all carry the batch axes, so `jax.vmap` maps over it and indexing
    picks from it. Spheres keep only their diagonal.

    Args:
        matrix: (..., n, n) for scalar waves, or (..., 2, n, 2, n) for M and N.
        k: The host's wavenumber, (...).
        radius: Radius of the sphere about the particle's origin that encloses it, (...).

    Examples:
        >>> monopole = mx.scattering.TMatrix([[-1.0]], k=2.0, radius=0.1)
        >>> round(float(monopole.average_cross_sections().scattering / np.pi), 12)
        1.0
    """

    _dynamic = ("_particle", "_axes_sharing_k")
    _particle: Particle
    _axes_sharing_k: jax.Array  # see `_shared_k_mark`

    @standard_promotion
    def __init__(self, matrix: ArrayLike, k: ArrayLike, radius: ArrayLike) -> None:
        validity, matrix = Validity(), arguments.complex_array("matrix", matrix)
        shape = matrix.shape
        vector = len(shape) >= 4 and shape[-4:] == (2, shape[-1], 2, shape[-1])
        if not vector and (len(shape) < 2 or shape[-1] != shape[-2]):
            raise ValueError(
                f"matrix must have shape (..., n, n) or (..., 2, n, 2, n), got {shape}."
            )
        lmax = arguments.degree_of_axis("matrix", shape[-1], vector, dense=True)
        values = matrix if vector else matrix[..., None, :, None, :]
        k = quantities.number(validity, "k", k, "")
        radius = quantities.length(validity, "radius", radius)
        batch = arguments.batch_shape(matrix=values.shape[:-4], k=k.shape, radius=radius.shape)
        if not is_traced(values) and not is_finite(on_host(values)).all():
            raise ValueError("matrix must be finite, but holds NaN or infinity.")
        particle = DenseParticle(
            broadcast_batch(validity.mark(values, 4), batch, 4),
            jnp.zeros((*batch, lmax + 1)),
            broadcast_batch(k, batch, 0),
            broadcast_batch(validity.mark(radius, 0), batch, 0),
            body_of(BodyKind.UNKNOWN, batch, radius[..., None]),
        )
        self._set(_particle=particle, _axes_sharing_k=_shared_k_mark(batch, k.ndim == 0))

    @property
    def lmax(self) -> int:
        """Highest degree."""
        return self._particle.lmax

    @property
    def radius(self) -> jax.Array:
        """Radius of the circumscribing sphere, with the shape of the batch."""
        return self._particle.radius

    @property
    @public
    def k(self) -> jax.Array:
        """The host's wavenumber: one number if one was given, or else an array over the batch."""
        k = self._particle.k
        if k.ndim == 0 or k.size == 0 or not self._has_one_k:
            return k
        first, known = replicated(k).ravel()[0], on_host(replicated(k))
        same = (known == known.ravel()[0]).all()  # unless the leaves have been rearranged
        return nan_unless(first, same) if is_traced(same) else first if same else k

    @property
    def _has_one_k(self) -> bool:
        axes, batch = self._axes_sharing_k, self.radius.shape
        if is_traced(axes):
            return not batch or (jax.typeof(axes).weak_type and len(batch) == 1)
        return bool(np.all(np.asarray(axes) >= len(batch)))

    @property
    @public
    def matrix(self) -> jax.Array:
        """The dense matrix, (..., n, n) or (..., 2, n, 2, n)."""
        dense = as_dense(self._particle.unbalanced()).values
        return dense if self._particle.vector else dense[..., 0, :, 0, :]

    def __repr__(self) -> str:
        if getattr(self._particle.values, "ndim", 0) < 2 or not hasattr(self.radius, "shape"):
            return f"TMatrix({self._particle})"  # its leaves have been mapped to something else
        waves = "vector" if self._particle.vector else "scalar"
        return f"TMatrix({waves}, lmax={self.lmax}, batch={self.radius.shape})"

    def __len__(self) -> int:
        if self.radius.ndim == 0:
            raise TypeError("A single particle has no length.")
        return len(self.radius)

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator["TMatrix"]:
        return (self[number] for number in range(len(self)))

    @public
    def __getitem__(self, index: object) -> "TMatrix":
        """Index the batch axes as in NumPy."""
        numbers = np.arange(self.radius.size).reshape(self.radius.shape)
        if is_traced(index):
            chosen = jnp.asarray(numbers).at[replicated(index)].get(mode="fill", fill_value=-1)
        else:
            chosen = numbers[cast(int, index)]

        def pick(leaf: jax.Array) -> jax.Array:
            return jnp.reshape(leaf, (-1, *leaf.shape[numbers.ndim :]))[chosen]

        particle = jax.tree.map(pick, replicated(self._particle))
        if is_traced(chosen):
            particle = marked(particle, chosen >= 0)
        return tmatrix_of(particle, self._has_one_k)

    @public
    def rotate(self, rotation: RotationLike) -> "TMatrix":
        """The particle turned about its origin by a rotation, as in `multipolax.rotate`.

        A batch of rotations gives a batch of particles.
        """
        validity, old = Validity(), self._particle
        matrix = quantities.rotation(validity, rotation)
        batch = arguments.batch_shape(particles=self.radius.shape, rotation=matrix.shape[:-2])
        spread = jax.tree.map(
            lambda leaf: broadcast_batch(leaf, batch, leaf.ndim - old.k.ndim), old
        )
        values = validity.mark(
            broadcast_batch(old.rotated_values(matrix), batch, old.rank), old.rank
        )
        orientation = jnp.matmul(matrix, spread.body.orientation, precision="highest")
        body = replace(spread.body, orientation=orientation)
        return tmatrix_of(replace(spread, values=values, body=body), self._has_one_k)

    @public
    def average_cross_sections(self) -> CrossSections:
        """Cross sections averaged over orientations and polarizations, in a lossless host."""
        validity = Validity()
        quantities.require_lossless(validity, self._particle.k, "cross sections")
        return _average_cross_sections(self._particle, validity.valid)

    @public
    def average_mueller(self, angles: ArrayLike) -> jax.Array:
        """Bohren and Huffman's scattering matrix over k², averaged exactly over orientations.

        Entry (0, 0) is the differential cross section for unpolarized light, in length² per
        steradian. The host must be lossless.

        Args:
            angles: Scattering angles in radians, of any shape.

        Returns:
            Shape (..., *angles, 4, 4), for the Stokes parameters I, Q, U and V.

        Examples:
            >>> speck = mx.scattering.mie_sphere(1.0, 0.01, 1.5, lmax=2)
            >>> mueller = speck.average_mueller(np.pi / 2)
            >>> round(float(-mueller[0, 1] / mueller[0, 0]), 6)  # Rayleigh's full polarization
            1.0
        """
        particle, validity, of_angles = replicated(self._particle), Validity(), Validity()
        if not particle.vector:
            raise ValueError(
                "A Mueller matrix is defined for light, but this particle scatters sound."
            )
        quantities.require_lossless(validity, particle.k, "Mueller matrices")
        angles = of_angles.checked("angles", replicated(arguments.real_array("angles", angles)))
        particle, valid = _finite(particle, validity.valid)
        mueller = average_mueller(particle, jnp.ravel(angles))
        mueller = mueller.reshape(*self.radius.shape, *angles.shape, 4, 4)
        return of_angles.mark(nan_unless(mueller, valid, angles.ndim + 2), 2)

    @staticmethod
    @public
    def stack(particles: Sequence["TMatrix"]) -> "TMatrix":
        """One batch of particles of any kinds and degrees, which must share their k.

        Single particles and one-dimensional batches are joined in order. Lower degrees are padded
        with zeros.
        """
        particles = list(particles)
        if not particles or not all(isinstance(each, TMatrix) for each in particles):
            raise TypeError(f"stack needs a non-empty sequence of TMatrix, got {particles!r:.200}.")
        parts = [replicated(particle_of(each)) for each in particles]
        if len({each.vector for each in parts}) > 1:
            raise ValueError(f"Acoustic and electromagnetic particles do not mix, got {particles}.")
        if any(each.radius.ndim > 1 for each in parts):
            raise ValueError(
                f"stack joins single particles and one-dimensional batches, got {particles}."
            )
        validity, joined = Validity(), _concatenated(parts)
        require_one_k(validity, joined.k)
        values = validity.mark(joined.values, joined.values.ndim)
        k = jnp.broadcast_to(joined.k[0], joined.k.shape)
        return tmatrix_of(replace(joined, values=values, k=k), one_k=True)


def tmatrix_of(particle: Particle, one_k: bool) -> TMatrix:
    """The public face of a particle; `one_k` says that its k was given as one number."""
    mark = _shared_k_mark(particle.radius.shape, one_k)
    return unchecked(TMatrix, _particle=particle, _axes_sharing_k=mark)


def particle_of(tmatrix: TMatrix) -> Particle:
    """What a `TMatrix` holds."""
    return tmatrix._particle


def marked(particle: Particle, valid: Array) -> Particle:
    """With NaN for the matrix and the radius of the batch elements that are not valid."""
    values = nan_unless(particle.values, valid, particle.rank)
    return replace(particle, values=values, radius=nan_unless(particle.radius, valid))


def _shared_k_mark(batch: Shape, one_k: bool) -> jax.Array:
    """The number of batch axes over which one k was spread, which decides the shape of `k`.

    As a static field it would give equal particles different pytree structures. So it is a leaf,
    and where its value is traced its weak type speaks for it: `jit` tells weak types apart, while
    `cond` and `scan` do not.
    """
    with jax.ensure_compile_time_eval():
        return jnp.full(batch, float(len(batch))) if one_k and batch else jnp.zeros(batch)


def _concatenated(parts: list[Particle]) -> Particle:
    if len(set(map(type, parts))) > 1:
        parts = [as_dense(each) for each in parts]
    lmax = max(each.lmax for each in parts)
    layers = max(each.body.radii.shape[-1] for each in parts)
    sizes = max(each.body.sizes.shape[-1] for each in parts)

    def as_batch(part: Particle) -> Particle:
        exponents = pad_last(part.exponents, 0, lmax - part.lmax)
        body = part.body.padded(layers, sizes)
        padded = replace(part, values=part.padded_values(lmax), exponents=exponents, body=body)
        return padded if part.radius.ndim else jax.tree.map(lambda leaf: leaf[None], padded)

    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *map(as_batch, parts))


@jax.jit
def _finite(particle: Particle, valid: Array) -> tuple[Particle, Array]:
    """With zeros in place of bad matrices, and which were good."""
    valid &= jnp.isfinite(particle.values).all(tuple(range(-particle.rank, 0)))
    values = substitute(particle.values, valid[(..., *[None] * particle.rank)], np.int8(0))
    return replace(particle, values=values), valid


@jax.jit
def _average_cross_sections(particle: Particle, valid: Array) -> CrossSections:
    particle, valid = _finite(particle, valid)
    trace, norm = particle.unbalanced().trace_and_squared_norm()
    factor, k = (2 if particle.vector else 4) * np.pi, particle.k.real
    extinction, scattering = (divided(factor * each, k, k) for each in (-trace, norm))
    sections = extinction, scattering, extinction - scattering
    return CrossSections(*(nan_unless(each, valid) for each in sections))
