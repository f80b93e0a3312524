"""Special functions and mode helpers, against mpmath and SciPy."""

import jax
import numpy as np
import pytest
from hypothesis import given
from scipy.linalg import expm
from scipy.special import factorial, lpmv, spherical_jn, spherical_yn

import multipolax as mx
import reference
from support import assert_close, assert_derivatives, random_real, shifts, wavenumbers

RADIAL = {name: getattr(mx.special, f"spherical_{name}n") for name in ("j", "y", "h1", "h2")}
# Small, at zeros of j₀ and j₁, round the turning point, huge, and far off the real axis.
ARGUMENTS = [0.05, np.pi, 4.493409457909064, -7.3, 39.5, 41.5, 1e6, 3 - 0.2j, 3 - 0.3j, 25j, -25j]
ARGUMENTS += [30 + 200j, 30 - 200j, -60 + 5j, 500 - 40j]


@pytest.mark.parametrize("name", RADIAL)
def test_radial_functions_across_the_plane(name):
    for z, values in zip(ARGUMENTS, np.asarray(RADIAL[name](40, ARGUMENTS)), strict=True):
        exact = reference.radials(name, 41, z)
        envelope = np.maximum(abs(exact[:-1]), abs(exact[1:]) * (np.arange(41) < abs(z)))
        assert (abs(values - exact[:-1]) / envelope).max() < 1e-13, z


def test_bessel_at_zero_and_at_the_highest_degree():
    at_zero, far = np.asarray(mx.special.spherical_jn(256, [0.0, 200.0]))
    assert at_zero.dtype == float
    np.testing.assert_array_equal(at_zero, np.eye(257)[0])
    np.testing.assert_allclose(far[200:], reference.radials("j", 256, 200)[200:].real, rtol=1e-12)


@given(wavenumbers)
def test_wronskian(z):
    hankel, sign = ("h1", 1) if z.imag >= 0 else ("h2", -1)
    j, h = (np.asarray(RADIAL[name](40, [3 * z] * len(ARGUMENTS)))[0] for name in ("j", hankel))
    assert_close(j[1:] * h[:-1] - j[:-1] * h[1:], np.full(40, sign * 1j / (3 * z) ** 2))


@pytest.mark.parametrize(("name", "z"), [("j", [0j, 2 + 1j]), ("y", [2.0]), ("h2", [1 + 2j, -3j])])
def test_radial_derivatives(name, z):
    assert_derivatives(lambda z: RADIAL[name](3, z), z)


@pytest.mark.parametrize("z", [[0.05, -7.3], [3 - 0.3j, 2 + 1j]], ids=["real", "complex"])
def test_derivatives_of_the_radial_functions_equal_scipy(z):
    j, y = (f(np.arange(9), np.array(z)[:, None], True) for f in (spherical_jn, spherical_yn))
    for name, expected in zip(RADIAL, (j, y, j + 1j * y, j - 1j * y), strict=True):
        slopes = RADIAL[name](8, z, derivative=True)
        assert slopes.dtype == expected.dtype
        np.testing.assert_allclose(slopes, expected, rtol=1e-12)
    assert_close(mx.special.spherical_jn(2, 0.0, derivative=True), [0, 1 / 3, 0], 1e-15)


@given(shifts)
def test_ambisonic_channels_are_the_real_harmonics_of_the_source(source):
    """By AmbiX's formula. SciPy's Legendre functions have the Condon–Shortley phase."""
    (l, m), u = mx.modes(5), source / np.linalg.norm(source)
    phi, order = np.arctan2(u[1], u[0]), abs(m)
    norms = np.sqrt((2 - (m == 0)) * factorial(l - order) / factorial(l + order)) * (-1) ** order
    sn3d = norms * lpmv(order, l, u[2]) * np.where(m < 0, np.sin(order * phi), np.cos(order * phi))
    wave = mx.helmholtz.plane_wave(-u, lmax=5)
    for normalization, channels in (("sn3d", sn3d), ("n3d", sn3d * np.sqrt(2 * l + 1))):
        options = {"normalization": normalization}
        assert_close(mx.conventions.to_ambisonics(wave, **options), channels, 1e-11)
        assert_close(mx.conventions.from_ambisonics(channels, **options), wave, 1e-11)


@given(shifts)
def test_harmonics_equal_scipy(direction):
    assert_close(mx.special.sph_harm(60, direction), reference.harmonics(60, direction))


def test_harmonics_of_any_length_and_at_the_poles():
    lengths = np.array([1e-200, 1e200])[:, None]
    assert_close(*mx.special.sph_harm(3, lengths * [1, 2, 3]))
    assert_derivatives(lambda x: mx.special.sph_harm(3, x), [[0, 0, 2.0], [0, 0, -1]])


@pytest.mark.parametrize("beta", [0.0, 0.7, np.pi, -4.0])
def test_wigner_d_is_the_exponential_of_angular_momentum(beta):
    d = np.asarray(mx.special.wigner_d(30, beta))
    for l in (0, 1, 7, 30):
        m = np.arange(-l, l)
        raising = np.diag(np.sqrt((l - m) * (l + m + 1)), -1)
        assert_close(d[l], np.pad(expm(-beta * (raising - raising.T) / 2), 30 - l))


def test_wigner_derivatives():
    assert_derivatives(lambda beta: mx.special.wigner_d(2, beta), [0.0, 1.0, np.pi])


def test_modes_and_their_index():
    assert list(zip(*mx.modes(4, 1), strict=True)) == reference.modes(4, 1)
    np.testing.assert_array_equal(mx.mode_index(*mx.modes(5)), np.arange(36))
    assert jax.jit(mx.mode_index)(3, -2) == 10


def test_sphere_grid_integrates_products():
    directions, weights = mx.sphere_grid(9)
    harmonics = reference.harmonics(9, directions)
    assert_close(harmonics.conj().T * weights @ harmonics, np.eye(100))


@pytest.mark.parametrize(("size", "tol"), [(0.01, 1e-8), (3, 1e-3), (30, 1e-11)])
def test_suggested_degree_delivers_its_tolerance_and_little_more(size, tol):
    lmax, direction, polarization = mx.suggest_lmax(size, tol), [0, 0.6, 0.8], [1, 0, 0]
    points = np.vstack([random_real(40, 3), direction])
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    exact = np.exp(1j * size * points @ direction)
    light = mx.maxwell.plane_wave(direction, polarization, lmax=lmax)
    field = mx.maxwell.evaluate(light, points, size, kind="R")
    assert_close(field, np.outer(exact, polarization), tol)

    coeffs = 4 * np.pi * 1j ** mx.modes(lmax)[0] * reference.harmonics(lmax, direction).conj()
    terms = coeffs * reference.waves("j", lmax, points[-1], size)
    assert abs(terms.sum() - exact[-1]) < tol < abs(terms[: (lmax - 2) ** 2].sum() - exact[-1])
