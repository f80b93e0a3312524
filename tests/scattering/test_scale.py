"""Grids, devices and processes give what the pairs on one device give."""

import os
import warnings

import jax
import numpy as np
import pytest

import processes
from multipolax import scattering
from multipolax.scattering import Grid, PlaneWave, TMatrix, solve
from support import K, assert_close, assert_derivatives, packing, random_complex


@pytest.mark.parametrize(
    ("shape", "vector"),
    [
        ((3, 2, 4), True),
        pytest.param((4, 1, 3), False, marks=pytest.mark.slow),
        pytest.param((1, 5, 1), True, marks=pytest.mark.slow),
    ],
)
def test_fft_equals_pairs_with_vacancies_and_mixed_particles(shape, vector):
    grid = Grid(shape, [2.1, 2.6, 2.3], np.random.default_rng(4).random(shape) < 0.8)
    count, axes = len(grid.positions), (2, 8) if vector else (9,)
    sizes = np.geomspace(1e-3, 0.02, count).reshape(-1, *[1] * 2 * len(axes))
    particles = TMatrix(sizes * random_complex(count, *axes, *axes), K, 1.0)
    incident = random_complex(2, count, *axes)
    by_fft = solve(particles, grid, incident, tol=1e-12)
    by_pairs = solve(particles, grid.positions, incident, method="direct")
    assert_close(by_fft.coefficients, by_pairs.coefficients, 1e-10)
    assert by_fft.steps.min() > 0


@pytest.mark.slow
def test_a_sparse_grid_with_particles_many_sites_wide():
    occupied = np.zeros((21, 21, 1), bool)
    occupied[[0, 20, 3], [0, 1, 20]] = True
    grid, spheres = Grid(occupied.shape, 0.125, occupied), scattering.soft_sphere(1.0, 1.0, lmax=6)
    by_fft, by_pairs = (solve(spheres, at, PlaneWave([0, 0, 1])) for at in (grid, grid.positions))
    assert_close(by_fft.coefficients, by_pairs.coefficients, 1e-9)


@pytest.mark.parametrize("traced", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_grid_of_very_unequal_particles(traced):
    grid = Grid((14, 1, 1), 1.0, np.isin(np.arange(14), [0, 12, 13]).reshape(14, 1, 1))

    def coefficients(radii, places=grid):
        return solve(
            scattering.soft_sphere(0.1, radii, lmax=6), places, PlaneWave([1, 0, 0])
        ).coefficients

    program = jax.jit(coefficients) if traced else coefficients
    for radii in np.array([[10, 0.4, 0.4], [0.5, 0.4, 0.4]])[: 1 + traced]:
        assert_close(program(radii), coefficients(radii, grid.positions), 1e-9)


def test_grid_positions_are_in_c_order():
    grid = Grid((2, 1, 2), [1, 2, 3], [[[True, True]], [[False, True]]])
    np.testing.assert_array_equal(grid.positions, [[0, 0, 0], [0, 0, 3], [1, 0, 3]])


@pytest.mark.slow
def test_fft_derivatives_in_radii_k_and_spacing():
    def coefficients(radii, k, spacing):
        spheres, light = (
            scattering.mie_sphere(k, radii, 1.8, lmax=1),
            PlaneWave([0, 0, 1], [1, 0, 0]),
        )
        return solve(spheres, Grid((3, 1, 2), spacing), light, tol=1e-13).coefficients

    assert_derivatives(coefficients, np.linspace(0.5, 1, 6), K, [2.5, 1, 2.8], second=False)


@pytest.fixture(scope="module")
def on_one_device():
    return jax.jit(jax.value_and_grad(lambda x: processes.extinction(x, 1)))(packing(11))


@pytest.mark.parametrize("style", ["passed", pytest.param("set", marks=pytest.mark.slow)])
def test_four_devices(style, on_one_device):
    mesh = jax.make_mesh((4,), ("x",)) if style == "passed" else jax.make_mesh((2, 2), ("x", "y"))
    program = jax.jit(jax.value_and_grad(lambda x: processes.extinction(x, 1, mesh)))
    with jax.set_mesh(mesh if style == "set" else None):
        program = program.lower(packing(11)).compile()
        results = program(packing(11))
    assert "all-reduce" in program.as_text()
    for result, expected in zip(results, on_one_device, strict=True):
        assert_close(result, expected, 1e-9)


@pytest.mark.slow
def test_a_cluster_for_each_device(on_one_device):
    mesh, axis = jax.make_mesh((2,), ("x",)), jax.P("x")
    each = jax.vmap(jax.value_and_grad(lambda x: processes.extinction(x, 1)))
    sweep = jax.shard_map(each, mesh=mesh, in_specs=axis, out_specs=axis)
    clusters = np.stack([packing(11, seed=1), packing(11)])
    results = jax.jit(sweep)(jax.device_put(clusters, jax.NamedSharding(mesh, axis)))
    for result, expected in zip(jax.device_get(results), on_one_device, strict=True):
        assert_close(result[1], expected, 1e-9)


@pytest.mark.skipif(not processes.permitted(), reason="network namespaces are not permitted here")
@pytest.mark.slow
def test_two_processes(on_one_device):
    reports = processes.run(2, 11, 1)
    assert [report["devices"] for report in reports] == [2, 2]
    for report in reports:
        assert_close(report["value"], on_one_device[0], 1e-9)
        assert_close(report["gradient"], on_one_device[1], 1e-9)


def test_a_spacing_that_an_optimiser_has_made_negative_still_shows_an_overlap():
    grid = jax.tree.map(lambda spacing: spacing - 3.5, scattering.Grid((2, 1, 1), 3.0))
    with pytest.raises(ValueError, match="overlap"):
        scattering.solve(
            scattering.soft_sphere(1.0, 1.0, lmax=0), grid, scattering.PlaneWave([0, 0, 1])
        )


@pytest.mark.parametrize(
    ("version", "cores", "variables", "warns"),
    [
        ((0, 12, 1), {0}, {}, True),
        ((0, 10, 2), {0}, {}, False),
        ((0, 12, 1), {0, 1}, {}, False),
        ((0, 12, 1), {0}, {"PJRT_NPROC": "2"}, False),
    ],
)
def test_a_large_solve_warns_where_jax_keeps_its_scratch(
    monkeypatch, version, cores, variables, warns
):
    monkeypatch.setattr(jax, "__version_info__", version)
    monkeypatch.setattr(jax, "local_device_count", lambda: 1)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: cores, raising=False)
    monkeypatch.setattr(os, "environ", variables)
    spheres, grid = scattering.soft_sphere(1.0, 1.0, lmax=0), Grid((10, 10, 10), 3.0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jax.eval_shape(lambda: solve(spheres, grid, PlaneWave([0, 0, 1])).coefficients)
    assert any("PJRT_NPROC=2" in str(each.message) for each in caught) == warns
