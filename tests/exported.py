"""The programs in `data/exported-1069c7a`, and their arguments.

Release 1069c7a stored them, by running this file on JAX 0.10.2. They must never be stored again:
a later release gets a folder of its own.
"""

import sys
from pathlib import Path

import jax
import numpy as np

import multipolax as mx
from multipolax import scattering

DATA = Path(__file__).with_name("data")


def extinction(spheres, positions, wave):
    return scattering.solve(spheres, positions, wave, method="iterative").cross_sections()


def pair_of_spheres():
    spheres = scattering.hard_sphere(1.0, np.array([1, 0.8]), lmax=1)
    return spheres, np.array([[0, 0, 0], [0, 0, 3.0]]), scattering.PlaneWave([0.6, 0, 0.8])


def doubled(objects):
    return jax.tree.map(lambda leaf: 2 * leaf, objects)


def every_public_type():
    """With each way to store a T-matrix or a material."""
    light, one = scattering.PlaneWave([0, 0, 1], [1, 0, 0]), np.ones(1)
    gold = mx.materials.load("main/Au/Johnson", length_unit="nm")
    return [
        scattering.mie_sphere(1.0, 1.0, 1.5, lmax=1),
        scattering.mie_sphere(1.0, 1.0, 1.5, chirality=0.1, lmax=1),
        scattering.TMatrix(np.ones((2, 4, 4)), 1.0, 0.5),
        scattering.soft_body(1.0, scattering.Spheroid(0.5, 0.9), lmax=1, tol=1e-3),
        mx.io.read_tmat(DATA / "sphere-0.1.0.tmat.h5", length_unit="nm"),
        scattering.Spheroid(1.0, 2.0),
        scattering.Cylinder(1.0, 2.0),
        scattering.StarShape([3.0]),
        light,
        scattering.PointSource([1, 2, 3]),
        scattering.Dipole([1, 2, 3], [0, 1j, 0]),
        scattering.GaussianBeam([0, 0, 1], [1, 0, 0], waist=5.0, focus=[1, 2, 3]),
        scattering.Superposition(scattering.PlaneWave(np.eye(3)), [1, 2, 3]),
        scattering.Grid((2, 1, 1), 3.0),
        scattering.Lattice([[1, 0], [0.5, 2]], [[0, 0, 1]]),
        scattering.Substrate([2.0, 1.5], [0.3], top=-1.0, densities=[3.0, 4.0]),
        scattering.CrossSections(one, 2 * one, 3 * one),
        scattering.Diffraction(np.ones((1, 2), int), one, 2 * one, 3j * one, 4j * one),
        scattering.Resonances(1j * one, 2j * one, 3 * one),
        gold,
        gold.fitted(600, 900),
    ]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    folder = Path(sys.argv[1])
    for function, arguments in ((extinction, pair_of_spheres()), (doubled, [every_public_type()])):
        program = jax.export.export(jax.jit(function))(*arguments)
        (folder / f"{function.__name__}.bin").write_bytes(program.serialize())
    np.savez_compressed(folder / "leaves.npz", *jax.tree.leaves(every_public_type()))
