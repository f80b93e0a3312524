"""Errors for traced bad values, by a host callback that exists only when the user asks for it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

from multipolax._base.arrays import in_whole_batch
from multipolax._base.sharding import replicated, varying_alike
from multipolax._base.tracing import is_traced
from multipolax._base.types import Array

# It is part of the key of every cache of JAX's, so programs with and without it are kept apart.
_raising = jax.make_user_context(default_value=False)
# Errors of programs on several devices. If one device stopped, the others would wait for it in
# vain and XLA would abort the process, so these programs run to their end.
_deferred: list[Exception] = []


@contextmanager
def raise_on_bad_values() -> Iterator[None]:
    """Within this context a traced bad value raises, with the message that a known one gets.

    A jitted function is traced and compiled again on its first call in here, and keeps its program
    for outside. The error is JAX's `JaxRuntimeError`, around ours. Like any result of `jit` it may
    arrive only when the value is read, so read it inside. A NaN that is no fault, such as the
    scattered field inside a particle, raises nothing. A program on several devices gives its
    NaN first, and raises on leaving the context.

    Examples:
        >>> @jax.jit
        ... def matrix(radius):
        ...     return mx.scattering.soft_sphere(1.0, radius, lmax=0).matrix
        >>> bool(np.isnan(matrix(-1.0)).all())
        True
        >>> with mx.raise_on_bad_values():
        ...     try:
        ...         matrix(-1.0).block_until_ready()
        ...     except jax.errors.JaxRuntimeError as error:
        ...         print("radius is -1.0, but must be finite and positive" in str(error))
        True
    """
    if not is_raising():
        _deferred.clear()
    with _raising(True):
        yield
    if _deferred:
        first, _deferred[:] = _deferred[0], []
        raise first


def is_raising() -> bool:
    return _raising.value


def is_under_jit() -> bool:
    """Whether operations are being recorded for a program, even those on concrete arrays."""
    return is_traced(_devices.bind())


def can_raise(values: object) -> bool:
    """Whether a fault in these values can be an error, and is so worth a look for its own sake."""
    return is_raising() or not is_traced(values)


def after_raising(
    valid: Array, earlier: Array, raise_if_bad: Callable[..., None], values: tuple
) -> Array:
    """A traced `valid`, which if the user asks has passed `raise_if_bad(valid, *values)` first.

    The call waits for the `earlier` checks, so that the first cause is the one that is named.
    """
    if not is_raising():
        return valid

    def on_host(valid: jax.Array, _: jax.Array, values: tuple, devices: jax.Array) -> np.ndarray:
        try:
            raise_if_bad(np.asarray(valid), *jax.tree.map(np.asarray, values))
        except Exception as error:
            if np.asarray(devices) == 1:
                raise
            _deferred.append(error)
        return np.array(True)

    def call_back(*operands: object) -> jax.Array:
        result = jax.ShapeDtypeStruct((), bool)
        return jax.pure_callback(
            on_host, result, *operands, _devices.bind(), vmap_method="sequential"
        )

    operands = varying_alike(replicated(lax.stop_gradient((valid, earlier, values))))
    all_valid = jnp.all(operands[0])
    return valid & lax.cond(
        in_whole_batch(all_valid), lambda: all_valid, lambda: all_valid & call_back(*operands)
    )


def _lower_devices(context: mlir.LoweringRuleContext) -> list:
    axes = context.module_context.axis_context
    count = axes.mesh.size if hasattr(axes, "mesh") else getattr(axes, "num_devices", 1)
    return [mlir.ir_constant(np.int32(count))]


# The number of devices that a program runs on, which only its lowering knows.
_devices = Primitive("multipolax_devices")
_devices.def_impl(lambda: np.int32(1))
_devices.def_abstract_eval(lambda: jax.core.ShapedArray((), np.int32))
mlir.register_lowering(_devices, _lower_devices)
