"""Other libraries, each behind a function that takes our input and gives our conventions.

Each returns (run, convert): only `run` is timed, and `convert` turns its result into ours.
"""

import ctypes
from pathlib import Path

import numpy as np

import multipolax as mx
import reference
from multipolax._base.modes import degree_of

INDEX = 1.5 + 0.01j  # of the unit spheres of the clusters, at k = 1


def fmm3d(coeffs, t, k, repeats):
    """The Fortran routine h3dmploc, or l3dmploc if k is None, with its driver's quadrature."""
    import fmm3dpy

    lmax, letter = degree_of(coeffs), "l" if k is None else "h"
    library = ctypes.CDLL(str(next(Path(fmm3dpy.__file__).parent.glob(f"{letter}fmm3d*.so"))))
    l, m = mx.modes(lmax)
    norm = (-1.0) ** np.minimum(m, 0) * (np.sqrt(2 * l + 1) if k is None else 1)
    multipole, local = np.zeros((2, 2 * lmax + 1, lmax + 1), complex)
    multipole[lmax + m, l] = coeffs * norm

    def pointers(*values):
        return [np.asarray(each).ctypes.data_as(ctypes.c_void_p) for each in values]

    expansions = pointers(1.0, np.zeros(3), multipole, lmax, 1.0, t, local, lmax)
    if k is None:
        binomials = pointers(np.zeros((4 * lmax + 1, 4 * lmax + 1)), 4 * lmax)
        library.getsqrtbinomialcoeffs_(*binomials[::-1])
        routine, arguments = library.l3dmploc_, [*pointers(1), *expansions, *binomials]
    else:
        nodes = max(6, int(2.2 * lmax))
        sphere = pointers(np.sqrt(3) / 2, *np.polynomial.legendre.leggauss(nodes), nodes)
        routine, arguments = library.h3dmploc_, [*pointers(1, complex(k)), *expansions, *sphere]

    def run():
        local[:] = 0  # the routine adds to it
        for _ in range(repeats):
            routine(*arguments)

    return run, lambda _: local[lmax + m, l] / norm / repeats


def ducc0(coeffs, angles, repeats):
    """Rotation by z–y–z angles. A complex expansion is two of ducc0's real ones."""
    from ducc0.sht import rotate_alm

    lmax = degree_of(coeffs)
    m, l = np.triu_indices(lmax + 1)
    own, opposite = coeffs[mx.mode_index(l, m)], (-1) ** m * coeffs[mx.mode_index(l, -m)].conj()
    parts = np.array([(own + opposite) / 2, (own - opposite) / 2j])

    def convert(results):
        turned, (real, imaginary) = np.zeros_like(coeffs), results[0]
        turned[mx.mode_index(l, -m)] = (-1) ** m * (real.conj() + 1j * imaginary.conj())
        turned[mx.mode_index(l, m)] = real + 1j * imaginary
        return turned

    return lambda: [rotate_alm(parts, lmax, *angles) for _ in range(repeats)], convert


def treams_matrices(t, k, lmax):
    from treams.special import tl_vsw_A, tl_vsw_B

    l, m = mx.modes(lmax, 1)
    arguments = l[:, None], m[:, None], l, m, k * np.linalg.norm(t), *reference.angles(t)
    return lambda: [tl_vsw_A(*arguments), tl_vsw_B(*arguments)], np.array


def treams_rs_matrices(t, k, lmax):
    import treams_rs

    bases = tuple(treams_rs.SphericalBasis.default(lmax, 1, [at]) for at in (t, np.zeros(3)))

    def run():
        return treams_rs.operators.expand(bases, ("regular", "singular"), k0=k, poltype="parity")

    return run, lambda matrix: np.array([matrix[::2, ::2], matrix[::2, 1::2]])


def gumerov_matrices(t, k, lmax):
    """For a batch of t, which is how this library is fastest."""
    from gumerov_expansion_coefficients import translational_coefficients

    where = k * np.linalg.norm(t, axis=-1), *(each[:, 0] for each in reference.angles(t))
    l, m = mx.modes(lmax)
    order, signs = l * l + m % (2 * l + 1), (-1.0) ** np.minimum(m, 0)

    def convert(matrices):
        return matrices[:, order][:, :, order] * signs * signs[:, None]

    return lambda: translational_coefficients(*where, same=False, n_end=lmax + 1), convert


# The clusters: extinction of light along z, averaged over two polarisations, to a residual of 1e-8.


def mstm(positions, lmax):
    from pymstm import MstmBindings

    ones, solver = np.ones(len(positions)), MstmBindings()
    solver.set_verbose(False)
    solver.set_spheres(
        ones, positions, (lmax * ones).astype(int), INDEX.real * ones, INDEX.imag * ones
    )
    solver.set_medium_ref(1.0)
    solver.set_incident(0, 0)
    solver.set_mie_eps(-lmax)  # a negative value fixes the degree
    solver.set_solver_params(eps=1e-8**2)
    solver.prepare()
    efficiency, radius = solver.solve()["qext_tot"], solver.get_cross_section_radius()
    solver.finalize()
    return efficiency * np.pi * radius**2


def miepy(positions, lmax):
    """It stops at its own fixed residual, which is above 1e-8."""
    import miepy

    material = miepy.constant_material(index=INDEX)
    beams = [miepy.sources.plane_wave(polarization) for polarization in ([1, 0], [0, 1])]
    shared = {"position": positions, "radius": 1.0, "material": material, "wavelength": 2 * np.pi}
    clusters = (miepy.sphere_cluster(source=beam, lmax=lmax, **shared) for beam in beams)
    # Its own cross sections use a truncated expansion about one origin; these are per particle.
    return np.mean(
        [
            sum(c.cross_sections_of_particle(i).extinction for i in range(len(positions)))
            for c in clusters
        ]
    )


def treams(positions, lmax):
    import treams

    sphere = treams.TMatrix.sphere(lmax, 1.0, 1.0, [INDEX**2, 1])
    cluster = treams.TMatrix.cluster([sphere] * len(positions), positions).interaction.solve()
    waves = (treams.plane_wave([0, 0, 1], pol, k0=1.0, material=1) for pol in (0, 1))
    incident = np.transpose([np.asarray(wave.expand(cluster.basis)) for wave in waves])
    return -np.vdot(incident, np.asarray(cluster) @ incident).real / 2


def treams_rs(positions, lmax, gradient=False):
    """Its matrix-free solver. The gradient is in the x and y of every sphere."""
    import treams_rs

    ones = np.ones(len(positions))
    cluster = treams_rs.iterative.SphereCluster(lmax, 1.0, ones, INDEX**2 * ones, positions)
    waves = (treams_rs.plane_wave([0, 0, 1], pol, k0=1.0) for pol in (0, 1))
    incident = np.transpose([wave.in_basis(cluster.basis).coefficients for wave in waves])
    if gradient:
        return cluster.record(incident, rtol=1e-8)[1].pullback(-incident / 2).positions[:, :2]
    return -np.vdot(incident, cluster.solve(incident, rtol=1e-8).coefficients).real / 2
