"""Stability: the recurrences as printed lose seven digits by degree 64 and all by 128."""

import numpy as np
import pytest

import reference
from multipolax import helmholtz, laplace, maxwell
from support import UNIT, assert_close, random_complex, units


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["RR", "SR"])
def test_translation_at_degree_128(kind):
    for k in (128 + 0j, 90 + 20j, 100j, -70 + 0j):

        def columns(positions, k=k):
            return helmholtz.translate(units(128, positions), UNIT, k, kind=kind)

        assert reference.worst_block_error(columns, 128, UNIT, k, kind) < 1e-12, k


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "k", "method"),
    [("RR", 64.0, "recurrence"), ("SR", 40 + 5j, "recurrence"), ("SR", 40 + 5j, "rotation")],
)
def test_dense_matrix_at_degree_64(kind, k, method):
    matrix = helmholtz.translation_matrix(UNIT, k, kind=kind, lmax=64, method=method)
    assert reference.worst_block_error(lambda at: matrix[:, at].T, 64, UNIT, k, kind) < 1e-12


@pytest.mark.parametrize("kind", ["RR", "SS", "SR"])
def test_scaled_degree_100_at_low_frequency(kind):
    def columns(positions):
        return helmholtz.translate(units(100, positions), UNIT, 0.006, kind=kind, scale=0.4)

    assert reference.worst_block_error(columns, 100, UNIT, 0.006, kind, scale=0.4) < 1e-12


def test_laplace_at_degree_128():
    def columns(positions):
        return laplace.translate(units(128, positions), UNIT, kind="SR", scale=0.45)

    assert reference.worst_block_error(columns, 128, UNIT, 1e-30, "SR", scale=0.45) < 1e-12


def test_maxwell_at_degree_128_shifts_the_phase_of_the_far_field():
    """Dufva's (21). The expansion, of degree 70, spreads to below 128."""
    coeffs, directions = random_complex(2, 128 * 130), random_complex(8, 3).real
    coeffs[:, 70 * 72 :] = 0
    moved = maxwell.translate(coeffs, UNIT, 25.0, kind="SS")
    before, after = maxwell.far_field(np.stack([coeffs, moved])[:, None], directions, 25.0)
    delay = np.exp(25j * directions @ UNIT / np.linalg.norm(directions, axis=1))
    assert_close(after, before * delay[:, None])
