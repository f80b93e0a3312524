"""The public search for resonances, and its checks."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from multipolax._base import arguments, quantities
from multipolax._base.nans import substitute
from multipolax._base.sharding import public
from multipolax._base.tracing import is_traced, on_host
from multipolax._base.types import Array, ArrayLike, Shape
from multipolax._base.validity import Validity
from multipolax.scattering._close import trust
from multipolax.scattering._resonances import polishing
from multipolax.scattering._resonances.pencil import (
    NODES_PER_COLUMN,
    Candidates,
    candidates,
    roots_of_unity,
)
from multipolax.scattering._resonances.result import Resonances

# A hundred times a solve's default residual.
_DEFAULT_TOL = {"float64": 1e-8, "float32": 1e-4}
# The quadratures of close bodies follow |k|, so their response is less nearly analytic.
_TOL_IF_CLOSE = 1e-4
_DEFAULT_NODES, _LEAST_NODES = 96, 24
# By default the pencil has room for twice the poles asked for, as others lie just outside.
_NODES_PER_POLE = 2 * NODES_PER_COLUMN
# A pole's residue on the large circle may differ from that on its own by this share, or by noise.
_AGREEMENT, _NOISE_MARGIN = 1e-2, 100
# For the poles of a traced search that has failed. It has a finite quality.
_STAND_IN = 0.1 - 0.3j
_BRANCH_POINT = "A branch point, such as a diffraction threshold, must stay outside."


class _Response:
    """A user's function, traced once, so that what it closes over can be held still."""

    def __init__(self, function: Callable[[jax.Array], ArrayLike]) -> None:
        traced = jax.make_jaxpr(lambda k: jnp.asarray(function(k)))(jnp.ones((), complex))
        if not jnp.iscomplexobj(traced.out_avals[0]) or not np.prod(traced.out_avals[0].shape):
            raise TypeError(
                f"response must give a complex array that is analytic in k, such as a solution's "
                f"coefficients, got {traced.out_avals[0].str_short()}. A power or a modulus is not."
            )
        self.shape: Shape = traced.out_avals[0].shape
        self.has_close_bodies = trust.has_close_bodies(traced.jaxpr)
        self._function, self._closure = function, list(traced.consts)
        self._at = jax.jit(
            lambda closure, k: jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, closure))(k)[0].ravel()
        )

    def for_polishing(self) -> _Response:
        if not self.has_close_bodies:
            return self
        with trust.beside_a_pole(True):
            return _Response(self._function)

    def __call__(self, validity: Validity, k: Array, differentiable: bool) -> jax.Array:
        """[k, component], which is finite. One k at a time is in memory."""
        closure = self._closure if differentiable else lax.stop_gradient(self._closure)
        if _is_concrete((closure, k)):
            values = jnp.stack([self._at(closure, each) for each in k])
        else:
            values = lax.map(lambda each: self._at(closure, each), k)
        is_finite = on_host(jnp.isfinite(values).all(-1))
        if not is_traced(is_finite) and not is_finite.all():
            self._function(k[np.argmin(is_finite)])  # which may raise its own, better error
        validity.require(
            is_finite.all(),
            lambda _, k, is_finite: (
                f"The response is not finite at k = {k[np.argmin(is_finite)]:.8g}."
            ),
            k,
            is_finite,
        )
        return jnp.where(jnp.isfinite(values), values, 0)


def _is_concrete(tree: object) -> bool:
    return not is_traced(
        jax.tree.map(on_host, [each for each in jax.tree.leaves(tree) if is_traced(each)])
    )


