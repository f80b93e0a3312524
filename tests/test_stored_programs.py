"""Programs that a release stored with `jax.export` still load, and take today's objects."""

import pickle

import jax
import numpy as np
import pytest

import exported
import multipolax as mx
from multipolax import scattering
from multipolax._base.record import unchecked
from multipolax.materials._material import Formula
from support import assert_close

FOLDER = exported.DATA / "exported-1069c7a"
# The particle from a file now records its host here, where the release had an unused 1.
WITH_A_HOST = "[4]._particle.interior.indices"


def stored(name):
    return jax.export.deserialize(bytearray((FOLDER / f"{name}.bin").read_bytes())).call


def test_a_solve_with_a_tmatrix_among_its_arguments():
    given = exported.pair_of_spheres()
    sections = stored("extinction")(*given)
    assert isinstance(sections, scattering.CrossSections)
    assert_close(sections, exported.extinction(*given), 1e-9)


def test_every_public_type_keeps_its_name_and_its_leaves():
    objects = exported.every_public_type()
    results = stored("doubled")(objects)
    assert jax.tree.structure(results) == jax.tree.structure(objects)
    with np.load(FOLDER / "leaves.npz") as released:
        pairs = zip(jax.tree.leaves_with_path(results), released.values(), strict=True)
        for (path, leaf), expected in pairs:
            if jax.tree_util.keystr(path) != WITH_A_HOST:
                np.testing.assert_allclose(leaf, 2 * expected, rtol=1e-6, atol=1e-12)


def test_a_stored_program_takes_the_same_fit_with_other_rounding_but_no_other_fit():
    """A change of the indices in their last digits stands for the rounding of another processor."""
    gold = mx.materials.load("main/Au/Johnson", length_unit="nm")
    fit, index = gold.fitted(600, 900), jax.jit(lambda material: material(700.0))
    program = jax.export.deserialize(jax.export.export(index)(fit).serialize())

    def refitted(change, degree=3):
        wavelengths = np.linspace(600, 900, 200)
        formula = Formula.fitted(wavelengths / 1e3, gold(wavelengths) * (1 + change), degree)
        return unchecked(type(fit), **vars(fit) | {"_n": formula})

    rounded = refitted(1e-14)
    assert jax.tree.structure(rounded) != jax.tree.structure(fit)
    assert_close(program.call(rounded), fit(700.0))
    assert_close(program.call(pickle.loads(pickle.dumps(rounded))), fit(700.0))
    for other in (refitted(1e-9), refitted(0, degree=4)):
        with pytest.raises(ValueError, match="same pytree structure"):
            program.call(other)


def test_types_that_the_release_could_not_store_survive_a_round_trip():
    """Those are a close body, a `Converged`, and the sources that it did not have."""
    ball = jax.eval_shape(
        lambda: scattering.soft_body(1.0, scattering.Spheroid(0.5, 0.5), lmax=0, close=True)
    )
    objects = [ball, mx.converge_lmax(lambda _: 1.0, tol=0.1), *exported.every_public_type()]
    objects += [
        scattering.FocusedBeam([0, 0, 1], aperture=0.5, charge=-2),
        scattering.Multipole([0, 0, 1], [1]),
        scattering.Piston([0, 0, 1], [0, 0, 1], 1),
        scattering.Vibration([[1]]),
    ]
    program = jax.export.export(jax.jit(lambda given: given))(objects)
    assert jax.export.deserialize(program.serialize()).out_tree == program.out_tree
