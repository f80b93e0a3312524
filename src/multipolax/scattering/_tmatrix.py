"""The T-matrix: all that the solver knows of a particle."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax import _checks as checks
from multipolax._guard import Guard, is_finite, on_host, spoil
from multipolax._indexing import count, modes, take
from multipolax._rotate import rotate_expansion
from multipolax._types import AnyArray, ArrayLike
from multipolax.scattering._gauge import power_of_two
from multipolax.scattering._record import Record


class CrossSections(NamedTuple):
    """Cross sections in length²; extinction is scattering plus absorption."""

    extinction: jax.Array
    scattering: jax.Array
    absorption: jax.Array


def require_lossless(guard: Guard, k: AnyArray) -> None:
    demand = "real: cross sections are defined in a lossless host only. Use the fields instead"
    guard.screen("k", k, lambda value: value.imag == 0, demand)


def divided(value: jax.Array, *divisors: AnyArray) -> jax.Array:
    """value over each divisor. JAX's own derivative takes powers, which in metres leave float32."""
    for divisor in divisors:
        inverse = 1 / lax.stop_gradient(divisor)
        value = value / (divisor * inverse) * inverse
    return value


def require_one_k(guard: Guard, k: AnyArray) -> None:
    """Demand that the wavenumbers along the last axis agree to rounding."""
    k = on_host(k)
    guard.require(
        (abs(k - k[..., :1]) <= 64 * np.finfo(k.dtype).eps * abs(k)).all(-1),
        lambda at: (
            f"The particles must share one k, got {np.unique(k[at]).tolist()!s:.200}. Make the "
            "others with the `k` of one; or pick one frequency by indexing, or by jax.vmap."
        ),
    )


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

    # The matrix is _values/(g_l g_n) in the gauge of _exponents, where those of small spheres do
    # not underflow. _values is (..., P, degrees) if _diagonal, else (..., P, n, P, n), for P
    # polarizations. _shared_axes counts the batch axes over which one given k was spread. Only `k`
    # heeds it, since `vmap` and `tree.map` may rearrange the leaves.
    _dynamic = ("_values", "_exponents", "_k", "radius")
    _static = ("_diagonal", "_shared_axes")
    _values: jax.Array
    _exponents: jax.Array
    _k: jax.Array
    _diagonal: bool
    _shared_axes: int
    radius: jax.Array
    """Radius of the circumscribing sphere, with the shape of the batch."""

    def __init__(self, matrix: ArrayLike, k: ArrayLike, radius: ArrayLike) -> None:
        guard, matrix = Guard(), checks.complex_array("matrix", matrix)
        shape = matrix.shape
        vector = len(shape) >= 4 and shape[-4:] == (2, shape[-1], 2, shape[-1])
        if not vector and (len(shape) < 2 or shape[-1] != shape[-2]):
            raise ValueError(
                f"matrix must have shape (..., n, n) or (..., 2, n, 2, n), got {shape}."
            )
        lmax = checks.degree_of_axis("matrix", shape[-1], vector, dense=True)
        values = matrix if vector else matrix[..., None, :, None, :]
        k, radius = guard.number("k", k, ""), guard.length("radius", radius)
        checks.batch_shape(matrix=values.shape[:-4], k=k.shape, radius=radius.shape)
        if not checks.is_traced(values) and not is_finite(on_host(values)).all():
            raise ValueError("matrix must be finite, but holds NaN or infinity.")
        values, radius = guard.mark(values, 4), guard.mark(radius, 0)
        made = self._assemble(values, jnp.zeros(lmax + 1), k, radius, False)
        vars(self).update(vars(made))

    @classmethod
    def _assemble(
        cls, values: AnyArray, exponents: AnyArray, k: AnyArray, radius: AnyArray, diagonal: bool
    ) -> "TMatrix":
        rank = 2 if diagonal else 4
        shape = jnp.broadcast_shapes(values.shape[:-rank], k.shape, radius.shape)
        return cls._of(
            _values=jnp.broadcast_to(values, shape + values.shape[-rank:]),
            _exponents=jnp.broadcast_to(exponents, shape + exponents.shape[-1:]),
            _k=jnp.broadcast_to(k, shape),
            radius=jnp.broadcast_to(radius, shape),
            _diagonal=diagonal,
            _shared_axes=len(shape) if k.ndim == 0 else 0,
        )

    def _rebuilt(
        self, values: AnyArray, exponents: AnyArray, k: AnyArray, radius: AnyArray
    ) -> "TMatrix":
        """Particles derived from these, which share one k if these do."""
        made = self._assemble(values, exponents, k, radius, self._diagonal)
        return made._replace(_shared_axes=made._k.ndim * (self._k.ndim <= self._shared_axes))

    @property
    def lmax(self) -> int:
        """Highest degree."""
        return self._exponents.shape[-1] - 1

    @property
    def k(self) -> jax.Array:
        """The host's wavenumber: one number if one was given, or else an array over the batch."""
        if self._k.ndim > self._shared_axes or self._k.ndim == 0 or self._k.size == 0:
            return self._k
        first, known = self._k.ravel()[0], on_host(self._k)
        same = (known == known.ravel()[0]).all()
        return spoil(first, same) if checks.is_traced(same) else first if same else self._k

    @property
    def matrix(self) -> jax.Array:
        """The dense matrix, (..., n, n) or (..., 2, n, 2, n)."""
        dense = self._in_gauge(jnp.zeros_like(self._exponents))._as_dense()._values
        return dense if self._vector else dense[..., 0, :, 0, :]

    @property
    def _vector(self) -> bool:
        return self._values.shape[-2] == 2

    @property
    def _degrees(self) -> np.ndarray:
        return modes(self.lmax, int(self._vector))[0]

    def _in_gauge(self, exponents: jax.Array) -> "TMatrix":
        factor = power_of_two(exponents - self._exponents)[..., None, :]
        if self._diagonal:
            return self._replace(_values=self._values * factor * factor, _exponents=exponents)
        factor = take(factor, self._degrees)
        values = self._values * factor[..., None, None] * factor[..., None, None, :, :]
        return self._replace(_values=values, _exponents=exponents)

    def _as_dense(self) -> "TMatrix":
        if not self._diagonal:
            return self
        checks.degree("The degree of the T-matrix", self.lmax, dense=True)
        entries = take(self._values, self._degrees)
        same = jnp.eye(np.prod(entries.shape[-2:]), dtype=bool).reshape(entries.shape[-2:] * 2)
        return self._replace(_values=jnp.where(same, entries[..., None, None], 0), _diagonal=False)

    def _transposed(self) -> "TMatrix":
        if self._diagonal:
            return self
        return self._replace(_values=jnp.moveaxis(self._values, (-4, -3), (-2, -1)))

    def _scatter(self, incident: jax.Array) -> jax.Array:
        """Apply the values to (..., P, modes from degree 0)."""
        if self._diagonal:
            return take(self._values, modes(self.lmax)[0]) * incident
        first = int(self._vector)
        scattered = jnp.einsum(
            "...piqj,...qj->...pi", self._values, incident[..., first:], precision="highest"
        )
        return jnp.pad(scattered, [(0, 0)] * (scattered.ndim - 1) + [(first, 0)])

    def __repr__(self) -> str:
        waves = "vector" if self._vector else "scalar"
        return f"TMatrix({waves}, lmax={self.lmax}, batch={self.radius.shape})"

    def __len__(self) -> int:
        if self.radius.ndim == 0:
            raise TypeError("A single particle has no length.")
        return len(self.radius)

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator["TMatrix"]:
        return (self[number] for number in range(len(self)))

    def __getitem__(self, index: Any) -> "TMatrix":
        """Index the batch axes as in NumPy."""
        shape = self.radius.shape
        numbers = np.arange(self.radius.size).reshape(shape)
        if any(map(checks.is_traced, jax.tree.leaves(index))):
            chosen = jnp.asarray(numbers).at[index].get(mode="fill", fill_value=-1)
        else:
            chosen = numbers[index]
        values, exponents, k, radius = (
            jnp.reshape(leaf, (-1, *leaf.shape[len(shape) :]))[chosen]
            for leaf in jax.tree.leaves(self)
        )
        if checks.is_traced(chosen):
            values, radius = (
                spoil(each, chosen >= 0, each.ndim - chosen.ndim) for each in (values, radius)
            )
        return self._rebuilt(values, exponents, k, radius)

    def rotate(self, rotation: Any) -> "TMatrix":
        """The particle turned about its origin by a rotation, as in `multipolax.rotate`.

        A batch of rotations gives a batch of particles.
        """
        guard = Guard()
        matrix = guard.rotation(rotation)
        shape = checks.batch_shape(particles=self.radius.shape, rotation=matrix.shape[:-2])
        if self._diagonal:
            values = guard.mark(jnp.broadcast_to(self._values, shape + self._values.shape[-2:]), 2)
        else:
            turn = (
                matrix[..., None, None, :, :]
                if self._vector
                else matrix[..., None, None, None, :, :]
            )
            values = self._values
            for _ in range(2):  # D·T·Dᴴ is (D·(D·T)ᴴ)ᴴ
                columns = jnp.moveaxis(values, (-4, -3), (-2, -1))
                values = rotate_expansion(self._vector, columns, turn).conj()
            values = guard.mark(values, 4)
        return self._rebuilt(values, self._exponents, self._k, self.radius)

    def average_cross_sections(self) -> CrossSections:
        """Cross sections averaged over orientations and polarizations, in a lossless host."""
        guard = Guard()
        require_lossless(guard, self._k)
        values = self._in_gauge(jnp.zeros_like(self._exponents))._values
        if self._diagonal:
            entries = take(values, self._degrees)
            trace, squares = entries.sum((-2, -1)), (entries * entries.conj()).sum((-2, -1))
        else:
            trace = jnp.einsum("...pipi->...", values)
            squares = (values * values.conj()).sum((-4, -3, -2, -1))
        factor, k = (2 if self._vector else 4) * np.pi, self._k.real
        extinction, scattering = (
            guard.mark(divided(factor * each.real, k, k), 0) for each in (-trace, squares)
        )
        return CrossSections(extinction, scattering, extinction - scattering)

    def _padded(self, lmax: int) -> "TMatrix":
        def grown(array: jax.Array, *extra: int) -> jax.Array:
            return jnp.pad(array, [(0, more) for more in (0,) * (array.ndim - len(extra)) + extra])

        more = count(lmax) - count(self.lmax)
        values = grown(self._values, *((lmax - self.lmax,) if self._diagonal else (more, 0, more)))
        return self._replace(_values=values, _exponents=grown(self._exponents, lmax - self.lmax))

    @staticmethod
    def stack(particles: Sequence["TMatrix"]) -> "TMatrix":
        """One batch of particles of any kinds and degrees, which must share their k.

        Single particles and one-dimensional batches are joined in order. Lower degrees are padded
        with zeros.
        """
        particles = list(particles)
        if not particles or not all(isinstance(each, TMatrix) for each in particles):
            raise TypeError(f"stack needs a non-empty sequence of TMatrix, got {particles!r:.200}.")
        if len({each._vector for each in particles}) > 1:
            raise ValueError(f"Acoustic and electromagnetic particles do not mix, got {particles}.")
        if any(each.radius.ndim > 1 for each in particles):
            raise ValueError(
                f"stack joins single particles and one-dimensional batches, got {particles}."
            )
        lmax, diagonal = (
            max(each.lmax for each in particles),
            all(each._diagonal for each in particles),
        )
        alike = [(each if diagonal else each._as_dense())._padded(lmax) for each in particles]
        rows = (
            [leaf if each.radius.ndim else leaf[None] for leaf in jax.tree.leaves(each)]
            for each in alike
        )
        values, exponents, k, radius = map(jnp.concatenate, zip(*rows, strict=True))
        guard = Guard()
        require_one_k(guard, k)
        return TMatrix._assemble(guard.mark(values, values.ndim), exponents, k[0], radius, diagonal)
