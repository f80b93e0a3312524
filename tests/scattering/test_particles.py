"""Single particles, against boundary conditions solved in high precision and against treams."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import treams
from scipy.spatial.transform import Rotation
from scipy.special import spherical_jn, spherical_yn

import multipolax as mx
import reference
from multipolax.scattering import (
    TMatrix,
    fluid_sphere,
    hard_sphere,
    layered_sphere,
    mie_sphere,
    soft_sphere,
)
from support import K, assert_close, assert_derivatives, random_complex

LMAX = 12
SIZES = np.array([1e-4, 0.3, np.pi, 11 + 0.5j, 300])


def per_degree(particles):
    """The diagonal at m = 0, [particle, (M or N,) degree]."""
    matrix = np.asarray(particles.matrix)
    if matrix.ndim == 3:
        return np.einsum("xii->xi", matrix)[:, mx.modes(LMAX)[1] == 0]
    return np.einsum("xpipi->xpi", matrix)[..., mx.modes(LMAX, 1)[1] == 0]


@pytest.mark.parametrize(
    ("make", "material", "exact"),
    [
        (soft_sphere, (), (0,)),
        (hard_sphere, (), ()),
        (fluid_sphere, (2.5 + 0j, 0.7 - 0.05j), (2.5, 0.7 - 0.05j)),
        (fluid_sphere, (1.2e-3 + 0j, 0.23 + 0j), (1.2e-3, 0.23)),  # air in water
    ],
)
def test_acoustic_spheres(make, material, exact):
    expected = [[reference.acoustic_sphere(l, x, *exact) for l in range(LMAX + 1)] for x in SIZES]
    ours = per_degree(make(SIZES, 1.0, *material, lmax=LMAX))
    # Where j_l oscillates, T has zeros, such as the soft sphere's at π, with no relative accuracy.
    near_a_zero = 1e-15 * (np.arange(LMAX + 1) < SIZES.real[:, None] - 2)
    assert (abs(ours - expected) <= 1e-10 * np.abs(expected) + near_a_zero).all()


@pytest.mark.parametrize("admittance", [0.4 - 0.2j, 3j, 1e3 + 0j])
def test_an_impedance_sphere_meets_its_boundary_condition(admittance):
    l, x = np.arange(LMAX + 1), SIZES[:, None]
    j, y = (f(l, x, True) + 1j * admittance * f(l, x) for f in (spherical_jn, spherical_yn))
    ours = per_degree(mx.scattering.impedance_sphere(SIZES, 1.0, admittance, lmax=LMAX))
    np.testing.assert_allclose(ours, -j / (j + 1j * y), rtol=1e-10)


def exact_layers(sizes, indices):
    return np.transpose([reference.layered_sphere(l, sizes, indices) for l in range(1, LMAX + 1)])


@pytest.mark.parametrize("index", [1.5 + 0j, 0.75 + 0j, 0.2 + 3.5j, 10 + 10j, 1.4 - 0.01j])
def test_mie_spheres_from_tiny_to_large_and_metallic(index):
    ours = per_degree(mie_sphere(SIZES, 1.0, index, lmax=LMAX))
    np.testing.assert_allclose(ours, [exact_layers([x], [index]) for x in SIZES], rtol=1e-10)


@pytest.mark.parametrize(
    "indices", [[1.5, 2.5, 1.2 + 0j], [1.45, 0.2 + 3.5j, 1.3], [3j, 1, 4 + 1j]]
)
def test_layered_spheres(indices):
    radii, sizes = np.array([0.5, 0.875, 1]), SIZES / [1, 1, 1, 1, 10]
    expected = [exact_layers(x * radii, indices) for x in sizes]
    ours = per_degree(layered_sphere(sizes, radii, indices, lmax=LMAX))
    np.testing.assert_allclose(ours, expected, rtol=1e-10)


def test_orientation_averages_equal_treams():
    theirs = treams.TMatrix.sphere(4, 1.3, [0.6, 1.0], [(2 + 0.3j) ** 2, 1.5**2, 1])
    sphere = layered_sphere(1.3, [0.6, 1.0], [2 + 0.3j, 1.5], lmax=4)
    for particle in (sphere, TMatrix(sphere.matrix, 1.3, 1.0)):
        assert_close(particle.average_cross_sections()[:2], [theirs.xs_ext_avg, theirs.xs_sca_avg])


def test_rayleigh_sphere_keeps_its_extinction():
    """Bohren and Huffman (5.8): the scattering efficiency is 8/3·x⁴·|(m² − 1)/(m² + 2)|²."""
    sections = mie_sphere(1.0, 1e-6, 2.0, lmax=2).average_cross_sections()
    assert_close(sections[:2], np.full(2, np.pi * 1e-12 * 8 / 3 * 1e-24 / 4), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1.0, 1e-7])
def test_rayleigh_derivatives_in_single_precision_and_any_unit(unit, float32):
    """Both cross sections go as k⁴, so their derivatives in log k are 4 and 16 times themselves."""

    def sections(log_k, radius):
        sphere = mie_sphere(jnp.exp(log_k) / unit, radius * unit, 1.5, lmax=1)
        return jnp.stack(sphere.average_cross_sections()[:2]) / unit**2

    radius = 1e-3 if unit == 1 else 0.02  # in metres, a smaller cross section would underflow
    values = sections(0.0, radius)
    assert_close(jax.jacrev(sections)(0.0, radius), 4 * values, 1e-3)
    assert_close(jax.hessian(sections)(0.0, radius), 16 * values, 1e-3)


def test_derivatives_of_spheres():
    def entries(k, radii, indices, density):
        layered = layered_sphere(k, radii, indices, lmax=1).matrix
        return jnp.append(layered, fluid_sphere(k, radii[0], density, indices[0], lmax=1).matrix)

    assert_derivatives(entries, K, [0.6, 1.0], [1.5 + 0j, 1.0], 2.0, second=False)


@pytest.mark.parametrize("shape", [(9, 9), (2, 8, 2, 8)])
def test_a_rotated_particle_scatters_the_rotated_wave(shape):
    turns, rank = Rotation.from_rotvec([[0.3, 1, -2], [0, 0, 1]]).as_matrix(), len(shape) // 2
    rotate = mx.maxwell.rotate if rank == 2 else mx.rotate
    matrix, wave = random_complex(*shape), random_complex(*shape[:rank])
    for turned, turn in zip(TMatrix(matrix, K, 1.0).rotate(turns), turns, strict=True):
        scattered = np.tensordot(turned.matrix, rotate(wave, turn), rank)
        assert_close(scattered, rotate(np.tensordot(matrix, wave, rank), turn))


def test_stack_pads_and_indexing_picks():
    dense, spheres = TMatrix(random_complex(4, 4), K, 0.5), soft_sphere(K, [1.0, 2.0], lmax=2)
    stack = TMatrix.stack([dense, spheres])
    assert (len(stack), stack.lmax, stack.k) == (3, 2, K)
    np.testing.assert_array_equal(stack.radius, [0.5, 1, 2])
    assert_close(stack[0].matrix, np.pad(dense.matrix, (0, 5)))
    assert_close(stack[1:].matrix, spheres.matrix)
    assert_close(jax.jit(jax.vmap(lambda each: each.matrix))(stack), stack.matrix)


@pytest.mark.slow
def test_k_survives_any_rearrangement_of_the_leaves():
    wavenumbers = np.array([1.0, 2, 3])
    sweep = jax.vmap(lambda k: soft_sphere(k, [0.3, 0.4], lmax=0))(wavenumbers)
    np.testing.assert_array_equal(sweep.k, np.outer(wavenumbers, [1, 1]))
    picked = jax.vmap(lambda each: each.rotate(np.eye(3))[2].k, in_axes=1)(sweep)
    np.testing.assert_array_equal(picked, [3, 3])
    batches = (soft_sphere(k, [0.3], lmax=0) for k in wavenumbers)
    joined = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *batches)
    np.testing.assert_array_equal(joined.k, wavenumbers)


@pytest.mark.slow
@pytest.mark.parametrize("k", [1.0, 1 + 0j])
def test_tiny_spheres_of_complex_type_keep_their_derivatives(k, float32):
    """Rayleigh's law, Bohren and Huffman (5.8): the extinction goes as radius⁶."""

    def extinction(radius, layers):
        sphere = layered_sphere(k, radius * layers, np.full(len(layers), 1.5 + 0j), lmax=2)
        return sphere.average_cross_sections().extinction

    for layers in (np.ones(1), np.array([0.5, 1])):
        assert_close(jax.grad(extinction)(1e-3, layers), 16e-15 * np.pi * (5 / 17) ** 2, 1e-4)
