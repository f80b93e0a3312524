"""Vector waves, against the formulas of Dufva, Sarvas and Sten, and against treams."""

import numpy as np
import pytest
import treams.special
from hypothesis import given

import multipolax as mx
import reference
from multipolax import helmholtz, maxwell
from support import INSIDE, OUTSIDE, SHIFT, K, assert_close, random_complex, shifts, wavenumbers

LMAX = 3
L, M = mx.modes(LMAX, 1)  # the input modes, along the columns
N, P = L[:, None], M[:, None]  # the output modes, along the rows


def matrices(t, k, kind="SR", **options):
    return np.array(maxwell.translation_matrix(t, k, kind=kind, lmax=LMAX, **options))


def in_dufva_norm(pair):
    return pair * np.sqrt(L * (L + 1) / (N * (N + 1)))


def neighbours(t, k):
    """a(dm, dn, dp) is Dufva's a_{l, m+dm; n+dn, p+dp}."""
    scalar = np.asarray(helmholtz.translation_matrix(t, k, kind="SR", lmax=LMAX + 1))

    def a(dm, dn, dp):
        l, m, n, p = L, M + dm, N + dn, P + dp
        exists = (abs(m) <= l) & (abs(p) <= n)
        return scalar[exists * (n * n + n + p), exists * (l * l + l + m)] * exists

    return a


def up(step):
    square = (N + step * P + 1) * (N + step * P + 2) if step else (N + 1) ** 2 - P**2
    return np.sqrt(square / ((2 * N + 1) * (2 * N + 3))) / (N + 1)


def down(step):
    square = (N - step * P - 1) * (N - step * P) if step else N**2 - P**2
    return np.sqrt(square / (4 * N**2 - 1)) / N


def turn(l, m, step):
    return np.sqrt((l - step * m) * (l + step * m + 1))


@given(shifts, wavenumbers)
def test_dufva_67_and_68(t, k):
    a = neighbours(t, k)
    same = M * P * a(0, 0, 0) + sum(turn(L, M, s) * turn(N, P, s) * a(s, 0, s) / 2 for s in (1, -1))
    # (68) as printed lacks the phase (−i)^(l−n) of (59): −i for degree n + 1, and i for n − 1.
    across = M * (up(0) * a(0, 1, 0) + down(0) * a(0, -1, 0)) - sum(
        s * turn(L, M, s) * (up(s) * a(s, 1, s) - down(s) * a(s, -1, s)) / 2 for s in (1, -1)
    )
    assert_close(in_dufva_norm(matrices(t, k)), [same / (N * (N + 1)), -1j * across], 1e-11)


@given(shifts, wavenumbers)
def test_dufva_74_and_75(t, k):
    a, (x, y, z) = neighbours(t, k), k * t
    same = a(0, 0, 0) + z * (up(0) * a(0, 1, 0) + down(0) * a(0, -1, 0))
    across = z * P * a(0, 0, 0)
    for s in (1, -1):
        same -= s * (x + s * 1j * y) / 2 * (up(s) * a(0, 1, s) - down(s) * a(0, -1, s))
        across += (x + s * 1j * y) / 2 * turn(N, P, s) * a(0, 0, s)
    assert_close(in_dufva_norm(matrices(t, k)), [same, 1j * across / (N * (N + 1))], 1e-11)


def test_dufva_integrals_44_56_and_57():
    directions, weights = mx.sphere_grid(16)
    weights = weights * np.exp(1j * K * directions @ SHIFT)
    y, (u, v) = reference.harmonics(LMAX, directions), reference.vector_harmonics(LMAX, directions)
    phase = (-1j) ** (L - N)
    scalar = helmholtz.translation_matrix(SHIFT, K, kind="SS", lmax=LMAX)
    assert_close(scalar[1:, 1:], phase * (y.conj().T * weights @ y)[1:, 1:])
    integrals = np.einsum("x,xlc,wxnc->wnl", weights, u, np.conj([u, v]))
    assert_close(in_dufva_norm(matrices(SHIFT, K, "SS")), phase * integrals / (N * (N + 1)))


