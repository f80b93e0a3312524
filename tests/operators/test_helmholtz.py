"""Scalar operators and fields, against Gaunt sums, closed forms and the papers' identities."""

from math import factorial

import numpy as np
import pytest
from hypothesis import given

import multipolax as mx
import reference
from multipolax import helmholtz
from support import (
    INSIDE,
    OUTSIDE,
    SHIFT,
    K,
    assert_close,
    random_complex,
    random_real,
    shifts,
    vectors,
    wavenumbers,
)

FAMILIES = [("RR", 1, "j"), ("SR", 1, "h1"), ("SR", 2, "h2")]


@pytest.mark.parametrize(("kind", "hankel", "radial"), FAMILIES)
@pytest.mark.parametrize(("lmax", "lmax_out"), [(2, 4), (3, 1)])
def test_every_route_equals_the_gaunt_sum(kind, hankel, radial, lmax, lmax_out):
    options = {"kind": kind, "hankel": hankel, "lmax_out": lmax_out}
    t = np.array([SHIFT, [0, 0, 2], [0, 0, -2], [1e-9, 0, 2]])
    k = np.array([K, -1.1, 2j, 0.8 - 0.6j])
    exact = [reference.matrix(lmax_out, lmax, *each, radial) for each in zip(t, k, strict=True)]
    for method in ("recurrence", "rotation"):
        matrices = helmholtz.translation_matrix(t, k, lmax=lmax, method=method, **options)
        for matrix, expected in zip(matrices, exact, strict=True):
            assert_close(matrix, expected, 1e-13)


@pytest.mark.parametrize(("lmax", "lmax_out"), [(0, 0), (0, 3), (3, 0), (3, 5)])
def test_coaxial_translation_of_either_sign(lmax, lmax_out):
    d, coeffs = np.array([1.7, -1.7]), random_complex((lmax + 1) ** 2)
    exact = np.array([reference.matrix(lmax_out, lmax, [0, 0, z], K, "h1") for z in d])
    moved = helmholtz.translate_coaxial(coeffs, d, K, kind="SR", lmax_out=lmax_out)
    assert_close(moved, exact @ coeffs)

    blocks = np.asarray(helmholtz.coaxial_matrix(d, K, kind="SR", lmax=lmax, lmax_out=lmax_out))
    (l, s), (n, m) = np.array(mx.modes(lmax_out))[..., None], mx.modes(lmax)
    assert_close(blocks[:, np.minimum(abs(m), min(lmax, lmax_out)), l, n] * (s == m), exact)


@pytest.mark.parametrize(
    ("kind", "before", "after", "point"),
    [("RR", "j", "j", INSIDE), ("SS", "h1", "h1", OUTSIDE), ("SR", "h1", "j", INSIDE)],
)
def test_addition_theorem(kind, before, after, point):
    coeffs = random_complex(16)
    moved = helmholtz.translate(coeffs, SHIFT, K, kind=kind, lmax_out=22)
    expected = reference.waves(before, 3, SHIFT + point, K) @ coeffs
    assert_close(reference.waves(after, 22, point, K) @ moved, expected)


@given(vectors, vectors, wavenumbers)
def test_translations_compose(first, second, k):
    coeffs, k = random_complex(9), k / 4
    halfway = helmholtz.translate(coeffs, first, k, kind="RR", lmax_out=24)
    twice = helmholtz.translate(halfway, second, k, kind="RR", lmax_out=2)
    assert_close(twice, helmholtz.translate(coeffs, first + second, k, kind="RR"), 1e-11)


@given(vectors)
def test_real_k_is_unitary(t):
    """Chew's (4)."""
    coeffs = random_complex(9)
    moved = helmholtz.translate(coeffs, t, 1.2 + 0j, kind="RR", lmax_out=24)
    assert_close(np.linalg.norm(moved), np.linalg.norm(coeffs))


