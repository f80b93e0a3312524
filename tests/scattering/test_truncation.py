"""The estimate of the cut at lmax, where the cut fails, and the search for a degree."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import spherical_jn, spherical_yn

import multipolax as mx
from multipolax import scattering
from multipolax.scattering import Dipole, Lattice, PlaneWave, Substrate, TMatrix, solve
from support import assert_close

LIGHT, SOUND = PlaneWave([0, 0, -1], [1, 0, 0]), PlaneWave([0.6, 0, -0.8])
GOLD, TOP = 0.19 + 2.31j, 16
slow = pytest.mark.slow


def on_the_spheres(solution, size):
    """Coefficients up to degree TOP, whose norm is that of the field at k·radius = size."""
    coefficients = np.asarray(solution.coefficients)
    l = mx.modes(TOP, int(coefficients.ndim == 3))[0]
    h, slope = (spherical_jn(l, size, d) + 1j * spherical_yn(l, size, d) for d in (False, True))
    padded = np.zeros((*coefficients.shape[:-1], len(l)), complex)
    padded[..., : coefficients.shape[-1]] = coefficients
    of_n = np.hypot(abs(h / size + slope), np.sqrt(l * (l + 1)) * abs(h / size))
    return padded * (np.stack([abs(h), of_n]) if coefficients.ndim == 3 else abs(h))


def assert_within_a_factor_of_ten(solution, converged, size):
    rough, exact = (on_the_spheres(each, size) for each in (solution, converged))
    error = np.linalg.norm(rough - exact) / np.linalg.norm(exact)
    assert 0.1 < solution.truncation_error() / error < 10


@pytest.mark.parametrize(
    ("k", "density", "speed", "distance"),
    [
        pytest.param(0.01, 1e3, 3.0, 2.0, id="rigid and touching"),
        pytest.param(0.01, 1e3, 3.0, 30.0, id="far apart"),
        pytest.param(0.014, 0.0012, 0.23, 2.2, id="resonant bubbles"),
        pytest.param(0.5, 1.0, 0.5, 3.0, id="no contrast in density"),
        pytest.param(6.0, 2.0, 1.5, 3.0, id="far too low a degree"),
        pytest.param(0.57585, 1.0, 0.1, 9.0, id="near a resonance of the next degree"),
    ],
)
def test_two_drops(k, density, speed, distance):
    def solved(lmax):
        drops = scattering.fluid_sphere(k, 1.0, density, speed, lmax=lmax)
        return solve(drops, [[0, 0, 0], [distance, 0, 0]], SOUND)

    assert_within_a_factor_of_ten(solved(2), solved(TOP), k)


@pytest.mark.parametrize(
    ("size", "lmax"), [(3.3104647339326636, 5), (3.3104647339326636, 4), (3.2, 5)]
)
def test_a_resonance_several_degrees_above_lmax(size, lmax):
    """The first size is that of the lowest magnetic resonance of degree 8."""
    rough, converged = (
        solve(scattering.mie_sphere(1.0, size, 3.5, lmax=each), [[0, 0, 0]], LIGHT)
        for each in (lmax, TOP)
    )
    assert_within_a_factor_of_ten(rough, converged, size)


def gold_dimer(lmax):
    return solve(
        scattering.mie_sphere(0.418, 1.0, GOLD, lmax=lmax), [[0, 0, 0], [2.1, 0, 0]], LIGHT
    )


def spheroid(lmax):
    rod = scattering.dielectric_body(1.0, scattering.Spheroid(0.6, 1.0), 2.0, lmax=lmax)
    return solve(rod, [[0, 0, 0]], PlaneWave([0.6, 0, 0.8], [0.8, 0, -0.6]))


def conductor_by_a_dipole(lmax):
    sphere = scattering.conducting_sphere(1.0, 1.0, lmax=lmax)
    return solve(TMatrix(sphere.matrix, 1.0, 1.0), [[0, 0, 0]], Dipole([0, 0, 1.6], [1, 0, 1]))


def padded_stack(lmax):
    spheres = [scattering.hard_sphere(1.0, 1.0, lmax=each) for each in (lmax, max(lmax, 8))]
    return solve(TMatrix.stack(spheres), [[0, 0, 0], [0, 0, 5]], SOUND)


def dense_lattice_on_a_floor(lmax):
    lattice, floor = Lattice(2.3 * np.eye(2), [[0, 0, 1.1]]), Substrate([0.7], densities=[3])
    return solve(scattering.soft_sphere(1.0, 1.0, lmax=lmax), lattice, SOUND, substrate=floor)


def monopoles(lmax):
    return solve(scattering.hard_sphere(1.0, 1.0, lmax=lmax), [[0, 0, 0]], SOUND)


@slow
@pytest.mark.parametrize(
    ("scene", "lmax", "high", "size"),
    [
        (gold_dimer, 4, TOP, 0.418),
        (spheroid, 3, 12, 1.0),
        (conductor_by_a_dipole, 3, TOP, 1.0),
        (padded_stack, 1, 8, 1.0),
        (dense_lattice_on_a_floor, 2, 7, 1.0),
        (monopoles, 0, 8, 1.0),
    ],
    ids=["plasmonic gap", "spheroid", "dipole", "stack", "lattice", "monopole"],
)
def test_other_particles_and_surroundings(scene, lmax, high, size):
    assert_within_a_factor_of_ten(scene(lmax), scene(high), size)


@slow
def test_the_estimate_has_batches_derivatives_and_nan():
    def estimate(radius):
        sounds = PlaneWave([[0, 0, 1], [1, 0, 0]])
        balls = scattering.hard_sphere(1.0, radius, lmax=1)
        return solve(balls, [[0, 0, 0], [2.5, 0, 0]], sounds).truncation_error()

    program = jax.jit(jax.vmap(lambda radius: (estimate(radius), jax.jacrev(estimate)(radius))))
    values, slopes = program(np.array([1 - 1e-5, 1, 1 + 1e-5, 2]))
    assert_close(slopes[1], (values[2] - values[0]) / 2e-5, 1e-7)
    assert np.isnan(values[3]).all()


def partial_sum(term):
    return lambda lmax: term(np.arange(1.0, lmax + 1)).sum()


@pytest.mark.parametrize(
    ("term", "limit"),
    [
        (lambda l: 0.8**l, 4),
        (lambda l: l**-3, 1.2020569031595942),  # Apéry's constant
        (lambda l: (l % 2) * 0.5**l, 2 / 3),
        (lambda l: (-1) ** l / l**2, -(np.pi**2) / 12),
    ],
)
@pytest.mark.parametrize("tol", [3e-2, 1e-3])
def test_converge_lmax_meets_its_tolerance(term, limit, tol):
    value, lmax, error = mx.converge_lmax(partial_sum(term), tol=tol, stop=200)
    assert abs(value / limit - 1) <= error <= tol
    assert value == partial_sum(term)(lmax)


@pytest.mark.parametrize("term", [lambda l: 1 / l, lambda l: (l == 1) + 0.01 * l**-1.1])
def test_a_slow_series_does_not_pass(term):
    with pytest.raises(RuntimeError, match=r"(?s)stop=64.*lmax 2: .*lmax 64: "):
        mx.converge_lmax(partial_sum(term), tol=1e-2)


@pytest.mark.parametrize("absorption", [8.4e-6, 1e-6, 3e-7])
def test_a_plateau_does_not_pass(absorption):
    """As for a dipole beside a faint absorber: falling terms hide the rising ones."""
    series = partial_sum(lambda l: 32 * 0.2**l + absorption * l * l * np.exp(-0.02 * l))
    with pytest.raises(RuntimeError, match="not converged"):
        mx.converge_lmax(series, tol=1e-3)
    assert abs(mx.converge_lmax(series, tol=1e-3, stop=2000).value / series(9000) - 1) < 1e-3


def test_a_degree_that_cannot_be_confirmed_comes_with_a_warning():
    def limited(lmax):
        if lmax > 8:
            raise ValueError("too high")
        return 1 + 0.1**lmax

    with pytest.warns(RuntimeWarning, match="lmax 8 meets tol.*too high"):
        assert mx.converge_lmax(limited, tol=1e-3).lmax == 8
    with pytest.raises(ValueError, match="too high"):
        mx.converge_lmax(limited, tol=1e-9)


def test_converge_lmax_takes_any_pytree_and_refuses_nonsense():
    def result(lmax):
        return {"growing": 1e-20 * 0.1 ** np.arange(lmax), "inside": np.nan, "degree": lmax}

    assert mx.converge_lmax(result, tol=1e-6).lmax == 11
    with pytest.raises(ValueError, match="all NaN"):
        mx.converge_lmax(lambda lmax: np.nan, tol=0.1)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda x: mx.converge_lmax(lambda lmax: jnp.sin(x), tol=0.1))(1.0)
    with pytest.raises(ValueError, match="stop must be at least 6"):
        mx.converge_lmax(result, tol=0.1, start=4, stop=5)
