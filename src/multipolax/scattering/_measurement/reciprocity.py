"""The derivative of a measured field, from one solve for each source and one for each receiver.

The field at the receivers is F = R·s, where s = T·e and e = a + W·s are the scattered and the
exciting coefficients of an illumination. Each receiver has the adjoint coefficients

    s̃ = Tᵀ·ẽ,    ẽ = Rᵀ + Wᵀ·s̃,

which by reciprocity describe the scene when that receiver acts as a source. Then

    δF = ẽᵀ·δT·e + s̃ᵀ·(δa + δW·s) + δR·s,

which needs no further solve. Moving particle j by δx displaces the whole field that reaches it, and
oppositely the field that leaves it, in layers too. With the gradient ladder operator G and the
wavenumber k_j around the particle, the last two terms are then

    δF = k_j δx·(s̃_jᵀ·G·e_j − ẽ_jᵀ·G·s_j).

G couples neighbouring degrees, so this needs e and ẽ up to lmax + 1.

All coefficients are balanced. In shapes and subscripts, i runs over the illuminations, r over the
receivers and their components, j over the particles, p and q over the polarizations, n over the
modes or l and m over their degrees and orders, and c over x, y and z.
"""

from dataclasses import fields, replace
from functools import partial
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from multipolax._base.arrays import matmul, take
from multipolax._base.chunks import in_chunks
from multipolax._base.ladders import cartesian
from multipolax._base.modes import conjugate_harmonics, degree_of, index, mode_count, resize
from multipolax._base.tangents import derivative_of, sum_tangents, tangent_from_partials, tangent_of
from multipolax._base.types import Array, Tangent
from multipolax._base.validity import checked_tangent
from multipolax.scattering import _balancing as balancing
from multipolax.scattering._coupling.all_pairs import MatrixSum
from multipolax.scattering._coupling.interface import CouplingSum, with_linear_transpose
from multipolax.scattering._coupling.pair_translation import PairTranslation
from multipolax.scattering._layered.medium import LayeredMedium
from multipolax.scattering._measurement.receivers import Receivers
from multipolax.scattering._particles.storage import DiagonalParticle, IsotropicParticle, Particle
from multipolax.scattering._scene import Scene, SolvedMultipoles
from multipolax.scattering._solver.problem import background_wave
from multipolax.scattering._sources.incident_wave import IncidentCoefficients, IncidentWave
from multipolax.scattering._sources.superposition import IncidentSum

_einsum = partial(jnp.einsum, precision="highest")


class _Waves(NamedTuple):
    """The forward waves of the illuminations or the backward ones of the receivers.

    All are [i or r, j, p, n].
    """

    exciting: jax.Array  # e or ẽ
    scattered: jax.Array  # s or s̃
    extended: jax.Array  # e or ẽ up to lmax + 1, if the positions vary


def zero_with_field_derivative(
    uses_matrix: bool,
    state: SolvedMultipoles,
    source: IncidentWave,
    receivers: Receivers,
    adjoint: Partial,
) -> jax.Array:
    """Return zeros in the public shape of the field, with all the derivatives of that field.

    Args:
        uses_matrix: Whether the solve has built the matrix W, which shows that it fits the memory.
        state: The solved scene, which must be a finite cluster.
        source: The incident wave, without the reflections of any layers.
        receivers: Where the field is measured.
        adjoint: The function b ↦ (1 − W·T)⁻ᵀ·b.
    """
    batch, source_rank = state.converged.shape, 0
    if not isinstance(source, IncidentSum | IncidentCoefficients):
        source, source_rank = source.broadcast_to_batch(), len(batch)
    shape = batch + receivers.reading_shape(state.cluster.vector)
    if prod(shape) == 0:
        return jnp.zeros(shape, complex)
    zeros = _zero(uses_matrix, source_rank, state, source, receivers.flattened(), adjoint)
    return zeros.reshape(shape)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _zero(
    uses_matrix: bool,
    source_rank: int,
    state: SolvedMultipoles,
    source: IncidentWave,
    receivers: Receivers,
    adjoint: Partial,
) -> jax.Array:
    """Return zeros [i, r]. The first `source_rank` axes of the source's arrays are its batch."""
    readings = prod(receivers.reading_shape(state.cluster.vector))
    return jnp.zeros_like(state.scattered, shape=(state.converged.size, readings))


