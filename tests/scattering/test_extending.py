"""The steps of "Adding to the solver" in the manual, each followed once, for sound."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from multipolax import scattering
from multipolax._base.modes import reflection
from multipolax._base.record import pytree, record, set_fields
from multipolax._operators.fields.plane_waves import plane_wave_coefficients
from multipolax.scattering._cluster import Material
from multipolax.scattering._coupling import Accuracy, StoredMatrix
from multipolax.scattering._media.homogeneous import Homogeneous
from multipolax.scattering._media.kinds import MEDIA
from multipolax.scattering._media.protocol import Medium
from multipolax.scattering._particles.diagonal import DiagonalParticle
from multipolax.scattering._particles.interior import interior_of
from multipolax.scattering._particles.outline import Outline
from multipolax.scattering._particles.tmatrix import tmatrix_of
from multipolax.scattering._quantities import cartesian_components
from multipolax.scattering._solver.choice import METHODS
from multipolax.scattering._sources.kinds import SOURCES
from multipolax.scattering._sources.protocol import IncidentWave
from multipolax.scattering._sums.finite import FiniteSum
from multipolax.scattering._sums.pairs import AllPairs
from support import assert_close

K, MIRROR = 1.3, np.array([1, 1, -1])
CENTRES, DIRECTION = np.array([[0.0, 0, 1], [1.5, 0.5, 1.4]]), np.array([0.6, 0, -0.8])
POINTS = np.array([[3.0, 1, 2], [-1, 2, 0.5]])


def bubble(k, radius):
    """A particle: it scatters only the monopole, as a soft sphere does."""
    k, radius = jnp.asarray(k), jnp.asarray(radius)
    monopole = -jnp.sin(k * radius) * 1j * jnp.exp(-1j * k * radius)
    values, exponents = jnp.array([[monopole, 0]]), jnp.zeros(2)
    unknown = interior_of(()), Outline.upright(())
    return tmatrix_of(DiagonalParticle(values, exponents, k, radius, *unknown), one_k=True)


@record
class StandingWave:
    """A source: cos(k d·x)."""

    direction: jax.Array

    def __init__(self, direction):
        set_fields(self, direction=jnp.asarray(direction))


@pytree
class IncidentStandingWave(IncidentWave):
    direction: jax.Array
    batch_shape = ()

    def expansion(self, cluster):
        both = jnp.stack([self.direction, -self.direction])
        phases = jnp.exp(1j * cluster.k * cluster.positions @ both.T) / 2
        about_origin = plane_wave_coefficients(cluster.lmax, both, None)
        return jnp.tensordot(phases, about_origin, 1) * cluster.inverse_balance


@pytree
class PairByPair(FiniteSum):
    """A sum, for one device."""

    def summed(self, translation, cluster, coeffs, device):
        targets, sources = np.nonzero(~np.eye(len(cluster.positions), dtype=bool))
        t = cluster.positions[targets] - cluster.positions[sources]
        exponents = cluster.with_degree(translation.top).exponents.T[
            :, np.array([targets, sources])
        ]
        blocks = translation.blocks(t, cluster.k, exponents)[:, 0]
        arrived = jnp.einsum("xln,cxpn->xcpl", blocks, coeffs[:, sources])
        return jax.ops.segment_sum(arrived, targets, len(cluster.positions)).swapaxes(0, 1)


class RigidFloor:
    """A medium: the plane z = 0, which sends back the mirror image of every wave."""


def images(cluster):
    """The mirrored cluster, and the signs that its coefficients take."""
    return replace(cluster, positions=cluster.positions * MIRROR), reflection(cluster.lmax, "z")[1]


@pytree
class MirroredWave(IncidentWave):
    wave: IncidentWave
    batch_shape = ()

    def expansion(self, cluster):
        mirrored, signs = images(cluster)
        return self.wave.expansion(cluster) + self.wave.expansion(mirrored) * signs


@pytree
class AboveAFloor(Medium):
    def background(self, wave):
        return MirroredWave(wave)

    def reflections(self, spectrum, cluster):
        (mirrored, signs), count = images(cluster), len(cluster.positions)
        both = replace(
            cluster,
            positions=jnp.concatenate([cluster.positions, mirrored.positions]),
            exponents=jnp.tile(cluster.exponents, (2, 1)),
        )
        units = jnp.eye(count * len(signs), dtype=complex).reshape(-1, count, 1, len(signs))
        sent = jnp.concatenate([0 * units, units * signs], 1)
        received = AllPairs(None).product(both, sent)[:, :count]
        matrix = jnp.moveaxis(received, 0, -1).reshape(units.shape[1:] * 2)
        return (StoredMatrix(matrix, Accuracy.of(jnp.array(True))),)

    def reflected_field(self, quantity, spectrum, cluster, scattered, points):
        (mirrored, signs), radii = images(cluster), jnp.full(len(cluster.positions), 1e-3)
        components = cartesian_components(quantity, mirrored, scattered * signs, Material())
        return AllPairs(None).at_points(mirrored, radii, components, points)

    def far_field(self, cluster, scattered, directions):
        (mirrored, signs), free = images(cluster), Homogeneous().far_field
        return free(cluster, scattered, directions) + free(mirrored, scattered * signs, directions)


@pytest.fixture(autouse=True)
def lines_in_the_tables(monkeypatch):
    monkeypatch.setitem(
        SOURCES, StandingWave, lambda wave, *_: IncidentStandingWave(wave.direction)
    )
    monkeypatch.setitem(METHODS, "new", lambda cluster, _: replace(cluster, pairs=PairByPair(None)))
    monkeypatch.setitem(MEDIA, RigidFloor, lambda *_: AboveAFloor())


@pytest.mark.slow
def test_a_new_particle_source_sum_and_medium_work_together_and_have_derivatives():
    def new(centres):
        wave, options = StandingWave(DIRECTION), {"method": "new", "substrate": RigidFloor()}
        return scattering.solve(bubble(K, 0.4), centres, wave, **options)

    def by_images(centres):
        monopole = scattering.soft_sphere(K, 0.4, lmax=0)
        directions = np.array([DIRECTION, -DIRECTION, DIRECTION * MIRROR, -DIRECTION * MIRROR])
        wave = scattering.Superposition(scattering.PlaneWave(directions), np.full(4, 0.5))
        return scattering.solve(monopole, jnp.concatenate([centres, centres * MIRROR]), wave)

    def observed(solve):
        def fields(centres):
            solution = solve(centres)
            return jnp.append(solution.field(POINTS), solution.far_field(POINTS))

        values, slopes = jax.jit(lambda x: jax.jvp(fields, [x], [x[::-1]]))(CENTRES)
        return np.stack([values, slopes])

    assert_close(observed(new), observed(by_images), 1e-9)
