"""The null-field integrals of a spheroid of any aspect, without the terms that cancel."""

from dataclasses import replace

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
    RadialFunctions,
    Series,
    neighbour_factors,
    odd_pairs,
    product_series,
    radial_functions,
)


def null_fields_of_spheroid(
    scatterer: Scatterer, x: jax.Array, nodes: Nodes, low_degree: int, denser: Nodes
) -> tuple[NullField, NullField]:
    """For the size x = kR: at the working degree, and at a low one on denser nodes.

    The two share one evaluation of the radial functions, which take longest to compile. The second
    has no derivative.
    """
    top, count = scatterer.resolution + 1, len(nodes.rho)
    functions = radial_functions(top, x, scatterer.index, jnp.concatenate([nodes.rho, denser.rho]))
    series = product_series(top, x, scatterer.index)
    low, fixed_x, at_denser = lax.stop_gradient(
        (replace(scatterer, resolution=low_degree), x, functions.at_nodes(slice(count, None)))
    )
    return (
        _null_field(scatterer, x, nodes, functions.at_nodes(slice(count)), series),
        _null_field(low, fixed_x, denser, at_denser, series.fixed_up_to(low_degree + 1)),
    )


def _null_field(
    scatterer: Scatterer, x: jax.Array, nodes: Nodes, functions: RadialFunctions, series: Series
) -> NullField:
    top, lmax, vector = scatterer.resolution, scatterer.lmax, scatterer.vector
    entries = Entries.of(vector, lmax, top)
    radial, scales = _radial_products(scatterer, x, entries, nodes.rho, functions, series)

    of_parts = mixing(scatterer)[..., None, None]
    weights = (of_parts * jnp.asarray(combinations(vector, entries))[..., None, :, :, :]).sum(-3)
    weights *= scales[..., None, :, None]
    integrals = _integrals(scatterer, entries, radial, nodes)
    values = jnp.einsum("...pra,...amr->m...p", weights, integrals, precision="highest")
    return in_blocks(scatterer, values, entries.places(*rows_and_columns(scatterer)))


def _radial_products(
    scatterer: Scatterer,
    x: jax.Array,
    entries: Entries,
    rho: jax.Array,
    functions: RadialFunctions,
    series: Series,
) -> tuple[jax.Array, jax.Array]:
    """ρ² times the host's and the body's function, [*entries, product, part, node], and scales.

    The scales, [*entries, product], are those of these degrees over those of the entry's own.
    """
    top = scatterer.resolution
    n, l = odd_pairs(top + 1)
    rows = np.zeros((top + 2,) * 2, int)
    rows[n, l] = np.arange(len(n))
    inner = take(functions.inner, l, 0) * rho * rho
    regular, neumann = (take(each, n, 0) * inner for each in (functions.regular, functions.neumann))
    cancelling, others = jnp.split(neumann, [len(series.n)])
    neumann = jnp.concatenate([series.without_negative_part(cancelling, rho), others])
    outgoing = 1j * neumann + take(functions.regular_weight, n, 0) * regular
    table = split_parts(jnp.concatenate([outgoing, regular]))

    is_regular, host, body = (each[..., None] for each in entries)
    host_steps, body_steps = radial_steps(entries)
    places = rows[abs(host + host_steps), abs(body + body_steps)] + len(n) * is_regular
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
