"""A solve through a tree gives what the sum over all pairs gives."""

import jax
import numpy as np
import pytest

from multipolax import scattering
from multipolax.scattering import PlaneWave, TMatrix, plan, solve
from support import assert_close, random_complex, random_real, relative_error

SHEET = 2.6 * np.indices((20, 20, 1)).reshape(3, -1).T + 0.1 * random_real(400, 3).clip(-1, 1)
SOUND = PlaneWave([0.6, 0, 0.8])
slow = pytest.mark.slow


def beads(k=0.4, radius=1.0):
    return scattering.fluid_sphere(k, radius, 2.0, 0.8, lmax=1)


@pytest.mark.parametrize("tol", [1e-4, pytest.param(1e-7, marks=slow)])
def test_light_on_mixed_particles(tol):
    """At the coarser tolerance the products run in single precision."""
    spheres = scattering.mie_sphere(0.5, np.linspace(0.4, 1, 300), 1.6 + 0.1j, lmax=1)
    particles = TMatrix.stack([spheres, TMatrix(0.01 * random_complex(100, 2, 3, 2, 3), 0.5, 1.0)])
    light = PlaneWave([0, 0, 1], [1, 1j, 0])
    fast = solve(particles, SHEET, light, method="fmm", tol=tol)
    exact = solve(particles, SHEET, light, method="iterative")
    assert 1e-4 * tol < relative_error(fast.coefficients, exact.coefficients) < tol


@slow
def test_gradient_of_the_extinction_on_four_devices():
    def extinction(x, radius, k, **options):
        return solve(beads(k, radius), x, SOUND, tol=1e-7, **options).cross_sections().extinction

    tree = plan(beads(), SHEET, tol=1e-6, margin=0.1)
    fast, exact = (
        jax.jit(jax.grad(lambda *point, how=how: extinction(*point, **how), (0, 1, 2)))(
            SHEET + 0.05, 1.05, 0.42
        )
        for how in ({"tree": tree, "mesh": jax.make_mesh((4,), ("x",))}, {})
    )
    for pair in zip(fast, exact, strict=True):
        assert_close(*pair, 3e-6)


@slow
def test_fields_and_forces_through_the_tree():
    points = np.stack(np.meshgrid(np.linspace(-9, 60, 50), np.linspace(-9, 60, 40), [0.3]), -1)
    tree = plan(beads(), SHEET, tol=1e-6, points=points)

    @jax.jit
    def observed(tree):
        solution = solve(beads(), SHEET, SOUND, tree=tree, tol=1e-7)
        return solution.field(points), solution.velocity(points, total=True), solution.forces()

    fast, exact = observed(tree), observed(None)
    assert 0.1 < np.isnan(exact[0]).mean() < 0.5
    for ours, theirs in zip(fast, exact, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5 * np.nanmax(abs(theirs)))


def test_a_guess_saves_steps():
    first = solve(beads(), SHEET[:30], SOUND, method="iterative")
    cold, warm = (
        solve(beads(radius=1 + 1e-6), SHEET[:30], SOUND, method="iterative", guess=guess)
        for guess in (None, first)
    )
    assert_close(warm.coefficients, cold.coefficients, 1e-9)
    assert warm.steps < 0.7 * cold.steps


def test_what_leaves_the_plan_is_refused():
    tree, crowded = plan(beads(), SHEET, tol=1e-3, margin=0.1), SHEET.copy()
    crowded[7] = crowded[8] + [0, 0, 1.9]
    for particles, positions, used, cause in (
        (beads(), SHEET + 0.1, tree, "margin"),
        (beads(radius=1.15), SHEET, tree, "outgrown"),
        (beads(k=0.6), SHEET, tree, "planned for k"),
        (scattering.hard_sphere(0.4, 1.0, lmax=2), SHEET, tree, "planned for lmax"),
        (beads(), crowded, plan(beads(), crowded, tol=1e-3), "7 and 8 overlap"),
    ):
        with pytest.raises(ValueError, match=cause):
            solve(particles, positions, SOUND, tree=used)
