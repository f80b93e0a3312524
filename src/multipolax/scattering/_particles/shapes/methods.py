"""A batch of bodies, solved by the first of its shape's methods that meets `tol`."""

from dataclasses import replace
from functools import partial
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import in_whole_batch
from multipolax._base.programs import program
from multipolax._base.tracing import is_traced, on_host
from multipolax._base.types import Array, Shape
from multipolax.scattering._particles.shapes.protocol import Method, Scatterer, Solved, Surface

# Limits on bodies × orders × resolution², for an estimated half a second of running.
_SMALL_IN_TURN, _SMALL_TOGETHER = 5e3, 2e5


def solved_bodies(
    methods: list[Method],
    surface: Surface,
    scatterer: Scatterer,
    tol: Array,
    in_a_branch: bool = False,
) -> tuple[Solved, jax.Array]:
    """With their circumscribing radii. Concrete input compiles only the methods that it needs."""
    solve = partial(_solved, methods[0])
    # A gradient would fill all that a branch keeps for it with zeros, whenever it is not taken.
    first, radius = (jax.checkpoint(solve) if in_a_branch else solve)(surface, scatterer)
    if len(methods) == 1:
        return first, radius

    def the_better(in_a_branch: bool) -> Solved:
        second = solved_bodies(methods[1:], surface, scatterer, tol, in_a_branch)[0]
        keeps = (first.error <= tol) | (first.error <= second.error)

        def chosen(one: jax.Array, other: jax.Array) -> jax.Array:
            return jnp.where(keeps[(..., *[None] * (one.ndim - keeps.ndim))], one, other)

        return jax.tree.map(chosen, first, second)

    suffices = on_host(first.error) <= on_host(tol)
    if is_traced(suffices):
        return lax.cond(in_whole_batch(suffices), lambda: first, partial(the_better, True)), radius
    return first if suffices.all() else the_better(in_a_branch), radius


def _batch_shape(surface: Surface, scatterer: Scatterer) -> Shape:
    of_numbers = map(jnp.shape, jax.tree.leaves(scatterer))
    return np.broadcast_shapes(surface.sizes.shape[:-1], *of_numbers)


def _is_small(method: Method, surface: Surface, scatterer: Scatterer) -> bool:
    work = prod(_batch_shape(surface, scatterer)) * (scatterer.lmax + 1) * scatterer.resolution**2
    return work <= (_SMALL_IN_TURN if method.in_turn else _SMALL_TOGETHER)


@program(static=1, is_small=_is_small)
def _solved(method: Method, surface: Surface, scatterer: Scatterer) -> tuple[Solved, jax.Array]:
    def one(sizes: jax.Array, scatterer: Scatterer) -> Solved:
        return method.solved(replace(surface, sizes=sizes), scatterer)

    batch, count = _batch_shape(surface, scatterer), surface.sizes.shape[-1]
    sizes = jnp.broadcast_to(surface.sizes, (*batch, count))
    numbers = jax.tree.map(lambda each: jnp.broadcast_to(each, batch).astype(complex), scatterer)
    if not batch:
        return one(sizes, numbers), surface.radius()
    listed = sizes.reshape(prod(batch), count), jax.tree.map(jnp.ravel, numbers)
    if method.in_turn:
        solved = lax.map(jax.checkpoint(lambda each: one(*each)), listed)
    else:
        solved = jax.vmap(one)(*listed)
    return jax.tree.map(lambda each: each.reshape(batch + each.shape[1:]), solved), surface.radius()
