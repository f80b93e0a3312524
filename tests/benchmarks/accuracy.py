"""Errors against Gaunt sums in high precision, relative to the largest entry of each block."""

from functools import partial
from itertools import takewhile

import jax
import jax.numpy as jnp
import numpy as np

import multipolax as mx
import reference
from support import UNIT, units


def _error(lmax, k, kind, method=None, scale=None):
    options = {"kind": kind, "scale": scale}

    def columns(at):
        if method:
            matrix = mx.helmholtz.translation_matrix(UNIT, k, lmax=lmax, method=method, **options)
            return matrix[:, at].T
        return mx.helmholtz.translate(units(lmax, at), UNIT, k, **options)

    return reference.worst_block_error(columns, lmax, UNIT, k, kind, scale)


def accuracy():
    """The worst of R→R and S→R, and of kd = lmax times 1, 0.7 + 0.2i, 0.8i and −0.6."""
    for lmax in (8, 32, 64, 128):
        cases = [
            (lmax * k, kind) for k in (1 + 0j, 0.7 + 0.2j, 0.8j, -0.6 + 0j) for kind in ("RR", "SR")
        ]
        errors = {
            "translate": max(_error(lmax, *case) for case in cases),
            "dense recurrence": max(_error(lmax, *case, "recurrence") for case in cases[2:4]),
            "scaled, kd = 0.006": max(
                _error(lmax, 0.006, kind, scale=0.4) for kind in ("RR", "SS", "SR")
            ),
        }
        with jax.enable_x64(False):
            errors["float32"] = max(_error(lmax, 2.0 * lmax, kind) for kind in ("RR", "SR"))
        yield {"lmax": lmax} | {name: f"{error:.0e}" for name, error in errors.items()}
        jax.clear_caches()


def slope_in_k():
    """The derivative in k of a scaled S→R matrix of degree 4, with ρ = d = 1."""

    def exact(k):
        def entry(out, into):
            factor = reference.scale_factor("S", into[0], k) / reference.scale_factor(
                "R", out[0], k
            )
            return factor * reference.exact_entry(out, into, UNIT, k, "h1")

        return np.array([[entry(o, i) for i in reference.modes(4)] for o in reference.modes(4)])

    matrix = partial(mx.helmholtz.translation_matrix, UNIT, kind="SR", lmax=4, scale=1.0)
    for k in (1.0, 1e-2, 1e-4, 1e-6, 1e-8):
        step = reference.mp.mpf("1e-30")
        expected = ((exact(k + step) - exact(k - step)) / (2 * step)).astype(complex)
        value, slope = jax.jvp(matrix, (jnp.asarray(k),), (1.0,))
        error = abs(slope - expected).max()
        yield {
            "kρ": f"{k:g}",
            "error / largest entry": f"{error / abs(value).max():.0e}",
            "error / largest derivative": f"{error / abs(expected).max():.0e}",
        }


def range_of_shapes():
    """The largest k·(circumscribing radius), of those tried, up to which the defaults serve."""
    sizes = np.array([0.01, 0.3, 1, 2, 4, 8, 12, 16])
    indices = {"index 1.5": 1.5, "3.5": 3.5, "0.2 + 3i": 0.2 + 3j}

    def served(shape, k, index):
        return np.isfinite(body(shape, k, index + 0j))

    @jax.jit
    def body(shape, k, index):
        return mx.scattering.dielectric_body(k, shape, index, lmax=8).matrix.sum()

    shapes = {
        f"spheroid, aspect {name}": mx.scattering.Spheroid(min(1.0, 1 / aspect), min(1.0, aspect))
        for name, aspect in {"1/8": 1 / 8, "1/3": 1 / 3, "1.5": 1.5, "3": 3, "8": 8}.items()
    }
    for name, aspect in {"1/8": 1 / 8, "1/3": 1 / 3, "1": 1, "3": 3, "8": 8}.items():
        radius = 1 / np.hypot(1, aspect)
        shapes[f"cylinder, aspect {name}"] = mx.scattering.Cylinder(radius, 2 * aspect * radius)
    lobes = mx.special.sph_harm(3, mx.sphere_grid(40)[0])[..., [7, 14]].real.sum(-1)
    for depth in (0.05, 0.1, 0.2):
        coeffs = np.zeros(16)
        coeffs[0], coeffs[[7, 14]] = np.sqrt(4 * np.pi), depth / abs(lobes).max()
        shapes[f"star of degree 3, ±{depth:.0%}"] = mx.scattering.StarShape(coeffs / (1 + depth))
    for name, shape in shapes.items():
        row = {"shape": name}
        for label, index in indices.items():
            good = list(
                takewhile(lambda k, given=(shape, index): served(given[0], k, given[1]), sizes)
            )
            row[label] = f"{good[-1]:g}" if good else "none"
        yield row
