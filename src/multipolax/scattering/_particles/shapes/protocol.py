"""All that the public functions know of a shape, and of a method that gives its T-matrix."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax

from multipolax._base import arguments, quantities
from multipolax._base.memory import complex_bytes, require_room
from multipolax._base.record import pytree, static
from multipolax._base.rounding import accumulated_error, keeps_its_digits
from multipolax._base.tracing import numpy_for
from multipolax._base.types import Array, ArrayLike
from multipolax._base.validity import Validity
from multipolax.scattering._cluster import Material
from multipolax.scattering._currents.response import SurfaceResponse
from multipolax.scattering._particles.protocol import Particle

# The weights of the inner field and of its slope on each kind of wall; see `Scatterer.weights`.
_WALLS = {"soft": (0, 1), "hard": (1, 0), "conducting": (0, 1)}


@pytree
class Scatterer:
    """What fills bodies (...), and what is asked of them."""

    k: jax.Array
    filling: Material
    losses: tuple[Array, ...]  # the imaginary parts of those of them that have a complex type
    vector: bool = static()
    wall: str | None = static()  # the kind of one that no field enters
    lmax: int = static()
    resolution: int = static()
    may_resolve_less: bool = static()  # since the user has left the resolution to us
    close: bool = static()

    @property
    def index(self) -> jax.Array:
        return cast(jax.Array, self.filling.refraction)

    @property
    def weights(self) -> tuple[Array | int, Array | int]:
        """Those of the inner field and of its slope or curl, in an integral over the surface."""
        return _WALLS[self.wall] if self.wall else (1, self.filling.admittance)

    def require_room(self, entries: int) -> None:
        """Refuse a method that holds more complex numbers than fit the memory."""
        what = f"A body at lmax {self.lmax} and resolution {self.resolution}"
        require_room(what, complex_bytes((entries,)), "Lower either of them.")


class Solved(NamedTuple):
    values: jax.Array  # balanced, as the surface's `storage` holds them
    exponents: jax.Array
    error: jax.Array  # over the largest entry
    response: SurfaceResponse | None = None  # if it is to be close


class Method(NamedTuple):
    """A way to a T-matrix."""

    solved: Callable[[Any, Scatterer], Solved]  # for one body, of the surface that lists it
    in_turn: bool  # whether a batch goes body by body, as one of them fills the cache


@pytree
class Surface(ABC):
    """A batch of shapes, as a pytree of checked arrays."""

    sizes: Array  # (..., sizes)
    tol: ClassVar[float] = 1e-6  # the error asked for by default
    name: ClassVar[str] = "unknown"  # in a file, which also has its sizes
    storage: ClassVar[type[Particle]]

    @abstractmethod
    def radius(self) -> jax.Array:
        """That of a sphere about the origin that encloses the body, (...)."""

    @abstractmethod
    def resolution(self, lmax: int, single: bool) -> int:
        """The default one, in double or in single precision."""

    @abstractmethod
    def methods(self, scatterer: Scatterer, tol: Array) -> list[Method]:
        """The fastest first. Each is tried only for bodies that miss `tol` by those before it."""


def relative_errors(
    plain: jax.Array, changes: jax.Array, size: jax.Array, least: float = 0
) -> jax.Array:
    """Each change of a T-matrix, over its largest entry, for a body of size |k|·R.

    One below `least` times an opaque body's entries counts as none. So does one below their
    rounding, if T is still right to 1e-3, or is itself as small: a matched index passes.
    """
    plain, changes, size = lax.stop_gradient((plain, changes, size))
    errors, largest = jnp.abs(changes).reshape(len(changes), -1).max(-1), jnp.abs(plain).max()
    rounding = rounding_of_entries(size)
    is_harmless = keeps_its_digits(largest, errors) | (largest <= rounding)
    is_negligible = (errors <= least * _opaque_entries(size)) | ((errors <= rounding) & is_harmless)
    return jnp.where(is_negligible, 0, errors / jnp.where(largest > 0, largest, 1))


def rounding_of_entries(size: jax.Array) -> jax.Array:
    """The absolute rounding error of a computed T-matrix, for a body of size |k|·R."""
    return accumulated_error(size) * _opaque_entries(size)


def _opaque_entries(size: jax.Array) -> jax.Array:
    return jnp.minimum(size, 1) ** 3


def checked_lengths(validity: Validity, **lengths: ArrayLike) -> Array:
    """Positive lengths, side by side along a last axis."""
    checked = {name: quantities.length(validity, name, value) for name, value in lengths.items()}
    arguments.batch_shape(**{name: value.shape for name, value in checked.items()})
    numpy = numpy_for(checked)
    return numpy.stack(numpy.broadcast_arrays(*checked.values()), -1)
