"""Inputs and assertions that many tests share."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import strategies as st

SHIFT = np.array([0.9, -1.7, 1.4])
UNIT = SHIFT / np.linalg.norm(SHIFT)
INSIDE = np.array([0.11, 0.17, -0.08])  # far nearer to the new centre than the old one is
OUTSIDE = np.array([17.0, -12.0, 21.0])
K = 1.3 + 0.2j

coordinates = st.integers(-3000, 3000).map(lambda n: n / 1000)
vectors = st.tuples(coordinates, coordinates, coordinates).map(np.array)
shifts = vectors.filter(lambda t: np.linalg.norm(t) > 0.5)
wavenumbers = st.builds(complex, coordinates, coordinates).filter(lambda k: abs(k) > 0.3)


def random_complex(*shape, seed=1):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]


def random_real(*shape, seed=2):
    return np.random.default_rng(seed).normal(size=shape)


def units(lmax, positions):
    """An expansion for each position, with a 1 there and zeros elsewhere."""
    return 1.0 * (np.arange((lmax + 1) ** 2) == positions[:, None])


def relative_error(actual, expected):
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    return abs(actual - expected).max() / abs(expected).max()


def assert_close(actual, expected, tol=1e-12):
    """Equal shapes, and no error above tol times the largest expected entry."""
    error = relative_error(actual, expected)
    assert error <= tol, f"relative error {error:.1e}"


def _inner(left, right):
    pairs = zip(jax.tree.leaves(left), jax.tree.leaves(right), strict=True)
    return sum(np.sum(np.asarray(a) * np.asarray(b)).real for a, b in pairs)


def _directions(arrays, seed):
    def one(number, array):
        draw = random_complex if np.iscomplexobj(array) else random_real
        return jnp.asarray(draw(*np.shape(array), seed=seed + number))

    return tuple(one(*each) for each in enumerate(arrays))


def assert_derivatives(function, *arguments, second=True, tol=1e-7, step=2e-4):
    """Forward mode against finite differences, reverse against forward, and the Hessian likewise.

    One program serves all of it: a value, its tangent, and a gradient with its tangent.
    """
    arguments = tuple(map(jnp.asarray, arguments))
    along = _directions(arguments, 10)
    (weights,) = _directions([np.zeros(*_layout(function, arguments))], 20)

    def value_and_gradient(*point):
        value, pull = jax.vjp(function, *point)
        return value, pull(weights)

    @jax.jit
    def program(*point):
        if second:
            return jax.jvp(value_and_gradient, point, along)
        return value_and_gradient(*point), (jax.jvp(function, point, along)[1],)

    def at(distance):
        return program(*(a + distance * d for a, d in zip(arguments, along, strict=True)))

    (_, gradient), tangents = at(0.0)
    slopes = jax.tree.map(
        lambda a, b, c, d: (8 * (c - b) - (d - a)) / (12 * step),
        *(at(n * step)[0] for n in (-2, -1, 1, 2)),
    )
    assert_close(tangents[0], slopes[0], tol)
    assert_close(_inner(gradient, along), _inner(weights, tangents[0]), tol)
    if second:
        flat = (np.concatenate([np.ravel(a) for a in each[1]]) for each in (tangents, slopes))
        assert_close(*flat, tol)


def _layout(function, arguments):
    result = jax.eval_shape(function, *arguments)
    return result.shape, result.dtype


def packing(count, seed=0):
    """Centres of unit spheres that fill 15% of a ball with gaps of at least 0.2."""
    rng, reach, centres = np.random.default_rng(seed), np.cbrt(count / 0.15), np.empty((0, 3))
    while len(centres) < count:
        trial = rng.normal(size=3)
        trial *= reach * np.cbrt(rng.random()) / np.linalg.norm(trial)
        if np.linalg.norm(centres - trial, axis=1).min(initial=np.inf) >= 2.2:
            centres = np.append(centres, [trial], axis=0)
    return centres


def cloud(shape, count):
    """Random points about the origin, within about a unit cube."""
    cube = np.random.default_rng(5).uniform(-0.5, 0.5, (count, 3))
    if shape == "sphere":
        normal = random_real(count, 3)
        return normal / (2 * np.linalg.norm(normal, axis=1, keepdims=True))
    if shape == "clumps":  # of sizes 1, 0.01 and 0.0001
        clump = np.arange(count)[:, None] % 3
        return cube / 100.0**clump + clump * [-0.13, 0.21, 0.08]
    if shape == "line":
        return cube[:, :1] * [1, 0.7, 0.4]
    return cube * {"cube": 1, "plane": [1, 1, 0]}[shape]
