"""Forward, reverse and second derivatives, at a general point, on the z axis and at the origin."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from multipolax import helmholtz, laplace, maxwell
from support import SHIFT, K, assert_close, assert_derivatives, random_complex

AWAY = np.array([SHIFT, [0, 0, 2], [0, 0, -2]])
ANYWHERE = np.vstack([AWAY, np.zeros(3)])


def places(kind):
    return AWAY if kind in ("SR", "S") else ANYWHERE


@pytest.mark.parametrize(
    ("waves", "shape", "kind"),
    [(helmholtz, (4,), "RR"), (helmholtz, (4,), "SR"), (maxwell, (2, 3), "SS")],
)
def test_translation(waves, shape, kind):
    def moved(coeffs, t, k):
        return waves.translate(coeffs, t, k, kind=kind, lmax_out=2)

    assert_derivatives(moved, random_complex(*shape), places(kind), K)


@pytest.mark.parametrize(
    ("waves", "shape", "kind"),
    [
        (helmholtz, (4,), "SS"),
        pytest.param(maxwell, (2, 3), "RR", marks=pytest.mark.slow),
        pytest.param(maxwell, (2, 3), "SR", marks=pytest.mark.slow),
    ],
)
def test_scaled_translation(waves, shape, kind):
    def moved(coeffs, t, k, scale, scale_out):
        options = {"lmax_out": 2, "scale": scale, "scale_out": scale_out, "hankel": 2}
        return waves.translate(coeffs, t, k, kind=kind, **options)

    assert_derivatives(moved, random_complex(*shape), places(kind), K, 0.8, 1.3, second=False)


@pytest.mark.parametrize("kind", ["RR", "SR"])
def test_laplace_translation(kind):
    def moved(coeffs, t, scale):
        return laplace.translate(coeffs, t, kind=kind, scale=scale)

    assert_derivatives(moved, random_complex(9), places(kind), 0.8)


def test_coaxial_translation():
    def moved(coeffs, d, k):
        return maxwell.translate_coaxial(coeffs, d, k, kind="RR")

    assert_derivatives(moved, random_complex(2, 8), [-1.0, 0, 2], K, second=False)


@pytest.mark.parametrize("method", ["recurrence", "rotation"])
def test_matrices(method):
    def matrices(t, k):
        return jnp.stack(maxwell.translation_matrix(t, k, kind="RR", lmax=1, method=method))

    assert_derivatives(matrices, ANYWHERE, K)


def test_scaled_matrices():
    def matrices(t, k, scale):
        options = {"kind": "SR", "lmax": 2, "scale": scale}
        dense = helmholtz.translation_matrix(t, k, method="recurrence", **options)
        return jnp.append(dense, helmholtz.coaxial_matrix(t[:, 2], k, **options))

    assert_derivatives(matrices, AWAY, K, 0.8, second=False)


def test_coaxial_matrices():
    def matrices(d, k):
        return jnp.stack(maxwell.coaxial_matrix(d, k, kind="RR", lmax=2, lmax_out=1))

    assert_derivatives(matrices, [-1.0, 0, 2], K)


@pytest.mark.parametrize("family", ["R", "S"])
def test_fields(family):
    def field(coeffs, x, k):
        return helmholtz.evaluate(coeffs, x, k, kind=family)

    assert_derivatives(field, random_complex(9), places(family), K)


@pytest.mark.slow
def test_scaled_vector_sources_and_fields():
    def field(position, moment, x, k, scale):
        coeffs = maxwell.dipole(position, moment, k, kind="S", lmax=2, scale=scale)
        return maxwell.evaluate(coeffs, x, k, kind="S", scale=scale)

    assert_derivatives(field, np.zeros(3), random_complex(3), AWAY, K, 0.8, second=False)


def test_plane_waves_and_patterns():
    def pattern(angle, directions, k):
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        coeffs = maxwell.plane_wave([sin, 0, cos], [cos, 1j, -sin], lmax=2)
        return maxwell.far_field(coeffs, directions, k)

    assert_derivatives(pattern, 0.0, AWAY, K)


def test_hessian_of_a_translated_wave_obeys_the_wave_equation():
    def monopole(t):
        return helmholtz.translate(random_complex(9), t, 1.3, kind="SR", lmax_out=0)[0].real

    values, hessians = jax.jit(jax.vmap(lambda t: (monopole(t), jax.hessian(monopole)(t))))(AWAY)
    assert_close(np.trace(hessians, axis1=1, axis2=2), -(1.3**2) * values)


def test_inside_scan_and_checkpoint():
    coeffs, steps = random_complex(4), np.array([0.3, 0.4])

    def chained(k):
        step = jax.checkpoint(lambda a, d: (helmholtz.translate_coaxial(a, d, k, kind="RR"), None))
        return jax.lax.scan(step, coeffs, steps)[0]

    assert_derivatives(chained, 1.3, second=False)


def test_reverse_mode_stores_a_few_expansions_and_no_history():
    coeffs, t = random_complex(2048, 13**2), np.tile(SHIFT, (2048, 1))

    def pull_back(cotangent, *arguments):
        return jax.vjp(lambda *each: helmholtz.translate(*each, kind="SR"), *arguments)[1](
            cotangent
        )

    program = jax.jit(pull_back).lower(coeffs, coeffs, t, 1.3).compile()
    # The result, the cotangent's mirror, three ladder terms, and room for one tile.
    # The history of a scan would take at least one expansion for each degree.
    assert program.memory_analysis().temp_size_in_bytes < 6 * coeffs.nbytes
