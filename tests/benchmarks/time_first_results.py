"""The time to a first result in a new process, with an empty cache on disk and with a warm one."""

import tempfile
import time

import jax
import numpy as np

import multipolax as mx
from harness import duration, in_own_process, race
from multipolax import scattering
from multipolax.scattering import Substrate, solve
from support import packing

LIGHT, GLASS = scattering.PlaneWave([0, 0, -1], [1, 0, 0]), Substrate([1.5])


def _translated(t):
    return mx.helmholtz.translate(np.ones(81), t, 1 + 0.1j, kind="SR")[0].real


def _extinction(positions, substrate=None):
    spheres = scattering.mie_sphere(1.0, 1.0, 1.5, lmax=4)
    return solve(spheres, positions, LIGHT, substrate=substrate).cross_sections().extinction


def _reflectance(radius):
    cell = scattering.Lattice(3.5 * np.eye(2), [[0, 0, 1.1]])
    silicon = scattering.mie_sphere(1.0, radius, 3.5, lmax=4)
    return solve(silicon, cell, LIGHT, substrate=GLASS).diffraction().reflectance.sum()


def _purcell_factor(positions):
    film, emitter = Substrate([1.7, 1.5], [4.0]), scattering.Dipole([0, 0, -0.5], [0, 1, 0])
    beads = scattering.mie_sphere(1.7, 0.4, 1.4, lmax=2)
    return solve(beads, positions, emitter, substrate=film).emitted_power()


def _disc_extinction(radius):
    shape = scattering.Cylinder(radius, 0.1)
    disc = scattering.dielectric_body(2 * np.pi / 0.8, shape, 3.7, lmax=4, close=True)
    return solve(disc, [[0, 0, 0.05]], LIGHT, substrate=GLASS).cross_sections().extinction


def _row(count):
    return np.outer(np.arange(count), [2.5, 0, 0]) + np.array([0, 0, 1.1])


def _jitted_gradient(function, argument):
    gradient = jax.jit(jax.grad(function))
    return lambda: gradient(argument)


# Each case lists its calls, of which the last one is timed.
CASES = {
    "without `jit`: four spheres": lambda: [lambda: _extinction(_row(4))],
    "then five": lambda: [lambda count=count: _extinction(_row(count)) for count in (4, 5)],
    "without `jit`: three spheres on glass": lambda: [lambda: _extinction(_row(3), GLASS)],
    "gradient of a translation, lmax 8": lambda: [_jitted_gradient(_translated, np.ones(3))],
    "gradient in the positions of 100 spheres": lambda: [
        _jitted_gradient(_extinction, packing(100))
    ],
    "gradient in the radius of a metasurface on glass": lambda: [
        _jitted_gradient(_reflectance, 1.0)
    ],
    "gradient of a Purcell factor in three positions in a film": lambda: [
        _jitted_gradient(_purcell_factor, 0.4 * _row(3) - np.array([0, 0, 2]))
    ],
    "gradient in the radius of a close disc on glass": lambda: [
        _jitted_gradient(_disc_extinction, 0.15)
    ],
}


def _timed(case, cache):
    mx.configure(cache=cache)
    for call in CASES[case]():
        start = time.perf_counter()
        assert np.isfinite(call()).all()
    yield time.perf_counter() - start
    yield race(lambda: jax.block_until_ready(call()), budget=0)[0]


def first_results():
    for case in CASES:
        with tempfile.TemporaryDirectory() as cache:
            (cold, _), (warm, again) = (in_own_process(_timed, case, cache) for _ in range(2))
        times = {"first call": f"{cold:.1f} s", "with a warm cache": f"{warm:.1f} s"}
        yield {"case": case, **times, "next call": duration(again)}
