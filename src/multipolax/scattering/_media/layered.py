"""Flat layers under the top medium, with particles in any of them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base.arrays import take
from multipolax._base.memory import require_room_for_matrices
from multipolax._base.modes import mode_count
from multipolax._base.programs import program
from multipolax._base.quantities import is_real
from multipolax._base.record import pytree
from multipolax._base.tracing import call_now_if_concrete, on_host
from multipolax._base.types import Array, Shape
from multipolax._base.validity import Validity, element
from multipolax._operators.lattice.calls import checked_degree
from multipolax.scattering._arrangements.protocol import Arrangement
from multipolax.scattering._cluster import Cluster, Material
from multipolax.scattering._coupling import Coupling
from multipolax.scattering._layers.fields import layered_far_field, layered_field
from multipolax.scattering._layers.hosts import Hosts
from multipolax.scattering._layers.passive import require_passive
from multipolax.scattering._layers.reflections import density_roots, reflected_coupling
from multipolax.scattering._layers.spectrum import Spectrum
from multipolax.scattering._layers.stack import Stack
from multipolax.scattering._media.backgrounds import PlaneWaveBackground, PointBackground, gaps
from multipolax.scattering._media.beam_background import BeamBackground
from multipolax.scattering._media.protocol import Medium
from multipolax.scattering._media.substrate import Substrate, checked_stack
from multipolax.scattering._overlap import depths_through
from multipolax.scattering._particles.host_k import agree
from multipolax.scattering._particles.protocol import Particle
from multipolax.scattering._quantities import Quantity
from multipolax.scattering._sources.beam import IncidentBeam
from multipolax.scattering._sources.coefficients import GivenCoefficients
from multipolax.scattering._sources.plane_wave import IncidentPlaneWave
from multipolax.scattering._sources.point_source import IncidentFromPoint
from multipolax.scattering._sources.protocol import IncidentWave
from multipolax.scattering._sources.superposition import IncidentSum
from multipolax.scattering._sums.finite import FiniteSum
from multipolax.scattering._sums.protocol import Sum

# In radii of the placeholder particles, whose lowest centres are at z = 0.
_PLACEHOLDER_TOP = -2.0
# Arrays of the size of a lattice's reflected waves that a solve holds at its peak.
_COPIES = 4

# What a stack makes of each kind of wave.
BACKGROUNDS: dict[type, Callable[..., IncidentWave]] = {
    IncidentPlaneWave: PlaneWaveBackground,
    IncidentFromPoint: PointBackground,
    IncidentBeam: BeamBackground,
}


@pytree
class Layered(Medium):
    stack: Stack
    hosts: Hosts | None  # set by `around`

    @classmethod
    def of(cls, validity: Validity, substrate: Substrate) -> Self:
        return cls(checked_stack(validity, substrate), None)

    def checked_k(self, validity: Validity, arrangement: Arrangement, particle: Particle) -> Array:
        count, vector = len(arrangement.positions), particle.vector
        top = 2 * checked_degree("lmax", particle.lmax, vector)
        if arrangement.periodic:
            waves = count, (1 + vector) * mode_count(top + vector), count
            require_room_for_matrices(waves, "Take fewer particles on the substrate.", _COPIES)
        given = jax.tree.map(on_host, (self.stack, arrangement.positions, particle.radius))
        depths, layers, indices = call_now_if_concrete(_places, *given)
        validity.require((depths <= 0).all(), _cuts_an_interface, depths)
        k = on_host(particle.k) / on_host(indices)
        validity.require(agree(k), _disagrees, k, layers)
        return k[0]

    def check(self, validity: Validity, k: Array, vector: bool, periodic: bool) -> None:
        if vector != (self.stack.densities is None):
            fault = "light, takes no" if vector else "sound, needs"
            raise ValueError(f"The substrate, in a scene of {fault} densities.")
        validity.require(k.real > 0, "On a substrate Re k must be positive.")
        require_passive(validity, self.stack, k, periodic)

    def check_directions(self, validity: Validity, directions: Array) -> None:
        lossless = is_real(on_host(self.stack.indices)[..., -1]).all()
        validity.require(
            lossless | (on_host(directions)[..., 2] >= 0),
            lambda at: (
                f"{element('directions', at)} points into the substrate, whose half-space absorbs "
                "and so has no far field."
            ),
        )

    def placeholder(self, radius: Array) -> Self:
        ones = jax.tree.map(lambda _: 1, self.stack)
        return replace(self, stack=replace(ones, thicknesses=radius, top=_PLACEHOLDER_TOP * radius))

    @property
    def surface_height(self) -> Array:
        return self.stack.top

    def least_gap(self, positions: Array) -> float:
        known = jax.tree.map(on_host, (self.stack, positions))
        return float(call_now_if_concrete(gaps, *known).min())

    def around(self, positions: jax.Array, k: jax.Array) -> tuple[Self, jax.Array]:
        hosts, top_k = Hosts.of(self.stack, positions[:, 2], k)
        return replace(self, hosts=hosts), top_k

    def under(self, spectrum: Spectrum, positions: jax.Array) -> Self:
        hosts, layers = self._hosts, self.stack.level(positions[:, 2]).layer
        if (factors := spectrum.off_grazing(self.stack, layers)) is None:
            return self
        of_hosts = take(factors, take(layers, jnp.argmax(hosts.members, -1)))
        k = hosts.k * (of_hosts if jnp.iscomplexobj(hosts.k) else of_hosts.real)
        stack = replace(self.stack, indices=self.stack.indices * factors)
        return replace(
            self, stack=stack, hosts=replace(hosts, k=k, indices=hosts.indices * of_hosts)
        )

    @property
    def _hosts(self) -> Hosts:
        return cast(Hosts, self.hosts)

    def with_particles_selected(self, selected: Callable[[Array], jax.Array]) -> Self:
        return replace(self, hosts=replace(self._hosts, numbers=selected(self._hosts.numbers)))

    def material_at(self, positions: Array) -> Material:
        return self.stack.material(self.stack.level(positions[..., 2]).layer)

    def is_lossless_around_particles(self) -> Array:
        if self.hosts is None:
            return np.array(True)
        return on_host(self.hosts.are_lossless)

    def background(self, wave: IncidentWave) -> IncidentWave:
        if isinstance(wave, GivenCoefficients):  # they are those of the background already
            return wave
        if isinstance(wave, IncidentSum):
            return replace(wave, terms=self.background(wave.terms))
        if type(wave) not in BACKGROUNDS:
            raise ValueError(f"{type(wave).__name__} cannot be combined with a substrate.")
        return BACKGROUNDS[type(wave)](wave, self.stack)

    def direct_coupling(self, pairs: Sum, cluster: Cluster) -> Coupling | None:
        return self._hosts.coupling(
            pairs, cluster, density_roots(self.stack, cluster.positions[:, 2])
        )

    def interference(self, pairs: FiniteSum, cluster: Cluster, scattered: jax.Array) -> Array | int:
        hosts, roots = self._hosts, density_roots(self.stack, cluster.positions[:, 2])
        if len(cluster.positions) == 1:
            return 0
        scattered = scattered if roots is None else scattered / roots[:, None, None]

        def in_one(
            pairs: FiniteSum, cluster: Cluster, members: jax.Array, index: jax.Array
        ) -> Array:
            return (
                pairs.interference(cluster, jnp.where(members[:, None, None], scattered, 0)) / index
            )

        return hosts.for_each(in_one, pairs, cluster, hosts.members, hosts.indices.real).sum(0)

    def reflections(self, spectrum: Spectrum, cluster: Cluster) -> tuple[Coupling, ...]:
        return (reflected_coupling(spectrum, self.stack, self._hosts, cluster),)

    def direct_field(
        self,
        pairs: Sum,
        cluster: Cluster,
        radii: jax.Array,
        components: jax.Array,
        points: jax.Array,
    ) -> jax.Array:
        """That of each layer's particles, from which a point takes its own layer's."""
        media = np.arange(self.stack.last + 1)[:, None]
        in_layer = self.stack.level(cluster.positions[:, 2]).layer == media

        def in_one(pairs: Sum, cluster: Cluster, members: jax.Array) -> jax.Array:
            chosen = (members & in_layer)[..., None, None]
            by_layer = jnp.where(chosen, components[..., None, :, :, :], 0)
            return pairs.at_points(cluster, radii, by_layer, points)

        fields = self._hosts.for_each(in_one, pairs, cluster, self._hosts.members).sum(0)
        layers = self.stack.level(points[..., 2]).layer[(..., *[None] * (components.ndim - 1))]
        return jnp.where(layers == media, fields, 0).sum(-2)

    def reflected_field(
        self,
        quantity: Quantity,
        spectrum: Spectrum,
        cluster: Cluster,
        scattered: jax.Array,
        points: jax.Array,
    ) -> jax.Array:
        return layered_field(quantity, spectrum, self.stack, cluster, scattered, points)

    def far_field(self, cluster: Cluster, scattered: jax.Array, directions: jax.Array) -> jax.Array:
        return layered_far_field(self.stack, cluster, scattered, directions)


@program(keeps_constants=True)
def _places(stack: Stack, positions: jax.Array, radii: jax.Array) -> tuple[jax.Array, ...]:
    """How far each particle reaches through each interface, and its layer with that one's index."""
    stack, positions = jax.lax.stop_gradient((stack, positions))
    layers = stack.level(positions[:, 2]).layer
    depths = depths_through(stack.interfaces, positions, radii)
    return depths, layers, jnp.asarray(stack.material(layers).refraction)


def _cuts_an_interface(_: Shape, depths: np.ndarray) -> str:
    particle, interface = np.unravel_index(np.argmax(depths), depths.shape)
    return (
        f"The circumscribing sphere of particle {particle} cuts the substrate by "
        f"{depths.max():.3g}, at its interface {interface} from the top. Move it into one layer. "
        "A spheroid or a cylinder that is built with close=True may come nearer, until it touches."
    )


def _disagrees(_: Shape, k: np.ndarray, layers: np.ndarray) -> str:
    other = int(np.argmax(abs(k - k[0])))
    return (
        "Each particle needs the k of its own layer, which is the top medium's times the layer's "
        f"index. But particle 0, in layer {layers[0]}, makes the top medium's k {k[0]:.8g}, and "
        f"particle {other}, in layer {layers[other]}, makes it {k[other]:.8g}. Layers count from "
        "the top medium, which is 0."
    )
