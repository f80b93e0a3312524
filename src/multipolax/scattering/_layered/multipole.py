"""The background field of a multipole source in a layered medium.

Its expansion about the particles follows by reciprocity, from the waves that they would send to the
source. Those are found as in `reflections.py`, with the source as the only target. So it is the
particles' multipoles that are rewritten for another layer, and the source may have a high degree.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from multipolax._base.arrays import divide_in_range
from multipolax._base.modes import conjugate_harmonics
from multipolax._base.record import pytree
from multipolax._base.rounding import sum_rounding_error
from multipolax._base.types import Array
from multipolax._base.validity import Validity, nan_unless
from multipolax._operators.lattice.calls import checked_degree
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._coupling.stored import GauntTranslations, scale_factors
from multipolax.scattering._layered.background import SourceBackground
from multipolax.scattering._layered.green import TranslationWeights
from multipolax.scattering._layered.medium import LayeredMedium
from multipolax.scattering._layered.reflections import gaunt_sums, reflected_coupling
from multipolax.scattering._layered.refraction import Refraction
from multipolax.scattering._layered.stack import Stack
from multipolax.scattering._layered.summed_waves import plane_wave_spectrum
from multipolax.scattering._sources.local_source import LocalSource
from multipolax.scattering._sources.multipole import IncidentMultipole


@pytree
class MultipoleBackground(SourceBackground):
    """A `Multipole` or a `Piston` in any layer."""

    wave: LocalSource
    stack: Stack

    def check(self, validity: Validity, k: Array) -> None:
        if isinstance(self.wave, IncidentMultipole):
            checked_degree("The degree of the Multipole", self.wave.exponents.shape[-1] - 1, False)
        super().check(validity, k)

    def reaction(self, cluster: Cluster) -> Callable[[jax.Array], jax.Array]:
        """Return s ↦ ±(C·v)ᵀ·W_reflected·s/(ikn), where C is `conjugate_harmonics`.

        v are the source's coefficients, and n is the index of its layer. W_reflected leads from the
        particles to the source. The minus sign is for light.
        """
        (source, emitted), stack, vector = self.as_particle(cluster.k), self.stack, cluster.vector
        positions, z = cluster.positions, cluster.positions[:, 2]
        at_source, hosts = stack.material_at(source.positions[:, 2]), stack.material_at(z)
        gaunts = gaunt_sums(vector, cluster.lmax, source.lmax)
        weights = TranslationWeights(vector, 2, one_host=False)
        both = jnp.concatenate([source.positions, positions])
        everything = Cluster(both, cluster.k, jnp.zeros((len(both), 1)), vector)
        spectrum = plane_wave_spectrum(gaunts[-1].max_degree, weights, stack, None, everything, 2)
        waves, accuracy = spectrum.at(positions, source.positions)

        is_same = stack.locate(z).layer == stack.locate(source.positions[:, 2:]).layer
        ratios = jnp.divide(at_source.refractive_index[:, None], hosts.refractive_index)
        refraction = Refraction.for_ratios(cluster, ratios, is_same)
        gaps = jnp.abs(cluster.k * at_source.refractive_index)[:, None] * stack.gap(z)
        is_accurate = accuracy.accurate.all() & refraction.is_accurate(gaps)
        rows, columns = (scale_factors(each, spectrum.gamma) for each in (source, cluster))
        if not vector:
            columns *= (jnp.sqrt(at_source.density) / jnp.sqrt(hosts.density))[:, None, None]
        one_target = np.zeros(1, np.int32)
        refract = Partial(Refraction.applied, refraction), jnp.asarray(one_target)
        translations = GauntTranslations(gaunts, "both", spectrum.gamma, rows, columns, refract)
        wave_sets = translations.wave_sets(jnp.where(is_accurate, waves, 0))
        factor = (1j if vector else -1j) / (cluster.k * at_source.refractive_index)

        def reaction_with(scattered: jax.Array) -> jax.Array:
            sources = translations.source_coefficients(scattered)
            exciting = translations.product(wave_sets, sources, one_target)
            return nan_unless((factor * conjugate_harmonics(emitted) * exciting).sum(), is_accurate)

        return reaction_with

    def reflected_work(self, k: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return Re vᴴ·W_reflected·v/(kn) for a single source, and its rounding error.

        That is the work of the source against its own reflection. The error is infinite if a
        Sommerfeld integral has failed.
        """
        source, emitted = self.as_particle(k)
        z = source.positions[:, 2]
        host_k = k * self.stack.material_at(z).refractive_index
        coupling = reflected_coupling(
            LayeredMedium.of(self.stack, z, host_k, None), source, None, None
        )
        terms = divide_in_range(emitted.conj() * coupling.product(emitted), host_k.real).ravel()
        accuracy = coupling.accuracy()
        assert accuracy is not None
        return terms.real.sum(), jnp.where(accuracy.accurate, sum_rounding_error(terms, 0), np.inf)
