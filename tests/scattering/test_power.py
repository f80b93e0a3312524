"""Absorbed and emitted power, and backgrounds alone: against series, images and the flux."""

import jax
import numpy as np
import pytest
from scipy.special import roots_legendre, spherical_jn, spherical_yn

import multipolax as mx
from multipolax import scattering
from multipolax.scattering import (
    Dipole,
    GaussianBeam,
    PlaneWave,
    PointSource,
    Substrate,
    Superposition,
    background,
    solve,
)
from support import assert_close

DOWN = PlaneWave([0, 0, -1], [1, 0, 0])
slow = pytest.mark.slow


def test_a_dipole_beside_a_sphere_against_ruppins_series():
    """Ruppin (1982), for a radial dipole. What does not reach the far field is absorbed."""
    sphere, l = scattering.mie_sphere(1.0, 0.5, 0.2 + 2j, lmax=8), np.arange(1, 9)
    t = np.asarray(sphere.matrix)[1, l * l + l - 1, 1, l * l + l - 1]
    h = spherical_jn(l, 1.2) + 1j * spherical_yn(l, 1.2)
    solution = solve(sphere, [[0, 0, 0]], Dipole([0, 0, 1.2], [0, 0, 2j]))
    expected = 1 + 1.5 * ((2 * l + 1) * l * (l + 1) * t * (h / 1.2) ** 2).sum().real
    assert_close(solution.emitted_power(), expected, 1e-9)
    directions, weights = mx.sphere_grid(14)
    radiated = weights @ (abs(solution.far_field(directions, total=True)) ** 2).sum(-1)
    assert_close(6 * np.pi / 4 * (radiated + solution.absorbed_power().sum()), expected, 1e-8)


def test_a_source_under_a_rigid_ceiling_and_its_image():
    ceiling = Substrate([1.5], densities=[1e-12])  # the top medium is far denser
    depths = np.array([0.1, 1.0, 7.0])
    bare = background(1.0, PointSource(np.outer(depths, [0, 0, -1])), substrate=ceiling)
    assert_close(bare.emitted_power(), 1 + np.sinc(3 * depths / np.pi), 1e-9)
    assert bare.absorbed_power().shape == (3, 0)
    assert (bare.field([1, 2, 3]) == 0).all()


def hemispheres(critical_sines):
    """Directions and solid angles up and down, crowded at the kinks of the pattern below."""
    nodes, weights = roots_legendre(40)
    edges = np.array([0, np.pi / 2, *(np.pi - np.arcsin(critical_sines)), np.pi])[:, None]
    turn, widths = np.pi * (nodes + 1) / 2, np.diff(edges, axis=0)
    theta = (edges[:-1] + widths * (1 - np.cos(turn)) / 2).reshape(-1, 1)
    steps = (widths * np.sin(turn) * weights * np.pi / 4).reshape(-1, 1)
    phi, sin = np.arange(32) * np.pi / 16, np.sin(theta)
    directions = np.stack(
        np.broadcast_arrays(sin * np.cos(phi), sin * np.sin(phi), np.cos(theta)), -1
    )
    return directions.reshape(-1, 3), (sin * steps * np.full(32, np.pi / 16)).ravel()


@slow
@pytest.mark.parametrize("light", [False, True], ids=["sound", "light"])
def test_what_a_source_in_a_film_emits_is_radiated_or_absorbed(light):
    """A film whose index lies between those of the half-spaces guides nothing."""
    hosts, densities = np.array([1, 1.2, 1.5]), np.array([1, 1, 1] if light else [1, 2.0, 0.7])
    film = Substrate(hosts[1:], [2.0], densities=None if light else densities[1:])
    if light:
        moment = np.array([0.6, 0.48j, 0.64])
        source, alone = Dipole([1.5, 0, -1.2], moment), 1.2 / (6 * np.pi)
        beads = scattering.mie_sphere(hosts, 0.6, 2 + 0.3j, lmax=2)
    else:
        source, alone = PointSource([1.5, 0, -1.2]), 1.2 / 2.0 / (4 * np.pi)
        beads = scattering.fluid_sphere(hosts, 0.6, 2.0, 0.5 - 0.1j, lmax=2)
    solution = solve(beads, [[0, 0, 1], [0, 0.3, -0.9], [1, 1, -3]], source, substrate=film)
    directions, solid_angles = hemispheres([1 / 1.5])
    patterns = abs(solution.far_field(directions, total=True)).reshape(len(directions), -1)
    admittances = np.where(directions[:, 2] < 0, hosts[-1] / densities[-1], 1)
    radiated = (solid_angles * admittances) @ (patterns**2).sum(-1)
    assert_close(radiated + solution.absorbed_power().sum(), alone * solution.emitted_power(), 1e-7)


