"""A cluster that cannot be solved raises and names the cause, or is NaN when traced."""

import jax
import numpy as np
import pytest

from multipolax import scattering
from multipolax.scattering import Dipole, Grid, PlaneWave, PointSource, TMatrix
from support import assert_close

ROW = np.outer([0, 3, 6], [1.0, 0, 0])


def solve(positions=ROW, incident=None, k=1.3, radius=1.0, **options):
    spheres = scattering.soft_sphere(k, radius, lmax=1)
    incident = PlaneWave([0, 0, 1]) if incident is None else incident
    return scattering.solve(spheres, positions, incident, **{"method": "iterative"} | options)


def mie(k=1.0):
    return scattering.mie_sphere(k, 1.0, 1.5, lmax=1)


def ball(lmax):
    return scattering.soft_sphere(1.0, 1.0, lmax=lmax)


UP, DISC = PlaneWave([0, 0, 1]), scattering.Cylinder(1.0, 1.0)
REFUSALS = [
    (lambda: solve(ROW * [[1], [1], [0.7]]), "particles 1 and 2 overlap"),
    (lambda: solve(Grid((2, 1, 1), 1.5)), "overlap"),
    (lambda: solve(ROW[0]), r"\(particles, 3\)"),
    (lambda: solve(ROW * np.nan), "finite"),
    (lambda: solve(radius=[1.0, 1.0]), "3 positions"),
    (lambda: solve(radius=-1.0), "positive"),
    (lambda: solve(k=np.array([1.0, 2.0, 3.0])), "share one k"),
    (lambda: solve(incident=PointSource([3, 0.5, 0])), "inside.*particle 1"),
    (lambda: solve(incident=PlaneWave([0, 0, 1], [1, 0, 0])), "scatter sound"),
    (lambda: solve(incident=Dipole([9, 9, 9], [1, 0, 0])), "scatter sound"),
    (lambda: scattering.solve(mie(), ROW, PlaneWave([0, 0, 1])), "scatter light"),
    (lambda: solve(incident=np.ones((3, 9))), "R coefficients"),
    (lambda: solve(incident=[PlaneWave([0, 0, 1])] * 2), "leading axis"),
    (lambda: jax.jit(lambda steps: solve(max_steps=steps))(2.5), "one integer"),
    (lambda: jax.grad(lambda radius: solve(radius=radius).residual)(-1.0), "radius is -1.0,"),
    (lambda: solve(ROW[:1], k=1 - 1j).field([800, 0, 0]), "overflows.*points"),
    (lambda: solve([[800, 0, 0]], k=1 + 1j).far_field([1, 0, 0]), "overflows.*directions"),
    (lambda: PlaneWave([0, 0, 1], [0, 0, 1]), "not transverse"),
    (lambda: solve(max_steps=2), "residual is.*max_steps"),
    (lambda: solve(tol=1e-30), "limit of float64"),
    (lambda: solve(method="fft"), "Grid"),
    (lambda: solve(np.outer(np.arange(1e6), [3, 0, 0]), method="direct"), '"iterative"'),
    (lambda: solve(method="direct", mesh=jax.make_mesh((2,), ("x",))), "one device"),
    (lambda: solve(incident=PointSource([9, 9, 9])).cross_sections(), "PlaneWave"),
    (lambda: mie(1 + 0.1j).average_cross_sections(), "lossless"),
    (lambda: TMatrix(np.ones((4, 3)), 1.0, 1.0), "shape"),
    (lambda: scattering.layered_sphere(1.0, [2, 1], [2, 3], lmax=1), "core first"),
    (lambda: solve(incident=PointSource([3, 0, 0.9])), "No source may lie inside"),
    (lambda: Grid((10**4,) * 3, 1.0), "sites is 1,000,000,000,000"),
    (lambda: Grid((300,) * 3, 1.0), "particles is 27,000,000"),
    (lambda: solve(np.broadcast_to(ROW[0], (10**9, 3))), "particles is 1,000,000,000"),
    (lambda: scattering.solve(ball(40), Grid((40,) * 3, 3.0), UP), "FFT of a grid|too large"),
    (lambda: scattering.solve(ball(40), np.ones((10**7, 3)), UP), "10000000 particles at lmax 40"),
    (lambda: scattering.Substrate(np.ones(10**5 + 1), np.ones(10**5)), "layers is 100,001"),
    (lambda: scattering.layered_sphere(1.0, *np.ones((2, 10**5)), lmax=1), "layers is 100,000"),
    (lambda: scattering.resonances(np.exp, 1, 1, nodes=10**9), "nodes is 1,000,000,000"),
    (lambda: scattering.resonances(np.exp, 1, 1, count=10**8), "count is 100,000,000"),
    (lambda: scattering.hard_body(1.0, DISC, lmax=60, close=True), "close=True is 60"),
    (lambda: scattering.hard_body(1.0, DISC, lmax=1, resolution=10**6), "resolution is 1000000"),
    (lambda: Grid((2, 2), 1.0), "x, y and z"),
    (lambda: Grid((2, 1, 1), 1.0, np.zeros((2, 1, 1), bool)), "at least one"),
]


@pytest.mark.parametrize(("call", "cause"), REFUSALS, ids=[cause for _, cause in REFUSALS])
def test_refusal_names_its_cause(call, cause):
    with pytest.raises((ValueError, TypeError, RuntimeError, OverflowError), match=cause):
        call()


@pytest.mark.parametrize("shape", [DISC, scattering.StarShape([3.0])])
def test_a_resolution_beyond_the_memory_is_refused(shape, monkeypatch):
    monkeypatch.setattr("multipolax._base.memory.device_bytes", lambda: 8e9)
    with pytest.raises(ValueError, match="resolution 128 is too large"):
        scattering.conducting_body(1.0, shape, lmax=20, resolution=128)


def test_touching_spheres_and_surface_points_are_allowed():
    direction = np.array([1, 2, 3]) / np.sqrt(14)
    positions = 1e3 + np.outer([0, 1, 2], 0.2 * direction)
    field = solve(positions, radius=0.1).field(positions + 0.1 * direction)
    assert np.isfinite(field).all()


@pytest.mark.slow
def test_traced_failures_spoil_their_own_cluster_alone():
    def outcome(positions, max_steps):
        solution = solve(positions, max_steps=max_steps)
        return solution.coefficients.real.sum(), solution.converged

    program = jax.jit(jax.vmap(jax.value_and_grad(outcome, has_aux=True)))
    (values, converged), slopes = program(np.stack([ROW, ROW / 2, ROW]), np.array([99, 99, 2]))
    assert converged.tolist() == [True, False, False]
    assert_close(values[0], solve().coefficients.real.sum())
    assert np.isnan(values[1:]).all()
    assert np.isnan(slopes).any((1, 2)).tolist() == [False, True, True]


def test_a_traced_bad_radius_leaves_no_plausible_one():
    spheres = jax.jit(lambda radii: scattering.soft_sphere(1.0, radii, lmax=0))(np.array([2.0, -2]))
    np.testing.assert_array_equal(spheres.radius, [2, np.nan])
    assert np.isnan(jax.jit(lambda number: spheres[:1][number].radius)(5))


def test_touching_spheres_from_single_precision_are_allowed():
    chain = np.outer(np.arange(12), [0.42, 0, 0.56]).astype(np.float32)
    assert solve(chain, radius=0.35).converged
    with pytest.raises(ValueError, match="overlap"):
        solve(chain, radius=0.3501)
