"""Bad input raises and names its cause; traced, it spoils its own batch element alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import multipolax as mx
from multipolax import helmholtz, laplace, maxwell
from support import SHIFT, K, assert_close

ONES = np.ones(4)


def translate(coeffs=ONES, t=SHIFT, k=K, kind="SR", **options):
    return helmholtz.translate(coeffs, t, k, kind=kind, **options)


REFUSALS = [
    (lambda: mx.suggest_lmax("3"), "one real number"),
    (lambda: mx.suggest_lmax(3, [0.1, 0.2]), "one number"),
    (lambda: translate(np.ones(5)), "5 modes"),
    (lambda: translate(1.0), "shape"),
    (lambda: translate(["a"]), "numeric"),
    (lambda: translate([np.nan, 0, 0, 0]), "coeffs must be finite"),
    (lambda: translate(t=[1, 2]), r"\(\.\.\., 3\), got \(2,\)"),
    (lambda: translate(t=[1, 2, 3j]), "t must be real"),
    (lambda: translate(t=[0, 0, 0]), "coincide"),
    (lambda: translate(t=[[1, 2, 3], [1, np.inf, 3]]), r"t\[1\]"),
    (lambda: translate(k=0), "scale="),
    (lambda: translate(kind="RS"), "no expansion"),
    (lambda: translate(hankel=0), "hankel"),
    (lambda: translate(lmax_out=-1), "at least 0"),
    (lambda: translate(lmax_out=2.0), "integer"),
    (lambda: translate(lmax_out=257), "limit is 256"),
    (lambda: translate(scale=-1), "positive"),
    (lambda: translate(np.ones((2, 4)), np.ones((3, 3))), "do not broadcast"),
    (lambda: jax.jit(lambda n: translate(lmax_out=n))(2), "static_argnames"),
    (lambda: helmholtz.translation_matrix(SHIFT, K, kind="RR", lmax=129), "limit.*128"),
    (lambda: helmholtz.translation_matrix(SHIFT, K, kind="RR", lmax=1, method="gaunt"), "method"),
    (lambda: helmholtz.evaluate(ONES, [0, 0, 0], K, kind="S"), "singular"),
    (lambda: helmholtz.plane_wave([0, 0, 2], lmax=1), "unit vector"),
    (lambda: helmholtz.from_far_field(np.ones(7), K, lmax=1), "sphere_grid"),
    (lambda: laplace.translate_coaxial(ONES, 0, kind="SR"), "coincide"),
    (lambda: maxwell.translate(np.ones(3), SHIFT, K, kind="RR"), "M then N"),
    (lambda: maxwell.plane_wave([0, 0, 1], [0, 1, 1], lmax=1), "not transverse"),
    (lambda: maxwell.basis(SHIFT, K, kind="R", lmax=0), "at least 1"),
    (lambda: mx.rotate(ONES, np.diag([1, 1, -1])), "determinant"),
    (lambda: mx.rotate(ONES, 1.01 * np.eye(3)), "orthogonal"),
    (lambda: mx.special.spherical_yn(2, 0.0), "pole"),
    (lambda: mx.special.sph_harm(2, [0, 0, 0]), "nonzero"),
    (lambda: mx.symmetry.reflect(np.eye(4), "xx"), "at most once"),
    (lambda: mx.mode_index(1, 2), "≤"),
    (lambda: mx.suggest_lmax(-1.0), "size"),
]


@pytest.mark.parametrize(("call", "cause"), REFUSALS, ids=[cause for _, cause in REFUSALS])
def test_refusal_names_its_cause(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()


def test_overflow_points_to_scale():
    with pytest.raises(OverflowError, match="scale="):
        translate(k=1e-200 + 0j)


def test_a_known_bad_value_raises_under_jit_too():
    with pytest.raises(ValueError, match="coincide"):
        jax.jit(lambda coeffs: translate(coeffs, [0, 0, 0]))(ONES)


@pytest.mark.parametrize(
    ("function", "good", "bad"),
    [
        (lambda t: translate(t=t), SHIFT, np.zeros(3)),
        (lambda k: translate(k=k), 1.0, 0.0),
        (lambda matrix: mx.rotate(ONES, matrix), np.eye(3), -np.eye(3)),
        (lambda e: maxwell.plane_wave([0, 0, 1], e, lmax=1)[..., 0, :], np.eye(3)[0], np.ones(3)),
    ],
)
def test_a_traced_bad_value_spoils_its_element_alone(function, good, bad):
    @jax.jit
    def outcome(batch, kept):
        values, pull = jax.vjp(function, batch)
        return values, pull(jnp.where(kept[:, None], (1 + 2j) * jnp.ones_like(values), 0))[0]

    sound = outcome(np.array([good, good]), np.array([True, True]))
    spoiled = outcome(np.array([good, bad]), np.array([True, True]))
    for results, expected in zip(spoiled, sound, strict=True):
        assert_close(results[0], expected[0])
        assert np.isnan(results[1]).any()
    assert np.isnan(spoiled[0][1]).all()
    assert np.isfinite(outcome(np.array([good, bad]), np.array([True, False]))[1]).all()


@pytest.mark.parametrize(
    "call",
    [
        lambda t: helmholtz.translation_matrix(t, K, kind="RR", lmax=100),
        jax.vmap(lambda t: maxwell.translation_matrix(t, K, kind="RR", lmax=60)),
        lambda t: laplace.coaxial_matrix(t[:, 0], kind="RR", lmax=200),
        lambda t: mx.rotation_matrix(jnp.eye(3) + 0 * t[:, None], lmax=100),
        lambda t: mx.special.wigner_d(200, t),
    ],
)
def test_a_matrix_too_large_for_memory_is_refused(call):
    with pytest.raises(ValueError, match="GB of memory"):
        jax.jit(call).lower(np.ones((100_000, 3)))


@pytest.mark.slow
def test_good_input_makes_no_nan_on_the_way():
    with jax.disable_jit(), jax.debug_nans():
        assert np.isfinite(mx.special.spherical_jn(4, [0, 1e-3, 2, 9 - 1j])).all()
        assert np.isfinite(mx.special.spherical_h1n(4, [1e-3, 2 - 3j])).all()
        assert np.isfinite(
            helmholtz.basis([[0, 0, 0], [0, 0, 1]], 0, kind="R", lmax=2, scale=1)
        ).all()
        assert np.isfinite(translate(t=[[0, 0, 0], [0, 0, 1]], kind="RR")).all()
