"""First and second derivatives in everything at once match differences, in both modes."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scenes import Case, scenes, solved, sweep
from support import random_complex

STEP = 2e-5  # short enough for the resonances that some scenes have
CASES = [
    Case("sound", "free"),
    Case("light", "free", "point"),
    Case("light", "free", "beam"),
    Case("sound", "substrate", "point"),
    Case("sound", "substrate", "beam"),
    Case("light", "substrate"),
    Case("sound", "lattice"),
    Case("light", "both"),
]


@partial(jax.jit, static_argnums=0)
def derivatives(case, scene, change, distance):
    """Of a number that holds every coefficient: it, its two slopes, and its curvature."""

    def number(distance):
        moved = jax.tree.map(lambda value, step: value + distance * step, scene, change)
        coefficients = solved(case, moved).coefficients
        return jnp.sum(coefficients * random_complex(*coefficients.shape)).real

    (value, reverse), (forward, curvature) = jax.jvp(jax.value_and_grad(number), [distance], [1.0])
    return jnp.stack([value, reverse, forward, curvature])


@pytest.mark.parametrize(
    "case",
    [pytest.param(each, marks=[pytest.mark.slow] * (each != CASES[0])) for each in CASES],
    ids=str,
)
@sweep
@given(st.data())
def test_derivatives_match_differences(case, data):
    scene = data.draw(scenes(case, smooth=True))
    rng = np.random.default_rng(data.draw(st.integers(0, 99)))
    change = jax.tree.map(lambda value: rng.uniform(-1, 1, np.shape(value)), scene)
    change = change._replace(
        thicknesses=change.thicknesses * [1, 1, 0],
        direction=change.direction * (case.source != "beam" or not case.layered),
    )
    near = np.array([derivatives(case, scene, change, STEP * n) for n in range(-2, 3)])
    slope, curvature = ([1, -8, 0, 8, -1] @ near / (12 * STEP))[:2]
    _, reverse, forward, second = near[2]
    scale = abs(near[2, :2]).max()
    assert abs(np.array([reverse, forward]) - slope).max() < 1e-6 * scale
    assert abs(second - curvature) < 1e-6 * max(scale, abs(second))