@derivative_of(_zero)
def _zero_jvp(uses_matrix: bool, source_rank: int, primals: tuple, tangents: tuple) -> tuple:
    """Return the zeros and δF. Higher derivatives differentiate this formula, with its solves."""
    (state, source, receivers, adjoint), (dstate, dsource, dreceivers, _) = primals, tangents
    scene = Scene(**{each.name: getattr(state, each.name) for each in fields(Scene)})
    if uses_matrix:  # with many columns, products with the matrix are the faster ones
        scene = replace(scene, summation=MatrixSum(None))
    dpositions = dstate.cluster.positions
    forward, backward, is_valid = _solutions(
        scene, state, receivers, adjoint, dpositions is not None
    )

    def at_receivers(scene: Scene, receivers: Receivers) -> jax.Array:
        """Return R·s as [receiver, i, component]."""
        return receivers.field(scene, forward.scattered)

    def by_illumination(field: jax.Array) -> jax.Array:
        return field.swapaxes(0, 1).reshape(len(forward.scattered), -1)

    def from_source(source: IncidentWave, scene: Scene = scene) -> jax.Array:
        """Return s̃ᵀ·a as (*illuminations, r)."""
        incident = background_wave(source, scene.stack).expansion(scene.cluster)
        return _einsum("...jpn,rjpn->...r", incident, backward.scattered)

    def in_medium(k: jax.Array, layers: LayeredMedium | None) -> jax.Array:
        """Return s̃ᵀ·(a + W·s) + R·s as [i, r], for constant s and s̃."""
        varied = replace(scene, cluster=replace(scene.cluster, k=k), layers=layers)
        rescattered = varied.coupling(varied.cluster).product(forward.scattered)
        field = _einsum("ijpn,rjpn->ir", rescattered, backward.scattered)
        field += from_source(source, varied).reshape(field.shape)
        return field + by_illumination(at_receivers(varied, receivers))

    zero = _zero(uses_matrix, source_rank, *primals)
    medium, dmedium = (scene.cluster.k, scene.layers), (dstate.cluster.k, dstate.layers)
    of_source = tangent_from_partials(from_source, (source,), (dsource,), source_rank)
    of_receivers = tangent_from_partials(
        partial(at_receivers, scene), (receivers,), (dreceivers,), 1
    )
    tangent = sum_tangents(
        _particle_terms(scene, forward, backward, dstate.particle, dpositions),
        tangent_from_partials(in_medium, medium, dmedium),
        None if of_source is None else of_source.reshape(zero.shape),
        None if of_receivers is None else by_illumination(of_receivers),
    )
    message = (
        "The derivative of measure needs a solve for each receiver, and a Sommerfeld integral in "
        "it misses its tolerance or a wave overflows. Lower lmax, or move the receiver closer."
    )
    tangent = jnp.zeros_like(zero) if tangent is None else tangent
    return zero, checked_tangent(tangent, is_valid, message)


def _solutions(
    scene: Scene,
    state: SolvedMultipoles,
    receivers: Receivers,
    adjoint: Partial,
    positions_vary: bool,
) -> tuple[_Waves, _Waves, jax.Array]:
    """Return the waves of the illuminations and of the receivers, and which receivers are valid.

    The waves of a solve that has failed are zero, so that they spoil no other derivative.
    """
    lmax = scene.cluster.lmax
    raised = replace(scene, cluster=scene.cluster.with_degree(lmax + positions_vary))
    rows = receivers.matrix(raised)
    adjoint_scattered = adjoint(scene.particle.apply(resize(rows, lmax), transposed=True))
    is_valid = jnp.isfinite(rows).all((1, 2, 3)) & jnp.isfinite(adjoint_scattered).all((1, 2, 3))
    rows, adjoint_scattered = (
        jnp.where(is_valid[:, None, None, None], x, 0) for x in (rows, adjoint_scattered)
    )

    scattered = state.scattered.reshape(-1, *rows.shape[1:3], mode_count(lmax))
    extended, transposed, is_accurate = _rescattered(raised, scattered, adjoint_scattered)
    # A wave that is given by its coefficients does not change when a particle moves.
    if positions_vary and scene.wave.is_known_everywhere:
        incident = jnp.where(state.converged[..., None, None, None], state.extended_incident(), 0)
        extended += incident.reshape(extended.shape)
    forward = _Waves(state.exciting.reshape(scattered.shape), scattered, extended)
    backward = _Waves(resize(rows + transposed, lmax), adjoint_scattered, rows + transposed)
    return forward, backward, is_valid & is_accurate


