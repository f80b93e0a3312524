"""`lattice_matrix`: its checks, then one jitted call."""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base import arguments, quantities
from multipolax._base.arrays import binary_exponent, length, power_of_two
from multipolax._base.memory import require_room_for_matrices
from multipolax._base.modes import conjugate_harmonics, mode_count, modes
from multipolax._base.sharding import public, replicated
from multipolax._base.tracing import on_host
from multipolax._base.types import Array, ArrayLike
from multipolax._base.validity import Validity, element
from multipolax._operators.lattice.cell import Cell, combined
from multipolax._operators.lattice.ewald import lattice_sum
from multipolax._operators.lattice.grazing import BlochWave
from multipolax._operators.primitive import apply
from multipolax._operators.rotation.frames import frame_about
from multipolax._operators.rotation.operator import Rotation
from multipolax._operators.translation.gaunt import GauntSum
from multipolax.special._bessel import wave_scale

# Beyond this degree on either side the sums cancel too far in all but the smallest cells.
MOST_DEGREE = 40
# Vectors that span less than this fraction of the area or volume of a right cell count as parallel.
_LEAST_SPAN = 1e-6
_ON_A_THRESHOLD = (
    "lies on a diffraction threshold: an order grazes the lattice, where the sums diverge (a "
    "Rayleigh anomaly). Move k, the angle or the period a little."
)


def checked_vectors(validity: Validity, vectors: Array) -> Array:
    """Demand independent vectors, (..., count, components)."""

    def are_independent(given: np.ndarray) -> Array:
        given = given / abs(given).max(-1, keepdims=True)
        units = given / ((given * given).sum(-1, keepdims=True)) ** 0.5
        rest, span = [units[..., at, :] for at in range(units.shape[-2])], np.ones((), given.dtype)
        while rest:  # Gram and Schmidt
            square = (rest[0] * rest[0]).sum(-1, keepdims=True)
            unit = rest.pop(0) / square**0.5
            rest = [each - unit * (each * unit).sum(-1, keepdims=True) for each in rest]
            span = span * square[..., 0] ** 0.5
        return span > _LEAST_SPAN

    demand, placeholder = "finite and linearly independent", np.eye(*vectors.shape[-2:])
    return validity.checked(
        "vectors", vectors, demand, are_independent, rank=2, placeholder=placeholder
    )


def checked_degree(name: str, value: object, vector: bool) -> int:
    if (degree := arguments.integer(name, value, int(vector))) > MOST_DEGREE:
        raise ValueError(
            f"{name} is {degree}, but the limit on a lattice or a substrate is {MOST_DEGREE}."
        )
    return degree


@public
def lattice_matrix(
    vector: bool,
    t: ArrayLike,
    k: ArrayLike,
    vectors: ArrayLike,
    bloch: ArrayLike,
    lmax: int,
    lmax_out: int | None,
) -> tuple[jax.Array, ...]:
    """The matrix, or A and B."""
    validity, lmax = Validity(), checked_degree("lmax", lmax, vector)
    lmax_out = lmax if lmax_out is None else checked_degree("lmax_out", lmax_out, vector)
    t, k, vectors, bloch = replicated((t, k, vectors, bloch))
    t, k = quantities.vector(validity, "t", t), quantities.number(validity, "k", k, "")
    vectors = arguments.real_array("vectors", vectors, 3)
    if vectors.ndim < 2 or vectors.shape[-2] not in (1, 2, 3):
        raise ValueError(f"vectors must have shape (..., 1 or 2 or 3, 3), got {vectors.shape}.")
    bloch = arguments.real_or_complex_array("bloch", bloch, 3)
    batch = arguments.batch_shape(
        t=t.shape[:-1], k=k.shape, vectors=vectors.shape[:-2], bloch=bloch.shape[:-1]
    )
    vectors, bloch = checked_vectors(validity, vectors), validity.checked("bloch", bloch, rank=1)
    sides = mode_count(lmax_out), mode_count(lmax)
    require_room_for_matrices((*batch, 1 + vector, *sides), "Take fewer at a time.", copies=4)

    matrices, off_threshold, accurate = _matrices(
        GauntSum(vector, lmax, lmax_out), t, k, vectors, bloch
    )
    validity.require(on_host(off_threshold), lambda at: f"{element('k', at)} {_ON_A_THRESHOLD}")
    validity.require(
        on_host(accurate),
        lambda at: (
            f"{element('The lattice sum', at)} misses its tolerance: the cell is too many "
            "wavelengths across for this degree. Lower lmax, or take a smaller cell."
        ),
    )
    remedy = "Lower the degree, or take a cell or a t nearer to a wavelength."
    return tuple(validity.finish(each, 2, remedy) for each in jnp.unstack(matrices, axis=-3))


@partial(jax.jit, static_argnums=0)
def _matrices(gaunt: GauntSum, *given: jax.Array) -> tuple[jax.Array, ...]:
    return jnp.vectorize(partial(_one, gaunt), signature="(x),(),(d,x),(x)->(p,l,n),(),()")(*given)


def _one(
    gaunt: GauntSum, t: jax.Array, k: jax.Array, vectors: jax.Array, bloch: jax.Array
) -> tuple[jax.Array, ...]:
    frame = None
    if len(vectors) < 3:
        scaled = vectors * power_of_two(-binary_exponent(jnp.abs(vectors).max()))
        axis = scaled[0] if len(vectors) == 1 else jnp.cross(*scaled)
        frame = frame_about(axis / length(axis))
        t, vectors, bloch = (combined(each, frame) for each in (t, vectors, bloch))
    cell = Cell.reduced(vectors)
    gamma = wave_scale(gaunt.top, jnp.abs(k) * length(t - cell.nearest_site(t, cell.holds(t))))
    orders = BlochWave.of(cell, k, bloch)
    waves, off_threshold, accurate, _ = lattice_sum(gaunt.top, cell, k, orders, gamma, t)
    waves = jnp.where(off_threshold & accurate, waves, 0)
    if frame is not None:  # values of waves turn as conjugated coefficients do
        turned = apply(Rotation(gaunt.top), conjugate_harmonics(waves)[None], frame)
        waves = conjugate_harmonics(turned[0])
    first = int(gaunt.vector)
    l, n = (modes(each, first)[0].astype(t.dtype) for each in (gaunt.lmax_out, gaunt.lmax))
    bits = -binary_exponent(gamma)
    scaled = gaunt.matrix(waves, gamma)[:, first:, 0, first:]
    plain = scaled * power_of_two(l * bits)[:, None] * power_of_two(n * bits)
    return plain, off_threshold, accurate
