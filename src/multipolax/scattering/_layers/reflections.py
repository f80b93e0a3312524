"""The part of W that a stack reflects and transmits: Gaunt's sums over the waves of each pair.

A small cluster or a lattice stores those waves. A large cluster reads them from a table in each
product, a few targets at a time.
"""

from collections.abc import Callable
from functools import partial, reduce
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from multipolax._base.arrays import ceil_div, take
from multipolax._base.memory import complex_bytes, device_bytes
from multipolax._base.modes import mode_count
from multipolax._base.nans import nan_unless
from multipolax._base.record import pytree, static
from multipolax._base.series import series
from multipolax._base.sharding import summed_over_devices
from multipolax._base.types import Array
from multipolax._operators.translation.gaunt import GauntSum
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._coupling import (
    MOST_SOURCES_FOR_A_MATRIX,
    Accuracy,
    Coupling,
    StoredMatrix,
    scale_factors,
)
from multipolax.scattering._layers.continuum import Continuum
from multipolax.scattering._layers.derivatives import waves_among
from multipolax.scattering._layers.hosts import Hosts
from multipolax.scattering._layers.refraction import Refraction, mirror_parities
from multipolax.scattering._layers.spectrum import Integrand, Spectrum
from multipolax.scattering._layers.stack import Stack
from multipolax.scattering._layers.table import Table
from multipolax.scattering._layers.translations import TranslationWeights

# The bytes of waves that a finite cluster may store, and that one step of a product reads.
_MOST_STORED, _READ_AT_ONCE = 2**28, 2**25
# No table holds the pairs between layers, so particles of several k store this share of the memory.
_SHARE_FOR_SEVERAL_HOSTS = 1 / 12


