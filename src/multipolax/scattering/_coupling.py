"""The coupling W of one cluster, and its form for translations that are summed in advance."""

from abc import ABC, abstractmethod
from functools import reduce
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from multipolax._base.arrays import binary_exponent, power_of_two, times_real
from multipolax._base.modes import per_mode
from multipolax._base.record import pytree, static
from multipolax._base.serialization import serializable
from multipolax._base.tracing import on_host
from multipolax._base.validity import Validity
from multipolax._operators.translation.gaunt import GauntSum
from multipolax.scattering._cluster import Cluster

# Up to this many sources, a product with the matrix is the faster one, in a gradient above all.
MOST_SOURCES_FOR_A_MATRIX = 8


@serializable
class Accuracy(NamedTuple):
    """That of the sums or integrals behind a coupling."""

    accurate: jax.Array
    rounding: jax.Array  # the relative error of a product, if an order is near its threshold

    @classmethod
    def of(cls, accurate: jax.Array) -> "Accuracy":
        return cls(accurate, jnp.zeros_like(accurate, float))

    def on_all(self) -> "Accuracy":
        return Accuracy(self.accurate.all(), self.rounding.max())


def require_accurate(validity: Validity, accuracy: Accuracy | None) -> None:
    if accuracy is not None:
        validity.require(
            on_host(accuracy.accurate),
            "A lattice sum or a Sommerfeld integral misses its tolerance. The cell or the cluster "
            "may be too many wavelengths across for this lmax, or a particle for its coupling to "
            "another layer. Or a medium may have gain, or a metal too little loss.",
        )


class Coupling(ABC):
    """The operator W of (1 − W·T) e = a, as a pytree.

    Coefficients are balanced, (..., particles, P, modes). `scattered` ones are of S waves about
    each particle, and W gives the R coefficients of what reaches each particle from all of them.
    """

    @abstractmethod
    def product(self, scattered: jax.Array) -> jax.Array:
        """W·scattered, with derivatives of every order."""

    @abstractmethod
    def matrix(self) -> jax.Array:
        """W as [particle, P, mode, particle, P, mode], for a direct solve.

        A stored one has derivatives, which its products use. That of a finite sum has none.
        """

    def prepared(self) -> Partial:
        """A function of (scattered, transposed) for the many products of an iterative solve.

        It takes [column, particle, P, mode], and needs no derivative.
        """
        return Partial(_product_or_transpose, self)

    def accuracy(self) -> Accuracy | None:
        """None if nothing can fail."""
        return None


def _product_or_transpose(coupling: Coupling, coeffs: jax.Array, transposed: bool) -> jax.Array:
    if transposed:
        return jax.linear_transpose(coupling.product, coeffs)(coeffs)[0]
    return coupling.product(coeffs)


def scale_factors(cluster: Cluster, gamma: jax.Array) -> jax.Array:
    """1/(g_l γ^l) as (particles, 1, modes), between balanced coefficients and waves times γ^l."""
    degrees = np.arange(cluster.lmax + 1, dtype=gamma.dtype)
    return per_mode(power_of_two(-cluster.exponents - degrees * binary_exponent(gamma)))[:, None]


@pytree
class StoredWaves(Coupling):
    """Translations from their waves S_LM·γ^L, which are far fewer than their entries."""

    gaunt: GauntSum = static()
    waves: jax.Array  # [target, L and M, source]
    gamma: jax.Array
    of_targets: jax.Array  # real factors, (particles, P or 1, modes)
    of_sources: jax.Array
    of_waves: Accuracy

    def product(self, scattered: jax.Array) -> jax.Array:
        batch = scattered.shape[:-3]
        columns = times_real(scattered, self.of_sources).reshape(prod(batch), *scattered.shape[-3:])
        moments = jnp.einsum("tws,cspn->ctwpn", self.waves, columns, precision="highest")
        applied = jax.vmap(jax.vmap(lambda each: self.gaunt.applied(each, self.gamma)))
        received = times_real(applied(moments), self.of_targets)
        return received.reshape(*batch, *received.shape[1:])

    def matrix(self) -> jax.Array:
        def row(waves: jax.Array) -> jax.Array:
            return jax.vmap(self.gaunt.matrix, (1, None), 2)(waves, self.gamma)

        rows = lax.map(row, self.waves) if len(self.waves) > 1 else row(self.waves[0])[None]
        return times_real(rows, self.of_targets[..., None, None, None] * self.of_sources)

    def accuracy(self) -> Accuracy:
        return self.of_waves

    def in_fastest_form(self) -> Coupling:
        few = self.waves.shape[-1] <= MOST_SOURCES_FOR_A_MATRIX
        return StoredMatrix(self.matrix(), self.of_waves) if few else self


@pytree
class StoredMatrix(Coupling):
    entries: jax.Array
    of_entries: Accuracy

    def product(self, scattered: jax.Array) -> jax.Array:
        return jnp.einsum("tplsqn,...sqn->...tpl", self.entries, scattered, precision="highest")

    def matrix(self) -> jax.Array:
        return self.entries

    def accuracy(self) -> Accuracy:
        return self.of_entries


@pytree
class CouplingSum(Coupling):
    """With no parts, it is zero."""

    parts: tuple[Coupling, ...]

    def product(self, scattered: jax.Array) -> jax.Array:
        products = [part.product(scattered) for part in self.parts]
        return reduce(jnp.add, products or [jnp.zeros_like(scattered)])

    def matrix(self) -> jax.Array:
        return reduce(jnp.add, (part.matrix() for part in self.parts))

    def prepared(self) -> Partial:
        return Partial(_sum_of_products, tuple(part.prepared() for part in self.parts))

    def accuracy(self) -> Accuracy | None:
        known = list(filter(None, (part.accuracy() for part in self.parts)))
        return jax.tree.map(lambda *each: jnp.stack(each), *known).on_all() if known else None


def _sum_of_products(parts: tuple[Partial, ...], coeffs: jax.Array, transposed: bool) -> jax.Array:
    return reduce(jnp.add, (part(coeffs, transposed) for part in parts))
