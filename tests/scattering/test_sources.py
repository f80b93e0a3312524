"""Multipoles, pistons and vibrating spheres, against point sources and boundary conditions."""

from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation
from scipy.special import j1, roots_sh_legendre, spherical_jn, spherical_yn

import multipolax as mx
from multipolax import scattering
from multipolax.scattering import (
    Multipole,
    Piston,
    PointSource,
    Substrate,
    Superposition,
    TMatrix,
    Vibration,
    background,
    hard_sphere,
    solve,
)
from support import UNIT, assert_close, assert_derivatives, random_complex

PAIR = np.array([[0, 0, 1.0], [0.4, 0.3, -1.0]])
DIRECTIONS = np.array([[0, 0, 1], [0.6, 0, 0.8], [0, -0.8, -0.6]])
WALL = Substrate([1], densities=[1e12])


def film(light):
    return Substrate([1.4, 0.8], [2.0], densities=None if light else [2.0, 0.7])


def in_two_layers(light, layered):
    """A sphere above the film and a lossy one in it, or both in free space."""
    k = np.array([1, 1.4]) if layered else 1.0
    if light:
        return scattering.mie_sphere(k, 0.7, np.array([2, 1.5 + 0.3j]), lmax=2)
    return scattering.fluid_sphere(k, 0.7, 3.0, np.array([0.6, 0.7 - 0.1j]), lmax=2)


@partial(jax.jit, static_argnums=(0, 1))
def observed(light, layered, source):
    """The second field and the forces take no other path in layers, and are left out there."""
    substrate, points = film(light) if layered else None, [[1, 2, 2.0], [0, 2, -1.5], [1, 0, -3]]
    solution = solve(in_two_layers(light, layered), PAIR, source, substrate=substrate)
    fields = solution.field(points, total=True), solution.far_field(DIRECTIONS, total=True)
    results = [solution.coefficients, *fields]
    if not layered:
        second_field = solution.magnetic_field if light else solution.velocity
        results += [second_field(points, total=True), solution.forces()]
    return results if isinstance(source, Superposition) else [*results, solution.emitted_power()]


def assert_same_results(light, layered, source, other, tol):
    pairs = zip(observed(light, layered, source), observed(light, layered, other), strict=True)
    for actual, expected in pairs:
        assert_close(actual, expected, tol)


def point_sources_on_disc(position, normal, radius, k, rings=16):
    """Rayleigh's integral by quadrature: Gauss–Legendre in the radius, and evenly in the angle."""
    (s, weights), phi = roots_sh_legendre(rings), np.arange(3 * rings) * 2 * np.pi / (3 * rings)
    flat = np.stack([np.cos(phi), np.sin(phi), 0 * phi], -1) * s[:, None, None]
    turn = Rotation.align_vectors([normal], [[0, 0, 1]])[0]
    areas = np.repeat(weights * s, len(phi)) * radius**2 * phi[1]
    return position + radius * turn.apply(flat.reshape(-1, 3)), -2j * k * areas


@pytest.mark.parametrize(
    ("light", "layered"),
    [
        (False, False),
        pytest.param(True, False, marks=pytest.mark.slow),
        pytest.param(True, True, marks=pytest.mark.slow),
    ],
)
def test_a_multipole_equals_the_point_source_that_it_expands(light, layered):
    """The second of the two sources lies in the film. The offset's degree 6 is below 1e-8."""
    centres, offset = np.array([[3, 0, 1.5], [-3, 1, -0.9]]), np.array([0.03, -0.02, 0.04])
    k, moment = np.array([1, 1.4]) if layered else 1.0, np.array([1, 0.5j, 0.3])
    if light:
        coeffs = mx.maxwell.dipole(offset, moment, k, kind="S", lmax=6)
        point = scattering.Dipole(centres + offset, moment)
    else:
        coeffs = mx.helmholtz.point_source(offset, k, kind="S", lmax=6)
        point = PointSource(centres + offset)
    assert_same_results(light, layered, Multipole(centres, coeffs), point, 1e-7)


@pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])
def test_a_piston_is_rayleighs_integral_up_to_its_limits(x64):
    """In metres, from two radii on and for k·radius from 1e-4 to 11, with and without loss."""
    radius, position, directions = 5e-3, np.array([1e-3, 0, -2e-3]), mx.sphere_grid(3)[0]
    directions = np.vstack([directions, UNIT, np.cross(UNIT, [0, 0, 1]) / np.hypot(*UNIT[:2])])

    @jax.jit
    def fields(k, points):
        alone = background(k, Piston(position, 3 * UNIT, radius))
        return alone.field(points, total=True), alone.far_field(directions, total=True)

    for k in np.array([1e-4, 1, 3.83, 10, 11, 5 + 0.5j]) * (1 - 1e-6) / radius:
        sources, strengths = point_sources_on_disc(position, UNIT, radius, k, 24)
        for distance in (2, 3, 30):
            points = position + distance * radius * directions
            paths = np.linalg.norm(points[:, None] - sources, axis=-1)
            with jax.enable_x64(x64):
                field, pattern = fields(k, points)
            if x64 or abs(k.imag) * distance * radius < 10:
                assert_close(
                    field,
                    np.exp(1j * k * paths) / paths @ strengths / (4 * np.pi),
                    1e-6 if x64 else 1e-4,
                )
        x = k * radius * np.maximum(np.linalg.norm(np.cross(directions, UNIT), axis=1), 1e-9)
        if k.imag == 0:
            expected = (
                -1j * k * radius**2 * j1(x.real) / x * np.exp(-1j * k * directions @ position)
            )
            assert_close(pattern, expected, 1e-6 if x64 else 1e-4)
    with jax.enable_x64(x64):
        assert np.isnan(fields(1 / radius + 0j, position + 1.99 * radius * directions)[0]).all()
        assert np.isnan(fields(11.1 / radius + 0j, points)[0]).all()


