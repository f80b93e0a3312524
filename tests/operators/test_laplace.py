"""Laplace waves, against their definition and the recurrences of the lecture."""

import numpy as np
import pytest
from hypothesis import given

import multipolax as mx
import reference
from multipolax import laplace
from support import INSIDE, OUTSIDE, SHIFT, assert_close, random_complex, shifts


def waves(family, lmax, x):
    l = mx.modes(lmax)[0]
    return np.linalg.norm(x) ** (l if family == "R" else -1.0 - l) * reference.harmonics(lmax, x)


def lecture_ladder(family, step, lmax):
    """The matrix of ∂z (step 0) or ∂x ± i∂y on coefficients, in the lecture's harmonics.

    ∂z S is taken from the lecture's derivation; its summary has the wrong factor.
    """
    ladder = np.zeros(((lmax + 2) ** 2,) * 2)
    for n, m in reference.modes(lmax):
        l, u = (n - 1, step * m) if family == "R" else (n + 1, -step * m - 1)
        if abs(m + step) <= l:
            top = max(n, l)
            square = (top - u - 1) * (top - u) if step else top**2 - m**2
            sign = (1 if family == "R" else -1) * (-1 if step and u >= 0 else 1)
            value = sign * np.sqrt((2 * n + 1) / (2 * l + 1) * square)
            ladder[mx.mode_index(l, m + step), mx.mode_index(n, m)] = value
    return ladder[: (lmax + 1) ** 2, : (lmax + 1) ** 2]


def in_lecture_harmonics(matrix):
    signs = (-1.0) ** np.maximum(mx.modes(4)[1], 0)
    return signs[:, None] * np.asarray(matrix) * signs


@pytest.mark.parametrize("kind", ["RR", "SS", "SR"])
@given(t=shifts)
def test_recurrences_of_the_lecture(kind, t):
    """Each says that a derivative commutes with the translation."""
    matrix = in_lecture_harmonics(laplace.translation_matrix(t, kind=kind, lmax=4))
    for step in (1, 0, -1):
        before, after = (lecture_ladder(family, step, 4) for family in kind)
        assert_close((matrix @ before)[:16, :16], (after @ matrix)[:16, :16])


@pytest.mark.parametrize("family", ["R", "S"])
def test_gradient_is_the_ladder_of_the_lecture(family):
    x, y, z = np.asarray(laplace.gradient(np.eye(25), kind=family))[..., :25].transpose(1, 2, 0)
    for step, ours in ((1, x + 1j * y), (0, z), (-1, x - 1j * y)):
        assert_close(in_lecture_harmonics(ours), lecture_ladder(family, step, 4))


@pytest.mark.parametrize(("kind", "point"), [("RR", OUTSIDE), ("SS", OUTSIDE), ("SR", INSIDE)])
def test_addition_theorem(kind, point):
    coeffs = random_complex(16)
    moved = laplace.translate(coeffs, SHIFT, kind=kind, lmax_out=20)
    assert_close(waves(kind[1], 20, point) @ moved, waves(kind[0], 3, SHIFT + point) @ coeffs)


@pytest.mark.parametrize("kind", ["SS", "SR"])
def test_coaxial_and_dense_forms_agree(kind):
    coeffs, (l, m) = random_complex(25), mx.modes(4)
    matrix = laplace.translation_matrix([0, 0, -1.5], kind=kind, lmax=4, method="recurrence")
    assert_close(laplace.translate_coaxial(coeffs, -1.5, kind=kind), matrix @ coeffs)
    blocks = np.asarray(laplace.coaxial_matrix(-1.5, kind=kind, lmax=4))
    assert_close(blocks[abs(m), l[:, None], l] * (m[:, None] == m), matrix)


@pytest.mark.parametrize(("family", "point"), [("R", INSIDE), ("S", OUTSIDE)])
def test_waves_and_point_source(family, point):
    assert_close(laplace.basis(SHIFT, kind=family, lmax=4), waves(family, 4, SHIFT))
    coeffs = laplace.point_source(SHIFT, kind=family, lmax=16, scale=3.0)
    potential = laplace.evaluate(coeffs, point, kind=family, scale=3.0)
    assert_close(potential, reference.green(point - SHIFT, 0))
