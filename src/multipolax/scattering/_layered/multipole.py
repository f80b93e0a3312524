"""The background field of a multipole source in a layered medium.

Its expansion about the particles follows by reciprocity, from the waves that they would send to the
source. Those are found as in `reflections.py`, with the source as the only target. So only the
particles' multipoles are re-expanded with the wavenumber of another layer (`refraction.py`). That
would lose digits for a source of high degree.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from multipolax._base.arrays import divide_in_range
from multipolax._base.modes import conjugate_harmonics, degree_of, resize, sum_by_degree
from multipolax._base.programs import program
from multipolax._base.record import pytree
from multipolax._base.rounding import sum_rounding_error
from multipolax._base.tracing import call_now_if_concrete, on_host
from multipolax._base.types import Array
from multipolax._base.validity import Validity, element, nan_unless
from multipolax._operators.lattice.calls import checked_degree
from multipolax.scattering import _balancing as balancing
from multipolax.scattering._cluster import Cluster
from multipolax.scattering._coupling.stored import GauntTranslations, scale_factors
from multipolax.scattering._layered.background import SourceBackground
from multipolax.scattering._layered.green import TranslationWeights
from multipolax.scattering._layered.medium import LayeredMedium
from multipolax.scattering._layered.reflections import gaunt_sums, reflected_coupling
from multipolax.scattering._layered.refraction import Refraction
from multipolax.scattering._layered.stack import Stack, place_in_stack
from multipolax.scattering._layered.summed_waves import plane_wave_spectrum
from multipolax.scattering._sources.local_source import LocalSource
from multipolax.scattering._sources.multipole import IncidentMultipole
from multipolax.scattering._sources.piston import IncidentPiston
from multipolax.special._bessel import radial_scale

# The error of a Sommerfeld integral is in proportion to the wave's size at the interface. Over a
# rigid wall, the field of degree l at the height z is off by up to 1e-14·|h_l(kz)/h_0(kz)|, or by
# 1e-5 times that ratio in float32. So the ratio may be at most the first of these numbers. Up to
# the second, a degree stays accurate at any height, as that of a dipole does.
_MAX_GROWTH = {"float64": (1e8, 4), "float32": (1e2, 1)}
# In float32, the integrals for the reflection of a piston onto itself overflow above this degree.
# Truncating there changes its power by less than 1e-4.
_MAX_PISTON_DEGREE_IN_FLOAT32 = 16


@pytree
class MultipoleBackground(SourceBackground):
    """A `Multipole` or a `Piston` in any layer."""

    wave: LocalSource
    stack: Stack

    def check(self, validity: Validity, k: Array) -> None:
        super().check(validity, k)
        if not isinstance(self.wave, IncidentMultipole):  # A piston keeps its distance.
            return
        lmax = checked_degree("The degree of the Multipole", degree_of(self.wave.coeffs), False)
        max_growth, safe_degree = _MAX_GROWTH[self.wave.position.dtype.name]
        if lmax <= safe_degree:
            return
        place = place_in_stack(self.stack, self.wave.position)
        size = abs(on_host(k) * place.refractive_index) * place.gap
        growth = call_now_if_concrete(_log_growth, on_host(self.wave.coeffs), size)
        is_accurate = (growth <= np.log2(max_growth).item()) | (np.arange(lmax + 1) <= safe_degree)
        validity.require(
            is_accurate.all(-1),
            lambda at, is_accurate: (
                f"{element('The Multipole', at)} is too near an interface for the size of its "
                f"coefficients of degree {np.argmin(is_accurate[at])}, and its reflection would be "
                "inaccurate. A real source with those would reach through the interface. Move it "
                "away, truncate its coefficients, or enable x64."
            ),
            is_accurate,
        )

    def reaction(self, cluster: Cluster) -> Callable[[jax.Array], jax.Array]:
        """Return s ↦ ±(C·v)ᵀ·W_reflected·s/(ikn), where C is `conjugate_harmonics`.

        v are the source's coefficients, and n is the index of its layer. W_reflected leads from the
        particles to the source. The minus sign is for light.

        The steps are those of `reflected_coupling`, for the summed waves [1, particle, f, L and M].
        The source's layer is the only host, and the row and column factors hold the balancing of
        the source and of the particles.
        """
        (source, emitted), stack, vector = self.as_particle(cluster.k), self.stack, cluster.vector
        positions, z = cluster.positions, cluster.positions[:, 2]
        at_source, hosts = stack.material_at(source.positions[:, 2]), stack.material_at(z)
        gaunts = gaunt_sums(vector, cluster.lmax, source.lmax)
        weights = TranslationWeights(vector, 2, one_host=False)
        spectrum = plane_wave_spectrum(gaunts[-1].max_degree, weights, stack, None, cluster, 1)
        # The shortest path, which sets the scale γ, also crosses the gap at the source.
        abs_k = jnp.abs(cluster.k * at_source.refractive_index)
        path = (abs_k * (stack.gap(source.positions[:, 2]) + stack.gap(z))).min()
        spectrum = replace(spectrum, gamma=radial_scale(spectrum.max_degree, path))
        waves, accuracy = spectrum.at(positions, source.positions)

        is_same = stack.locate(z).layer == stack.locate(source.positions[:, 2:]).layer
        ratios = jnp.divide(at_source.refractive_index[:, None], hosts.refractive_index)
        refraction = Refraction.for_ratios(cluster, ratios, is_same)
        gaps = abs_k[:, None] * stack.gap(z)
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
        if emitted.dtype == np.complex64 and isinstance(self.wave, IncidentPiston):
            source = source.with_degree(_MAX_PISTON_DEGREE_IN_FLOAT32)
            emitted = resize(emitted, source.lmax)
        z = source.positions[:, 2]
        host_k = k * self.stack.material_at(z).refractive_index
        medium = LayeredMedium.of(self.stack, z, host_k, None)
        coupling = reflected_coupling(medium, source, None, None)
        terms = divide_in_range(emitted.conj() * coupling.product(emitted), host_k.real).ravel()
        accuracy = coupling.accuracy()
        assert accuracy is not None
        return terms.real.sum(), jnp.where(accuracy.accurate, sum_rounding_error(terms, 0), np.inf)


@program()
def _log_growth(coeffs: jax.Array, size: jax.Array) -> jax.Array:
    """Return log₂ of Σ_m |v_lm h_l(x)|/(max |v| |h_0(x)|) as (..., degrees), for x = `size`."""
    magnitudes = jnp.abs(lax.stop_gradient(coeffs))
    largest = magnitudes.max((-2, -1), keepdims=True)
    by_degree = sum_by_degree(magnitudes / jnp.where(largest > 0, largest, 1)).max(-2)
    return jnp.log2(by_degree) + balancing.exponents_for_size(degree_of(coeffs), size)