@pytest.mark.parametrize("layered", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_phased_array_of_pistons_equals_its_point_sources(layered):
    """The second piston lies in the film, two radii from both its interfaces."""
    centres, normals = np.array([[2, 0, 1.9], [-1.5, 1, -1.0]]), np.array([-UNIT, [1, 0, 0]])
    radii, amplitudes = np.array([0.7, 0.5]), np.array([1, 2j])
    discs = zip(centres, normals, radii, [1, 1.4 if layered else 1], strict=True)
    sources, strengths = zip(
        *(point_sources_on_disc(*each, rings=5) for each in discs), strict=True
    )
    summed = Superposition(
        PointSource(np.vstack(sources)), (amplitudes[:, None] * strengths).ravel()
    )
    array = Superposition(Piston(centres, normals, radii), amplitudes)
    assert_same_results(False, layered, array, summed, 1e-6)


def test_an_array_of_256_pistons_is_no_longer_a_program_than_one_of_2():
    def equations(count):
        def force(phases, places):
            array = Superposition(Piston(places, [0, 0, 1], 0.5), jnp.exp(1j * phases))
            return solve(hard_sphere(1.0, 0.3, lmax=1), [[0, 0, 9]], array).forces()

        return jax.jit(force).lower(np.zeros(count), np.zeros((count, 3))).as_text().count("\n")

    assert equations(256) < 1.05 * equations(2)


def radiated_power(solution, upper_half=False):
    directions, weights = mx.sphere_grid(23)
    flux = weights * abs(solution.far_field(directions, total=True)) ** 2
    return flux[..., directions[:, 2] > 0].sum(-1) if upper_half else flux.sum(-1)


def test_the_power_of_a_piston_is_radiated_or_absorbed():
    """Alone, it has the radiation resistance 1 − J₁(2ka)/ka on each side (Rayleigh)."""
    radius = 1.2
    solution = solve(in_two_layers(False, False), PAIR, Piston([3, 0, 2], UNIT, radius))
    alone = 2 * np.pi * radius**2 * (1 - j1(2 * radius) / radius)
    power = radiated_power(solution) + solution.absorbed_power().sum()
    assert_close(solution.emitted_power(), power / alone, 1e-9)


@pytest.mark.slow
def test_sources_over_a_rigid_wall_emit_what_reaches_the_far_field():
    ball, velocities = hard_sphere(1.0, 0.7, lmax=2), random_complex(1, 9)
    for source, alone in (
        (Piston([2.5, 0, 1.6], UNIT, 0.8), 2 * np.pi * 0.8**2 * (1 - j1(1.6) / 0.8)),
        (Vibration(velocities), (abs(velocities[0] / hankel_slopes(2, 0.7)) ** 2).sum()),
    ):
        solution = solve(ball, PAIR[:1], source, substrate=WALL)
        assert_close(solution.emitted_power(), radiated_power(solution, True) / alone, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("x64", "tol"), [(True, 1e-5), (False, 2e-3)], ids=["float64", "float32"])
def test_a_multipole_near_a_wall_has_its_mirror_image_or_is_refused(x64, tol):
    """The field on the wall is twice that of the source alone, at any lateral distance."""
    points, l = np.geomspace(0.1, 100, 7)[:, None] * [0.6, 0.8, 0], mx.modes(10)[0]
    refused = []
    with jax.enable_x64(x64):
        wall = Substrate([1], densities=[1e12])
        field = jax.jit(
            lambda each: background(1.0, each, substrate=wall).field(points, total=True)
        )
    for degree, height in product((3, 6, 10), (10, 2, 0.5, 0.01)):
        coeffs, position = random_complex(len(l)) * (l == degree), np.array([0, 0, height])
        waves = np.asarray(mx.helmholtz.basis(points - position, 1.0, kind="S", lmax=10))
        with jax.enable_x64(x64):
            errors = abs(np.asarray(field(Multipole(position, coeffs))) - 2 * waves @ coeffs)
        refused.append(np.isnan(errors).all())
        assert refused[-1] or (errors < tol * np.linalg.norm(waves * coeffs, axis=1)).all()
    assert not any(refused[::4])
    assert refused[-1]


@pytest.mark.slow
def test_the_power_of_the_largest_piston_nearest_to_a_wall_in_single_precision(float32):
    """Each pair of its points, and of a point and an image, adds sin(kR)/(kR) to the power."""
    k, position, normals = 10.99, np.array([0, 0, 2.0]), np.array([UNIT, [0, 0, 1], [1, 0, 0]])
    wall, expected = Substrate([1], densities=[1e12]), []
    for normal in normals:
        points, strengths = point_sources_on_disc(position, normal, 1.0, k)
        distances = (cdist(points, points * [1, 1, sign]) for sign in (1, -1))
        own, mirrored = (strengths @ np.sinc(k * each / np.pi) @ strengths for each in distances)
        expected.append(1 + (mirrored / own).real)
    power = background(k, Piston(position, normals, 1.0), substrate=wall).emitted_power()
    assert_close(power, expected, 1e-4)


def test_an_invalid_illumination_leaves_the_gradients_of_the_others_finite():
    @jax.jit
    def slopes(positions, coeffs):
        def second(positions):
            sources = Multipole([3, 0, 0], coeffs), Vibration(coeffs[:, None])
            solutions = (solve(hard_sphere(1.0, 0.7, lmax=0), positions, each) for each in sources)
            patterns = jnp.stack([each.far_field(UNIT, total=True).real for each in solutions])
            return patterns[:, 1].sum(), patterns

        return jax.grad(second, has_aux=True)(positions)

    gradient, patterns = slopes(PAIR, np.array([[np.nan], [1]]))
    assert np.isnan(patterns[:, 0]).all()
    assert_close(gradient, slopes(PAIR, np.ones((2, 1)))[0])


def hankel_slopes(lmax, x):
    l = mx.modes(lmax)[0]
    return spherical_jn(l, x, True) + 1j * spherical_yn(l, x, True)


@pytest.mark.parametrize("layered", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_vibrating_spheres_have_their_velocity_power_and_force(layered):
    """Two spheres vibrate beside an absorbing one. The second lies in the film, if there is one."""
    k, radius, (directions, weights) = np.array([1, 1.4 if layered else 1]), 0.3, mx.sphere_grid(9)
    hard = hard_sphere(k, radius, lmax=7)
    particles = TMatrix.stack(
        [hard[0], hard[1], scattering.impedance_sphere(1.0, 0.5, 0.5, lmax=7)]
    )
    positions, velocities = np.vstack([PAIR, [2, 0, 1.5]]), random_complex(3, 4) * [[1], [1], [0]]
    substrate = film(False) if layered else None
    solution = solve(particles, positions, Vibration(velocities), substrate=substrate)

    surfaces = PAIR[:, None] + radius * directions
    p, v = solution.field(surfaces, total=True), solution.velocity(surfaces, total=True)
    normal = (v * directions).sum(-1)
    assert_close(normal, velocities[:2] @ mx.special.sph_harm(1, directions).T, 1e-6)
    density = np.array([1, 2.0 if layered else 1])
    slopes = np.array([hankel_slopes(1, each * radius) for each in k])
    alone = (abs(velocities[:2] / slopes) ** 2).sum(-1) * density / k**3
    power = radius**2 * (p * normal.conj()).real @ weights
    assert_close(solution.emitted_power(), power.sum() / alone.sum(), 1e-6)

    # The mean flux of momentum through each surface, over the energy density of a unit wave.
    lagrangian = density[:, None] * (abs(v) ** 2).sum(-1) - abs(p) ** 2 * (k**2 / density)[:, None]
    stress = lagrangian[..., None] * directions / 2
    stress -= density[:, None, None] * (v * normal.conj()[..., None]).real
    assert_close(solution.forces()[:2], radius**2 * weights @ stress, 1e-6)
    torques = radius**3 * weights @ np.cross(directions, stress)
    assert_close(solution.torques()[:2], torques, 1e-6)


def test_vibrations_add_up_and_an_inactive_sphere_is_silent():
    ball, velocities = hard_sphere(1.0, 0.7, lmax=2), random_complex(2, 3, 4)
    three, summed = np.vstack([PAIR, PAIR[0]]), Superposition(Vibration(velocities), [1, 2j])
    with_inactive = solve(ball, three, summed, active=[True, True, False])
    pair = solve(ball, PAIR, Vibration(velocities[0, :2] + 2j * velocities[1, :2]))
    assert_close(*(each.far_field(DIRECTIONS, total=True) for each in (with_inactive, pair)))


@pytest.mark.slow
def test_small_sources_in_single_precision_and_any_unit():
    """With k·radius = 1e-3, the unscaled waves of these degrees overflow or underflow."""

    @jax.jit
    def forces(unit, pair):
        ball = hard_sphere(1e-3 / unit, 0.7 * unit, lmax=6)
        sources = Piston(unit * jnp.array([3, 0, 1]), UNIT, unit), Vibration(random_complex(2, 9))
        return [solve(ball, unit * pair, each).forces() / unit / unit for each in sources]

    expected = jax.device_get(forces(1.0, PAIR))
    with jax.enable_x64(False):  # JAX may remember PAIR as float64, so it gets a copy.
        for unit in (1e-6, 1e3):
            for actual, exact in zip(forces(unit, PAIR.astype(np.float32)), expected, strict=True):
                assert_close(actual, exact, 1e-4)


@pytest.mark.slow
def test_derivatives_of_a_piston_on_its_axis():
    def fields(k, position, normal, radius):
        alone, axis = background(k, Piston(position, normal, radius)), np.array([0, 0, 3.0])
        return jnp.append(alone.velocity(axis, total=True), alone.far_field(axis, total=True))

    assert_derivatives(fields, 2 + 0.1j, np.zeros(3), np.array([0, 0, 1.0]), 0.9)


BALL, FAR = (lambda: hard_sphere(1.0, 1.0, lmax=1)), [0, 0, 9.0]
ORIGIN, SOUND = [[0, 0, 0]], np.ones(4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Multipole(FAR, np.ones(5)), "has 5 modes"),
        (lambda: Multipole(FAR, np.ones((2, 5))), r"not lmax\(lmax\+2\)"),
        (lambda: Multipole(np.ones((3, 3)), np.ones((2, 4))), "do not broadcast"),
        (lambda: Multipole(FAR, [np.nan]), "must be finite"),
        (lambda: solve(BALL(), ORIGIN, Multipole([0, 0, 0.5], SOUND)), "inside the circ"),
        (lambda: solve(BALL(), ORIGIN, Multipole(FAR, np.ones((2, 3)))), "Multipole is light"),
        (lambda: background(1.0, Multipole(FAR, np.ones(42**2)), substrate=WALL), "is 41"),
        (lambda: background(1.0, Multipole([0, 0, 1], np.ones(121)), substrate=WALL), "degree 9"),
        (lambda: Piston(FAR, [0, 0, 0], 1.0), "normal is"),
        (lambda: Piston(FAR, FAR, -1.0), "radius is -1"),
        (lambda: solve(BALL(), ORIGIN, Piston([0, 0, 2.9], FAR, 1.0)), "Move it away by 0.1"),
        (lambda: background(12.0, Piston(FAR, FAR, 1.0)), "radius = 12, but the limit is 11"),
        (lambda: background(1.0, Piston(FAR, FAR, 5.0), substrate=WALL), "too near an interface"),
        (lambda: solve(BALL(), ORIGIN, Vibration([[np.nan]])), "must be finite"),
        (lambda: Vibration(SOUND), "particles, modes"),
        (lambda: solve(BALL(), ORIGIN, Vibration(np.ones((1, 9)))), "at most 4 modes"),
        (lambda: solve(BALL(), ORIGIN, Vibration(np.ones((2, 4)))), r"\(\.\.\., 1, modes\)"),
        (lambda: background(1.0, Vibration([SOUND])), "needs the hard spheres"),
        (lambda: solve(BALL(), scattering.Lattice(9 * np.eye(2)), Vibration([SOUND])), "Lattice"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_only_a_hard_sphere_vibrates():
    others = [
        scattering.soft_sphere(1.0, 0.7, lmax=1),
        scattering.impedance_sphere(1.0, 0.7, 0.0, lmax=1),
        scattering.fluid_sphere(1.0, 0.7, 1e20, 1.0, lmax=1),
    ]
    for other in others:
        particles = TMatrix.stack([hard_sphere(1.0, 0.7, lmax=1), other])
        with pytest.raises(ValueError, match="moves particle 1, but only a hard_sphere"):
            solve(particles, PAIR, Vibration([[1], [1e-9]]))
    emitted = jax.jit(lambda u: solve(particles, PAIR, Vibration(u)).emitted_power())
    np.testing.assert_array_equal(np.isnan(emitted(np.array([[[1], [0]], [[1], [1]]]))), [0, 1])
