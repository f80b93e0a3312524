"""Total fields meet the boundary conditions, and beams are the sums that define them."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy.special import jv, roots_legendre

import multipolax as mx
from multipolax import scattering
from multipolax.scattering import GaussianBeam, PlaneWave, Superposition, TMatrix, solve
from multipolax.special._cylindrical import cylindrical_bessel
from support import UNIT, assert_close, assert_derivatives, random_complex, random_real

ORIGIN, PAIR = np.zeros((1, 3)), np.array([[0, 0, 0], [1.0, 2, 3.5]])
NORMALS = np.array([[0, 0, -1], UNIT, [0.8, 0.6, 0]])
LIGHT, SOUND = PlaneWave([0, 0.6, 0.8], [1, 0.8j, -0.6j]), PlaneWave([0, 0.6, 0.8])
slow = pytest.mark.slow


def both_sides(field, radius):
    return field(radius * np.multiply.outer([1 - 1e-12, 1 + 1e-12], NORMALS), total=True)


def assert_tangents_agree(solution, radius, tol):
    for field in (solution.field, solution.magnetic_field):
        assert_close(*np.cross(NORMALS, both_sides(field, radius)), tol)


def test_light_crosses_every_surface_of_mixed_spheres():
    radii, indices = [0.3, 0.6, 0.8], [3.0, 0.1 + 4j, 1.4]
    layered = scattering.layered_sphere(1.0, radii, indices, lmax=14)
    chiral = scattering.mie_sphere(1.0, 0.8, 1.5 + 0.1j, permeability=1.3, chirality=0.3, lmax=14)
    spheres = TMatrix.stack([layered, chiral])
    for order, surfaces in (([0, 1], radii), ([1, 0], [0.8])):
        solution = solve(spheres[np.array(order)], PAIR, LIGHT)
        for radius in surfaces:
            assert_tangents_agree(solution, radius, 1e-8)


@slow
@pytest.mark.parametrize(("size", "index"), [(35.4, 1.33), (30.0, 1 + 40j), (1e-4, -1.5 + 0.1j)])
def test_a_drop_a_metal_and_a_speck(size, index):
    """The first is a drop of 6 µm at 532 nm. Inside the second, exp(Im k·r) overflows."""
    sphere = scattering.mie_sphere(1.0, size, index, permeability=np.sign(index.real), lmax=70)
    solution = solve(sphere, ORIGIN, LIGHT)
    assert_tangents_agree(solution, size, 1e-7)
    assert np.isfinite(solution.field(size * np.outer([0, 1e-9, 0.5], UNIT), total=True)).all()


@slow
def test_sound_crosses_a_drop_and_stays_out_of_a_rigid_sphere():
    drop = scattering.fluid_sphere(1.0, 0.8, 0.4, 1.6 - 0.1j, lmax=12)
    solution = solve(TMatrix.stack([drop, scattering.hard_sphere(1.0, 1.0, lmax=12)]), PAIR, SOUND)
    assert_close(*both_sides(solution.field, 0.8), 1e-7)
    assert_close(*(NORMALS * both_sides(solution.velocity, 0.8)).sum(-1), 1e-7)
    np.testing.assert_array_equal(solution.field(PAIR[1] + 0.9 * NORMALS, total=True), 0)
    on_wall = solution.velocity(PAIR[1] + NORMALS, total=True)
    assert abs((NORMALS * on_wall).sum(-1)).max() < 1e-6 * abs(on_wall).max()


@pytest.mark.parametrize("digits", [14, 7, 4])
def test_microphones_with_rounded_coordinates_read_the_outer_field(digits):
    solution = solve(scattering.hard_sphere(20.0, 0.042, lmax=10), ORIGIN, SOUND)
    normals = mx.sphere_grid(3)[0]
    exact = solution.field(0.042 * normals, total=True)
    assert_close(
        solution.field((0.042 * normals).round(digits), total=True), exact, 10.0 ** (2 - digits)
    )
    # The normal slope of the pressure vanishes, so 0.29% inside it has changed in second order.
    assert_close(solution.field(0.042 * 0.9971 * normals, total=True), exact, 1e-4)
    assert not solution.field(0.042 * 0.9969 * normals, total=True).any()


def test_the_total_field_is_nan_only_at_a_source_and_in_an_unknown_particle():
    source = scattering.PointSource([0, 0, 3.0])
    solution = solve(TMatrix([[-0.5]], 2.0, 1.0), ORIGIN, source)
    points = np.array([[0, 0, 0.5], [0, 0, 3], [0, 4, 0]])
    total, scattered = solution.field(points, total=True), solution.field(points)
    assert np.isnan(total).tolist() == [True, True, False]
    assert_close(total[2] - scattered[2], np.exp(10j) / (20 * np.pi))
    with pytest.raises(ValueError, match="only its coefficients"):
        solve(TMatrix([[-0.5]], 2.0, 1.0), ORIGIN, [[1.0]]).field(points, total=True)
    with pytest.raises(ValueError, match="Use velocity"):
        solution.magnetic_field(points)


@slow
def test_derivatives_of_the_inner_field_at_the_centre_too():
    def field(points, radii, indices, k):
        sphere = scattering.layered_sphere(k, radii, indices, lmax=2)
        return solve(sphere, ORIGIN, LIGHT).field(points, total=True)

    points = np.outer([0, 0.7, 2], [0, 0, 1.0])
    assert_derivatives(field, points, [0.4, 1], [2 + 0.1j, 1.3], 1 + 0.1j)


def beam_by_plane_waves(k, waist, axis, polarization, rings, spokes):
    """The definition of a beam with its focus at the origin, by quadrature."""
    widest = np.arcsin(min(1, 13 / abs(k * waist)))
    nodes, weights = roots_legendre(rings)
    theta, phi = widest * (nodes[:, None] + 1) / 2, 2 * np.pi * np.arange(spokes) / spokes
    first = np.cross(axis, [0.3, 1, 0.2]) / np.linalg.norm(np.cross(axis, [0.3, 1, 0.2]))
    across = np.outer(np.cos(phi), first) + np.outer(np.sin(phi), np.cross(axis, first))
    directions = (np.sin(theta)[..., None] * across + np.cos(theta)[..., None] * axis).reshape(
        -1, 3
    )
    b = (k * waist) ** 2 / 4
    spectrum = b * np.exp(-b * np.sin(theta) ** 2) * np.sin(theta) * np.cos(theta)
    amplitudes = np.repeat(spectrum[:, 0] * weights * widest / spokes, spokes)
    if polarization is not None:
        polarization = polarization - np.outer(
            directions @ polarization / (directions @ axis), axis
        )
    return Superposition(PlaneWave(directions, polarization), amplitudes)


@slow
@pytest.mark.parametrize(
    ("k", "waist", "distance", "polarization"),
    [
        (1.0, np.pi, 40, np.cross(UNIT, [1, 1j, 0])),
        (2 + 0.01j, 9.0, 60, None),
        (1.0, 2e3, 3e3, np.cross(UNIT, [1, 0, 0])),
    ],
)
def test_a_beam_is_its_spectrum_of_plane_waves(k, waist, distance, polarization):
    make = scattering.hard_sphere if polarization is None else scattering.conducting_sphere
    positions = np.vstack([[0, 0, 0], distance * UNIT, 0.4 * distance * random_real(2, 3)])
    beam, spectrum = (
        solve(make(k, 1.0, lmax=3), positions, wave, method="direct")
        for wave in (
            GaussianBeam(UNIT, polarization, waist=waist),
            beam_by_plane_waves(k, waist, UNIT, polarization, 90, 100),
        )
    )
    assert_close(beam.coefficients, spectrum.coefficients, 1e-10)
    points = positions + 2 * UNIT
    assert_close(beam.field(points, total=True), spectrum.field(points, total=True), 1e-10)


@slow
def test_a_beam_far_from_its_focus_is_a_spherical_wave():
    """By stationary phase it tends to −2ib·cos θ·exp(−b sin²θ)·exp(ikr)/(kr)."""
    nothing, r, b = scattering.fluid_sphere(1.0, 1.0, 1.0, 1.0, lmax=1), 2e4, 4.0
    solution = solve(nothing, ORIGIN, GaussianBeam([0, 0, 1], waist=2 * b**0.5))
    expected = -2j * b * 0.8 * np.exp(-0.36 * b + 1j * r) / r
    assert_close(solution.field(r * np.array([0.6, 0, 0.8]), total=True), expected, 1e-3)


@slow
def test_derivatives_of_a_beam_on_its_axis():
    def coefficients(focus, waist, k, tilt):
        axis = jnp.append(tilt, 1) / jnp.sqrt(1 + tilt @ tilt)
        beam = GaussianBeam(axis, jnp.cross(axis, np.array([0, 1, 0])), waist=waist, focus=focus)
        return solve(scattering.mie_sphere(k, 1.0, 1.5, lmax=1), ORIGIN, beam).coefficients

    assert_derivatives(coefficients, [0, 0, 1.0], 4.0, 1 + 0.1j, np.zeros(2))


def test_a_superposition_broadcasts_and_nests():
    sources = scattering.PointSource(random_real(3, 4, 3) + np.array([0, 0, 9]))
    inner, outer = random_complex(4), random_complex(2, 3)
    sphere = scattering.soft_sphere(1.0, 1.0, lmax=1)
    apart = solve(sphere, PAIR, sources).coefficients
    together = solve(sphere, PAIR, Superposition(Superposition(sources, inner), outer))
    assert_close(together.coefficients, np.einsum("ai,j,ij...->a...", outer, inner, apart))
    with pytest.raises(ValueError, match="do not broadcast"):
        solve(sphere, PAIR, Superposition(sources, np.ones(5)))


@slow
def test_a_map_takes_memory_in_proportion_to_its_result():
    solution = solve(scattering.mie_sphere(1.0, 1.0, 1.5, lmax=6), PAIR, LIGHT)
    points = jax.ShapeDtypeStruct((10**6, 3), float)
    program = jax.jit(lambda points: solution.field(points, total=True)).lower(points).compile()
    memory = program.memory_analysis()
    assert memory.temp_size_in_bytes < 12 * memory.output_size_in_bytes


@pytest.mark.parametrize("top", [pytest.param(1, marks=slow), 45])
def test_cylindrical_bessel_functions(top):
    z = np.array([0, 1e-9, 2.404825557695773, -7, 24.9, 25.1, 89, 91, 3e4, 12 - 2j, 40 + 6j, 9j])
    exact = np.array([[complex(mpmath.besselj(m, each)) for each in z] for m in range(top + 1)])
    assert (abs(cylindrical_bessel(top, jnp.asarray(z)) - exact) < 1e-13 * abs(exact).max(0)).all()
    assert_close(cylindrical_bessel(top, jnp.asarray(z.real)), jv(*np.ix_(range(top + 1), z.real)))
    assert_close(cylindrical_bessel(top, jnp.array(0.5))[top], jv(top, 0.5))


@slow
def test_the_magnetic_field_of_a_dipole_is_the_curl_of_its_electric_field():
    solution = solve(
        scattering.mie_sphere(2.0, 0.5, 1.5, lmax=2), PAIR, scattering.Dipole([2, 0, 0], [1, 2j, 0])
    )
    slopes = jax.jit(jax.jacfwd(lambda x: solution.field(x, total=True)))(UNIT)
    curl = (slopes - slopes.T)[[2, 0, 1], [1, 2, 0]]
    assert_close(solution.magnetic_field(UNIT, total=True), curl / 2j)
    own = mx.maxwell.dipole([0, 0, 0], [1, 2j, 0], 2.0, kind="S", lmax=1)
    incident = mx.maxwell.evaluate(own, UNIT - [2, 0, 0], 2.0, kind="S")
    assert_close(solution.field(UNIT, total=True) - solution.field(UNIT), incident)