def gumerov_matrix(t, k):
    matrix = helmholtz.translation_matrix(t, k, kind="SR", lmax=4, method="recurrence")
    signs = (-1.0) ** np.maximum(mx.modes(4)[1], 0)
    return signs[:, None] * np.asarray(matrix) * signs


@given(shifts, wavenumbers)
def test_double_sectorial_closed_form(t, k):
    """Gumerov and Duraiswami (4.71)."""
    matrix, f = gumerov_matrix(t, k), factorial
    waves = reference.waves("h1", 8, t, k)
    for s, m in np.ndindex(5, 5):
        root = np.sqrt(4 * np.pi * f(2 * m + 1) * f(2 * s + 1) / f(2 * s + 2 * m + 1))
        wave = (-1) ** (s + m) * waves[mx.mode_index(s + m, s + m)]
        expected = (-1) ** s * f(s + m) / (f(s) * f(m)) * root * wave
        block = matrix[s * s : (s + 1) ** 2, m * m : (m + 1) ** 2]
        assert abs(block[0, -1] - expected) <= 1e-12 * abs(block).max()


@given(shifts, wavenumbers)
def test_printed_recurrence_in_degree(t, k):
    """Gumerov and Duraiswami (4.26), which is Chew's (23)."""
    matrix = gumerov_matrix(t, k)
    ladder = np.zeros((25, 25))  # ∂z/k, their (3.2)
    for n, m in reference.modes(3):
        a = np.sqrt(((n + 1) ** 2 - m * m) / ((2 * n + 1) * (2 * n + 3)))
        ladder[mx.mode_index(n + 1, m), mx.mode_index(n, m)] = -a
    ladder -= ladder.T
    assert_close((matrix @ ladder)[:16, :16], (ladder @ matrix)[:16, :16])


@pytest.mark.parametrize(("kind", "hankel", "radial"), FAMILIES)
def test_waves_fields_and_gradients(kind, hankel, radial):
    options, coeffs = {"kind": kind[0], "hankel": hankel}, random_complex(16)
    expected = reference.waves(radial, 3, SHIFT, K)
    assert_close(helmholtz.basis(SHIFT, K, lmax=3, **options), expected)
    assert_close(helmholtz.evaluate(coeffs, SHIFT, K, **options), expected @ coeffs)
    ahead, behind = (
        np.array([reference.waves(radial, 3, SHIFT + step, K) for step in sense * 1e-5 * np.eye(3)])
        for sense in (1, -1)
    )
    slopes = helmholtz.gradient(coeffs, K, **options) @ reference.waves(radial, 4, SHIFT, K)
    assert_close(slopes, (ahead - behind) @ coeffs / 2e-5, 1e-8)


@pytest.mark.parametrize("direction", [[0.6, 0, -0.8 + 0j], [0, 1.25, 0.75j]])
def test_plane_wave_at_many_points(direction):
    points = random_real(1500, 3) / 3
    field = helmholtz.evaluate(helmholtz.plane_wave(direction, lmax=22), points, K, kind="R")
    assert_close(field, np.exp(1j * K * points @ direction))


@pytest.mark.parametrize(
    ("kind", "hankel", "radial", "point"),
    [("R", 1, "j", INSIDE), ("R", 2, "j", INSIDE), ("S", 1, "h1", OUTSIDE)],
)
def test_point_source(kind, hankel, radial, point):
    coeffs = helmholtz.point_source(SHIFT, K, kind=kind, lmax=22, hankel=hankel)
    expected = reference.green(point - SHIFT, K if hankel == 1 else -K)
    assert_close(reference.waves(radial, 22, point, K) @ coeffs, expected)


def test_far_field_of_a_point_source_and_its_inverse():
    directions = mx.sphere_grid(22)[0]
    coeffs = helmholtz.point_source(SHIFT, K, kind="S", lmax=22)
    pattern = np.exp(-1j * K * directions @ SHIFT) / (4 * np.pi)
    assert_close(helmholtz.far_field(coeffs, 7 * directions, K), pattern)
    assert_close(helmholtz.from_far_field(pattern, K, lmax=22), coeffs)
