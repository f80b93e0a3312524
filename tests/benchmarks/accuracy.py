"""Errors against Gaunt sums in high precision, relative to the largest entry of each block."""

from functools import partial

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
