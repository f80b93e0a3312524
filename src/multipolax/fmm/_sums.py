"""The public sums: their checks, then one jitted call."""

from __future__ import annotations

from functools import reduce

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh

from multipolax._base import arguments, quantities
from multipolax._base.arrays import divided, take
from multipolax._base.memory import require_room
from multipolax._base.sharding import public, replicated, usable_mesh
from multipolax._base.tracing import on_host
from multipolax._base.types import ArrayLike
from multipolax._base.validity import Validity
from multipolax._operators.equation import EquationName
from multipolax.fmm._input import DEFAULT_TOL, concrete_options, concrete_points, point_list
from multipolax.fmm._near import combined, derivatives
from multipolax.fmm._passes import Expansions, degrees_for_derivatives, rows_of
from multipolax.fmm._planning import CostModel, Problem, make_plan
from multipolax.fmm._point_sum import point_sum
from multipolax.fmm._tree import Tree, plans_of, require_planned_k, require_planned_places, tree_of

# Measured on one core: the work of a direct pair, which serves both of its points.
_LAPLACE = CostModel(pair_work=7, numbers=1, leaf_group=16, block=(16, 64), degrees=4)
_HELMHOLTZ = CostModel(pair_work=18, numbers=2, leaf_group=16, block=(16, 64), degrees=4)


@public
def plan(
    sources: ArrayLike,
    targets: ArrayLike | None = None,
    *,
    k: ArrayLike = 0.0,
    tol: float = DEFAULT_TOL,
    margin: float = 0.0,
    like: Tree | None = None,
) -> Tree:
    """Plan the tree of a sum. This runs in NumPy, on concrete values, outside `jit`.

    Args:
        sources: Positions, (sources, 3).
        targets: Positions, (targets, 3); by default the sources.
        k: The wavenumber. The tree serves those within 10% of it, or within 1/(the region's size).
        tol: Bounds ‖error‖₂/‖result‖₂, for charges of random sign.
        margin: How far each point may move from here while the tree serves.
        like: An earlier tree, whose shapes the new one takes if they can hold it. A jitted function
            then does not compile again.

    Examples:
        >>> points = np.random.default_rng(0).random((500, 3))
        >>> tree = mx.fmm.plan(points, tol=1e-3, margin=0.01)
        >>> mx.fmm.laplace(points + 0.005, np.ones(500), tree=tree).shape
        (500,)
    """
    options = concrete_options(k, tol, margin)
    problem = Problem(
        concrete_points("sources", sources),
        None if targets is None else concrete_points("targets", targets),
        *options,
        _HELMHOLTZ if options[0] else _LAPLACE,
    )
    earlier = None if like is None else plans_of(like, "like", particles=False)[0]
    return tree_of(make_plan(problem, earlier)[0])


@public
def laplace(
    sources: ArrayLike,
    charges: ArrayLike | None,
    targets: ArrayLike | None = None,
    *,
    dipoles: ArrayLike | None = None,
    gradient: bool = False,
    tol: float | None = None,
    tree: Tree | None = None,
    mesh: Mesh | None = None,
) -> jax.Array | tuple[jax.Array, jax.Array]:
    """The potential Σ charge/(4πr), which is real for real input. See `helmholtz`.

    Examples:
        >>> potential = mx.fmm.laplace([[0, 0, 0], [0, 0, 2]], [1.0, 3.0])
        >>> np.round(4 * np.pi * potential, 12)
        Array([1.5, 0.5], dtype=float64)
    """
    moments, order = _scalar_moments(charges, dipoles), arguments.flag("gradient", gradient)
    parts = jnp.stack([moments.real, moments.imag]) if jnp.iscomplexobj(moments) else moments
    values = _sum("laplace", sources, parts, 0.0, targets, order, tol, tree, mesh)
    values = lax.complex(*values) if jnp.iscomplexobj(moments) else values
    return (values[..., 0], values[..., 1:]) if gradient else values[..., 0]


@public
def helmholtz(
    sources: ArrayLike,
    charges: ArrayLike | None,
    k: ArrayLike,
    targets: ArrayLike | None = None,
    *,
    dipoles: ArrayLike | None = None,
    gradient: bool = False,
    tol: float | None = None,
    tree: Tree | None = None,
    mesh: Mesh | None = None,
) -> jax.Array | tuple[jax.Array, jax.Array]:
    """The field Σ charge·exp(ikr)/(4πr), in time linear in the number of points.

    Args:
        sources: Positions, (sources, 3).
        charges: (..., sources), or None. The leading axes share the tree.
        k: One real or complex wavenumber.
        targets: Positions, (targets, 3); by default the sources.
        dipoles: Moments, (..., sources, 3). A dipole gives its moment times the gradient of a
            charge's field in the source's position.
        gradient: Whether to return the field's gradient too.
        tol: As in `plan`; by default the tree's, or 1e-6.
        tree: From `plan`. Without it the call plans for itself, if it can see the positions and k.
        mesh: Devices over which to share the work.

    Returns:
        The field, (..., targets), and if asked its gradient, (..., targets, 3).
    """
    moments, order = _scalar_moments(charges, dipoles), arguments.flag("gradient", gradient)
    moments = moments.astype(complex)
    values = _sum("helmholtz", sources, moments, k, targets, order, tol, tree, mesh)
    return (values[..., 0], values[..., 1:]) if gradient else values[..., 0]


