"""Sizes, gaps and contrasts from 1e-6 to 1e2 at k = 1, in both precisions.

In float64 each result agrees with the Rayleigh limit, image theory or exact spheres. In float32 it
agrees with float64 to 1e-3. Either may be NaN, but not within the range that each test names.
Sizes and materials are traced, so one program serves a whole sweep.
"""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad_vec

import multipolax as mx
import reference
from multipolax import scattering
from multipolax.scattering import Dipole, PlaneWave, PointSource, Spheroid, Substrate, solve
from support import assert_close, relative_error

slow = pytest.mark.slow
DOWN, E = np.array([0.6, 0, -0.8]), np.array([0.8, 0.5j, 0.6])
# JAX 0.10 remembers a 64-bit array that meets a tracer in the precision of its first use.
MIRROR, FAR = np.int8([1, 1, -1]), np.float32([0.25, 0.5, 1.25])
# A float32 index holds a contrast c only to 6e-8/c, so no result can be better than that.
LEAST_SINGLE_CONTRAST = 1e-3


def in_both_precisions(program, *arguments):
    """The arguments are numbers that float32 holds, so that both solve one problem."""
    double = jax.device_get(program(*arguments))
    with jax.enable_x64(False):
        return double, jax.device_get(program(*arguments))


def rounded(*numbers):
    kinds = [np.complex64 if isinstance(each, complex) else np.float32 for each in numbers]
    return [kind(each).item() for kind, each in zip(kinds, numbers, strict=True)]


def assert_right_or_nan(results, expected, tol, must_be_given, scene):
    for name, values in expected.items():
        is_refused = np.isnan(results[name]) & (not must_be_given)
        error = relative_error(np.where(is_refused, values, results[name]), values)
        assert error < tol, f"{name} is off by {error:.1e} in {results[name].dtype} for {scene}"


def assert_precisions_agree(single, double, must_be_given, scene):
    given = {name: each for name, each in double.items() if not np.isnan(each).any()}
    assert_right_or_nan(single, given, 1e-3, must_be_given, scene)


def powers(solution):
    """Absorption may vanish, so it is listed with the extinction."""
    sections = solution.cross_sections()
    absorbed = jnp.stack([sections.absorption, solution.absorbed_power().sum()])
    return {
        "extinction and absorption": jnp.append(sections.extinction, absorbed),
        "scattering": sections.scattering,
    }


STAR = np.complex64([3, 0, 0, 0, 0.1, 0.05j, 0.1, 0, 0.1])
BODIES = {
    "sphere": lambda r, n: scattering.mie_sphere(1.0, r, n, lmax=1),
    "spheroid": lambda r, n: scattering.dielectric_body(1.0, Spheroid(r / 2, r), n, lmax=1),
    "cylinder": lambda r, n: scattering.dielectric_body(1.0, scattering.Cylinder(r, r), n, lmax=1),
    "star": lambda r, n: scattering.dielectric_body(
        1.0, scattering.StarShape(r * STAR), n, lmax=1, resolution=8, tol=1e-3
    ),
}


def static_dipole(kind, index, far_field):
    """That of unit size. Bohren and Huffman's (5.32) has it for ellipsoids.

    For other shapes it is read from the far field along the three axes at the size 1e-3.
    """
    if kind in ("cylinder", "star"):
        return 2 * np.pi * far_field(1e-3).sum(0) / 1e-9
    eccentricity = 0.75**0.5
    axial = (np.arctanh(eccentricity) / eccentricity - 1) / 3 if kind == "spheroid" else 1 / 3
    factors = np.array([(1 - axial) / 2, (1 - axial) / 2, axial])
    volume = 4 * np.pi / 3 / (4 if kind == "spheroid" else 1)
    return volume * E / (factors + 1 / (index * index - 1))