@slow
def test_results_in_a_layer_are_in_the_top_mediums_units():
    """Turned upside down, the particle is in the top medium, which has other units."""

    def observed(sign, index, density):
        drop = scattering.fluid_sphere(1.5, 0.6, 2.0, 0.5 - 0.1j, lmax=2)
        floor = Substrate([index], densities=[density])
        spun = Superposition(PlaneWave([[0.6, 0, -0.8 * sign], [0, 0.6, -0.8 * sign]]), [1, 1j])
        lit = solve(drop, [[0, 0, sign]], spun, substrate=floor)
        mirror = np.array([1, 1, sign])
        return lit.forces() * mirror, lit.torques() * mirror * sign, lit.absorbed_power()

    energy_density, intensity = 1.5**2 / 2, 1.5 / 2
    factors = energy_density, energy_density, intensity
    for below, above, factor in zip(
        observed(-1, 1.5, 2.0), observed(1, 1 / 1.5, 0.5), factors, strict=True
    ):
        assert_close(below, factor * above, 1e-8)


def test_cross_sections_in_a_wide_beam_are_those_in_a_plane_wave():
    sphere = scattering.mie_sphere(1.0, 0.5, 0.2 + 2j, lmax=2)
    wide = GaussianBeam([0, 0, -1], [2, 0, 0], waist=3000.0)
    beam, plane = (solve(sphere, [[0, 0, 0]], wave).cross_sections() for wave in (wide, DOWN))
    assert_close(np.stack(beam), np.stack(plane), 1e-5)


def test_a_background_alone():
    bare = background(2.0, DOWN, substrate=Substrate([1.5]))
    expected = [np.exp(-2j) - 0.2 * np.exp(2j), 0.8 * np.exp(3j)]
    assert_close(bare.field([[0, 0, 1], [5, 0, -1]], total=True)[:, 0], expected)
    assert bare.forces().shape == bare.torques().shape == (0, 3)
    assert bare.truncation_error() == bare.cross_sections().extinction == 0


def test_refusals():
    dipole, ink = Dipole([0, 0, -1], [1, 0, 0]), Substrate([1.5 + 0.1j])
    for call, message in (
        (background(1.0, DOWN).emitted_power, "needs a Dipole"),
        (background(1 + 0.1j, dipole).emitted_power, "lossless"),
        (background(1.0, Dipole([0, 0, 1], [0, 0, 0])).emitted_power, "nonzero moment"),
        (lambda: background(1.0, DOWN).far_field([0, 0, 1], total=True), "far field of its own"),
        (lambda: background([1.0, 2.0], DOWN), "one number"),
        (lambda: background(1.0, PointSource([0, 0, 1]), substrate=ink), "needs densities"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


@slow
def test_a_power_in_a_layer_that_absorbs_is_a_bad_value():
    def powers(index):
        floor = Substrate([index], densities=[1.0])
        ball = scattering.soft_sphere(index, 0.5, lmax=0)
        solution = solve(ball, [[0, 0, -1]], PointSource([2, 0, -1]), substrate=floor)
        return solution.absorbed_power()[0], solution.emitted_power()

    results = jax.jit(jax.vmap(powers))(np.array([1.5, 1.5 + 0.1j]))
    np.testing.assert_array_equal(np.isnan(results), [[False, True]] * 2)
    with pytest.raises(ValueError, match="layer that absorbs"):
        powers(1.5 + 0.1j)