@public
def maxwell(
    sources: ArrayLike,
    moments: ArrayLike,
    k: ArrayLike,
    targets: ArrayLike | None = None,
    *,
    tol: float | None = None,
    tree: Tree | None = None,
    mesh: Mesh | None = None,
) -> jax.Array:
    """The field Σ (1 + ∇∇/k²) exp(ikr)/(4πr)·moment of dipoles, (..., targets, 3).

    `moments` is (..., sources, 3), and k may not vanish. The rest is as in `helmholtz`.
    """
    validity, moments = Validity(), arguments.complex_array("moments", moments, 3)
    if moments.ndim < 2:
        raise ValueError(f"moments must have shape (..., sources, 3), got {moments.shape}.")
    k = quantities.number(validity, "k", k, ": a dipole's field grows as 1/k²")
    # The vector potential is three scalar fields: (..., component, targets, derivative).
    potential = _sum(
        "helmholtz",
        sources,
        jnp.moveaxis(moments, -1, -2)[..., None],
        k,
        targets,
        2,
        tol,
        tree,
        mesh,
    )
    hessians = combined(1, 1)[1:, 1:]
    divergence_gradient = reduce(
        jnp.add, (take(potential[..., axis, :, :], hessians[axis]) for axis in range(3))
    )
    field = potential[..., 0].mT + divided(divergence_gradient, k, k)
    return validity.mark(field, field.ndim)


def _scalar_moments(charges: ArrayLike | None, dipoles: ArrayLike | None) -> jax.Array:
    """(..., sources, derivative): the charge, and the three components of a dipole if given."""
    if charges is None and dipoles is None:
        raise ValueError("charges and dipoles are both None, so there is nothing to sum.")
    charge = jnp.asarray(
        arguments.real_or_complex_array("charges", 0 if charges is None else charges)
    )
    if dipoles is None:
        return charge[..., None]
    dipole = arguments.real_or_complex_array("dipoles", dipoles, 3)
    shape = arguments.batch_shape(charges=charge.shape, dipoles=dipole.shape[:-1])
    return jnp.concatenate(
        [jnp.broadcast_to(charge, shape)[..., None], jnp.broadcast_to(dipole, (*shape, 3))], -1
    )


def _sum(
    equation: EquationName,
    sources: ArrayLike,
    moments: jax.Array,
    k: ArrayLike,
    targets: ArrayLike | None,
    order: int,
    tol: float | None,
    tree: Tree | None,
    mesh: Mesh | None,
) -> jax.Array:
    """The derivatives up to an order of the field of moments (..., sources, derivative)."""
    validity, k = Validity(), arguments.real_or_complex_array("k", k)
    places = [point_list("sources", sources)] + (
        [] if targets is None else [point_list("targets", targets)]
    )
    if k.ndim:
        raise ValueError(f"k must be one number, got shape {k.shape}. Use jax.vmap for several.")
    if moments.shape[-2:-1] != places[0].shape[:1]:
        raise ValueError(
            f"There are {len(places[0])} sources, but their strengths have the shape "
            f"{moments.shape[:-1]}. Its last axis must list the sources."
        )
    if not all(map(len, places)):
        return jnp.zeros(
            (*moments.shape[:-2], len(places[-1]), len(derivatives(order))), moments.dtype
        )
    if tree is None:
        tree = plan(*places, k=k, tol=DEFAULT_TOL if tol is None else tol)
    planned = plans_of(tree, "tree", particles=False)[0]
    if planned.mutual != (targets is None):
        raise ValueError(
            f"The tree was planned {'without' if planned.mutual else 'with'} targets. Give them to "
            "both plan and the sum, or to neither."
        )
    if tol is not None:
        asked, reached = on_host(quantities.tolerance(validity, tol)), on_host(planned.tol)
        validity.require(
            asked >= reached,
            lambda _, asked, reached: (
                f"tol is {asked:.1e}, but the tree's is {reached:.1e}. Call plan again."
            ),
            asked,
            reached,
        )
    k = require_planned_k(validity, planned, k)
    sides = zip(
        (planned.sources, planned.targets), ("sources", "targets"), replicated(places), strict=False
    )
    places = [require_planned_places(validity, planned, *each) for each in sides]

    orders = int(moments.shape[-1] > 1), int(order)
    expansions = Expansions(equation, extra_degrees=degrees_for_derivatives(planned, sum(orders)))
    size = 2 * len(planned.sizes) * rows_of(planned, expansions) * moments.dtype.itemsize
    require_room("The tree", 2 * size, "Raise tol, or split the sum.")
    devices = None if mesh is None else usable_mesh(mesh)
    values = _point_sum(
        planned, equation, orders, devices, replicated(moments), places[0], places[-1], k
    )
    return validity.finish(values, values.ndim, "exp(|Im k|·distance) must fit.", strengths=moments)


_point_sum = jax.jit(point_sum, static_argnums=(1, 2, 3))