@pytest.mark.parametrize(
    "kind", ["sphere", *(pytest.param(each, marks=slow) for each in list(BODIES)[1:])]
)
def test_a_small_particle_has_rayleighs_observables(kind):
    @jax.jit
    def observed(size, index):
        particle, origin = BODIES[kind](size, index), jnp.array([0.1, 0.2, 0.3]) * size
        solution = solve(particle, origin[None], PlaneWave(DOWN, E))
        phase = jnp.exp(-1j * DOWN.copy() @ origin)
        averages = particle.average_cross_sections()
        return powers(solution) | {
            "far field": solution.far_field(np.eye(3)) * (phase * jnp.exp(1j * origin))[:, None],
            "field": solution.field(origin + FAR) * phase,
            "force": solution.forces()[0],
            "average scattering": averages.scattering / size**3 / size**3,
            "average share of scattering": averages.scattering / averages.extinction,
        }

    intensity = (abs(E) ** 2).sum()
    for index, size in product(
        [1.5 + 0j, 1.01 + 0j, 1 + 1e-6 + 0j, 10 + 0j, 1.5 + 0.1j], [0.03, 1e-3, 1e-4, 1e-6]
    ):
        scene = size, index = rounded(size, index)
        double, single = in_both_precisions(observed, size, index)
        if abs(index - 1) > LEAST_SINGLE_CONTRAST:
            assert_precisions_agree(single, double, size > 0.01 and index == 1.5, scene)
        if size > 0.01:
            continue
        p = size**3 * static_dipole(kind, index, lambda r, n=index: observed(r, n)["far field"])
        radiated = (abs(p) ** 2).sum() / (6 * np.pi)
        absorbed = np.vdot(E, p).imag if index.imag else 0
        expected = {
            "extinction and absorption": np.array([radiated + absorbed, absorbed, 0]) / intensity
            + [0, 0, absorbed],
            "scattering": radiated / intensity,
            "far field": (p - np.diag(p)) / (4 * np.pi),
            "field": reference.dipole_field(FAR.astype(float), p, 1.0),
            "force": (radiated + absorbed) * DOWN,
        } | ({} if index.imag else {"average share of scattering": 1.0})
        assert_right_or_nan(double, expected, 1e-3, kind == "sphere" or size > 5e-5, scene)


def test_large_spheres_in_single_precision():
    @jax.jit
    def averages(size, index):
        sphere = scattering.mie_sphere(1.0, size, index, lmax=130)
        return {
            "sections": jnp.stack(sphere.average_cross_sections()),
            "forward": sphere.average_mueller(0.0),
        }

    for scene in product([1.0, 10.0, 100.0], [1.5 + 0.01j, 1.01 + 0j, 100 + 100j]):
        double, single = in_both_precisions(averages, *rounded(*scene))
        assert_precisions_agree(single, double, True, scene)


def purcell_by_fresnel(light, height, indices, thickness, densities):
    """Chance, Prock and Silbey's integrals over a film, for a passive stack that guides no wave.

    They run along the real axis, in w = √(1 − q²). Without loss the evanescent waves of the last
    medium carry no power, and are left out.
    """
    permittivities = np.append(1, indices) ** 2 + 0j

    def integrands(w):
        normals = np.sqrt(permittivities - 1 + w * w + 0j)
        weights = [np.ones(3), permittivities] if light else [np.append(1, densities)]
        y = normals / np.array(weights)
        first, second = ((y[:, :-1] - y[:, 1:]) / (y[:, :-1] + y[:, 1:])).T
        echo = second * np.exp(2j * normals[1] * thickness)
        r = (first + echo) / (1 + first * echo) * np.exp(2j * w * height)
        return np.array([0.75 * (r[0] - w * w * r[1]), 1.5 * (1 - w * w) * r[1]]) if light else r

    last = 40 / height if permittivities.imag.any() else (permittivities.real.max() - 1) ** 0.5
    kinks = [*(permittivities.real[permittivities.real > 1] - 1) ** 0.5, *np.geomspace(1, last, 20)]
    propagating = quad_vec(lambda w: integrands(w).real, 0, 1, epsrel=1e-10)[0]
    return (
        1
        + propagating
        + quad_vec(lambda s: integrands(1j * s).imag, 0, last, epsrel=1e-10, points=kinks)[0]
    )


@pytest.mark.parametrize("light", [True, pytest.param(False, marks=slow)], ids=["light", "sound"])
def test_an_emitter_at_any_height_over_a_film(light):
    densities, moment = None if light else [2.0, 0.7], np.array([0.36 + 0.48j, 0, 0.8j])

    @jax.jit
    def observed(height, film, half_space):
        def factor(height):
            position = jnp.array([1, 2, height])
            source = Dipole(position, moment) if light else PointSource(position)
            stack = Substrate(jnp.array([film, half_space]), [0.25], densities=densities)
            return scattering.background(1.0, source, substrate=stack).emitted_power()

        return dict(zip(("factor", "slope"), jax.jvp(factor, [height], [1.0]), strict=True))

    def expected(height, *indices):
        factors = purcell_by_fresnel(light, height, np.array(indices), 0.25, densities)
        return factors @ [0.36, 0.64] if light else factors[0]

    stacks = [
        (1.5 + 0j, 1.5 + 0j),
        (1.2 + 0j, 3.5 + 0j),
        (1.5 + 1e-9j, 2 + 0j),
        (1.5 + 0.1j, 1 + 3j),
    ]
    for stack, height in product(stacks, [1e2, 1.0, 1e-2, 1e-4, 1e-7]):
        scene = height, *_ = rounded(height, *stack)
        double, single = in_both_precisions(observed, *scene)
        step = 1e-4 * min(height, 1) if stack[0].imag else 1e-4
        above, below = (expected(height + each, *scene[1:]) for each in (step, -step))
        assert_close(double["factor"], expected(*scene), 1e-7)
        assert_close(double["slope"], (above - below) / (2 * step), 1e-4)
        assert_precisions_agree(single, double, height < 10, scene)


