"""The coupling of close bodies to the distant ones, by their multipoles."""

from dataclasses import replace
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import take
from multipolax._operators.translation.gaunt import GauntSum
from multipolax.scattering._close.sites import Sites, distant_waves
from multipolax.scattering._close.surroundings import Surroundings
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._coupling import Accuracy, StoredMatrix, scale_factors
from multipolax.scattering._layers.orders import DiffractionOrders
from multipolax.scattering._layers.refraction import mirror_parities
from multipolax.scattering._scene import Scene
from multipolax.special._bessel import wave_scale


def distant_coupling(scene: Scene, around: Surroundings) -> StoredMatrix | None:
    """In a finite cluster that is all of W for the distant pairs; on a lattice, only its images."""
    if around.orders is not None:
        return _on_a_lattice(scene.cluster, around)
    if len(around.bodies) == 1:
        return None
    whole, rest = scene.coupling(scene.cluster), 1 - around.sites().shares[:, :, 0, 0]
    accuracy = whole.accuracy() or Accuracy.of(jnp.ones((), bool))
    return StoredMatrix(whole.matrix() * rest[:, None, None, :, None, None], accuracy)


def _on_a_lattice(cluster: Cluster, around: Surroundings) -> StoredMatrix:
    gaunt = GauntSum(cluster.vector, cluster.lmax, cluster.lmax)
    orders = cast(DiffractionOrders, around.orders)
    bodies, shape = around.bodies, around.offsets.shape[:-1]
    gamma = wave_scale(gaunt.top, (jnp.abs(bodies.k) * bodies.meridian.radius).min())

    def of_pair(given: tuple[jax.Array, jax.Array, jax.Array, Sites]) -> tuple[jax.Array, Accuracy]:
        k, radius, offset, sites = given
        within = replace(orders, bloch=orders.bloch.within(k / around.k))
        sums = distant_waves(gaunt.top, within, k, gamma, offset, sites, radius)
        waves = jnp.where(sums.accurate, sums.waves, 0)
        return gaunt.matrix(waves, gamma), Accuracy(sums.accurate, sums.rounding)

    k, radii = (jnp.broadcast_to(each, shape) for each in (bodies.k[:, None], around.radii))
    listed = jax.tree.map(
        lambda each: each.reshape(-1, *each.shape[3:]), (k, radii, around.offsets, around.sites())
    )
    matrices, accuracy = lax.map(of_pair, listed)
    parities = mirror_parities(cluster.lmax, cluster.vector)
    signs = take(np.stack([abs(parities), parities]), np.minimum(np.arange(shape[2]), 1), 0)
    weights = around.factors[..., None, None] * signs
    matrix = (matrices.reshape(*shape, *matrices.shape[1:]) * weights[:, :, :, None, None]).sum(2)
    factors = scale_factors(cluster, gamma)
    matrix = jnp.moveaxis(matrix, 1, 3) * factors[..., None, None, None] * factors
    return StoredMatrix(matrix, accuracy.on_all())