@public
def resonances(
    response: Callable[[jax.Array], ArrayLike],
    centre: ArrayLike,
    radius: ArrayLike,
    *,
    count: int | None = None,
    nodes: int | None = None,
    tol: float | None = None,
) -> Resonances:
    """The poles of a response within a circle in complex k. A degenerate pole counts once.

    Derivatives reach whatever `response` closes over, and cost eight responses for each pole. Bad
    values are another number of poles than `count`, a pole too near the circle for `nodes`, and a
    branch point in it, such as a diffraction threshold.

    Args:
        response: A function of one complex k that `jit` can trace. It gives any array that is
            analytic in k, such as a solution's `coefficients` or a particle's `matrix`.
        centre: That of the circle.
        radius: Its radius.
        count: The number of poles, which `jit` and `vmap` need. By default they are counted.
        nodes: The responses on the circle; by default 96, or 12 for each pole if that is more.
        tol: The response's relative error; by default 1e-8, or 1e-4 without x64 or with close
            bodies. A pole whose residue is below tol·radius times the response is not seen.

    Examples:
        >>> silicon = lambda k: mx.scattering.mie_sphere(k, 1.0, 3.5, lmax=1).matrix
        >>> dipole = mx.scattering.resonances(silicon, 0.85, 0.1)
        >>> print(f"{dipole.k[0]:.6f}, Q = {dipole.quality[0]:.2f}")
        0.854666-0.037170j, Q = 11.50
    """
    if not callable(response):
        raise TypeError(f"response must be a function of k, got {response!r:.80}.")
    validity = Validity()
    centre = quantities.number(validity, "centre", centre)
    radius = quantities.length(validity, "radius", radius)
    if centre.ndim or radius.ndim:
        raise ValueError(
            "centre and radius must be one number each. Use jax.vmap for several circles."
        )
    count = None if count is None else arguments.integer("count", count)
    if nodes is None:
        nodes = max(_DEFAULT_NODES, _NODES_PER_POLE * (count or 0))
    nodes = arguments.integer(
        "nodes", nodes, max(_LEAST_NODES, NODES_PER_COLUMN * ((count or 0) + 1))
    )
    function, precision = _Response(response), radius.dtype.name
    default_tol = _TOL_IF_CLOSE if function.has_close_bodies else _DEFAULT_TOL[precision]
    noise = quantities.tolerance(validity, default_tol if tol is None else tol)
    centre, radius, noise = lax.stop_gradient((centre, radius, noise))

    values = function(validity, centre + radius * jnp.asarray(roots_of_unity(nodes)), False)
    largest = jnp.abs(values).max()
    size = jnp.where(
        largest > 0,
        largest * jnp.linalg.norm(values / jnp.where(largest > 0, largest, 1)) / nodes**0.5,
        1,
    )
    found = candidates(values / size, noise)
    chosen = _inside(validity, found, count, nodes)
    if len(chosen) == 0:
        return Resonances(
            jnp.zeros(0, complex), jnp.zeros((0, *function.shape), complex), jnp.zeros(0)
        )

    rough = jnp.where(validity.valid, found.poles[chosen], _STAND_IN)
    strengths = found.strengths[chosen]
    gaps = jnp.where(
        chosen[:, None] == np.arange(len(found.poles)), 1, jnp.abs(rough[:, None] - found.poles)
    )
    radii = polishing.RADIUS[precision] * jnp.minimum(gaps.min(-1), 1)
    around = centre + radius * (
        rough[:, None] + radii[:, None] * jnp.asarray(roots_of_unity(polishing.NODES))
    )
    values = function.for_polishing()(validity, around.ravel(), True).reshape(*around.shape, -1)
    values = substitute(
        values, validity.valid, size / jnp.asarray(roots_of_unity(polishing.NODES))[:, None]
    )
    offsets, residues, are_simple = jax.vmap(polishing.polished, (0, None, 0))(
        values / size, noise, strengths
    )
    residues *= radii[:, None]
    misfits = jnp.abs(jnp.linalg.norm(lax.stop_gradient(residues), axis=-1) - strengths)
    are_simple &= misfits <= _AGREEMENT * strengths + _NOISE_MARGIN * noise
    validity.require(
        on_host(are_simple).all(), _no_simple_pole, around.mean(-1), on_host(are_simple)
    )

    k = centre + radius * (rough + radii * offsets)
    residues = (residues * size * radius).reshape(-1, *function.shape)
    return Resonances(
        *(validity.mark(each, each.ndim) for each in (k, residues, k.real / (-2 * k.imag)))
    )


def _inside(validity: Validity, found: Candidates, count: int | None, nodes: int) -> jax.Array:
    """Which of the candidates are in the circle, in order of their real parts."""
    sizes = on_host(jnp.abs(found.poles))
    validity.require(
        on_host(found.is_complete),
        f"The response is not that of a few poles on {nodes} nodes. {_BRANCH_POINT} Or it has too "
        "many poles: shrink the circle, or raise nodes. Or it is noisier than tol.",
    )
    validity.require(
        (abs(sizes - 1) > 1 / nodes).all(),
        f"A pole or a branch cut lies too near the circle for {nodes} nodes. Change the radius, or "
        "raise nodes.",
    )
    number = (sizes < 1).sum()
    if count is None:
        if is_traced(number):
            raise TypeError("Under jit or vmap, resonances needs count, which sets its shapes.")
        count = int(number)
    validity.require(
        number == count,
        lambda _, number: f"The circle holds {number} poles, but count is {count}.",
        number,
    )
    return jnp.argsort(jnp.where(sizes < 1, found.poles.real, np.inf))[:count]


def _no_simple_pole(_: Shape, k: Array, are_simple: Array) -> str:
    return (
        f"The singularity near k = {k[np.argmin(are_simple)]:.8g} is no simple pole. "
        f"{_BRANCH_POINT} Or two poles lie too close for this circle: shrink it. Or the response "
        "is noisier than tol."
    )
