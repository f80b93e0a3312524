"""`scale=`: its definition, its limit at k = 0, and the range that it buys."""

from itertools import product

import jax
import numpy as np
import pytest

import multipolax as mx
import reference
from multipolax import helmholtz, laplace, maxwell
from support import INSIDE, SHIFT, K, assert_close, random_complex


def factors(family, lmax, size, hankel=1):
    degrees = mx.modes(lmax)[0].tolist()
    return np.array([reference.scale_factor(family, l, size, hankel) for l in degrees], complex)


@pytest.mark.parametrize(("kind", "hankel"), [("RR", 1), ("SS", 1), ("SR", 1), ("SR", 2)])
def test_scaled_matrices_follow_the_definition(kind, hankel):
    options = {"kind": kind, "hankel": hankel, "scale": 0.7, "scale_out": 1.9}
    routes = [("recurrence", 2, 3), ("rotation", 2, 3), ("rotation", 3, 2)]
    for (method, lmax, lmax_out), k in product(routes, (K, 9 + 0j)):
        exact = reference.matrix(lmax_out, lmax, SHIFT, k, f"h{hankel}" if kind == "SR" else "j")
        exact *= factors(kind[0], lmax, k * 0.7, hankel)
        exact /= factors(kind[1], lmax_out, k * 1.9, hankel)[:, None]
        ours = helmholtz.translation_matrix(
            SHIFT, k, lmax=lmax, lmax_out=lmax_out, method=method, **options
        )
        np.testing.assert_allclose(ours, exact, rtol=1e-11)


def test_scale_out_alone_takes_unscaled_input():
    coeffs = random_complex(2, 8)
    scaled = maxwell.translate(coeffs, SHIFT, K, kind="SR", scale_out=0.3)
    plain = maxwell.translate(coeffs, SHIFT, K, kind="SR")
    assert_close(scaled * factors("R", 2, K * 0.3)[1:], plain)


@pytest.mark.parametrize(("family", "radial"), [("R", "j"), ("S", "h1")])
def test_scaled_waves_follow_the_definition(family, radial):
    factor = factors(family, 3, K * 0.7)
    scalar = helmholtz.basis(SHIFT, K, kind=family, lmax=3, scale=0.7)
    assert_close(scalar, reference.waves(radial, 3, SHIFT, K) * factor)
    vector = maxwell.basis(SHIFT, K, kind=family, lmax=3, scale=0.7)
    assert_close(vector, reference.vector_waves(radial, 3, SHIFT, K) * factor[1:, None])


@pytest.mark.parametrize("kind", ["RR", "SS", "SR"])
def test_helmholtz_passes_through_zero_into_laplace(kind):
    coeffs, k = random_complex(25), np.array([0, 1e-200, -1e-14, 1e-14j])

    def value_and_slope(translate, *k):
        moved = lambda t: translate(coeffs, t, *k, kind=kind, scale=0.8)  # noqa: E731
        return np.array(jax.jit(lambda t: jax.jvp(moved, (t,), (INSIDE,)))(SHIFT))

    limit = value_and_slope(laplace.translate)
    for near in value_and_slope(helmholtz.translate, k).swapaxes(0, 1):
        assert_close(near, limit)


def test_nanoparticles_in_metres():
    k, moment, metre = 2 * np.pi / 500e-9, np.array([1, 2j, 0]), 1e-9
    options = {"scale": metre, "lmax": 40}
    outgoing = maxwell.dipole(INSIDE * metre, moment, k, kind="S", **options)
    local = maxwell.translate(outgoing, SHIFT * metre, k, kind="SR", scale=metre)
    field = maxwell.evaluate(local, 2 * INSIDE * metre, k, kind="R", scale=metre)
    assert_close(field, reference.dipole_field((SHIFT + INSIDE) * metre, moment, k), 1e-11)


@pytest.mark.usefixtures("float32")
def test_single_precision_at_low_frequency():
    outgoing = helmholtz.point_source(INSIDE, 1e-3, kind="S", lmax=20, scale=0.5)
    local = helmholtz.translate(outgoing, SHIFT, 1e-3, kind="SR", scale=0.5)
    field = helmholtz.evaluate(local, 2 * INSIDE, 1e-3, kind="R", scale=0.5)
    assert field.dtype == np.complex64
    assert_close(field, reference.green(SHIFT + INSIDE, 1e-3), 1e-5)


@pytest.mark.parametrize(("k", "hankel"), [(1 + 80j, 1), (1 + 100j, 1), (3 - 95j, 2)])
def test_strongly_screened_waves_in_single_precision(k, hankel):
    """The Hankel functions alone would underflow."""

    def results():
        coeffs, t, options = np.cos(np.arange(81.0)), [0, 0.6, 0.8], {"hankel": hankel}
        return (
            mx.helmholtz.translate(coeffs, t, k, kind="SR", scale=0.5, **options),
            mx.helmholtz.evaluate(coeffs, t, k, kind="S", scale=0.9, **options),
        )

    expected = results()
    with jax.enable_x64(False):
        for single, double in zip(results(), expected, strict=True):
            assert_close(single, double, 1e-4)