def _rescattered(
    scene: Scene, scattered: jax.Array, adjoint_scattered: jax.Array
) -> tuple[jax.Array, jax.Array, Array]:
    """Return W·s and Wᵀ·s̃ up to the degree of the scene's cluster, and whether W is accurate."""
    cluster, pair_sum = scene.cluster, scene.pair_sum
    if scene.layers is None and pair_sum is not None and len(cluster.positions) > 1:
        # Here Wᵀ = C·W·C, where C is `conjugate_harmonics`. So one product gives both, and neither
        # s nor s̃ needs to be padded.
        translation = PairTranslation(True, cluster.vector, degree_of(scattered), cluster.lmax)
        columns = jnp.concatenate([scattered, conjugate_harmonics(adjoint_scattered)])
        both = pair_sum.translate(translation, cluster, columns)
        return both[: len(scattered)], conjugate_harmonics(both[len(scattered) :]), np.array(True)
    coupling = scene.coupling(cluster)
    product, accuracy = with_linear_transpose(CouplingSum.product, coupling), coupling.accuracy()
    scattered, adjoint_scattered = (
        resize(scattered, cluster.lmax),
        resize(adjoint_scattered, cluster.lmax),
    )
    is_accurate = np.array(True) if accuracy is None else accuracy.accurate
    return product(scattered, False), product(adjoint_scattered, True), is_accurate


def _particle_terms(
    scene: Scene, forward: _Waves, backward: _Waves, dparticle: Particle, dpositions: Tangent
) -> Tangent:
    """Return the part of δF [i, r] that is due to the particles' T-matrices and positions.

    Each particle's terms are formed once, and then contracted with the tangents. That is done for a
    few illuminations or receivers at a time, so that those terms never outgrow the Jacobian.
    """
    cluster, particle, lmax = scene.cluster, scene.particle, scene.cluster.lmax
    if dpositions is None and not jax.tree.leaves(dparticle):
        return None
    of_sources, of_receivers = [forward.exciting], [backward.exciting]
    if dpositions is not None:
        gradients = (
            balancing.gradient("R", cluster.exponents, forward.extended, lmax),
            balancing.gradient("S", cluster.exponents, forward.scattered, lmax + 1),
        )
        of_sources.append(jnp.concatenate(list(map(cartesian, gradients)), -1))
        host_k = (cluster.k * scene.material.refractive_index)[..., None, None]
        of_receivers.append(host_k * jnp.concatenate([backward.scattered, -backward.extended], -1))

    def terms(*arrays: jax.Array) -> Tangent:
        sources = [each[:, 0] for each in arrays[: len(of_sources)]]
        receivers = [each[0] for each in arrays[len(of_sources) :]]
        response = partial(_response, receivers[0], sources[0])
        total = tangent_of(response, (particle,), (dparticle,))
        if dpositions is None:
            return total
        position_jacobian = _einsum("ijpcn,rjpn->jcir", sources[1], receivers[1])
        return sum_tangents(total, _weighted_sum(dpositions, position_jacobian))

    operands = [(each[:, None], each.ndim - 1) for each in of_sources]
    operands += [(each[None], each.ndim - 1) for each in of_receivers]
    terms_per_pair = len(cluster.positions) * (3 + (1 + cluster.vector) * (lmax + 1))
    return in_chunks(terms, terms_per_pair, *operands)


def _response(adjoint_exciting: jax.Array, exciting: jax.Array, particle: Particle) -> jax.Array:
    """Return Σ_j ẽ_jᵀ·T_j·e_j as [i, r], given ẽ and e.

    The T-matrix of a sphere does not depend on the order m. Summing over m first leaves far fewer
    terms to multiply by each of its tangents.
    """
    if not isinstance(particle, IsotropicParticle):
        return _einsum("ijpn,rjpn->ir", particle.scatter(exciting), adjoint_exciting)
    q, axes = ("p", "jpl") if isinstance(particle, DiagonalParticle) else ("q", "jpql")
    by_degree = _einsum(
        f"rjplm,ij{q}lm->{axes}ir", _by_order(adjoint_exciting), _by_order(exciting)
    )
    values = jnp.broadcast_to(particle.values, by_degree.shape[:-2])
    return _weighted_sum(values, by_degree)


def _weighted_sum(weights: jax.Array, terms: jax.Array) -> jax.Array:
    """Return Σ weights·terms for terms (*weights, i, r), as a product of real matrices.

    XLA multiplies those several times as fast as complex ones.
    """
    shape = terms.shape[-2:]
    weights, terms = weights.ravel(), terms.reshape(weights.size, -1)
    if jnp.iscomplexobj(weights):
        weights, terms = jnp.append(weights.real, weights.imag), jnp.vstack([terms, 1j * terms])
    return lax.complex(matmul(weights, terms.real), matmul(weights, terms.imag)).reshape(shape)


def _by_order(coeffs: jax.Array) -> jax.Array:
    """Split the axis of modes into [l, m], with zeros where |m| > l."""
    lmax = degree_of(coeffs)
    l, m = np.ogrid[: lmax + 1, -lmax : lmax + 1]
    return jnp.where(abs(m) <= l, take(coeffs, index(l, np.clip(m, -l, l))), 0)