@slow
@pytest.mark.parametrize("light", [False, True], ids=["sound", "light"])
def test_a_sphere_and_a_source_over_a_mirror_are_a_free_pair_with_their_images(light):
    directions, solid_angles = mx.sphere_grid(24)
    moment, image = (E, -E * MIRROR) if light else (None, None)

    def scene_of(size, gap, index):
        if light:
            sphere = scattering.mie_sphere(1.0, size, index, lmax=1)
        else:
            sphere = scattering.fluid_sphere(1.0, size, index.real, 1 / index, lmax=1)
        centre = size * jnp.array([0, 0, 1 + gap])
        return sphere, centre, size * jnp.array([1.5, 0.5, 1.5 + gap])

    def fields(solution, size, centre):
        return {
            "field": solution.field(
                centre + size * np.array([[0, 0.3, 0], [-2, 1, 1]]), total=True
            ),
            "far field": solution.far_field(FAR, total=True),
        }

    @jax.jit
    def over_layers(size, gap, index, floor):
        sphere, centre, position = scene_of(size, gap, index)
        stack = Substrate(floor[None]) if light else Substrate([1.2], densities=jnp.array([floor]))
        source = Dipole(position, moment) if light else PointSource(position)
        lit = solve(sphere, centre[None], source, substrate=stack)
        plane = solve(sphere, centre[None], PlaneWave(DOWN, moment), substrate=stack)
        return powers(plane) | fields(lit, size, centre) | {"emitted power": lit.emitted_power()}

    @jax.jit
    def with_images(size, gap, index):
        sphere, centre, position = scene_of(size, gap, index)
        centres, positions = (jnp.stack([each, each * MIRROR]) for each in (centre, position))
        moments = np.array([moment, image]) if light else None
        sources = Dipole(positions, moments) if light else PointSource(positions)
        lit, plane = (
            solve(sphere, centres, scattering.Superposition(waves, [1, 1]))
            for waves in (sources, PlaneWave([DOWN, DOWN * MIRROR], moments))
        )

        def upward(pattern):
            return solid_angles @ (abs(pattern) ** 2).reshape(len(pattern), -1).sum(-1) / 2

        intensity = (abs(E) ** 2).sum() if light else 1
        scattered, absorbed = upward(plane.far_field(directions)), plane.absorbed_power()[0]
        emitted = upward(lit.far_field(directions, total=True)) + lit.absorbed_power()[0]
        return fields(lit, size, centre), {
            "extinction and absorption": jnp.array([scattered + absorbed, absorbed, absorbed])
            / np.array([intensity, intensity, 1]),
            "scattering": scattered / intensity,
            "emitted power": emitted * (6 if light else 4) * np.pi / intensity,
        }

    mirror, glass = (1e14j, np.complex128(1.5)) if light else (1e24 + 0j, np.complex128(2))
    for size, gap, index in product(
        [1e2, 0.5, 0.05, 1e-3, 1e-4, 1e-6], [1e-6, 1.0, 1e2], [1.5 + 0j, 1.01 + 0j, 2 + 0.3j]
    ):
        scene = rounded(size, gap, index)
        expected, of_powers = with_images(*scene)
        if size * (2 + gap) < 8:  # which the quadrature of the far field resolves
            expected |= of_powers
        results = over_layers(*scene, np.complex128(mirror))
        assert_right_or_nan(results, expected, 1e-3, size > 5e-4 and size * gap < 1e3, scene)
        if size * gap < 1e3:
            double, single = in_both_precisions(over_layers, *scene, glass)
            assert_precisions_agree(single, double, size == 0.5 and gap < 10, scene)


