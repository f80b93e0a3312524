"""Magnetic, chiral, conducting and elastic spheres, raindrops, and Mueller matrices."""

import jax
import numpy as np
import pytest
import treams
from scipy.spatial.transform import Rotation
from scipy.special import roots_legendre

import multipolax as mx
from multipolax import scattering
from multipolax.scattering import TMatrix
from support import assert_close, assert_derivatives, random_complex

ANGLES = np.array([0, 0.3, 1.4, 2.2, np.pi])


@pytest.mark.parametrize("chirality", [0, 0.2 + 0.01j, 2.1])
def test_magnetic_and_chiral_spheres_against_treams(chirality):
    permittivity, permeability = 2.5 + 0.2j, 1.3 + 0.1j
    materials = [treams.Material(permittivity, permeability, chirality), treams.Material()]
    peer = treams.TMatrix.sphere(4, 1.2, 1.5, materials, poltype="helicity").changepoltype()
    index = np.sqrt(permittivity * permeability)
    ours = scattering.mie_sphere(
        1.2, 1.5, index, permeability=permeability, chirality=chirality, lmax=4
    )
    incident = random_complex(2, 24)
    expected = np.asarray(peer) @ mx.conventions.to_treams(incident)
    assert_close(mx.conventions.to_treams(np.tensordot(ours.matrix, incident, 2)), expected)


def test_a_conductor_is_the_limit_of_a_metal():
    metal = scattering.mie_sphere(1.0, 2.0, 1e7 * (1 + 1j), lmax=4)
    assert_close(scattering.conducting_sphere(1.0, 2.0, lmax=4).matrix, metal.matrix, 1e-6)


def test_an_elastic_sphere_against_its_limits_and_a_sonar_standard():
    soft = scattering.elastic_sphere(1.0, 2.0, 1.3, 1.4, 1e-6 * (1 - 0.1j), lmax=4)
    assert_close(soft.matrix, scattering.fluid_sphere(1.0, 2.0, 1.3, 1.4, lmax=4).matrix, 1e-5)
    # Rayleigh's monopole and dipole, from the bulk modulus and the density.
    size, density, speed, shear = 1e-5, 2.5, 3.7, 2.2
    speck = scattering.elastic_sphere(1.0, size, density, speed, shear, lmax=1).matrix
    modulus = density * (speed**2 - 4 / 3 * shear**2)
    expected = 1j * size**3 / 3 * np.array([1 / modulus - 1, (density - 1) / (2 * density + 1)])
    assert_close(np.diag(speck)[:2], expected, 1e-8)
    # Tungsten carbide of 38.1 mm in sea water at 38 kHz: the standard target of −42.4 dB.
    materials = 14900 / 1026, 6853 / 1490, 4171 / 1490
    target = scattering.elastic_sphere(2 * np.pi * 38e3 / 1490, 0.01905, *materials, lmax=10)
    echo = scattering.solve(target, [[0, 0, 0]], scattering.PlaneWave([1, 0, 0]))
    assert abs(20 * np.log10(abs(echo.far_field([-1, 0, 0]))) + 42.4) < 0.05


@pytest.mark.slow
def test_derivatives_in_the_new_materials():
    def matrices(chirality, permeability, shear):
        chiral = scattering.mie_sphere(
            1.0, 1.0, 1.5, permeability=permeability, chirality=chirality, lmax=1
        )
        solid = scattering.elastic_sphere(1.0, 1.0, 2.0, 3.0, shear, lmax=1)
        return jax.numpy.append(chiral.matrix, solid.matrix)

    assert_derivatives(matrices, 0j, 1.0, 1.5 - 0.1j, second=False)


def test_bohren_and_huffmans_sample_output():
    """Their appendix A: index 1.55, radius 0.525 and wavelength 0.6328, at 0°, 9° and 180°."""
    sphere = scattering.mie_sphere(2 * np.pi / 0.6328, 0.525, 1.55, lmax=16)
    mueller = sphere.average_mueller(np.radians([0, 9, 180]))
    area, (_, nine, back) = np.pi * 0.525**2, mueller
    assert_close(sphere.average_cross_sections().extinction / area, 3.10543, 2e-6)
    assert_close(4 * np.pi * back[0, 0] / area, 2.92534, 2e-6)
    assert_close(nine[0, 0] / mueller[0, 0, 0], 0.785390, 2e-6)
    ratios = np.array([-nine[0, 1], nine[2, 2], nine[2, 3]]) / nine[0, 0]
    np.testing.assert_allclose(ratios, [-0.00459811, 0.999400, 0.0343261], atol=2e-6)


