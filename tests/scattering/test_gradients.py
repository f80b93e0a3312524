"""Implicit derivatives of a solve, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.spatial.transform import Rotation

from multipolax import scattering
from multipolax.scattering import PlaneWave, PointSource, TMatrix, solve
from support import K, assert_close, assert_derivatives, random_complex, random_real

CENTRES = np.array([[0.0, 0, 0], [0, 0, 3.4], [2.9, -1.6, 0.7]])  # the first two along z
RADII = np.array([1.0, 0.7, 0.9])


@pytest.mark.slow
def test_second_order_in_positions_k_and_source():
    matrices = random_complex(3, 4, 4) / 5

    def field(positions, k, source):
        particles = TMatrix(matrices, k, 1.0)
        solution = solve(particles, positions, PointSource(source), method="iterative", tol=1e-13)
        return solution.coefficients

    assert_derivatives(field, CENTRES, K, [0, 0, -3.0])


def test_cross_sections_in_radii_index_and_direction():
    def sections(positions, radii, index, k, angle):
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        spheres = scattering.mie_sphere(k, radii, index, lmax=1)
        light = PlaneWave([sin, 0, cos], [cos, 0, -sin])
        return jnp.stack(solve(spheres, positions, light, method="direct").cross_sections())

    assert_derivatives(sections, CENTRES, RADII, 1.5 + 0j, 1.3, 0.0, second=False)


@pytest.mark.slow
def test_fields_in_orientations_and_points():
    particle = TMatrix(random_complex(2, 3, 2, 3) / 5, K, 1.0)

    def fields(turns, points):
        turned = particle.rotate(Rotation.from_euler("ZYZ", turns))
        solution = solve(
            turned, CENTRES, PlaneWave([0, 0, 1], [1, 1j, 0]), method="iterative", tol=1e-13
        )
        return solution.field(points) + solution.far_field(points)

    assert_derivatives(fields, np.triu(np.ones((3, 3)), 2), [[0, 0, 9.0], [4, 4, 4]], second=False)


@jax.jit
def masked_slope(radii, points, size=1.0):
    def loss(radii):
        spheres = scattering.soft_sphere(1.3, radii, lmax=1)
        field = solve(spheres, CENTRES, PlaneWave([0, 0, 1]), method="iterative").field(points)
        kept = jnp.where(jnp.isnan(field), 0, field)
        return size * (kept * kept.conj()).real.sum(), field

    return jax.grad(loss, has_aux=True)(radii)


def test_points_inside_are_nan_and_can_be_masked():
    outside = np.array([5.0, 5, 5])
    slope, field = masked_slope(RADII, np.array([outside, CENTRES[1], CENTRES[0] + 0.3]), 1.0)
    assert np.isnan(field).tolist() == [False, True, True]
    assert_close(3 * slope, masked_slope(RADII, np.tile(outside, (3, 1)), 1.0)[0], 1e-9)


def test_a_tiny_loss_keeps_its_gradient():
    points = CENTRES + 7
    assert_close(*(masked_slope(RADII, points, size)[0] / size for size in (1e-200, 1.0)), 1e-9)


def test_a_failed_adjoint_gives_nan():
    """A wave that excites one eigenvector converges at once; the adjoint of another loss cannot."""

    def loss(positions, max_steps):
        particles = TMatrix([[-0.5 + 0.5j]], 1.0, 0.5)
        solution = solve(
            particles, positions, np.ones((5, 1)), method="iterative", max_steps=max_steps
        )
        return solution.coefficients[0, 0].real

    angles = 2 * np.pi * np.arange(5) / 5
    ring = np.stack([np.cos(angles), np.sin(angles), 0 * angles], -1)
    program = jax.jit(jax.value_and_grad(loss))
    (value, slope), (full_value, full_slope) = program(ring, 3), program(ring, 50)
    assert_close(value, full_value)
    assert np.isnan(slope).any()
    assert np.isfinite(full_slope).all()


@pytest.mark.slow
def test_the_gradient_near_a_resonance_keeps_its_digits():
    """A ring of silicon spheres, not quite round, has sharp modes that light barely excites."""
    angles = 2 * np.pi * np.arange(16) / 16
    ring = 5.38 * np.stack([np.cos(angles), np.sin(angles), 0 * angles], -1)
    ring += 1e-4 * random_real(16, 3)

    def slopes(**options):
        def extinction(positions, k):
            spheres, light = (
                scattering.mie_sphere(k, 1.0, 3.5, lmax=1),
                PlaneWave([0, 0, 1], [1, 0, 0]),
            )
            return solve(spheres, positions, light, **options).cross_sections().extinction

        return jax.lax.map(lambda k: jax.grad(extinction)(ring, k), np.linspace(0.75, 1.25, 60))

    exact, rough = slopes(method="direct"), slopes(method="iterative", tol=1e-5)
    assert (
        np.max(np.linalg.norm(rough - exact, axis=(1, 2)) / np.linalg.norm(exact, axis=(1, 2)))
        < 1e-3
    )
