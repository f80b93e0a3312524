"""Planning a tree for particles."""

from __future__ import annotations

from multipolax._base import arguments
from multipolax._base.sharding import public
from multipolax._base.tracing import on_host
from multipolax._base.types import ArrayLike
from multipolax._base.validity import Validity
from multipolax.fmm._particles import DEFAULT_TOL, ParticleTree, Tree, particle_trees, public_tree
from multipolax.scattering._arrangements.grid import Grid
from multipolax.scattering._arrangements.kinds import checked_arrangement
from multipolax.scattering._arrangements.tree import spheres_of
from multipolax.scattering._particles.host_k import require_one_k
from multipolax.scattering._particles.tmatrix import TMatrix, particle_of


@public
def plan(
    particles: TMatrix,
    positions: ArrayLike | Grid,
    *,
    tol: float = DEFAULT_TOL,
    margin: float = 0.0,
    like: Tree | None = None,
    points: ArrayLike | None = None,
) -> Tree:
    """Plan the tree for `solve(..., method="fmm")`. This runs in NumPy, outside `jit`.

    The tree serves any particles of up to this degree, for a k within 10% of theirs, while each
    stays within `margin` of its position and grows by no more than 10% or the margin.

    Args:
        particles: As in `solve`. Only their k, radii and degree matter.
        positions: As in `solve`.
        tol: The relative error of a product with the coupling.
        margin: How far each particle, or point, may move.
        like: An earlier tree, whose shapes the new one takes if they can hold it. A jitted function
            then does not compile again.
        points: Places, (..., 3), at which `Solution.field` is to use the tree under `jit` too.
    """
    arrangement = checked_arrangement(Validity(), particles, positions)
    spheres = spheres_of(particle_of(particles), arrangement.positions)
    earlier = (None, None) if like is None else particle_trees(like, "like")
    require_one_k(Validity(), on_host(spheres.k).ravel())
    tree, _ = ParticleTree.of(spheres, tol, margin, earlier[0])
    if points is None:
        return public_tree(tree, None)
    listed = arguments.real_array("points", points, 3).reshape(-1, 3)
    return public_tree(tree, tree.to_points(listed, earlier[1]))
