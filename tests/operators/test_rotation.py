import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from jax.scipy.spatial.transform import Rotation as JaxRotation
from scipy.spatial.transform import Rotation

import multipolax as mx
import reference
from support import SHIFT, K, assert_close, assert_derivatives, random_complex, vectors

rotations = vectors.map(lambda v: Rotation.from_rotvec(v).as_matrix())
LOCKED = [[0, 0, 0], [0.3, 0, 0.9], [0.3, np.pi, 0.9], [0.3, 1e-9, 0.9], [2, np.pi - 1e-9, 1]]


def assert_rotates_the_field(matrix):
    coeffs = random_complex(49)
    turned = reference.harmonics(6, matrix @ SHIFT) @ mx.rotate(coeffs, matrix)
    assert_close(turned, reference.harmonics(6, SHIFT) @ coeffs)


@given(rotations)
def test_rotation_is_active(matrix):
    assert_rotates_the_field(matrix)


@pytest.mark.parametrize("angles", LOCKED)
def test_gimbal_lock(angles):
    assert_rotates_the_field(Rotation.from_euler("ZYZ", angles).as_matrix())


@given(rotations, rotations)
def test_matrices_are_unitary_and_compose(first, second):
    a, b, both = np.asarray(mx.rotation_matrix([first, second, second @ first], lmax=6))
    assert_close(a.conj().T @ a, np.eye(49))
    assert_close(b @ a, both)
    assert_close(a @ random_complex(49), mx.rotate(random_complex(49), first))


@pytest.mark.parametrize("n", [5, 128])
def test_closed_form_of_stein(n):
    """Gumerov and Duraiswami (5.20). Their H is a turn about y and then a half turn about z."""
    theta, orders = 1.1, [-n, -n // 2, 0, 1, n - 1]
    units = np.arange((n + 1) ** 2) == mx.mode_index(n, orders)[:, None]
    matrix = Rotation.from_euler("yz", [theta, np.pi])
    turned = mx.conventions.to_gumerov(mx.rotate(mx.conventions.from_gumerov(1 * units), matrix))
    exact = [
        [reference.stein_rotation(n, nu, m, -theta) for nu in range(-n, n + 1)] for m in orders
    ]
    assert_close(turned[:, n * n :], exact, 1e-13)


def test_vector_field_turns_with_its_components():
    matrix, coeffs = Rotation.from_rotvec([0.4, -1, 2]).as_matrix(), random_complex(2, 15)
    before = np.tensordot(coeffs, reference.vector_waves("j", 3, SHIFT, K), 2)
    turned = mx.maxwell.rotate(coeffs, matrix)
    after = np.tensordot(turned, reference.vector_waves("j", 3, matrix @ SHIFT, K), 2)
    assert_close(after, matrix @ before)


def test_derivatives_at_gimbal_lock_and_elsewhere():
    def turned(coeffs, angles):
        return mx.rotate(coeffs, JaxRotation.from_euler("ZYZ", angles))

    assert_derivatives(turned, random_complex(9), jnp.array([*LOCKED[:3], [1, 2, 3]]))
