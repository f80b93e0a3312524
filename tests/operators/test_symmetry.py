"""Every relation of Kim's sections 3 and 4, for α, A and B at once; and the conventions."""

import numpy as np
import pytest
import treams
from hypothesis import given
from scipy.special import factorial, lpmv

import multipolax as mx
import reference
from support import SHIFT, K, assert_close, random_complex, shifts, wavenumbers

L, M = mx.modes(3)
DEGREES, ORDERS = (-1.0) ** (L[:, None] + L), (-1.0) ** (M[:, None] + M)
ODD_B = np.array([1, 1, -1])[:, None, None]
each_radial = pytest.mark.parametrize(("kind", "hankel"), [("RR", 1), ("SR", 1), ("SR", 2)])


def coefficients(t, k, kind, hankel):
    """α, A and B, the last two with zeros for degree 0."""
    options = {"kind": kind, "lmax": 3, "hankel": hankel if kind == "SR" else 1}
    vector = np.pad(mx.maxwell.translation_matrix(t, k, **options), [(0, 0), (1, 0), (1, 0)])
    return np.stack([mx.helmholtz.translation_matrix(t, k, **options), *vector])


def negated(matrices):
    """With m → −m on both sides."""
    order = mx.mode_index(L, -M)
    return matrices[:, order][:, :, order]


@each_radial
@given(t=shifts, k=wavenumbers)
def test_inversion(kind, hankel, t, k):
    """(17), (33) and (34)."""
    here, there = (coefficients(each, k, kind, hankel) for each in (t, -t))
    assert_close(there, ODD_B * DEGREES * here)


@each_radial
@given(t=shifts, k=wavenumbers)
def test_interchange_and_sign_change_with_conjugation(kind, hankel, t, k):
    """(20)–(23), (35)–(38) and (43)–(46); then (25)–(28) and (49)–(52)."""
    for each in (k, complex(abs(k))):
        here = coefficients(t, each, kind, hankel)
        conjugate = coefficients(t, each.conjugate(), kind, 3 - hankel).conj()
        assert_close(here.mT, ODD_B * DEGREES * conjugate)
        assert_close(negated(here), ORDERS * conjugate)


@each_radial
@given(t=shifts, k=wavenumbers)
def test_transposition(kind, hankel, t, k):
    """(29), and its vector form in section 4.3."""
    here = coefficients(t, k, kind, hankel)
    assert_close(negated(here).mT, ODD_B * DEGREES * ORDERS * here)


@given(t=shifts, k=wavenumbers)
def test_negative_wavenumber_swaps_the_hankel_functions(t, k):
    """What (24) implies."""
    assert_close(coefficients(t, -k, "SR", 1), ODD_B * DEGREES * coefficients(t, k, "SR", 2))


@each_radial
@given(t=shifts, k=wavenumbers)
def test_reflections(kind, hankel, t, k):
    """(30)–(32) and section 4.4."""
    here = coefficients(t, k, kind, hankel)
    x, y, z = (coefficients(t * mirror, k, kind, hankel) for mirror in 1 - 2 * np.eye(3))
    assert_close(x, ODD_B * negated(here))
    assert_close(y, ODD_B * ORDERS * negated(here))
    assert_close(z, ODD_B * DEGREES * ORDERS * here)


@pytest.mark.parametrize("axes", ["x", "y", "z", "xy", "zx", "yz", "xyz"])
def test_reflect(axes):
    mirror = [-1 if axis in axes else 1 for axis in "xyz"]
    here, there = (coefficients(t, K, "SR", 1) for t in (SHIFT, SHIFT * mirror))
    assert_close(mx.symmetry.reflect(here[0, :9], axes), there[0, :9])
    assert_close(mx.symmetry.reflect(tuple(here[1:, 1:, 1:]), axes), there[1:, 1:, 1:])


def test_harmonics_of_gumerov_and_duraiswami():
    coeffs, (theta, phi), u = random_complex(16), reference.angles(SHIFT), abs(M)
    norm = np.sqrt((2 * L + 1) / (4 * np.pi) * factorial(L - u) / factorial(L + u))
    theirs = (-1.0) ** M * norm * lpmv(u, L, np.cos(theta)) * np.exp(1j * M * phi)
    converted = mx.conventions.to_gumerov(coeffs)
    assert_close(theirs @ converted, reference.harmonics(3, SHIFT) @ coeffs)
    assert_close(mx.conventions.from_gumerov(converted), coeffs)


def test_waves_of_dufva():
    coeffs = random_complex(2, 15)
    converted = mx.conventions.to_dufva(coeffs)
    field = np.tensordot(converted, reference.dufva_waves("h1", 3, SHIFT, K), 2)
    assert_close(field, mx.maxwell.evaluate(coeffs, SHIFT, K, kind="S"))
    assert_close(mx.conventions.from_dufva(converted), coeffs)


@pytest.mark.parametrize("poltype", ["parity", "helicity"])
def test_mode_order_of_treams(poltype):
    coeffs, basis = random_complex(2, 15), treams.SphericalWaveBasis.default(3)
    rows = coeffs if poltype == "parity" else mx.maxwell.to_helicity(coeffs)[::-1]
    waves = treams.efield(SHIFT, basis=basis, k0=1.3, modetype="singular", poltype=poltype)
    converted = np.asarray(mx.conventions.to_treams(rows))
    field = mx.maxwell.evaluate(coeffs, SHIFT, 1.3 + 0j, kind="S")
    assert_close(np.asarray(waves) @ converted, field)
    assert_close(mx.conventions.from_treams(converted), rows)