@pytest.mark.parametrize("method", ["recurrence", "rotation"])
def test_matrices_equal_treams(method):
    where = K * np.linalg.norm(SHIFT), *reference.angles(SHIFT)
    theirs = [f(N, P, L, M, *where) for f in (treams.special.tl_vsw_A, treams.special.tl_vsw_B)]
    assert_close(matrices(SHIFT, K, method=method), theirs)


@pytest.mark.parametrize(
    ("kind", "hankel", "before", "after", "point"),
    [
        ("RR", 1, "j", "j", INSIDE),
        ("SS", 1, "h1", "h1", OUTSIDE),
        ("SR", 1, "h1", "j", INSIDE),
        ("SR", 2, "h2", "j", INSIDE),
    ],
)
def test_addition_theorem(kind, hankel, before, after, point):
    coeffs, t = random_complex(2, 8), np.array([SHIFT, [0, 0, -2.4]])
    moved = maxwell.translate(coeffs, t, K, kind=kind, lmax_out=22, hankel=hankel)
    expected = [np.tensordot(coeffs, reference.vector_waves(before, 2, x, K), 2) for x in t + point]
    assert_close(np.tensordot(moved, reference.vector_waves(after, 22, point, K), 2), expected)


@given(shifts, wavenumbers)
def test_helicity_diagonalises_the_translation(t, k):
    coeffs, (a, b) = random_complex(2, 15), matrices(t, k)
    plus, minus = maxwell.to_helicity(coeffs)
    expected = maxwell.from_helicity(np.stack([(a + b) @ plus, (a - b) @ minus]))
    assert_close(maxwell.translate(coeffs, t, k, kind="SR"), expected)


def test_coaxial_forms_equal_the_full_ones():
    coeffs, (a, b) = random_complex(2, 15), matrices(np.array([0, 0, -1.5]), K)
    moved = maxwell.translate_coaxial(coeffs, -1.5, K, kind="SR")
    assert_close(moved, coeffs @ a.T + coeffs[::-1] @ b.T)
    blocks = np.array(maxwell.coaxial_matrix(-1.5, K, kind="SR", lmax=LMAX))[:, abs(M), N, L]
    assert_close(blocks * (M == P), [a, b * np.sign(M)])


@pytest.mark.parametrize(("kind", "radial"), [("R", "j"), ("S", "h1")])
def test_waves(kind, radial):
    expected = reference.vector_waves(radial, LMAX, SHIFT, K)
    assert_close(maxwell.basis(SHIFT, K, kind=kind, lmax=LMAX), expected)


@pytest.mark.parametrize(
    ("direction", "polarization"), [([0, 0, -1 + 0j], [1, 1j, 0]), ([0, 1.25, 0.75j], [2, -3j, 5])]
)
def test_plane_wave(direction, polarization):
    coeffs, points = maxwell.plane_wave(direction, polarization, lmax=14), np.outer([0, 3], INSIDE)
    expected = np.outer(np.exp(1j * K * points @ direction), polarization)
    assert_close(maxwell.evaluate(coeffs, points, K, kind="R"), expected)


@pytest.mark.parametrize(("kind", "radial", "point"), [("R", "j", INSIDE), ("S", "h1", OUTSIDE)])
def test_dipole(kind, radial, point):
    moment = random_complex(3)
    coeffs = maxwell.dipole(SHIFT, moment, K, kind=kind, lmax=22)
    field = np.tensordot(coeffs, reference.vector_waves(radial, 22, point, K), 2)
    assert_close(field, reference.dipole_field(point - SHIFT, moment, K))


def test_far_field_of_a_dipole_and_its_inverse():
    moment, directions = random_complex(3), mx.sphere_grid(22)[0]
    coeffs = maxwell.dipole(SHIFT, moment, K, kind="S", lmax=22)
    transverse = moment - directions * (directions @ moment)[:, None]
    pattern = transverse * np.exp(-1j * K * directions @ SHIFT)[:, None] / (4 * np.pi)
    assert_close(maxwell.far_field(coeffs, directions, K), pattern)
    assert_close(maxwell.from_far_field(pattern, K, lmax=22), coeffs)
