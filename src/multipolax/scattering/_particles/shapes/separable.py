"""The null-field integrals of a round spheroid, as matrix products of its waves at the nodes.

This is the textbook form (Mishchenko, Travis and Lacis, 2002, section 5.8), and is several times as
fast as `revolution.py`. But it keeps the terms that cancel, and so loses up to aspect^degree.

On the surface a wave has a value F and a slope G. For sound they are the pressure and its normal
derivative, and for light the tangential components of M and N. The two parts of an integrand are

    G_host·F_body and −F_host·G_body                for even n + l,
    −i G_host·G_body and −i F_host·F_body, crossed  for odd n + l, which only light has.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import take
from multipolax._operators.products import lay_out
from multipolax.scattering._particles.shapes.half_meridian import (
    Nodes,
    in_blocks,
    mixing,
    rows_and_columns,
)
from multipolax.scattering._particles.shapes.null_field import NullField
from multipolax.scattering._particles.shapes.protocol import Scatterer
from multipolax.scattering._particles.shapes.radial import neighbour_factors, radial_functions

# The kinds of wave are the host's outgoing and regular ones, and then the body's.
_INNER = 2


def separable_null_field(scatterer: Scatterer, x: jax.Array, nodes: Nodes) -> NullField:
    """For the size x = kR."""
    top, vector = scatterer.resolution, scatterer.vector
    radial = radial_functions(top + 1, x, scatterer.index, nodes.rho)
    outgoing = 1j * radial.neumann + radial.regular_weight * radial.regular
    inner = radial.inner * (nodes.weights * nodes.rho**2)
    forms = [
        _radial_forms(vector, "S", x, outgoing, nodes),
        _radial_forms(vector, "R", x, radial.regular, nodes),
        _radial_forms(vector, "R", scatterer.index * x, inner, nodes),
    ]
    angular = nodes.angular_functions(scatterer)
    on_surface = partial(_on_surface, vector, jnp.concatenate(forms, 2), angular)

    # The rows of either parity make one product, so they are sorted: [parity, row], with spares.
    is_regular, n, l = rows_and_columns(scatterer)
    is_odd, degrees = n[:, 0] % 2, l[0]
    rows = np.maximum(lay_out([np.flatnonzero(is_odd == each) for each in (0, 1)], [[0], [1]]), 0)
    hosts = on_surface(n[rows, 0].ravel(), is_regular[rows, 0].ravel())
    hosts = hosts.reshape(*hosts.shape[:3], *rows.shape, *hosts.shape[-2:])
    values = _integrals(hosts, on_surface(degrees, _INNER), degrees, mixing(scatterer))

    sorted_row = np.where(is_odd, np.cumsum(is_odd) + rows.shape[1], np.cumsum(1 - is_odd)) - 1
    places = sorted_row[:, None] * len(degrees) + np.arange(len(degrees))
    return in_blocks(scatterer, values, np.where(vector | ((n + l) % 2 == 0), places, -1))


def _integrals(
    hosts: jax.Array, bodies: jax.Array, degrees: np.ndarray, weights: jax.Array
) -> jax.Array:
    """[m, parity of n, row, l, polarization of the row], with the `mixing` of the two parts.

    The waves are those of `_on_surface`. The host's have an axis for the parity before their rows.
    """
    is_even = (np.arange(2)[:, None] + degrees) % 2 == 0  # n + l, as [parity of n, l]
    crossed = bodies[:, ::-1, None, :, :, ::-1]
    partners = jnp.where(is_even[:, None, :, None, None], bodies[:, :, None], crossed)
    # p is the part and q the parity; a and b pick real or imaginary; c and x are summed.
    sums = jnp.einsum("mpaqncx,mpqblcx->mpqanbl", hosts[:, ::-1], partners, precision="highest")
    (real_real, real_imag), (imag_real, imag_imag) = (
        jnp.unstack(each, axis=4) for each in jnp.unstack(sums, axis=3)
    )
    parts = lax.complex(real_real - imag_imag, real_imag + imag_real)
    first, second = (parts[:, part, ..., None] * weights[:, part] for part in (0, 1))
    return jnp.where(is_even[:, None, :, None], first - second, -1j * (first + second))


def _radial_forms(
    vector: bool, family: str, x: jax.Array, values: jax.Array, nodes: Nodes
) -> jax.Array:
    """z, its slope z' or (xz)'/x, and r'/r·z/x: [form, real or imaginary, degree, node]."""
    top = len(values) - 2
    z, l = values[:-1], np.arange(top + 1, dtype=nodes.rho.dtype)[:, None]
    over_x = z * (1 / x) * (1 / nodes.rho)
    above = neighbour_factors(family, top, x).up[:, None] * values[1:]
    forms = jnp.stack([z, (l + vector) * over_x - above, nodes.slope * over_x])  # DLMF 10.51.2
    return jnp.stack([forms.real, forms.imag], 1)


def _on_surface(
    vector: bool, forms: jax.Array, angular: np.ndarray, degrees: np.ndarray, kind: np.ndarray | int
) -> jax.Array:
    """[m, F or G, real or imaginary, wave, component, node], for waves of these kinds."""
    z, slope, tilted = take(forms, degrees + kind * angular.shape[1], 2)
    y, tau, pi = angular[:, degrees].swapaxes(1, 2)[:, :, None]
    if vector:
        value, curl = [pi * z, tau * z], [pi * slope, tau * slope + y * tilted]
    else:
        value, curl = [y * z], [y * slope - tau * tilted]
    return jnp.stack([jnp.stack(value, -2), jnp.stack(curl, -2)], 1)
