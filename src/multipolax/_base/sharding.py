"""Arrays on several devices: the explicit axes of a mesh, and the varying axes of `shard_map`."""

from collections.abc import Callable, Sequence
from functools import reduce, wraps
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.interpreters import ad
from jax.sharding import Mesh, PartitionSpec

from multipolax._base.tracing import Parameters, Result, is_traced, standard_promotion
from multipolax._base.types import Array

Pytree = TypeVar("Pytree")


class Device(NamedTuple):
    """One of those that split a sum. By default it is alone."""

    number: Array | int = 0
    total: Array | int = 1


def _explicit_axes(array: object) -> tuple:
    """For each axis of an array, the explicit mesh axes that it is sharded over, or None."""
    return tuple(jax.typeof(array).sharding.spec) if isinstance(array, jax.Array) else ()


def replicated(tree: Pytree) -> Pytree:
    """A whole copy on every device of each array that is sharded over explicit axes."""

    def whole(leaf: jax.Array) -> jax.Array:
        if not any(_explicit_axes(leaf)):
            return leaf
        return jax.sharding.reshard(leaf, jax.typeof(leaf).sharding.update(spec=PartitionSpec()))

    return jax.tree.map(whole, tree)


def on_each_device(
    function: Callable[..., Result], depth: int, arrays: Sequence[jax.Array], shared: object = ()
) -> Result:
    """`function(shared, *arrays)` on each device's part of `depth` broadcasting batch axes.

    The function may not close over arrays: those that every device needs whole go into `shared`.
    """
    sharded = [array for array in arrays if any(_explicit_axes(array)[:depth])]
    if not sharded:
        return function(shared, *arrays)
    mesh, names = jax.typeof(sharded[0]).sharding.mesh, [None] * depth
    for array in sharded:
        for axis, name in enumerate(_explicit_axes(array)[:depth]):
            if names[axis] is None and name not in names:
                names[axis] = name

    def layout(array: jax.Array) -> PartitionSpec:
        sizes = array.shape[:depth]
        return PartitionSpec(
            *(name if size > 1 else None for name, size in zip(names, sizes, strict=True))
        )

    layouts = tuple(map(layout, arrays))
    placed = (
        jax.sharding.reshard(array, jax.NamedSharding(mesh, layout(array))) for array in arrays
    )
    given, result = (PartitionSpec(), *layouts), PartitionSpec(*names)
    return jax.shard_map(function, mesh=mesh, in_specs=given, out_specs=result)(shared, *placed)


def with_automatic_axes(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Leave the sharding inside a function to the compiler, unless an argument is visibly sharded.

    The axis of a `vmap` may be sharded unseen, and many of JAX's batching rules then fail.
    """

    @wraps(function)
    def automatic(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        leaves, structure = jax.tree.flatten((args, kwargs))
        on_mesh = {
            at: leaf
            for at, leaf in enumerate(leaves)
            if isinstance(leaf, jax.Array) and jax.typeof(leaf).sharding.mesh.explicit_axes
        }
        if not is_traced(on_mesh) or any(any(_explicit_axes(leaf)) for leaf in on_mesh.values()):
            return function(*args, **kwargs)

        def call(given: dict[int, jax.Array]) -> Result:
            args, kwargs = jax.tree.unflatten(
                structure, [given.get(*each) for each in enumerate(leaves)]
            )
            return function(*args, **kwargs)

        mesh = jax.typeof(next(iter(on_mesh.values()))).sharding.mesh
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(call, out_sharding=PartitionSpec())(on_mesh)

    return automatic


def public(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Fit an entry point of the package for whatever modes of JAX its caller has chosen."""
    return standard_promotion(with_automatic_axes(function))


def varying_alike(tree: Pytree) -> Pytree:
    """Inside `shard_map`, let every leaf vary over the mesh axes that any one of them does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    varying = reduce(
        jnp.logical_and, (jnp.ones_like(leaf, bool, ()) for leaf in jax.tree.leaves(tree))
    )
    return jax.tree.map(lambda leaf: jnp.where(varying, leaf, jnp.zeros_like(leaf)), tree)


def zeros_of_type(kind: jax.core.ShapedArray) -> jax.Array:
    """With its sharding too, and inside `shard_map` the mesh axes over which it varies."""
    return ad.instantiate_zeros(ad.Zero(kind))


def usable_mesh(mesh: Mesh) -> Mesh:
    """A user's mesh. Outside `jax.set_mesh`, explicit axes would enter the type of every result."""
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {type(mesh).__name__}.")
    return (
        Mesh(mesh.devices, mesh.axis_names)
        if not jax.sharding.get_abstract_mesh().explicit_axes
        else mesh
    )


def summed_over_devices(
    function: Callable[..., jax.Array], mesh: Mesh | None, *operands: object
) -> jax.Array:
    """Σ over the devices of a mesh of `function(the device's number, *operands)`."""
    if mesh is None:
        return function(0, *operands)

    def on_device(*operands: object) -> jax.Array:
        return lax.psum(function(lax.axis_index(mesh.axis_names), *operands), mesh.axis_names)

    return jax.shard_map(on_device, mesh=mesh, in_specs=PartitionSpec(), out_specs=PartitionSpec())(
        *operands
    )
