"""Benchmarks of cylinders, and of bodies with `close=True`."""

from functools import partial
from importlib.util import find_spec

import jax
import jax.numpy as jnp
import numpy as np

from harness import Compiled, duration, race, versus
from multipolax import scattering

# A square lattice of silicon discs on glass, in µm.
WAVELENGTH, RADIUS, HEIGHT, PERIOD, SILICON, GLASS = 0.8, 0.15, 0.1, 0.45, 3.7 + 0.005j, 1.45
# Its reflectance and transmittance by finite elements, good to 5e-4, and the error allowed.
FINITE_ELEMENTS, ALLOWED = np.array([0.3357, 0.6468]), 1e-3
DOWN = scattering.PlaneWave([0, 0, -1], [1, 0, 0])


def _disc(radius, lmax, close):
    shape = scattering.Cylinder(radius, HEIGHT)
    return scattering.dielectric_body(
        2 * np.pi / WAVELENGTH, shape, SILICON, lmax=lmax, close=close
    )


def _on_glass(radius, lmax, places):
    glass = scattering.Substrate([GLASS])
    return scattering.solve(_disc(radius, lmax, True), places, DOWN, substrate=glass)


def _metasurface(radius, lmax):
    cell = scattering.Lattice(PERIOD * np.eye(2), [[0, 0, HEIGHT / 2]])
    orders = _on_glass(radius, lmax, cell).diffraction()
    return jnp.stack([orders.reflectance.sum(), orders.transmittance.sum()])


def _workspace(compiled):
    return f"{compiled.program.memory_analysis().temp_size_in_bytes / 1e9:.2f} GB"


def cylinders():
    lone, pair = [[0, 0, HEIGHT / 2]], [[0, 0, HEIGHT / 2], [2.1 * RADIUS, 0, HEIGHT / 2]]
    for case, function in {
        "a disc's T-matrix, lmax 3": lambda r: _disc(r, 3, False).average_cross_sections()[0],
        "a disc's T-matrix, lmax 8": lambda r: _disc(r, 8, False).average_cross_sections()[0],
        "a disc on glass, lmax 4": lambda r: _on_glass(r, 4, lone).cross_sections()[0],
        "two close discs on glass, lmax 6": lambda r: _on_glass(r, 6, pair).cross_sections()[0],
    }.items():
        value, both = Compiled(function, RADIUS), Compiled(jax.value_and_grad(function), RADIUS)
        assert np.isfinite(both()).all()
        alone, full = race(value, both)
        yield {
            "case": case,
            "time": duration(alone),
            "with gradient": duration(full),
            "compile": f"{value.compile_time}; {both.compile_time}",
            "workspace": f"{_workspace(value)}; {_workspace(both)}",
        }


def _fourier_modal(radius, terms):
    """With a vector formulation, and the disc's rim averaged over each pixel."""
    with jax.core.eval_context():  # it makes arrays as it is imported
        import fmmax

        cell = fmmax.LatticeVectors(PERIOD * fmmax.X, PERIOD * fmmax.Y)
        expansion = fmmax.generate_expansion(cell, terms, fmmax.Truncation.CIRCULAR)
    x = (np.arange(512) + 0.5 - 256) * PERIOD / 512
    filled = jnp.clip((radius - np.hypot(x[:, None], x)) * 512 / PERIOD + 0.5, 0, 1)
    permittivities = jnp.ones((1, 1)), 1 + (SILICON**2 - 1) * filled, jnp.full((1, 1), GLASS**2)
    layers = [
        fmmax.eigensolve_isotropic_media(
            jnp.asarray(WAVELENGTH),
            jnp.zeros(2),
            cell,
            each + 0j,
            expansion,
            fmmax.Formulation.JONES_DIRECT_FOURIER,
        )
        for each in permittivities
    ]
    matrix = fmmax.stack_s_matrix(layers, list(jnp.array([0, HEIGHT, 0])))
    incident = jnp.eye(2 * expansion.num_terms, 1, dtype=complex)
    inflow, back = fmmax.amplitude_poynting_flux(incident, matrix.s21 @ incident, layers[0])
    onward = fmmax.amplitude_poynting_flux(matrix.s11 @ incident, 0 * incident, layers[-1])[0]
    return jnp.stack([-back.sum(), onward.sum()]) / inflow.sum()


def discs_on_glass():
    """The Fourier modal method converges slowly and unevenly, so it runs at several sizes."""
    ours = Compiled(partial(_metasurface, lmax=5), RADIUS)
    for terms in (200, 400, 800) if find_spec("fmmax") else ():
        theirs = Compiled(partial(_fourier_modal, terms=terms), RADIUS)
        own, other = race(ours, theirs)
        errors = [abs(each() - FINITE_ELEMENTS).max() for each in (ours, theirs)]
        assert errors[0] < ALLOWED
        row = versus(
            "discs on glass, lmax 5", own, f"fmmax, {terms} terms", other, errors[1], 1e-2, ours
        )
        yield row | {
            "our error": f"{errors[0]:.0e}",
            "workspace": f"{_workspace(ours)}; {_workspace(theirs)}",
        }
