"""The same scene in other words gives the same result, and energy and reciprocity hold."""

from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from multipolax import scattering
from scenes import (
    Case,
    Frame,
    around,
    bare_amplitudes,
    observed,
    one_of,
    other_words,
    polarization,
    scenes,
    solved,
    sweep,
)
from support import assert_close, relative_error

# On a threshold a result is its limit to about the root of a rounding error.
TOL = 1e-6
QUICK = {Case("sound", "free")}
# Each source and each kind of surroundings is taken with one of the two equations at least.
CASES = [
    Case("sound", "free"),
    Case("light", "free"),
    Case("light", "free", "point"),
    Case("sound", "free", "beam"),
    Case("light", "free", "sum"),
    Case("sound", "free", "coefficients"),
    Case("light", "free", "multipole"),
    Case("sound", "free", "piston"),
    Case("light", "free", "focused"),
    Case("light", "substrate"),
    Case("sound", "substrate", "point"),
    Case("sound", "substrate", "vibration"),
    Case("sound", "substrate", "sum"),
    Case("sound", "lattice"),
    Case("light", "both"),
]


def cases(chosen):
    """The tests of one case share its program, and so go to one process."""
    listed = [
        pytest.param(
            each,
            marks=[pytest.mark.xdist_group(str(each)), *[pytest.mark.slow] * (each not in QUICK)],
            id=str(each),
        )
        for each in chosen
    ]
    return pytest.mark.parametrize("case", listed)


def assert_alike(results, expected, words):
    for name, values in expected.items():
        error = relative_error(results[name], values)
        assert error < TOL, f"{words} changes the {name} by {error:.1e}"


@cases(CASES)
@sweep
@given(st.data())
def test_other_words(case, data):
    scene, rng = data.draw(scenes(case)), np.random.default_rng(data.draw(st.integers(0, 99)))
    if case.source == "sum":  # one of its waves comes from below
        scene.indices[-1] = abs(scene.indices[-1])
    expected = observed(case, scene, Frame())[0]
    for words, reworded in other_words(case, scene, rng).items():
        assert_alike(observed(case, *reworded)[0], expected, words)


@cases([each for each in CASES if each.periodic])
@sweep
@given(st.data())
def test_a_lossless_lattice_keeps_the_power(case, data):
    powers = observed(case, data.draw(scenes(case, lossless=True)), Frame())[0]["powers"]
    assert powers.min() > -TOL
    assert abs(powers.sum() - 1) < TOL


@cases([each for each in CASES if each.source == "plane" and not each.periodic])
@sweep
@given(st.data())
def test_the_optical_theorem(case, data):
    """Extinction is what the scattered wave takes from the reflected and the transmitted one."""
    scene = data.draw(scenes(case, lossless=True, downward=True))
    e = np.array([-0.6, 0.8, 0])  # an s wave, at angles that are critical for no layer
    lateral = data.draw(one_of(0.0, 0.5, 0.9)) * np.array([0.8, 0.6])
    index = scene.indices[-1].real if case.layered else 1
    down, through = (
        np.append(each, -np.sqrt(max(1 - each @ each, 0))) for each in (lateral, lateral / index)
    )
    directions = np.array([down * [1, 1, -1], through] * 2)
    scene = scene._replace(
        index=1.5 + 0.5j, direction=down, amplitude=e + 0j, directions=directions
    )
    results = observed(case, scene, Frame())[0]

    patterns = results["far field"] @ e if case.light else results["far field"]
    density = 1 if case.light or not case.layered else scene.densities[-1].real
    weights = np.conj(bare_amplitudes(case, scene)) * [1, (through[2] < 0) / density]
    assert_close(results["cross sections"][0], 4 * np.pi * (weights @ patterns[:2]).imag, TOL)


@cases([each for each in CASES if each.source == "point" or each.periodic])
@sweep
@given(st.data())
def test_reciprocity(case, data):
    scene = data.draw(scenes(case, downward=True))
    other = scene._replace(amplitude=np.array([0.3, -1, 0.7j]))
    if case.periodic:
        other = other._replace(direction=scene.direction * [-1, -1, 1])
        there, back = (observed(case, each, Frame())[1] for each in (scene, other))
        sent, received = polarization(scene), polarization(other)
    else:
        other = other._replace(source=scene.points[3], points=np.array([scene.source] * 4))
        there, back = (observed(case, each, Frame())[0]["field"][3] for each in (scene, other))
        sent, received = scene.amplitude, other.amplitude
        there *= 1 if case.light else around(case, scene, scene.source[2], scene.densities)
    difference = received @ there - sent @ back if case.light else there - back
    assert abs(difference) < TOL * np.linalg.norm(np.ravel(there))


@partial(jax.jit, static_argnums=0)
def by_each_method(case, scene):
    direct = solved(case, scene, method="direct")
    others = solved(case, scene, method="iterative", guess=direct if case.light else None)
    if not case.periodic:
        return direct.coefficients, others.coefficients
    doubled = solved(case, scene, supercell=True)
    return direct.coefficients, others.coefficients, doubled.coefficients[:2]


@cases([Case("sound", "free"), Case("light", "substrate"), Case("sound", "lattice")])
@sweep
@given(st.data())
def test_each_method_and_a_supercell(case, data):
    expected, *others = by_each_method(case, data.draw(scenes(case)))
    for coefficients in others:
        assert_close(coefficients, expected, TOL)


GRID = scattering.Grid((16, 9, 1), 1.0, np.indices((16, 9, 1)).sum(0) % 3 > 0)


@partial(jax.jit, static_argnums=0)
def on_a_grid(physics, k, radii, direction, tree):
    def solve(positions, **options):
        return scattering.solve(balls(physics, k, radii), positions, wave, **options).coefficients

    wave = scattering.PlaneWave(direction, [0, 1, 0] if physics == "light" else None)
    mesh = jax.sharding.Mesh(jax.devices(), "all")
    ways = {"method": "direct"}, {"method": "fft"}, {"tree": tree}, {"mesh": mesh}
    return [solve(GRID, **options) for options in ways]


def balls(physics, k, radii):
    if physics == "light":
        return scattering.mie_sphere(k, radii, 2.0, lmax=1)
    return scattering.fluid_sphere(k, radii, 2.0, 0.7, lmax=2)


@pytest.mark.slow
@pytest.mark.parametrize("physics", ["sound", "light"])
@sweep
@given(one_of(1.0, 0.95, 1.05), one_of(0.5, 0.3, 0.01), one_of((0, 0, 1), (1, 0, 0), (0.6, 0, 0.8)))
def test_each_sum_on_a_grid(physics, k, least_radius, direction):
    tree = scattering.plan(balls(physics, 1.0, 0.5), GRID, tol=1e-7)
    radii = np.geomspace(0.5, least_radius, len(GRID.positions))
    expected, *others = on_a_grid(physics, k, radii, np.array(direction, float), tree)
    for coefficients in others:
        assert_close(coefficients, expected, TOL)
