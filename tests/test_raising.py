"""Within `raise_on_bad_values` a traced bad value raises, with the message of a known one."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import multipolax as mx
from multipolax import scattering
from multipolax.scattering import Lattice, PlaneWave, PointSource, Substrate, TMatrix, solve
from support import cloud

UP, POINTS = PlaneWave([0, 0, 1]), cloud("cube", 50)
slow = pytest.mark.slow


def ball(radius=1.0, k=1.0):
    return scattering.soft_sphere(k, radius, lmax=0)


def translated(coeffs=(1.0,), z=1.0, k=1.0):
    return mx.helmholtz.translate(coeffs, [0, 0, z], k, kind="SR")


def summed(shift):
    with jax.ensure_compile_time_eval():
        tree = mx.fmm.plan(POINTS, tol=1e-3, margin=0.1)
    return mx.fmm.laplace(POINTS + shift, POINTS[:, 0], tree=tree)


def on_a_floor(z):
    return solve(ball(), [[0, 0, z]], UP, substrate=Substrate([1], densities=[2])).coefficients


def flake(polar):
    return scattering.hard_body(0.1, scattering.Spheroid(1.0, polar), lmax=1, resolution=9).matrix


# For each: a function, a good argument, and a bad one.
FAULTS = {
    "t": (lambda z: translated(z=z), 1.0, 0.0),
    "coeffs": (lambda x: translated([x]), 1.0, np.nan),
    "overflow": pytest.param((lambda x: translated(k=x * 1j), 1.0, -1e3), marks=slow),
    "mode": (lambda m: mx.mode_index(1, m), 1, 2),
    "radius": (lambda radius: solve(ball(radius), [[0, 0, 0]], UP).coefficients, 1.0, -1.0),
    "matrix": (lambda x: TMatrix([[x]], 1.0, 1.0).average_cross_sections(), -1.0, np.nan),
    "source": pytest.param(
        (lambda z: solve(ball(), [[0, 0, 0]], PointSource([0, 0, z])).coefficients, 2.0, 0.5),
        marks=slow,
    ),
    "field": pytest.param(
        (lambda x: solve(ball(k=1 - 1j), [[0, 0, 0]], UP).field([x, 0, 0]), 2.0, 800.0), marks=slow
    ),
    "lossless": (lambda k: solve(ball(k=k), [[0, 0, 0]], UP).torques(), 1 + 0j, 1 + 1j),
    "margin": pytest.param((summed, 0.01, 0.2), marks=slow),
    "substrate": pytest.param((on_a_floor, 1.0, 0.5), marks=slow),
    "shape": pytest.param((flake, 1.0, 0.01), marks=slow),
}


@pytest.mark.parametrize("fault", FAULTS.values(), ids=FAULTS)
def test_the_message_is_that_of_a_known_value(fault):
    function, good, bad = fault
    with pytest.raises((ValueError, OverflowError)) as known:
        function(bad)
    program = jax.jit(jax.vmap(function))
    with mx.raise_on_bad_values():
        assert np.isfinite(jax.tree.leaves(program(np.array([good, good])))).all()
        with pytest.raises(Exception, match=re.escape(str(known.value))):
            jax.block_until_ready(program(np.array([good, bad])))
    assert "callback" not in program.lower(np.array([good, bad])).as_text()


@slow
def test_a_loop_of_gradients_names_its_first_fault():
    @jax.jit
    def descend(radius, spacing, max_steps):
        def extinction(spacing):
            row = jnp.outer(np.array([0, 1, 2.3]), jnp.array([spacing, 0, 0]))
            options = {"method": "iterative", "max_steps": max_steps}
            return solve(ball(radius), row, UP, **options).cross_sections().extinction

        def step(spacing, _):
            return spacing - 0.3, jax.grad(extinction)(spacing)

        return jax.lax.scan(step, spacing, length=3)[1]

    with mx.raise_on_bad_values():
        assert np.isfinite(descend(1.0, 3.0, 99)).all()
        for arguments, cause in (
            ((1.0, 2.5, 99), "particles 0 and 1 overlap by 0.1"),
            ((-1.0, 0.0, 1), "radius is -1.0"),
            ((1.0, 3.0, 2), "did not converge.*max_steps"),
        ):
            with pytest.raises(Exception, match=cause):
                descend(*arguments).block_until_ready()


def test_the_solve_behind_a_derivative_raises_too():
    """Without an incident wave the solve itself has nothing to do."""

    @jax.jit
    def slope(amplitude):
        def coefficients(amplitude):
            row, incident = np.outer([0, 2.5, 6], [1, 0, 0]), amplitude * np.ones((3, 1))
            return solve(ball(), row, incident, method="iterative", max_steps=2).coefficients

        return jax.jvp(coefficients, [amplitude], [1.0])[1]

    with mx.raise_on_bad_values(), pytest.raises(Exception, match="behind a derivative"):
        slope(0.0).block_until_ready()


def test_a_point_inside_a_particle_is_no_fault():
    field = jax.jit(lambda points: solve(ball(), [[0, 0, 0]], UP).field(points))
    with mx.raise_on_bad_values():
        assert np.isnan(field(np.outer([0.5, 2], [1, 0, 0]))).tolist() == [True, False]


@slow
def test_an_infinite_derivative_names_its_threshold():
    @jax.jit
    @jax.grad
    def slope(k):
        return solve(ball(k=k), Lattice(2 * np.pi * np.eye(2)), UP).coefficients.real.sum()

    with mx.raise_on_bad_values():
        assert np.isfinite(slope(0.9))
        with pytest.raises(Exception, match="diffraction threshold"):
            slope(1.0).block_until_ready()


@pytest.mark.parametrize("how", ["sharded", "shard_map", "mesh"])
def test_several_devices_raise_on_leaving_the_context(how):
    mesh, function = jax.make_mesh((4,), ("i",)), jax.vmap(lambda z: translated(z=z))

    def shared(heights):
        return solve(ball(0.1), jnp.outer(heights**2, UP.direction), UP, mesh=mesh).coefficients

    if how == "shard_map":
        function = jax.shard_map(function, mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i"))
    program = jax.jit(shared if how == "mesh" else function)

    def run(heights):
        with jax.set_mesh(None if how == "mesh" else mesh), mx.raise_on_bad_values():
            return np.asarray(
                program(heights if how == "mesh" else jax.device_put(heights, jax.P("i")))
            )

    assert np.isfinite(run(np.arange(1.0, 5))).all()
    with pytest.raises(ValueError, match="overlap" if how == "mesh" else "nonzero"):
        run(np.arange(-1.0, 3))
