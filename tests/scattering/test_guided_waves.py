"""Stacks whose reflection has sharp features, against brute force along the real axis."""

import jax
import numpy as np
import pytest
from scipy.special import jv, roots_legendre

from multipolax import scattering
from multipolax.scattering import Dipole, GaussianBeam, PlaneWave, Substrate, solve
from support import assert_close

SILVER = 0.05 + 4j  # Johnson and Christy (1972), near 600 nm
pytestmark = pytest.mark.slow


def gauss(ends):
    (nodes, weights), halves = roots_legendre(16), np.diff(ends)[:, None] / 2
    return (ends[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()


def reflected_ez(indices, thicknesses, distance, heights):
    """Of a unit z dipole at k = 1, with r_p by Parratt's recursion (Chew, 1990, section 2.3)."""
    dip = 1e-3
    along = np.concatenate([np.arange(dip, 4, dip), np.arange(4, 45 / heights, 0.01)])
    q, steps = gauss(np.append(0, along - 1j * dip))
    permittivities = np.append(1, indices)[:, None] ** 2 + 0j
    w = 1j * np.sqrt(q * q - permittivities)
    y, reflection = w / permittivities, 0
    for below in range(len(indices), 0, -1):
        echo = reflection * np.exp(2j * w[below] * [*thicknesses, 0][below - 1])
        fresnel = (y[below - 1] - y[below]) / (y[below - 1] + y[below])
        reflection = (fresnel + echo) / (1 + fresnel * echo)
    waves = q**3 / w[0] * reflection * jv(0, q * distance) * np.exp(1j * w[0] * heights)
    return 1j / (4 * np.pi) * waves @ steps


@jax.jit
def ez(indices, thicknesses, distance):
    nothing, dipole = scattering.mie_sphere(1.0, 0.1, 1.0, lmax=1), Dipole([0, 0, 0.1], [0, 0, 1])
    solution = solve(nothing, [[0, 0, 5]], dipole, substrate=Substrate(indices, thicknesses))
    return solution.field([distance, 0, 0.1], total=True)[2]


@pytest.mark.parametrize(
    ("indices", "thicknesses", "distance"),
    [
        pytest.param([SILVER, SILVER, 1], [0.01, 0.01], 20, id="halves of a film"),
        pytest.param([SILVER, 0.1 + 3.5j, 1.5], [0.03, 0.03], 50, id="two metals"),
        pytest.param([SILVER, 1.5, SILVER], [0.1, 0.05], 50, id="gap plasmon"),
        pytest.param([3.5, 0.01 + 3.6j, 1], [0.2, 0.4], 30, id="slow plasmon under a film"),
        pytest.param([0.002 + 0.7j, 0.002 + 0.7j, 1], [0.1, 0.1], 5, id="backward wave"),
        pytest.param([0.002 + 0.9j, 1, 0.002 + 0.9j], [0.5, 0.3], 2, id="backward in a gap"),
    ],
)
def test_a_dipole_excites_every_guided_wave(indices, thicknesses, distance):
    direct = np.exp(1j * distance) / (4 * np.pi * distance) * (1 + 1j / distance - distance**-2.0)
    expected = direct + reflected_ez(indices, thicknesses, distance, 0.2)
    assert_close(
        ez(np.array(indices, complex), np.array(thicknesses), 1.0 * distance), expected, 1e-7
    )


def test_a_beam_over_a_waveguide_that_leaks_s_waves():
    def under(wave):
        stack = Substrate([0.5, 0.95, 0.7], [4.0, 1.7])
        bead = scattering.mie_sphere(1.0, 0.3, 1.5, lmax=1)
        return solve(bead, [[0, 0, 0.3]], wave, substrate=stack).coefficients

    # The beam's plane waves, crowded towards the critical angle and the horizon.
    (turns, steps), waist = gauss(np.linspace(0, np.pi, 301)), 3.0
    edges = np.array([[0], [np.arcsin(0.7)], [np.pi / 2 - 3e-6]])
    starts, ends = edges[:-1], edges[1:]
    theta = (starts + (ends - starts) * (1 - np.cos(turns)) / 2).reshape(-1, 1)
    steps = ((ends - starts) * np.sin(turns) / 2 * steps).reshape(-1, 1)
    sin, phi = np.sin(theta), np.arange(4) * np.pi / 2
    directions = np.broadcast_arrays(sin * np.cos(phi), sin * np.sin(phi), -np.cos(theta))
    directions = np.stack(directions, -1).reshape(-1, 3)
    amplitudes = waist**2 / 8 * np.exp(-((waist * sin / 2) ** 2)) * sin * steps * np.ones(4)
    waves = PlaneWave(directions, np.cross(directions, [0, 1, 0]))
    expected = under(scattering.Superposition(waves, amplitudes.ravel()))
    assert_close(under(GaussianBeam([0, 0, -1], [1, 0, 0], waist=waist)), expected, 1e-7)
