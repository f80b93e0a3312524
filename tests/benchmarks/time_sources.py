"""A focused beam beside an expansion that is translated by hand, and arrays of pistons."""

import jax
import jax.numpy as jnp
import numpy as np

import multipolax as mx
from harness import Compiled, duration, race
from multipolax import scattering
from support import random_real, relative_error


def trap():
    """The force on a bead of lmax 9, at 300 places in turn within a wavelength of the focus."""
    k, path = 2 * np.pi * 1.33 / 1.064, random_real(300, 3) / 5
    beam = scattering.FocusedBeam([0, 0, 1], [1, 0, 0], aperture=0.9, filling=1.0)
    bead = scattering.mie_sphere(k, 0.5, 1.2, lmax=9)
    # A particle with T = 1 scatters its incident coefficients. A force needs one degree more.
    identity = scattering.TMatrix(np.eye(1248).reshape(2, 624, 2, 624), k, 3.0)
    at_focus = scattering.solve(identity, [[0, 0, 0]], beam).coefficients
    padded = scattering.TMatrix.stack([bead, scattering.mie_sphere(k, 0.5, 1.2, lmax=10)])[0]

    def with_beam(x):
        return scattering.solve(bead, x[None], beam).forces()

    def by_hand(x):
        incident = mx.maxwell.translate(at_focus, x, k, kind="RR", lmax_out=10)
        return scattering.solve(padded, x[None], incident).forces()

    programs = [Compiled(lambda x, f=f: jax.lax.map(f, x), path) for f in (with_beam, by_hand)]
    assert relative_error(programs[0](), programs[1]()) < 1e-6
    ours, translated = race(*programs)
    yield {"FocusedBeam": duration(ours / len(path)), "by hand": duration(translated / len(path))}


def pistons():
    """The forces on four beads of lmax 2, with their gradient in the phases of the array."""

    def force(phases, centres, positions):
        array = scattering.Piston(centres, [0, 0, 1], 3.0)
        wave = scattering.Superposition(array, jnp.exp(1j * phases))
        return scattering.solve(scattering.hard_sphere(1.0, 0.7, lmax=2), positions, wave).forces()

    gradient, beads = jax.grad(lambda *scene: force(*scene).sum()), 5 * np.eye(4, 3) + [0, 0, 40]
    for count in (2, 2, 256):  # The first also pays for what a process compiles only once.
        jax.clear_caches()
        program = Compiled(gradient, np.zeros(count), random_real(count, 3) * [30, 30, 0], beads)
        yield {"pistons": count, "compile": program.compile_time, "run": duration(*race(program))}
