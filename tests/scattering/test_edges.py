"""Cylinders, and the spheroids that the null-field method cannot reach.

Lengths are in µm. The finite elements are of high order on a mesh graded to the edges, with the
azimuth in closed form. They change by under 1e-4 with their order.
"""

import jax
import numpy as np
import pytest

from multipolax import scattering
from multipolax.scattering import Cylinder, PlaneWave, Spheroid
from support import assert_close, assert_derivatives

slow = pytest.mark.slow
DOWN = PlaneWave([0, 0, -1], [1, 0, 0])


def powers(wavelength, radius, height, index, lmax):
    disc = scattering.dielectric_body(
        2 * np.pi / wavelength, Cylinder(radius, height), index, lmax=lmax
    )
    found = scattering.solve(disc, [[0, 0, 0]], DOWN).cross_sections()
    return found.extinction, found.absorption


@pytest.mark.parametrize(
    ("disc", "finite_elements"),
    [
        ((0.65, 0.05, 0.03, 0.17 + 3.6j, 3), (0.00705252, 0.00268587)),
        ((0.56, 0.05, 0.03, 0.35 + 2.6j, 3), (0.0528241, 0.0346457)),
        ((0.5, 0.03, 0.08, 0.05 + 3.1j, 3), (0.00182718, 0.000258524)),
        pytest.param((0.7, 0.3, 0.4, 3.75 + 0.01j, 8), (1.099573, 0.0403260), marks=slow),
    ],
)
def test_gold_silver_and_silicon_against_finite_elements(disc, finite_elements):
    np.testing.assert_allclose(powers(*disc), finite_elements, 1e-3)


def test_an_edge_that_resonates_is_refused():
    """For −3 < ε < −1/3 a right-angled edge absorbs at every scale, and nothing converges."""
    with pytest.raises(ValueError, match="sharp edge"):
        powers(12.0, 1.0, 0.6, 0.02 + 1.5j, 3)


def test_a_faint_cylinder_keeps_its_digits():
    """In Born's approximation its dipole is that of its volume, and a matched one has none."""
    k, contrast = 1e-3, 1e-7
    faint, matched = (
        scattering.dielectric_body(k, Cylinder(1.0, 0.5), np.sqrt(1 + each + 0j), lmax=3).matrix
        for each in (contrast, 0)
    )
    assert_close(np.diagonal(faint[1, :3, 1, :3]), np.full(3, 1j * k**3 * contrast / 12), 1e-3)
    assert abs(matched).max() < 1e-6 * abs(faint).max()


@slow
@pytest.mark.parametrize("aspect", [1 / 8, 1 / 3, 2 / 3, 8])
def test_silicon_at_the_end_of_the_range_conserves_energy(aspect):
    """Its extinction comes from waves that it scatters beyond lmax too."""
    radius = 1 / np.hypot(1, aspect)
    rod = scattering.dielectric_body(8.0, Cylinder(radius, 2 * aspect * radius), 3.5 + 0j, lmax=14)
    found = rod.average_cross_sections()
    assert abs(found.absorption) < 1e-3 * found.extinction


@slow
@pytest.mark.parametrize("permittivity", [-3.6 + 0.2j, -5 + 0.2j, -2 + 1j])
def test_the_estimate_sees_a_slow_convergence(permittivity):
    """Half its true error is refused, and the reference is several times better."""

    def matrix(resolution, tol):
        disc, index = Cylinder(1.0, 0.6), np.sqrt(permittivity)
        return scattering.dielectric_body(
            0.5, disc, index, lmax=1, resolution=resolution, tol=tol
        ).matrix

    rough, fine = matrix(10, 0.1), matrix(40, 0.1)
    with pytest.raises(ValueError, match="Try resolution="):
        matrix(10, float(abs(rough - fine).max() / abs(fine).max() / 2))


@slow
def test_a_small_drop_has_rayleighs_monopole():
    """That goes with its volume and its compressibility alone."""
    k, density, speed = np.array([1e-2, 1e-8]), 1.7, 0.8
    drops = scattering.fluid_body(k, Cylinder(1.0, 0.5), density, speed, lmax=1)
    expected = 1j * k**3 * (1 / (density * speed**2) - 1) / 8
    np.testing.assert_allclose(drops.matrix[:, 0, 0], expected, 1e-3)


@slow
def test_a_swim_bladder():
    """The gas-filled spheroid of Jech and others (2015), by echoSMs' boundary elements."""
    k, shape = 2 * np.pi * 38e3 / 1477.4, Spheroid(0.01, 0.07)

    @jax.jit
    def echo(k):
        bladder = scattering.fluid_body(k, shape, 1.24 / 1026.8, 345 / 1477.4, lmax=20)
        return scattering.solve(bladder, [[0, 0, 0]], PlaneWave([1, 0, 0])).far_field([-1, 0, 0])

    assert abs(20 * np.log10(abs(echo(k))) + 28.64) < 0.015


@slow
@pytest.mark.parametrize(
    ("body", "material"),
    [
        (scattering.conducting_body, ()),
        (scattering.soft_body, ()),
        (scattering.hard_body, ()),
        (scattering.fluid_body, (0.6 + 0.1j, 1.4)),
    ],
)
def test_surface_currents_and_the_null_field_method_agree(body, material):
    given = 1.3 + 0.1j, Spheroid(1.0, 0.6), *material
    assert_close(body(*given, lmax=2, close=True).matrix, body(*given, lmax=2).matrix, 1e-4)


@slow
def test_derivatives_of_a_cylinder():
    def matrix(k, sizes, index):
        return scattering.dielectric_body(k, Cylinder(*sizes), index, lmax=1).matrix

    assert_derivatives(matrix, 0.9 + 0.1j, np.array([0.5, 1.0]), 0.3 + 3j, tol=1e-4)


@slow
def test_a_gold_disc_in_single_precision_and_in_metres(float32):
    found = powers(0.65e-6, 0.05e-6, 0.03e-6, 0.17 + 3.6j, 3)
    np.testing.assert_allclose(found, [0.00705252e-12, 0.00268587e-12], 1e-3)
