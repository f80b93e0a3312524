"""The layers that hold particles, each of which sums the direct waves of its own."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from multipolax._base.arrays import take
from multipolax._base.quantities import is_real
from multipolax._base.record import pytree
from multipolax._base.tracing import Result
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._coupling import Accuracy, Coupling
from multipolax.scattering._layers.stack import Stack
from multipolax.scattering._particles.host_k import common_k
from multipolax.scattering._sums.protocol import Sum


@pytree
class Hosts:
    """Their number is static: as many as there could be, with the spares empty.

    Particles that were given one k have one host, even if it is several layers of one index.
    """

    k: jax.Array  # [host]
    indices: jax.Array
    numbers: jax.Array  # that of each particle's
    are_lossless: jax.Array  # if the top medium is

    @classmethod
    def of(cls, stack: Stack, z: jax.Array, k: jax.Array) -> tuple["Hosts", jax.Array]:
        """For one k, or one for each particle. It gives the top medium's too."""
        layers = stack.level(z).layer
        own, densities = (jnp.asarray(each, complex) for each in stack.material(layers))
        top_k, lossless = common_k(k / own), jnp.all(is_real(own) & is_real(densities))
        if k.size == 1:
            return cls(k.reshape(1), own[:1], jnp.zeros_like(layers), lossless), top_k
        occupied = (layers[:, None] == np.arange(stack.last + 1)).any(0)
        numbers = take(jnp.cumsum(occupied) - 1, layers)
        # The first particle of each host speaks for it, and the first of all for a spare one.
        first = jnp.argmax(numbers == np.arange(min(len(z), stack.last + 1))[:, None], -1)
        return cls(take(k, first), take(own, first), numbers, lossless), top_k

    @property
    def is_one(self) -> bool:
        return len(self.k) == 1

    @property
    def members(self) -> jax.Array:
        """[host, particle]."""
        return self.numbers == np.arange(len(self.k))[:, None]

    def for_each(
        self, function: Callable[..., Result], pairs: Sum, cluster: Cluster, *of_hosts: jax.Array
    ) -> Result:
        """A function of the sum and the cluster in each host, with the results stacked."""

        def in_one(k: jax.Array, index: jax.Array, *others: jax.Array) -> Result:
            return function(pairs.within(index), replace(cluster, k=k), *others)

        return jax.vmap(in_one)(self.k, self.indices, *of_hosts)

    def coupling(self, pairs: Sum, cluster: Cluster, roots: jax.Array | None) -> Coupling | None:
        """That by the direct waves. For sound, it is of pressures over the `roots` of densities."""
        if self.is_one and roots is None:
            return pairs.within(self.indices[0]).coupling(replace(cluster, k=self.k[0]))
        couplings = self.for_each(lambda pairs, cluster: pairs.coupling(cluster), pairs, cluster)
        if couplings is None:
            return None
        members = self.members[..., None, None].astype(complex)
        factors = 1 if roots is None else roots[:, None, None]
        return _InEachHost(couplings, members * factors, members / factors)


@pytree
class _InEachHost(Coupling):
    couplings: Coupling  # stacked
    of_targets: jax.Array  # [host, particle, 1, 1]
    of_sources: jax.Array

    def product(self, scattered: jax.Array) -> jax.Array:
        def in_one(one: _InEachHost) -> jax.Array:
            return one.of_targets * one.couplings.product(one.of_sources * scattered)

        return jax.vmap(in_one)(self).sum(0)

    def matrix(self) -> jax.Array:
        def in_one(one: _InEachHost) -> jax.Array:
            return one.of_targets[..., None, None, None] * one.couplings.matrix() * one.of_sources

        return jax.vmap(in_one)(self).sum(0)

    def prepared(self) -> Partial:
        products = jax.vmap(lambda coupling: coupling.prepared())(self.couplings)
        return Partial(_in_each_host, products, self.of_targets, self.of_sources)

    def accuracy(self) -> Accuracy | None:
        each = jax.vmap(lambda one: one.couplings.accuracy())(self)
        return None if each is None else each.on_all()


def _in_each_host(
    products: Partial, after: jax.Array, before: jax.Array, coeffs: jax.Array, transposed: bool
) -> jax.Array:
    def in_one(product: Partial, after: jax.Array, before: jax.Array) -> jax.Array:
        return after * product(before * coeffs, transposed)

    return jax.vmap(in_one)(products, *((before, after) if transposed else (after, before))).sum(0)