def reflected_coupling(
    spectrum: Spectrum, stack: Stack, hosts: Hosts, cluster: Cluster
) -> Coupling:
    (count, _), z, vector = cluster.positions.shape, cluster.positions[:, 2], cluster.vector
    # Over one interface, light of one k reaches the other side only if there is no contrast.
    only_mirrored = not stack.has_films and (count == 1 or (vector and hosts.is_one))
    weights = TranslationWeights(vector, 1 if only_mirrored else 2, hosts.is_one)
    gaunts = [GauntSum(vector, cluster.lmax, cluster.lmax)]
    gaunts += [GauntSum(True, cluster.lmax, cluster.lmax, "vertical")] * vector
    integrand = spectrum.integrand(gaunts[-1].top, weights, stack, cluster.k, z, 2 * stack.gap(z))

    of_targets = of_sources = scale_factors(cluster, integrand.gamma)
    if (roots := density_roots(stack, z)) is not None:
        of_targets = of_targets * roots[:, None, None]
        of_sources = of_sources / roots[:, None, None]
    refraction, refracts = None, jnp.ones((), bool)
    if not hosts.is_one:
        refraction = Refraction.of(cluster, hosts.indices, hosts.numbers)
        refracts = refraction.is_accurate(jnp.abs(hosts.k)[:, None] * stack.gap(z))
    images = _Images(
        tuple(gaunts),
        weights.images,
        integrand.gamma,
        of_targets,
        of_sources,
        refraction,
        hosts.numbers,
    )

    per_target = complex_bytes((count, weights.images * len(gaunts), mode_count(integrand.top)))
    room = _MOST_STORED if hosts.is_one else _SHARE_FOR_SEVERAL_HOSTS * device_bytes()
    if isinstance(spectrum, Continuum) and (spectrum.mesh or count * per_target > room):
        rows = min(max(_READ_AT_ONCE // per_target, 1), ceil_div(count, _devices(spectrum)))
        table = Table.of(integrand, cluster.positions, 1)
        return _Tabulated(rows, images, spectrum, integrand, table, cluster.positions, refracts)
    waves, accuracy = waves_among(spectrum, integrand, cluster.positions)
    accuracy = accuracy._replace(accurate=accuracy.accurate & refracts)
    stored = _Stored(images, images.arranged(jnp.where(accuracy.accurate, waves, 0)), accuracy)
    return StoredMatrix(stored.matrix(), accuracy) if count <= MOST_SOURCES_FOR_A_MATRIX else stored


def density_roots(stack: Stack, z: jax.Array) -> jax.Array | None:
    """For sound, at each height."""
    return (
        None if stack.densities is None else jnp.sqrt(stack.material(stack.level(z).layer).density)
    )


def _devices(spectrum: Continuum) -> int:
    return 1 if spectrum.mesh is None else spectrum.mesh.size


@pytree
class _Images:
    """How the waves of pairs act on coefficients.

    A source and its mirror image differ by the parity of each wave. So where both take part, the
    even and the odd waves are sent apart, with the sum and the difference of the two. Light has one
    of each for every mode, which makes that no more work than one image alone.
    """

    gaunts: tuple[GauntSum, ...] = static()
    count: int = static()
    gamma: jax.Array
    of_targets: jax.Array  # (particles, 1, modes)
    of_sources: jax.Array
    refraction: Refraction | None
    hosts: jax.Array  # the number of each particle's

    @property
    def _selectors(self) -> np.ndarray:
        """[image or parity, column, P, mode]: what is sent with each set of waves."""
        parities = mirror_parities(self.gaunts[0].lmax, self.gaunts[0].vector)
        if self.count == 1:
            return np.eye(len(parities), dtype=np.int8)[None, :, :, None] * parities
        return np.stack([parities > 0, parities < 0])[:, None].astype(np.int8)

    def arranged(self, waves: jax.Array) -> jax.Array:
        """From [target, source, f, L and M] to [image or parity, target, all waves, source]."""
        waves = waves.reshape(*waves.shape[:2], self.count, len(self.gaunts), -1).transpose(
            2, 0, 3, 4, 1
        )
        if self.count > 1:
            waves = jnp.stack([waves[1] + waves[0], waves[1] - waves[0]])
        parts = (waves[:, :, at, : mode_count(each.top)] for at, each in enumerate(self.gaunts))
        return jnp.concatenate(list(parts), 2)

    def sent(self, columns: jax.Array) -> jax.Array:
        """From [column, source, P, mode] to [column, host, source, P, mode]."""
        refracted = (
            columns[:, None] if self.refraction is None else self.refraction.applied(columns)
        )
        return refracted * self.of_sources

    def received(self, waves: jax.Array, sent: jax.Array, targets: Array) -> jax.Array:
        """[column, target, P, mode]."""
        selected = (sent[:, :, :, None, None] * self._selectors).sum(-2)
        if self.refraction is None:
            moments = jnp.einsum("csvxn,vtws->ctwvxn", selected[:, 0], waves, precision="highest")
        else:
            selected = take(selected, take(self.hosts, targets), 1)
            moments = jnp.einsum("vtws,ctsvxn->ctwvxn", waves, selected, precision="highest")
        moments = (moments[..., None, :] * abs(self._selectors)).sum((3, 4))
        applied = jax.vmap(jax.vmap(partial(self._over_parts, GauntSum.applied)))
        return applied(moments) * take(self.of_targets, targets, 0)

    def matrix(self, waves: jax.Array) -> jax.Array:
        """For the waves of all targets."""
        of_sources = jax.vmap(partial(self._over_parts, GauntSum.matrix), 1, 2)
        selectors = self._selectors.sum(1, dtype=np.int8)[:, None, None, None]

        def row(waves: jax.Array) -> jax.Array:
            return (jax.vmap(of_sources)(waves) * selectors).sum(0)

        waves = waves.swapaxes(0, 1)
        rows = lax.map(row, waves) if len(waves) > 1 else row(waves[0])[None]
        rows *= self.of_targets[..., None, None, None]
        if self.refraction is None:
            return rows * self.of_sources
        sides = rows.shape[-2:]
        units = jnp.eye(prod(sides), dtype=complex).reshape(-1, 1, *sides)
        refracted = self.sent(jnp.repeat(units, len(rows), 1))  # [unit, host, source, P, mode]
        of_pairs = take(refracted, self.hosts, 1)
        entries = jnp.einsum("tplsqn,xtsqn->tplsx", rows, of_pairs, precision="highest")
        return entries.reshape(rows.shape)

    def _over_parts(self, function: Callable[..., jax.Array], waves: jax.Array) -> jax.Array:
        """The sum of a method of `GauntSum` over the whole waves and their vertical parts."""
        parts = zip(self.gaunts, jnp.split(waves, [mode_count(self.gaunts[0].top)]), strict=False)
        return reduce(jnp.add, (function(gaunt, part, self.gamma) for gaunt, part in parts))


def _columns(scattered: jax.Array) -> jax.Array:
    return scattered.reshape(prod(scattered.shape[:-3]), *scattered.shape[-3:])


@pytree
class _Stored(Coupling):
    images: _Images
    waves: jax.Array
    of_waves: Accuracy

    def product(self, scattered: jax.Array) -> jax.Array:
        sent, targets = self.images.sent(_columns(scattered)), np.arange(scattered.shape[-3])
        return self.images.received(self.waves, sent, targets).reshape(scattered.shape)

    def matrix(self) -> jax.Array:
        return self.images.matrix(self.waves)

    def accuracy(self) -> Accuracy:
        return self.of_waves


@pytree
class _Tabulated(Coupling):
    """An integral that fails shows only in a product, as NaN."""

    rows: int = static()  # the targets of one step
    images: _Images
    spectrum: Continuum
    integrand: Integrand
    table: Table
    positions: jax.Array
    refracts: jax.Array

    def waves(self, targets: jax.Array) -> jax.Array:
        given = self.integrand, self.table, self.positions, take(self.positions, targets, 0)
        waves, accuracy = self.spectrum.from_table(*given)
        return self.images.arranged(nan_unless(waves, accuracy.accurate, waves.ndim))

    def product(self, scattered: jax.Array) -> jax.Array:
        steps = ceil_div(len(self.positions), self.rows * _devices(self.spectrum))

        def on_device(device: jax.Array | int, coupling: _Tabulated, sent: jax.Array) -> jax.Array:
            return series(_step, jnp.asarray(steps), (coupling, sent, jnp.asarray(device * steps)))

        sent = self.images.sent(_columns(scattered))
        return summed_over_devices(on_device, self.spectrum.mesh, self, sent).reshape(
            scattered.shape
        )

    def matrix(self) -> jax.Array:
        return self.images.matrix(self.waves(jnp.arange(len(self.positions))))

    def accuracy(self) -> Accuracy:
        return Accuracy.of(self.refracts)


def _step(number: jax.Array, operands: tuple[_Tabulated, jax.Array, jax.Array]) -> jax.Array:
    coupling, sent, first = operands
    targets = (first + number) * coupling.rows + np.arange(coupling.rows, dtype=np.int32)
    present = jnp.minimum(targets, len(coupling.positions) - 1)
    received = coupling.images.received(coupling.waves(present), sent, present)
    return jnp.zeros_like(sent[:, 0]).at[:, targets].add(received, mode="drop")
