"""Solves under JAX's less common modes: explicit meshes, strict promotion, NaN hunts, masks."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType

import multipolax as mx
from multipolax import scattering
from multipolax.scattering import Dipole, Grid, PlaneWave, PointSource, TMatrix, solve
from support import assert_close, packing, random_complex, random_real

FOUR, UP = packing(4), PlaneWave([0, 0, 1])
POINTS = 9 + random_real(40_000, 3)
DIRECTIONS = mx.sphere_grid(1)[0]


def sound(k=1.0, radius=1.0, positions=FOUR, wave=UP, **options):
    return solve(scattering.hard_sphere(k, radius, lmax=1), positions, wave, **options)


def extinction(**given):
    return sound(**given).cross_sections().extinction


SHARDED = {
    "points": (lambda x: sound().field(x), POINTS),
    "a plane of points": (lambda x: sound().far_field(x), POINTS.reshape(200, 200, 3)),
    "evaluate": (lambda x: mx.maxwell.evaluate(np.ones((2, 8)), x, 1.0, kind="R"), POINTS),
    "positions": (lambda x: extinction(positions=x), FOUR),
    "radii": (lambda r: extinction(radius=r), np.linspace(0.5, 1, 4)),
    "illuminations": (lambda p: sound(wave=PointSource(p)).coefficients, 9 * DIRECTIONS),
    "k, iterative": (jax.vmap(lambda k: extinction(k=k, method="iterative")), np.linspace(1, 2, 4)),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", SHARDED)
def test_values_and_gradients_on_an_explicit_mesh(case):
    function, argument = SHARDED[case]

    def program(x):
        values, pull = jax.vjp(function, x)
        return values, pull(values.conj())[0]

    expected = jax.jit(program)(argument)
    with jax.set_mesh(jax.make_mesh((4,), ("i",), (AxisType.Explicit,))):
        results = jax.jit(program)(jax.device_put(argument, jax.P("i")))
    for result, each in zip(results, expected, strict=True):
        assert_close(result, each, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["iterative", "direct"])
def test_a_sweep_in_shard_map_with_its_default_checks(method):
    def total(radius, ks):
        return jax.vmap(lambda k: extinction(k=k, radius=radius, method=method))(ks).sum()

    mesh, ks = jax.make_mesh((2,), ("i",), (AxisType.Auto,)), np.array([1.0, 2])
    shared = jax.shard_map(
        lambda *given: jax.lax.psum(total(*given), "i"),
        mesh=mesh,
        in_specs=(jax.P(), jax.P("i")),
        out_specs=jax.P(),
    )
    results, expected = (jax.jit(jax.value_and_grad(f, (0, 1)))(0.9, ks) for f in (shared, total))
    for pair in zip(*map(jax.tree.leaves, (results, expected)), strict=True):
        assert_close(*pair, 1e-9)


@pytest.mark.slow
def test_a_total_field_in_shard_map():
    """One device has the point inside the drop, and the other skips the inner field."""
    drop = scattering.fluid_sphere(1.0, 0.5, 2.0, 1.3, lmax=1)
    lit = solve(drop, [[0, 0, 0]], PlaneWave([0, 0, 1]))
    mesh, points = jax.make_mesh((2,), ("i",), (AxisType.Auto,)), np.array([[0.1, 0, 0], [0, 2, 1]])

    def field(points):
        return lit.field(points, total=True)

    shared = jax.shard_map(field, mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i"))
    assert_close(jax.jit(shared)(points), field(points), 1e-12)


@pytest.mark.slow
def test_strict_promotion_in_values_and_derivatives():
    def observed(radii, k):
        spheres = scattering.layered_sphere(k, radii, [2, 1.5], lmax=1)
        particles = TMatrix.stack([spheres, TMatrix(spheres.matrix, k, 1.0).rotate(np.eye(3))])
        solution = solve(particles, Grid((2, 1, 1), 3), Dipole([0, 0, 5], [1, 0, 0]))
        moved = mx.maxwell.translate(solution.coefficients, [1, 2, 3], k, kind="SR", scale_out=2)
        parts = solution.field([4, 4, 4]), moved, mx.special.spherical_yn(2, k)
        return sum(part.real.sum() for part in parts)

    point = np.array([0.5, 1.0]), np.array(1.2)
    expected = jax.jit(observed)(*point)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        value, slopes = jax.jit(jax.value_and_grad(observed, (0, 1)))(*point)
        jax.eval_shape(jax.hessian(observed, 1), *point)
    assert_close(value, expected)
    assert all(np.isfinite(each).all() for each in slopes)


@pytest.mark.parametrize("method", ["direct", "iterative"])
@pytest.mark.slow
def test_good_input_makes_no_nan_on_the_way(method):
    def observed(positions):
        spheres = scattering.mie_sphere(1.0, 1.0, 1.5, lmax=1)
        solution = solve(spheres, positions, PlaneWave([0, 0, 1], [1, 0, 0]), method=method)
        return solution.cross_sections().extinction + solution.field([0, 0, 9]).real.sum()

    pair = np.array([[0, 0, 0], [0, 0, 3.0]])
    with jax.disable_jit(), jax.debug_nans():
        assert np.isfinite(jax.grad(observed)(pair)).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["direct", "iterative"])
def test_the_transpose_of_a_solve(method):
    def coefficients(incident):
        return sound(wave=incident, method=method, tol=1e-13).coefficients

    incident, weights = random_complex(4, 4), random_complex(4, 4, seed=2)
    (pulled,) = jax.linear_transpose(coefficients, incident)(weights)
    assert_close((pulled * incident).sum(), (weights * coefficients(incident)).sum(), 1e-10)


@pytest.mark.slow
def test_masked_failures_of_every_kind_leave_a_shared_gradient_clean():
    def one(shared, positions, radius, source, max_steps):
        options = {"method": "iterative", "max_steps": max_steps}
        solution = sound(
            shared, shared * radius, shared - 1 + positions, PointSource(source), **options
        )
        return solution.field(shared * np.array([9.0, 0, 0])).real

    def total(shared, *cases):
        values = jax.vmap(one, (None, 0, 0, 0, 0))(shared, *cases)
        return jnp.where(jnp.isnan(values), 0, values).sum(), values

    good = {"positions": FOUR, "radius": 1.0, "source": np.array([0, 0, 9.0]), "max_steps": 99}
    faults = [
        {},
        {"positions": 0 * FOUR},
        {"positions": np.nan * FOUR},
        {"radius": -1.0},
        {"source": FOUR[0]},
        {"max_steps": 2},
    ]
    program = jax.jit(jax.grad(total, has_aux=True))
    (slope, values), (sound_slope, _) = (
        program(1.0, *(np.array([(good | fault)[name] for fault in cases]) for name in good))
        for cases in (faults, [{}] * len(faults))
    )
    assert np.isnan(values).tolist() == [False] + [True] * 5
    assert_close(len(faults) * slope, sound_slope, 1e-9)


@pytest.mark.slow
def test_equal_particles_have_one_structure_and_keep_their_k():
    radii = np.array([0.5, 1.0])
    one, each = (scattering.soft_sphere(k, radii, lmax=1) for k in (1.0, np.ones(2)))
    others = [
        each,
        jax.vmap(lambda radius: scattering.soft_sphere(1.0, radius, lmax=1))(radii),
        TMatrix.stack(list(one)),
        one.rotate(np.eye(3)),
    ]
    for other in others:
        assert_close(jax.lax.cond(False, lambda: one, lambda o=other: o).matrix, one.matrix)
        assert_close(jax.lax.scan(lambda *_, o=other: (o, None), one, length=1)[0].radius, radii)
    k_of = jax.jit(lambda particle: particle.k)
    assert [np.shape(k) for k in (one.k, each.k, k_of(one), k_of(each))] == [(), (2,), (), (2,)]
    assert all("TMatrix" in repr(jax.tree.map(f, one)) for f in (lambda _: None, np.shape, jnp.sum))


@pytest.mark.slow
def test_a_particle_that_is_all_nan_can_be_masked():
    body = scattering.soft_body(1.0, scattering.Spheroid(0.5, 0.6), lmax=1, tol=1e-3)
    both = jax.tree.map(lambda leaf: jnp.stack([leaf, np.nan * leaf]), body)

    def loss(centres, particle):
        solution = scattering.solve(particle, centres, scattering.PlaneWave([0, 0, 1]))
        return jnp.where(solution.converged, solution.cross_sections().extinction, 0)

    slopes = jax.jit(jax.vmap(jax.grad(loss), (None, 0)))(np.array([[0, 0, 0], [0, 1, 2.0]]), both)
    assert np.isfinite(slopes[0]).all()
    assert slopes[0].any()
    assert not slopes[1].any()


def test_spheres_of_any_filling_have_one_structure():
    spheres = [
        scattering.mie_sphere(1.0, 1.0, 1.5, lmax=1),
        scattering.layered_sphere(1.0, [0.3, 0.6, 1.0], [2, 1.2, 1.5], lmax=1),
        scattering.conducting_sphere(1.0, 1.0, lmax=1),
    ]
    for number, sphere in enumerate(spheres):
        chosen = jax.lax.switch(number, [lambda each=each: each for each in spheres])
        assert_close(chosen.matrix, sphere.matrix)


@pytest.mark.parametrize("batch", [(2,), (2, 3)])
def test_k_keeps_its_shape_through_jit_and_numpy(batch):
    def spheres(k):
        return scattering.soft_sphere(k, np.ones(batch), lmax=0)

    one, each, sweep = spheres(1.0), spheres(np.ones(batch)), jax.vmap(spheres)(np.array([1.0, 2]))
    joined = jax.tree.map(lambda *leaves: np.concatenate(leaves), one, spheres(2.0))
    for particles, shape in ((one, ()), (each, batch), (sweep, (2, *batch)), (joined, None)):
        expected = particles.k
        assert expected.shape == (joined.radius.shape if shape is None else shape)
        for copy in (particles, jax.device_get(particles), jax.jit(lambda t: t)(particles)):
            np.testing.assert_array_equal(jax.jit(lambda t: t.k)(copy), expected, strict=True)
            np.testing.assert_array_equal(copy.k, expected, strict=True)
    assert jax.jit(lambda k: spheres(k).k)(1.0).shape == ()
    assert jax.jit(lambda k: jax.vmap(spheres)(k).k)(np.ones(2)).shape == (2, *batch)


def test_the_derivative_in_k_does_not_depend_on_the_order_of_a_stack():
    def k_of(first, second, order):
        pair = [scattering.soft_sphere(k, 1.0, lmax=0) for k in (first, second)]
        return TMatrix.stack(pair[::order]).k

    for order in (1, -1):
        assert jax.grad(k_of, (0, 1))(1.0, 1.0, order) == (0.5, 0.5)
        assert np.isnan(jax.grad(k_of)(1.0, 1.0, order))


@pytest.mark.slow
def test_no_tracer_leaks():
    gc.freeze()  # JAX collects garbage after each trace, which would visit the whole heap
    with jax.checking_leaks():
        program = jax.jit(jax.grad(lambda k: extinction(k=k, method="iterative"))).lower(1.1)
    gc.unfreeze()
    assert "while" in program.as_text()


@pytest.mark.slow
def test_an_exported_function_takes_and_returns_our_types():
    def observed(spheres, grid, wave):
        solution = solve(spheres, grid, wave)
        return solution, solution.cross_sections()

    given = scattering.hard_sphere(1.0, np.array([1, 0.8]), lmax=0), Grid((2, 1, 1), 3.0), UP
    stored = jax.export.export(jax.jit(observed))(*given).serialize()
    solution, sections = jax.export.deserialize(stored).call(*given)
    assert_close(sections.extinction, solution.cross_sections().extinction)
    direct = solve(given[0], given[1].positions, UP)
    assert_close(solution.coefficients, direct.coefficients, 1e-9)