def test_a_dense_matrix_gives_the_mueller_matrix_of_its_sphere():
    sphere = scattering.mie_sphere(1.3, np.array([1.0, 2]), 1.5 + 0.1j, chirality=0.2, lmax=4)
    dense = TMatrix(sphere.matrix, 1.3, sphere.radius)
    assert_close(dense.average_mueller(ANGLES), sphere.average_mueller(ANGLES))


@pytest.mark.slow
def test_the_average_intensity_of_any_particle_by_sampling_orientations():
    particle, turns = TMatrix(random_complex(2, 3, 2, 3), 2.0, 1.0), np.arange(5) * 2 * np.pi / 5
    cosines, weights = roots_legendre(3)
    euler = np.stack(np.meshgrid(np.arccos(cosines), turns, turns, indexing="ij"), -1)
    turned = particle.rotate(Rotation.from_euler("ZYZ", euler.reshape(-1, 3)[:, [1, 0, 2]]))
    # Parallel, at 45°, and circular: Stokes vectors (1, 1, 0, 0), (1, 0, 1, 0) and (1, 0, 0, 1).
    polarizations = np.array([[2**0.5, 0, 0], [1, -1, 0], [1, -1j, 0]]) / 2**0.5
    incident = mx.maxwell.plane_wave([0, 0, 1], polarizations, lmax=1)
    directions = np.stack([np.sin(ANGLES), 0 * ANGLES, np.cos(ANGLES)], -1)
    scattered = np.einsum("opiqj,eqj->oepi", turned.matrix, incident)
    far = mx.maxwell.far_field(scattered[:, :, None], directions, 2.0)
    expected = np.einsum("o,oeax->ae", np.repeat(weights, 25) / 50, abs(far) ** 2)
    first_row = particle.average_mueller(ANGLES)[:, 0]
    assert_close(first_row[:, :1] + first_row[:, 1:], expected)


@pytest.mark.parametrize(
    ("size", "index", "extinction", "scattered"),
    [(1e4, 1.33 + 1e-5j, 2.004089, 1.723857), (1e4, 10 + 10j, 2.005914, 1.795393)],
)
def test_a_raindrop_against_wiscombes_test_cases(size, index, extinction, scattered):
    """The efficiencies of MIEV0's cases 11 and 19 (NCAR/TN-140+STR)."""
    drop = scattering.mie_sphere(1.0, size, index, lmax=mx.suggest_lmax(size))
    sections = np.array(drop.average_cross_sections()[:2]) / (np.pi * size**2)
    assert_close(sections, [extinction, scattered], 1e-6)
    # The forward amplitude is nearly all that of the optical theorem.
    assert_close(drop.average_mueller(0.0)[0, 0], (extinction * size**2 / 4) ** 2, 1e-4)
    with pytest.raises(ValueError, match="limit for a solve is 256"):
        scattering.solve(drop, [[0, 0, 0]], scattering.PlaneWave([0, 0, 1], [1, 0, 0]))


def test_the_mueller_matrix_of_a_large_sphere_sums_to_its_cross_section():
    sphere = scattering.mie_sphere(1.0, 300.0, 1.33, lmax=340)
    cosines, weights = roots_legendre(342)
    total = 2 * np.pi * weights @ sphere.average_mueller(np.arccos(cosines))[:, 0, 0]
    assert_close(total, sphere.average_cross_sections().scattering, 1e-8)


@pytest.mark.slow
def test_derivatives_of_mueller_matrices_at_the_poles():
    def mueller(matrix, index, angles):
        sphere = scattering.mie_sphere(1.0, 1.0, index, lmax=2)
        return TMatrix(matrix, 1.0, 1.0).average_mueller(angles) + sphere.average_mueller(angles)

    assert_derivatives(mueller, 0.1 * random_complex(2, 3, 2, 3), 1.5, ANGLES, second=False)


@pytest.mark.slow
def test_derivatives_of_a_clear_sphere_in_a_host_with_loss():
    """Its inner wavenumber is real, but for rounding."""

    def matrix(k, host):
        return scattering.mie_sphere(k * host, 0.6, 2.5 / host, lmax=1).matrix

    hosts = 1.4 + 1j * np.linspace(0.01, 0.3, 30)
    assert_derivatives(lambda k: matrix(k, hosts), np.ones(30, complex), second=False)
