"""The reactions of close bodies with an incident wave."""

from math import prod

import jax
import jax.numpy as jnp
from jax import lax

from multipolax.scattering._close.bodies import Multipoles
from multipolax.scattering._close.surroundings import Surroundings
from multipolax.scattering._scene import Scene
from multipolax.scattering._sources.protocol import IncidentWave

# A point on an interface belongs to the layer above, so the surface is shrunk by this fraction.
_SHRINKING = {"float64": 2e-6, "float32": 2e-4}


def incident_reactions(scene: Scene, around: Surroundings, wave: IncidentWave) -> jax.Array:
    """With the test functions, (..., *currents' axes)."""
    bodies, cluster, columns = around.bodies, scene.cluster, prod(wave.batch_shape)
    if not wave.has_every_degree:
        exciting = wave.expansion(cluster)
        tested = jax.vmap(Multipoles.of(bodies, cluster.exponents).tested)(
            exciting.reshape(columns, *exciting.shape[-3:])
        )
        return tested.reshape(*wave.batch_shape, *bodies.shape)

    surface, equation = bodies.surface(bodies.azimuths), bodies.given.equation
    if around.stack is not None:
        surface -= lax.stop_gradient(_SHRINKING[surface.dtype.name] * surface)
    points = (bodies.centres[:, None, None] + surface) * around.unit
    first, second = (
        wave.field(quantity, cluster.k, points.reshape(-1, 3)).reshape(
            *points.shape[:-1], columns, -1
        )
        for quantity in equation.quantities
    )
    admittances = jnp.broadcast_to(scene.material.admittance, len(bodies))
    fields = equation.as_field(first, second / admittances[:, None, None, None, None])
    tested = jax.vmap(lambda each: bodies.tested(bodies.from_samples(each)), 3)(fields)
    return tested.reshape(*wave.batch_shape, *bodies.shape)
