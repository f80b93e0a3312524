"""Features in combination: each with a gradient, and in float32 and metres."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import multipolax as mx
from multipolax import scattering
from multipolax.scattering import Lattice, PlaneWave, Spheroid, Substrate, solve
from support import assert_close, random_real

PAIR = np.array([[0, 0, 1.0], [2.1, -0.8, 1.4]])
TILTS = Rotation.from_euler("zy", [[0.3, 1.0], [2.0, 0.4]]).as_matrix()
SHEET = 2.6 * np.indices((18, 18, 1)).reshape(3, -1).T + 0.1 * random_real(324, 3).clip(-1, 1)
slow = pytest.mark.slow


def beam_on_spheroids_on_glass(unit, folder):
    def force(length):
        shape = Spheroid(0.4 * unit, length)
        rods = scattering.dielectric_body(1 / unit, shape, 2 + 0.1j, lmax=2).rotate(TILTS)
        beam = scattering.GaussianBeam([0, 0, -1], [1, 1j, 0], waist=4 * unit)
        return solve(rods, PAIR * unit, beam, substrate=Substrate([1.5])).forces()[1, 2] / unit**2

    return force


def forces_through_a_tree(unit, folder):
    beads = partial(scattering.mie_sphere, 0.5 / unit, index=1.6 + 0.1j, lmax=1)
    tree = scattering.plan(beads(0.8 * unit), SHEET * unit, tol=1e-4)

    def force(radius):
        light = PlaneWave([0.6, 0, 0.8], [0, 1, 0])
        return solve(beads(radius), SHEET * unit, light, tree=tree).forces()[7, 0] / unit**2

    return force


def file_on_a_lattice(unit, folder):
    """The unit is 1 for nm or 1e-9 for m."""
    if not (path := folder / "rod.tmat.h5").exists():
        rod = scattering.dielectric_body(1.0, Spheroid(0.5, 0.9), 3.0, lmax=2)
        mx.io.write_tmat(path, rod.rotate(TILTS[0]), length_unit="nm")
    rod = mx.io.read_tmat(path, length_unit="nm" if unit == 1 else "m")

    def reflectance(length):
        lattice = Lattice(length * np.diag([3.0, 4.0]))
        return solve(rod, lattice, PlaneWave([0, 0, -1], [1, 0, 0])).diffraction().reflectance.sum()

    return reflectance


@slow
@pytest.mark.parametrize(
    "scene", [beam_on_spheroids_on_glass, forces_through_a_tree, file_on_a_lattice]
)
def test_the_gradient_holds_in_float32_and_metres(scene, tmp_path):
    program, step = jax.jit(jax.value_and_grad(scene(1.0, tmp_path))), 1e-4
    value, slope = program(0.8)
    assert_close(slope, (program(0.8 + step)[0] - program(0.8 - step)[0]) / (2 * step), 1e-4)
    with jax.enable_x64(False):
        single = jax.jit(jax.value_and_grad(scene(1e-9, tmp_path)))(0.8e-9)
    assert single[0].dtype == np.float32
    assert_close(single[0], value, 1e-3)
    assert_close(1e-9 * np.asarray(single[1]), slope, 1e-3)
