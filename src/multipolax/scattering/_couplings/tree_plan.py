"""Planning a tree for particles."""

from typing import cast

import jax
import numpy as np

from multipolax._base import arguments
from multipolax._base.sharding import public
from multipolax._base.tracing import is_traced, on_host
from multipolax._base.types import Array, ArrayLike
from multipolax._base.validity import Validity
from multipolax.fmm._degrees import work
from multipolax.fmm._input import known, known_options, known_points
from multipolax.fmm._planning import Job, Profile, make_plan
from multipolax.fmm._sums import DEFAULT_TOL
from multipolax.fmm._tree import Plan, Tree, plans_of, tree_of
from multipolax.scattering._couplings.grid import Grid
from multipolax.scattering._couplings.positions import checked_positions
from multipolax.scattering._particles.protocol import Particle, require_one_k
from multipolax.scattering._particles.tmatrix import TMatrix, particle_of

# A particle may grow by this share of its planned radius, and by the margin.
_GROWTH = 0.1
# A near pair costs as much as this many shared translations at the particles' degree (measured).
_PAIR_COST = 0.9
# A solve compiles a walk several times over, so it takes few degrees.
_DEGREES = 3
# The estimate takes each particle to answer as if a twin touched it, so it is safe by itself.
_SAFETY = 0.7
# Below this many pairs of a particle and a point, their direct sum is done before a tree compiles.
_LEAST_FIELD_PAIRS = 10**7
# A point takes as long through a tree as this many particles take directly (measured).
_PARTICLES_PER_POINT = 1000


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
    centres, particle = checked_positions(particles, positions), particle_of(particles)
    require_one_k(Validity(), known("k", particle.k).ravel())
    earlier = (None, None) if like is None else plans_of(like, "like", particles=True)
    job = particle_job(particle, centres, tol, margin)
    if points is None:
        return tree_of(make_plan(job, earlier[0])[0])
    targets = known_points("points", arguments.real_array("points", points, 3).reshape(-1, 3))
    return tree_of(
        make_plan(job, earlier[0])[0], make_plan(_field_job(job, targets), earlier[1])[0]
    )


def particle_job(particle: Particle, positions: Array, tol: ArrayLike, margin: ArrayLike) -> Job:
    k, tolerance, distance = known_options(on_host(particle.k).ravel()[0], tol, margin)
    centres = known_points("positions", positions)
    radii = np.broadcast_to(known("radius", particle.radius), len(centres))
    allowed = radii + np.maximum(_GROWTH * radii, distance)
    numbers = 2 * (1 + particle.vector)
    pair_work = _PAIR_COST * numbers * float(work(particle.lmax))
    profile = Profile(pair_work, numbers, 1, (1, 1), _DEGREES, _SAFETY)
    return Job(centres, None, k, tolerance, distance, profile, allowed, particle.lmax)


def _field_job(job: Job, points: np.ndarray) -> Job:
    """The sources are the Cartesian components, which have one degree more."""
    lmax = (job.lmax or 0) + 1
    return job._replace(
        targets=points, lmax=lmax, profile=Profile(float(work(lmax)), 2, 1, (1, 1), _DEGREES)
    )


def field_plan_if_faster(particles: Plan, points: Array) -> Plan | None:
    """A plan from the planned particles to the points, if all is known and it would pay."""
    count, given = len(particles.sources.positions), (points, particles.sources.positions)
    if count < _PARTICLES_PER_POINT or count * len(points) < _LEAST_FIELD_PAIRS:
        return None
    if is_traced(jax.tree.map(on_host, given)):
        return None
    targets, sources, radii = (
        known("points", each) for each in (*given, cast(Array, particles.radii))
    )
    options = complex(particles.k), float(particles.tol), float(particles.margin)
    job = Job(sources, None, *options, Profile(0, 0, 1, (1, 1), _DEGREES), radii, particles.lmax)
    return make_plan(_field_job(job, targets))[0]
