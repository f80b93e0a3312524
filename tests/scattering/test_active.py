"""`solve(active=)`: a scene with inactive particles equals the scene without them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from multipolax import scattering
from multipolax.scattering import Dipole, Lattice, PlaneWave, Substrate, solve
from support import assert_close

slow = pytest.mark.slow
DOWN = PlaneWave([0.6, 0, -0.8], [0, 1, 0])
DIPOLE = Dipole([0.3, 2.5, 1.0], [1, 0, 1j])
POINTS = np.array([[0.1, 0, 1.2], [0.3, 2.4, 1.0], [5, 0, 0.1]])
ACTIVE = np.array([False, True, False, True, False, False])
# The inactive ones hold the source and a point, coincide with another, cut the surface, or are NaN.
POSITIONS = np.array(
    [[0.3, 2.5, 1.0], [0, 0, 1.2], [0, 0, 1.2], [2.1, 0.4, 1.5], [5, 0, 0], [np.nan, 0, 0]]
)
RADII = np.array([0.7, 0.9, 0.5, 0.6, 1.0, 0.3])


def spheres(radii, k=1.0):
    return scattering.mie_sphere(k, radii, 1.5 + 0.1j, lmax=2)


def assert_absent(with_inactive, without, tol=1e-9):
    """For arrays whose first axis lists the particles."""
    assert_close(with_inactive[ACTIVE], without, tol)
    assert not np.asarray(with_inactive)[~ACTIVE].any()


def both(place=lambda positions: positions, incident=DOWN, **options):
    given = spheres(RADII), place(POSITIONS), incident
    chosen = spheres(RADII[ACTIVE]), place(POSITIONS[ACTIVE]), incident
    return solve(*given, active=ACTIVE, **options), solve(*chosen, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "direct"},
        pytest.param({"method": "iterative"}, marks=slow),
        pytest.param({"substrate": Substrate([1.5])}, marks=slow),
    ],
    ids=["direct", "iterative", "glass"],
)
def test_every_observable_of_a_cluster(options):
    masked, plain = both(**options)
    assert_absent(masked.coefficients, plain.coefficients)
    for name in ("absorbed_power", "forces", "torques"):
        assert_absent(getattr(masked, name)(), getattr(plain, name)())
    for observed in (
        lambda each: np.array(each.cross_sections()),
        lambda each: each.field(POINTS, total=True),
        lambda each: each.far_field(POINTS),
        lambda each: each.truncation_error(),
    ):
        assert_close(observed(masked), observed(plain), 1e-9)


@slow
def test_an_emitter_and_the_multipoles():
    masked, plain = both(incident=DIPOLE)
    assert_close(masked.emitted_power(), plain.emitted_power(), 1e-9)
    assert_close(masked.magnetic_field(POINTS[1:]), plain.magnetic_field(POINTS[1:]), 1e-9)
    assert_close(*(each.multipoles(3) for each in both()), 1e-9)


@slow
def test_a_lattice():
    masked, plain = both(lambda positions: Lattice([[4.5, 0], [0.5, 4.0]], positions))
    assert_absent(masked.absorbed_power(), plain.absorbed_power())
    assert_close(masked.diffraction().reflected, plain.diffraction().reflected, 1e-9)
    assert_close(masked.field(POINTS, total=True), plain.field(POINTS, total=True), 1e-9)


def test_one_program_serves_every_selection_with_its_gradient():
    def heard(positions, radii, active=None):
        bubbles = scattering.soft_sphere(1.0, radii, lmax=1)
        lit = solve(bubbles, positions, PlaneWave([0, 0, 1]), active=active)
        return lit.field([5, 0, 0.1], total=True).real

    program = jax.jit(jax.value_and_grad(heard, (0, 1)))
    radii = np.where(ACTIVE, RADII, 0)  # a radius of zero is invalid, but these are absent
    (value, slopes), (expected, expected_slopes) = (
        program(POSITIONS, radii, ACTIVE),
        program(POSITIONS[ACTIVE], RADII[ACTIVE]),
    )
    assert_close(value, expected)
    for slope, expected_slope in zip(slopes, expected_slopes, strict=True):
        assert_absent(slope, expected_slope)

    value, slopes = program(POSITIONS, radii, np.zeros(6, bool))
    assert_close(value, np.cos(0.1))
    assert not any(np.any(each) for each in slopes)
    assert jnp.isnan(program(POSITIONS, RADII, np.arange(6) < 3)[0])


@slow
def test_particles_in_several_layers_and_none_at_all():
    """With none active, the top medium's k follows from the layer that holds the first."""
    film, active = Substrate([2.0, 1.5], [2.0]), np.array([True, False, True])
    positions, k = np.array([[0, 0, -1.0], [0, 0, 0], [1, 0, 1.0]]), np.array([2.0, 7.0, 1.0])

    @jax.jit
    def field(active):
        lit = solve(spheres(0.5, k), positions, DOWN, substrate=film, active=active)
        return lit.far_field([0, 0, 1]), lit.coefficients

    plain = solve(spheres(0.5, k[active]), positions[active], DOWN, substrate=film)
    assert_close(field(active)[0], plain.far_field([0, 0, 1]), 1e-9)
    assert not any(np.any(each) for each in field(np.zeros(3, bool)))

    nothing = solve(spheres(0.5, 2.0), positions[:1], DOWN, substrate=film, active=[False])
    bare = scattering.background(1.0, DOWN, substrate=film)
    assert_close(nothing.field(POINTS, total=True), bare.field(POINTS, total=True))


def test_refusals():
    pair, active = POSITIONS[ACTIVE], [True, False]
    for error, message, call in [
        (TypeError, "booleans", lambda: solve(spheres(0.5), pair, DOWN, active=[1, 0])),
        (ValueError, r"shape \(2,\)", lambda: solve(spheres(0.5), pair, DOWN, active=[True])),
        (
            ValueError,
            "active takes",
            lambda: solve(spheres(0.5), pair, DOWN, active=active, method="fmm"),
        ),
        (
            ValueError,
            "particles 1 and 2 overlap",
            lambda: solve(spheres(RADII), POSITIONS, DOWN, active=np.isin(np.arange(6), [1, 2])),
        ),
    ]:
        with pytest.raises(error, match=message):
            call()
