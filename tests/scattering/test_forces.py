"""Forces and torques against the stress tensor, classical limits and a peer."""

import jax
import numpy as np
import pytest
from scipy.constants import epsilon_0

import multipolax as mx
from multipolax import scattering
from multipolax.scattering import GaussianBeam, PlaneWave, Superposition, TMatrix, solve
from support import assert_close, assert_derivatives, random_complex

PAIR, ORIGIN = np.array([[0, 0, 0], [1.0, 2, 3.5]]), np.zeros((1, 3))


def stress_integral(solution, light, centre):
    """The flux of momentum and of angular momentum into a unit sphere."""
    normals, weights = mx.sphere_grid(16)

    def maxwell_stress(field):
        along = (field.conj() * normals).sum(-1, keepdims=True)
        return (field * along).real - normals * (abs(field) ** 2).sum(-1, keepdims=True) / 2

    first = solution.field(centre + normals, total=True)
    second = (solution.magnetic_field if light else solution.velocity)(centre + normals, total=True)
    if light:
        stress = maxwell_stress(first) + maxwell_stress(second)
    else:
        stress = -maxwell_stress(second) - normals * abs(first[:, None]) ** 2 / 2
    return weights @ stress, weights @ np.cross(normals, stress)


@pytest.mark.parametrize("light", [pytest.param(True, marks=pytest.mark.slow), False])
def test_any_particles_in_any_wave_against_the_stress_tensor(light):
    axes, place = (2, 8) if light else (9,), [-3, 1, -4]
    particles = TMatrix(0.1 * random_complex(2, *axes, *axes), 1.4, 0.9)
    wave = scattering.Dipole(place, [1, 1j, 2]) if light else scattering.PointSource(place)
    solution = solve(particles, PAIR, wave)
    expected = np.array([stress_integral(solution, light, centre) for centre in PAIR])
    assert_close(solution.forces(), expected[:, 0], 1e-9)
    assert_close(solution.torques(), expected[:, 1], 1e-9)


def test_gorkovs_force_in_a_standing_wave():
    """Bruus, Lab Chip 12, 1014 (2012): 4πΦ k a³ E sin 2kz, with E half of our unit."""
    radius, density, speed, z = 0.003, 1.05, 1.6, 0.6
    contrast = (1 - 1 / (density * speed**2)) / 3 + (density - 1) / (2 * density + 1)
    standing = Superposition(PlaneWave([[0, 0, 1], [0, 0, -1]]), [0.5, 0.5])
    bead = scattering.fluid_sphere(1.0, radius, density, speed, lmax=1)
    expected = [[0, 0, 2 * np.pi * contrast * radius**3 * np.sin(2 * z)]]
    assert_close(solve(bead, [[0, 0, z]], standing).forces(), expected, 1e-4)


def test_kings_force_in_a_travelling_wave():
    """King (1934) for a fixed rigid sphere: 11/9·πa²(ka)⁴."""
    solution = solve(scattering.hard_sphere(1.0, 0.01, lmax=2), ORIGIN, PlaneWave([0, 1, 0]))
    assert_close(solution.forces(), [[0, 11 / 9 * np.pi * 0.01**6, 0]], 1e-3)


def test_coefficients_give_a_force_only_if_their_degree_suffices():
    def force(lmax, as_array):
        wave = mx.helmholtz.plane_wave([0, 0, 1], lmax=lmax)[None]
        sphere = scattering.hard_sphere(1.0, 1.0, lmax=lmax)
        return solve(sphere, ORIGIN, wave if as_array else PlaneWave([0, 0, 1])).forces()

    assert_close(force(7, True), force(7, False), 1e-9)
    with pytest.raises(ValueError, match="one degree above"):
        force(1, True)
    with pytest.raises(ValueError, match="lossless"):
        solve(scattering.hard_sphere(1 + 1j, 1.0, lmax=1), ORIGIN, PlaneWave([0, 0, 1])).torques()


@pytest.mark.slow
def test_miepy_in_a_plane_wave_and_in_a_wide_beam():
    """miepy's beam has another spectrum, which tends to ours as the waist grows."""
    import miepy

    spheres = scattering.mie_sphere(1.0, 1.0, 1.5 + 0.05j, lmax=5)
    shared = {"radius": 1.0, "material": miepy.constant_material(index=1.5 + 0.05j), "lmax": 5}
    circular = np.array([1, 1j, 0]) / 2**0.5
    for ours, theirs, shift, tol in (
        (PlaneWave([0, 0, 1], circular), miepy.sources.plane_wave([1, 1j]), 0, 1e-3),
        (
            GaussianBeam([0, 0, 1], circular, waist=60),
            miepy.sources.gaussian_beam(60, [1, 1j]),
            25,
            1e-2,
        ),
    ):
        positions = PAIR + np.array([shift, 0, 0])
        peer = miepy.sphere_cluster(
            position=positions, source=theirs, wavelength=2 * np.pi, **shared
        )
        intensity = (abs(peer.E_source(0, 0, 0)) ** 2).sum()
        unit = epsilon_0 / 2 * intensity
        solution = solve(spheres, positions, ours)
        assert_close(solution.forces(), peer.force() / unit, tol)
        assert_close(solution.torques(), peer.torque() / unit, tol)


@pytest.mark.slow
def test_derivatives_of_forces():
    def forces(positions, radius, k):
        spheres = scattering.hard_sphere(k, radius, lmax=1)
        return solve(spheres, positions, PlaneWave([0, 0, 1])).forces()

    assert_derivatives(forces, [[0, 0, 0], [0, 0, 3.0]], 1.0, 1.2)


@pytest.mark.slow
def test_forces_of_a_sweep_and_on_a_grid():
    grid, wave = scattering.Grid((2, 1, 2), 3.0), PlaneWave([0.6, 0, 0.8])
    sweep = jax.vmap(lambda k: solve(scattering.soft_sphere(k, 1.0, lmax=1), grid, wave))
    alone = solve(scattering.soft_sphere(2.0, 1.0, lmax=1), grid.positions, wave)
    assert_close(sweep(np.array([1.0, 2.0])).forces()[1], alone.forces(), 1e-9)
