"""The user's function of k, traced once and sampled on circles."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.tracing import is_known, is_traced, on_host
from multipolax._base.types import Array, ArrayLike, Shape
from multipolax._base.validity import Validity
from multipolax.scattering._close import trust


class Circle(NamedTuple):
    """In complex k. The search works in the coordinate z, in which this is the unit circle."""

    centre: Array
    radius: Array

    def k_at(self, z: Array) -> Array:
        return self.centre + self.radius * z


class Response:
    """What the function closes over is kept apart, so that its derivative can be stopped."""

    def __init__(self, function: Callable[[jax.Array], ArrayLike]) -> None:
        k = jnp.ones((), complex)
        converted, self._closure = jax.closure_convert(lambda k: jnp.asarray(function(k)), k)
        traced = jax.make_jaxpr(converted)(k, *self._closure)
        (result,) = traced.out_avals
        if not jnp.iscomplexobj(result) or not np.prod(result.shape):
            raise TypeError(
                f"response must give a complex array that is analytic in k, such as a solution's "
                f"coefficients, got {result.str_short()}. A power or a modulus is not."
            )
        self.shape: Shape = result.shape
        self.has_close_bodies = trust.has_close_bodies(traced)
        self._function, self._bound = function, np.asarray(trust.MAX_ERROR, k.real.dtype)

        def bounded(k: jax.Array, bound: jax.Array) -> jax.Array:
            with trust.bounded_by(bound):
                return jnp.asarray(function(k))

        if self.has_close_bodies:  # then one program serves with the bound and without
            with_bound, self._closure = jax.closure_convert(bounded, k, self._bound)
            self._at = jax.jit(lambda closure, k, bound: with_bound(k, bound, *closure).ravel())
        else:
            self._at = jax.jit(lambda closure, k, _: converted(k, *closure).ravel())

    @property
    def beside_a_pole(self) -> Response:
        """Without the bound on the error of close bodies."""
        unbounded = copy(self)
        unbounded._bound = np.full_like(self._bound, np.inf)
        return unbounded

    def __call__(self, k: Array, differentiable: bool) -> jax.Array:
        """[k, component]. One k at a time is in memory."""
        closure = self._closure if differentiable else lax.stop_gradient(self._closure)
        k = jnp.asarray(k, complex)
        if is_known((closure, k)):
            return jnp.stack([self._at(closure, each, self._bound) for each in np.asarray(k)])
        return lax.map(lambda each: self._at(closure, each, self._bound), k)

    def require_finite(self, validity: Validity, k: Array, is_finite: Array) -> None:
        """Demand that the response was finite at each k, with its own error if it has one."""
        is_finite = on_host(is_finite)
        if not is_traced(is_finite) and not is_finite.all():
            self._function(jnp.asarray(k)[np.argmin(is_finite)])
        validity.require(
            is_finite.all(),
            lambda _, k, is_finite: (
                f"The response is not finite at k = {k[np.argmin(is_finite)]:.8g}."
            ),
            k,
            is_finite,
        )
