"""The null-field integrals of a spheroid of any aspect, without the terms that cancel."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import take
from multipolax._operators.real_basis import split_parts
from multipolax.scattering._particles.shapes.half_meridian import (
    Nodes,
    in_blocks,
    mixing,
    rows_and_columns,
)
from multipolax.scattering._particles.shapes.integrands import (
    Entries,
    angular_functions,
    combinations,
    radial_steps,
)
from multipolax.scattering._particles.shapes.null_field import NullField
from multipolax.scattering._particles.shapes.protocol import Scatterer
from multipolax.scattering._particles.shapes.radial import (
    neighbour_factors,
    odd_pairs,
    product_series,
    radial_functions,
)


class _RadialProducts(NamedTuple):
    """ρ² times the host's function of degree n and the body's of degree l, for odd n + l."""

    values: jax.Array  # [outgoing or regular and then pair, real or imaginary, node]
    pairs: np.ndarray  # [n, l]: the number of each pair


def null_fields_of_spheroid(
    scatterer: Scatterer, x: jax.Array, nodes: Nodes, low_degree: int, denser: Nodes
) -> tuple[NullField, NullField]:
    """For the size x = kR: at the working degree, and at a low one on denser nodes.

    The two share one evaluation of the radial functions, which take longest to compile.
    """
    products = _radial_products(scatterer, x, jnp.concatenate([nodes.rho, denser.rho]))
    at_nodes, at_denser = jnp.split(products.values, [len(nodes.rho)], -1)
    low, fixed_x, at_denser = lax.stop_gradient(
        (replace(scatterer, resolution=low_degree), x, at_denser)
    )
    return (
        _null_field(scatterer, x, products._replace(values=at_nodes), nodes),
        _null_field(low, fixed_x, products._replace(values=at_denser), denser),
    )


def _null_field(
    scatterer: Scatterer, x: jax.Array, products: _RadialProducts, nodes: Nodes
) -> NullField:
    top, lmax, vector = scatterer.resolution, scatterer.lmax, scatterer.vector
    entries = Entries.of(vector, lmax, top)
    radial, scales = _products_of_entries(scatterer, x, entries, products)

    of_parts = mixing(scatterer)[..., None, None]
    weights = (of_parts * jnp.asarray(combinations(vector, entries))[..., None, :, :, :]).sum(-3)
    weights *= scales[..., None, :, None]
    integrals = _integrals(scatterer, entries, radial, nodes)
    values = jnp.einsum("...pra,...amr->m...p", weights, integrals, precision="highest")
    return in_blocks(scatterer, values, entries.places(*rows_and_columns(scatterer)))


def _radial_products(scatterer: Scatterer, x: jax.Array, rho: jax.Array) -> _RadialProducts:
    top = scatterer.resolution
    functions = radial_functions(top + 1, x, scatterer.index, rho)
    series = product_series(top + 1, x, scatterer.index)
    n, l = odd_pairs(top + 1)
    pairs = np.zeros((top + 2,) * 2, int)
    pairs[n, l] = np.arange(len(n))
    inner = take(functions.inner, l, 0) * rho * rho
    regular, neumann = (take(each, n, 0) * inner for each in (functions.regular, functions.neumann))
    cancelling, others = jnp.split(neumann, [len(series.n)])
    neumann = jnp.concatenate([series.without_negative_part(cancelling, rho), others])
    outgoing = 1j * neumann + take(functions.regular_weight, n, 0) * regular
    return _RadialProducts(split_parts(jnp.concatenate([outgoing, regular])), pairs)


def _products_of_entries(
    scatterer: Scatterer, x: jax.Array, entries: Entries, products: _RadialProducts
) -> tuple[jax.Array, jax.Array]:
    """The radial products that each entry needs, [*entries, product, part, node], and scales.

    The scales, [*entries, product], are those of these degrees over those of the entry's own.
    """
    top, (table, pairs) = scatterer.resolution, products
    is_regular, host, body = (each[..., None] for each in entries)
    host_steps, body_steps = radial_steps(entries)
    places = pairs[abs(host + host_steps), abs(body + body_steps)] + len(table) // 2 * is_regular
    families = ("S", x), ("R", x), ("R", scatterer.index * x)
    ratios = [neighbour_factors(family, top, size) for family, size in families]
    scales = jnp.array([[each.down, jnp.ones_like(each.up), each.up] for each in ratios])
    of_host, of_body = scales[1 * is_regular, 1 + host_steps, host], scales[2, 1 + body_steps, body]
    return take(table, places, 0), of_host * of_body


def _integrals(
    scatterer: Scatterer, entries: Entries, radial: jax.Array, nodes: Nodes
) -> jax.Array:
    """Of each radial product with each angular factor: [*entries, factor, m, product]."""
    vector, top = scatterer.vector, scatterer.resolution
    functions = nodes.angular_functions(scatterer)
    table = np.concatenate([*functions, 0 * functions[0]])  # [function and degree, m, node]
    of_host, of_body = angular_functions(vector)[:, :, None, None] * (top + 1)
    steps = (nodes.weights * jnp.stack([jnp.ones_like(nodes.slope), *[nodes.slope] * 2]))[:, None]
    bodies = take(table, of_body + entries.l[0, ..., None], 0) * steps

    @jax.checkpoint
    def of_two_rows(given: tuple[jax.Array, jax.Array]) -> jax.Array:
        """More at a time would leave the cache."""
        hosts = take(table, given[0], 0)
        angular = hosts[0] * bodies[0] + hosts[1] * bodies[1]
        return jnp.einsum("...amx,...rcx->...amrc", angular, given[1], precision="highest")

    parts = lax.map(of_two_rows, (of_host + entries.n[:, None, :, :1, :, None], radial))
    return lax.complex(parts[..., 0], parts[..., 1])