@pytest.mark.parametrize("light", [pytest.param(True, marks=slow), False], ids=["light", "sound"])
def test_an_emitter_beside_small_lossless_spheres_emits_what_it_radiates(light):
    directions, solid_angles = mx.sphere_grid(8)

    @jax.jit
    def observed(size):
        position = size * jnp.array([1.3, 0.9, 0.4])
        if light:
            spheres, source = scattering.mie_sphere(1.0, size, 3.0, lmax=1), Dipole(position, E)
        else:
            spheres, source = scattering.hard_sphere(1.0, size, lmax=1), PointSource(position)
        lit = solve(spheres, size * jnp.array([[0, 0, 0], [0.3, 2.2, 0.1]]), source)
        pattern = lit.far_field(directions, total=True).reshape(len(directions), -1)
        alone = (abs(E) ** 2).sum() / (6 * np.pi) if light else 1 / (4 * np.pi)
        radiated = solid_angles @ (abs(pattern) ** 2).sum(-1) / alone
        return {"emitted": lit.emitted_power(), "radiated": radiated}

    for size in rounded(0.5, 1e-2, 1e-4, 1e-6):
        double, single = in_both_precisions(observed, size)
        assert_close(double["emitted"], double["radiated"], 1e-9)
        assert_precisions_agree(single, double, size > 5e-5, size)


@slow
@pytest.mark.parametrize("place", ["a free pair", "on glass"])
def test_close_balls_are_exact_spheres(place):
    """The manual promises 1% for close bodies."""

    def program(particle):
        @jax.jit
        def observed(size, gap, index):
            is_pair = place == "a free pair"
            centres = size * jnp.array([[0, 0, 1 + gap], [0, 0, -1]][: 1 + is_pair])
            options = {"substrate": None if is_pair else Substrate([1.5]), "max_steps": 40}
            solution = solve(particle(size, index), centres, PlaneWave(DOWN, E), **options)
            return powers(solution) | {"far field": solution.far_field(FAR)}

        return observed

    close = program(
        lambda r, n: scattering.dielectric_body(1.0, Spheroid(r, r), n, lmax=3, close=True)
    )
    exact = program(lambda r, n: scattering.mie_sphere(1.0, r, n, lmax=12))
    scenes = [(0.3, 0.1, 1.5), (0.03, 0.1, 1.5), (0.3, 0.1, 1.03), (0.3, 0.1, 1.001)]
    if place == "on glass":  # a near pair takes ten times as long
        scenes += [(0.3, 1e-6, 1.5), (0.3, 1e2, 1.5), (1e-3, 0.1, 1.5), (0.3, 0.1, 1 + 1e-6)]
    for number, (size, gap, index) in enumerate([*scenes, (1e-5, 0.1, 1.5)]):
        scene = rounded(size, gap, index + 0j)
        double, single = in_both_precisions(close, *scene)
        expected = exact(*scene)
        for name in [name for name, each in expected.items() if np.isnan(each).any()]:
            assert np.isnan(double[name]).all(), f"{name} is given, but not for spheres: {scene}"
            del expected[name]
        assert_right_or_nan(double, expected, 1e-2, number < 3, scene)
        assert_precisions_agree(single, double, number == 0, scene)


@slow
def test_a_lattice_of_small_spheres_is_a_sheet_of_dipoles():
    """The field of the other dipoles of a square lattice is 4.5168/(4π·period³) (Topping, 1927)."""

    @jax.jit
    def observed(size, gap, index):
        lattice = scattering.Lattice((2 + gap) * size * jnp.eye(2))
        sphere = scattering.mie_sphere(1.0, size, index, lmax=1)
        orders = solve(sphere, lattice, PlaneWave([0, 0, -1], [1, 0, 0])).diffraction(0)
        return {"reflectance": orders.reflectance[0], "transmittance": orders.transmittance[0]}

    for scene in product([0.03, 1e-4, 1e-6], [1e-6, 1.0, 1e2], [1.5, 1.01, 1 + 1e-6]):
        size, gap, index = rounded(*scene)
        double, single = in_both_precisions(observed, size, gap, index)
        period, alone = (2 + gap) * size, 4 * np.pi * size**3 * (index**2 - 1) / (index**2 + 2)
        if index - 1 > LEAST_SINGLE_CONTRAST:
            assert_precisions_agree(single, double, size > 0.01, scene)
        if size < 0.01:
            reflection = alone / (1 - alone * 4.5168 / (4 * np.pi * period**3)) / (2 * period**2)
            expected = {"reflectance": reflection**2, "transmittance": 1.0}
            assert_right_or_nan(double, expected, 1e-3, True, scene)
