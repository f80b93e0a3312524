"""First and second derivatives in everything at once match differences, in both modes."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from multipolax import scattering
from scenes import Case, scenes, solved, sweep
from support import random_complex

STEP = 2e-5  # short enough for the resonances that some scenes have
# With whether the curvature is taken too, which costs three times as much to compile.
CASES = {
    Case("sound", "free"): True,
    Case("light", "free", "point"): True,
    Case("sound", "lattice"): True,
    Case("light", "free", "beam"): False,
    Case("light", "free", "focused"): False,
    Case("sound", "free", "piston"): False,
    Case("sound", "free", "vibration"): False,
    Case("sound", "substrate", "point"): False,
    Case("sound", "substrate", "beam"): False,
    Case("light", "substrate"): False,
    Case("light", "both"): False,
}


@partial(jax.jit, static_argnums=0)
def derivatives(case, scene, change, distance):
    """Of a number that holds every coefficient: it and its slope, and then the slopes of those."""

    def number(distance):
        moved = jax.tree.map(lambda value, step: value + distance * step, scene, change)
        coefficients = solved(case, moved).coefficients
        return jnp.sum(coefficients * random_complex(*coefficients.shape)).real

    if not CASES[case]:
        return jnp.stack(jax.value_and_grad(number)(distance))
    return jnp.array(jax.jvp(jax.value_and_grad(number), [distance], [1.0])).ravel()


def scene_and_change(case, data):
    scene = data.draw(scenes(case, smooth=True))
    rng = np.random.default_rng(data.draw(st.integers(0, 99)))
    change = jax.tree.map(lambda value: rng.uniform(-1, 1, np.shape(value)), scene)
    change = change._replace(
        thicknesses=change.thicknesses * [1, 1, 0],
        direction=change.direction * (not case.is_beam or not case.layered),
    )
    return scene, change


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=str)
@sweep
@given(st.data())
def test_derivatives_match_differences(case, data):
    scene, change = scene_and_change(case, data)
    near = np.array([derivatives(case, scene, change, STEP * n) for n in range(-2, 3)])
    slope, curvature = ([1, -8, 0, 8, -1] @ near / (12 * STEP))[:2]
    scale = abs(near[2, :2]).max()
    assert abs(near[2, 1:3] - slope).max() < 1e-6 * scale  # in reverse and in forward mode
    if CASES[case]:
        assert abs(near[2, 3] - curvature) < 1e-6 * max(scale, abs(near[2, 3]))


# With the receivers that each is measured at. In layers, the particles may have different hosts.
MEASURED = [
    (Case("light", "free", "beam"), "points"),
    (Case("sound", "free", "sum"), "directions"),
    (Case("sound", "free", "coefficients"), "points"),
    (Case("sound", "free", "multipole"), "points"),
    (Case("sound", "substrate", "point"), "points"),
    (Case("light", "substrate"), "directions"),
]


@partial(jax.jit, static_argnums=(0, 1))
def measured(case, receivers, scene, change, distance):
    """The readings, and their slope."""

    def readings(distance):
        moved = jax.tree.map(lambda value, step: value + distance * step, scene, change)
        # The pattern has a kink on the horizon of a substrate.
        where = moved.points if receivers == "points" else moved.directions[::3]
        return solved(case, moved, solve=scattering.measure, **{receivers: where})

    return jnp.stack(jax.jvp(readings, [distance], [1.0]))


@pytest.mark.slow
@pytest.mark.parametrize(("case", "receivers"), MEASURED, ids=str)
@sweep
@given(st.data())
def test_the_derivatives_of_measure_match_differences(case, receivers, data):
    scene, change = scene_and_change(case, data)
    near = np.array([measured(case, receivers, scene, change, STEP * n) for n in range(-2, 3)])
    slope = np.tensordot([1, -8, 0, 8, -1], near[:, 0], 1) / (12 * STEP)
    assert abs(near[2, 1] - slope).max() < 1e-6 * abs(near[2]).max()
