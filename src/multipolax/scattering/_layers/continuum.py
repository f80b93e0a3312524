"""The spectrum of a finite cluster: Sommerfeld's integrals, times their azimuthal factors."""

from dataclasses import replace
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from multipolax._base.arrays import ceil_div, powers, take
from multipolax._base.modes import alternating_sign, modes
from multipolax._base.record import pytree, static
from multipolax._operators.fields.chunks import in_chunks
from multipolax.scattering._coupling import Accuracy
from multipolax.scattering._layers.contour import NODES
from multipolax.scattering._layers.poles import Singularities
from multipolax.scattering._layers.sommerfeld import Pairs, lateral_offsets, of_one_pair
from multipolax.scattering._layers.spectrum import Integrand, Spectrum, SummedWaves, Weights
from multipolax.scattering._layers.stack import Stack
from multipolax.scattering._layers.table import Table
from multipolax.scattering._layers.translations import TranslationWeights

# For fewer particles a table saves less time than it takes to compile.
_LEAST_FOR_A_TABLE = 32
# A cell of a table costs as much as the integrals of this many pairs, each taken both ways.
_PAIRS_IN_A_CELL = 16
# Up to this many pairs are integrated in groups of one size. The coupling, a source and a field
# then have the same arrays in their Green functions, whose kernels XLA compiles only once.
_FEW_PAIRS, _GROUP = 128, 8


@pytree
class Continuum(Spectrum):
    mesh: Mesh | None = static()  # the devices that share the pairs

    def integrand(
        self, top: int, weights: Weights, stack: Stack, k: jax.Array, z: jax.Array, paths: jax.Array
    ) -> Integrand:
        plain = super().integrand(top, weights, stack, k, z, paths)
        indices = lax.stop_gradient(stack.material(stack.level(z).layer).refraction)
        found = Singularities.of(stack, k, plain.cutoff(indices, stack.gap(z)).max())
        # The path starts at zero, and must keep clear of the sources' own branch points too.
        clearance = jnp.minimum(found.clearance, jnp.abs(indices).min() / 2)
        return replace(plain, singularities=replace(found, clearance=clearance))

    def at(self, integrand: Integrand, sources: jax.Array, targets: jax.Array) -> SummedWaves:
        pairs = Pairs.between(integrand, sources, targets[:, None])
        radial, accurate = self._integrals(integrand, pairs)
        values = _with_azimuth(integrand, radial, pairs, targets[:, None] - sources)
        return SummedWaves(values, Accuracy.of(accurate))

    def _integrals(self, integrand: Integrand, pairs: Pairs) -> tuple[jax.Array, jax.Array]:
        """Pair by pair: (*pairs, f, L and M), and whether each is accurate."""
        shape, count = pairs.squares.shape, pairs.squares.size
        listed = jax.tree.map(jnp.ravel, pairs)

        def of_some(numbers: jax.Array) -> list[jax.Array]:
            return list(jax.vmap(of_one_pair, (None, 0))(integrand, listed[numbers]))

        if 0 < count <= _FEW_PAIRS:
            groups = np.minimum(np.arange(ceil_div(count, _GROUP) * _GROUP), count - 1)
            grouped = lax.map(of_some, groups.reshape(-1, _GROUP).astype(np.int32))
            results = [each.reshape(-1, *each.shape[2:])[:count] for each in grouped]
        else:
            results = in_chunks(
                of_some, self.cost(integrand), (np.arange(count, dtype=np.int32), 0)
            )
        radial, accurate = (each.reshape(shape + each.shape[1:]) for each in results)
        return radial, accurate

    def among(self, integrand: Integrand, positions: jax.Array) -> SummedWaves:
        weights, count = cast(TranslationWeights, integrand.weights), len(positions)
        every = np.indices((count, count))
        targets, sources = np.tril_indices(count) if weights.one_host else every.reshape(2, -1)
        listed = Pairs.between(integrand, take(positions, sources, 0), take(positions, targets, 0))
        if count < _LEAST_FOR_A_TABLE:
            radial, accurate = self._integrals(integrand, listed)
        else:
            table = Table.of(integrand, positions, _PAIRS_IN_A_CELL)
            radial, accurate = table.integrals(integrand, listed)

        if weights.one_host:  # a pair has the same integrals both ways, but for some signs
            earlier, later = np.sort(every, 0)
            radial = take(radial, later * (later + 1) // 2 + earlier, 0)
        radial = radial.reshape(count, count, *radial.shape[-2:])
        pairs = Pairs.between(integrand, positions, positions[:, None])
        values = _with_azimuth(integrand, radial, pairs, positions[:, None] - positions)
        if weights.one_host and weights.images > 1:
            exchanged = (every[0] < every[1])[..., None, None]
            values = jnp.where(exchanged & weights.odd_in_exchange(integrand.top), -values, values)
        return SummedWaves(values, Accuracy.of(accurate.all()))

    def from_table(
        self, integrand: Integrand, table: Table, sources: jax.Array, targets: jax.Array
    ) -> SummedWaves:
        """`among`, for some of the targets."""
        pairs = Pairs.between(integrand, sources, targets[:, None])
        radial, accurate = table.integrals(integrand, jax.tree.map(jnp.ravel, pairs))
        radial = radial.reshape(*pairs.squares.shape, *radial.shape[1:])
        values = _with_azimuth(integrand, radial, pairs, targets[:, None] - sources)
        return SummedWaves(values, Accuracy.of(accurate))

    def cost(self, integrand: Integrand) -> int:
        return NODES * super().cost(integrand)


def _with_azimuth(
    integrand: Integrand, radial: jax.Array, pairs: Pairs, offsets: jax.Array
) -> jax.Array:
    """Times i^(|M|−L) ((±x + iy)/R)^|M|, which completes the integral over the azimuth of q."""
    (l, m), (x, y) = modes(integrand.top), lateral_offsets(integrand, offsets)
    scale = pairs.distances(integrand)
    turns = jnp.moveaxis(powers(lax.complex(x / scale, y / scale), integrand.top + 1), 0, -1)
    turns = take(turns, abs(m))
    signs = jnp.asarray(1j ** ((abs(m) - l) % 4) * alternating_sign(np.minimum(m, 0)))
    azimuthal = jnp.where(m < 0, turns.conj(), turns) * signs
    return take(radial, l * (l + 1) // 2 + abs(m)) * azimuthal[..., None, :]
