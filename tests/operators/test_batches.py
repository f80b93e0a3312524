"""Leading axes, `vmap`, tiles and devices all give what a plain loop gives."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import multipolax as mx
from multipolax import helmholtz, maxwell
from support import SHIFT, K, assert_close, random_complex, random_real


def translate(coeffs, t, k=K):
    return helmholtz.translate(coeffs, t, k, kind="SR")


def one_by_one(coeffs, t, k=K):
    return np.vectorize(translate, signature="(n),(x),()->(n)")(coeffs, t, k)


@pytest.mark.parametrize(
    ("leading", "of_t", "of_k"),
    [((301,), (301,), ()), ((150,), (), ()), ((), (5,), (3, 1)), ((11, 1), (1, 37), (37,))],
)
def test_broadcasting_across_tiles(leading, of_t, of_k):
    arguments = random_complex(*leading, 9), 3 + random_real(*of_t, 3), K + random_real(*of_k) / 4
    assert_close(translate(*arguments), one_by_one(*arguments))


def test_nested_vmap_over_any_axis():
    coeffs, t = random_complex(9, 4), 3 + random_real(5, 3)
    mapped = jax.vmap(jax.vmap(translate, (1, None)), (None, 0))(coeffs, t)
    assert_close(mapped, one_by_one(coeffs.T, t[:, None]))


def test_vmap_over_a_numpy_constant_under_jit():
    def moved(t):
        return helmholtz.translate([1.0], t, K, kind="SR")

    t = random_real(2, 3)
    assert_close(jax.jit(lambda: jax.vmap(moved)(t))(), moved(t))


def test_empty_batches():
    assert translate(np.zeros((0, 9)), SHIFT).shape == (0, 9)
    assert helmholtz.evaluate(np.ones(4), np.zeros((0, 3)), K, kind="R").shape == (0,)


def test_lists_integers_and_scalars_are_good_input():
    plain = translate([1, 0, 0, 2, 0, 0, 0, 0, 0], (1, 2, np.int8(3)), np.complex64(2))
    assert_close(plain, translate(np.eye(9)[0] + 2 * np.eye(9)[3], np.array([1.0, 2, 3]), 2 + 0j))


def test_precision_follows_jax(float32):
    moved = maxwell.translate(np.ones((2, 3)), SHIFT, K, kind="SR")
    assert moved.dtype == np.complex64
    with jax.enable_x64(True):
        assert_close(moved, maxwell.translate(np.ones((2, 3)), SHIFT, K, kind="SR"), 1e-5)


def test_an_eager_call_compiles_once(caplog):
    translate(random_complex(9), SHIFT)
    with jax.log_compiles():
        translate(random_complex(9, seed=5), 2 * SHIFT, K + 1)
        assert "Compiling" not in caplog.text
        mx.special.wigner_d(1, np.zeros(17))
        assert "Compiling" in caplog.text


def test_import_starts_no_backend_and_changes_no_setting():
    """The number of devices can be set only before the backend starts."""
    code = """
import jax
before = dict(jax.config.values)
import multipolax
assert before.items() <= jax.config.values.items()
jax.config.update("jax_num_cpu_devices", 3)
assert jax.device_count() == 3
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def pipeline(coeffs, t):
    moved = maxwell.translate(coeffs, t, 1.3, kind="SR")
    return maxwell.evaluate(moved, t / 9, 1.3, kind="R").real.sum(-1)


def matrices(coeffs, t):
    dense = helmholtz.translation_matrix(t, 1.3, kind="RR", lmax=1, method="recurrence")
    dense *= helmholtz.translation_matrix(t, 1.3, kind="SR", lmax=1, method="rotation")
    axial = helmholtz.coaxial_matrix(t[:, 0], 1.3, kind="RR", lmax=1)
    return (dense.sum((1, 2)) + axial.sum((1, 2, 3)) * coeffs[:, 0, 0]).real


@pytest.mark.parametrize("function", [pipeline, pytest.param(matrices, marks=pytest.mark.slow)])
@pytest.mark.parametrize("style", ["auto", "explicit", "shard_map"])
def test_sharded_batches_are_not_gathered(function, style):
    def slopes(function):
        return jax.jit(jax.grad(lambda *arguments: function(*arguments).sum(), (0, 1)))

    arguments = random_complex(24, 2, 3), 3 + random_real(24, 3)
    expected = jax.grad(lambda *a: jnp.sum(_jitted[function](*a)), (0, 1))(*arguments)
    axis_type = AxisType.Explicit if style == "explicit" else AxisType.Auto
    mesh = jax.make_mesh((4,), ("batch",), (axis_type,))
    if style == "shard_map":
        function = jax.shard_map(function, mesh=mesh, in_specs=P("batch"), out_specs=P("batch"))
    with jax.set_mesh(mesh):
        sharded = jax.device_put(arguments, NamedSharding(mesh, P("batch")))
        program = slopes(function).lower(*sharded).compile()
        results = program(*sharded)
    assert "all-gather" not in program.as_text()
    for result, each in zip(results, expected, strict=True):
        assert_close(result, each)


_jitted = {function: jax.jit(function) for function in (pipeline, matrices)}


def test_the_program_hardly_grows_with_the_degree():
    def operations(lmax):
        coeffs = jax.ShapeDtypeStruct((256, (lmax + 1) ** 2), complex)
        return jax.jit(translate).lower(coeffs, np.ones((256, 3))).as_text().count("\n")

    assert operations(96) < 1.5 * operations(8)
