"""Close bodies that were solved for their currents, and take their observables from them."""

from math import prod
from typing import NoReturn, cast

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base.arrays import real_inner_product
from multipolax._base.record import pytree
from multipolax._base.rounding import loss_of_digits
from multipolax._base.tracing import on_host
from multipolax._base.types import Shape
from multipolax._base.validity import Validity
from multipolax.scattering._close import trust
from multipolax.scattering._close.fields import with_bodies
from multipolax.scattering._close.incident import incident_reactions
from multipolax.scattering._close.neighbours import MOST_NEIGHBOURS, by_order
from multipolax.scattering._close.surroundings import Surroundings
from multipolax.scattering._cluster import Material
from multipolax.scattering._observables.power import exchanged_power, power_factors
from multipolax.scattering._observables.state import Power, SolvedCluster
from multipolax.scattering._particles.close import CloseParticle
from multipolax.scattering._particles.interior import InteriorKinds
from multipolax.scattering._quantities import Quantity
from multipolax.scattering._sources.protocol import IncidentWave

_NO_FORCES = (
    "Forces and torques flow through a particle's circumscribing sphere, and are not supported for "
    "bodies with close=True."
)


@pytree
class SolvedBodies(SolvedCluster):
    """`scattered` holds the multipoles of the currents. `exciting` is not known, and is zero."""

    reactions: jax.Array  # of the test functions with the exciting field, (..., *currents' axes)
    currents: jax.Array
    exchanged: Power | None  # in layers; see `exchanged_power`
    error: jax.Array  # estimated, (...)
    has_room: jax.Array  # for all near pairs
    is_crowded: jax.Array  # whether those are more than the limit

    def require_accurate(self, validity: Validity) -> None:
        super().require_accurate(validity)
        validity.require(
            ~on_host(self.is_crowded),
            f"The bodies have more than {MOST_NEIGHBOURS} close neighbours each on average, which "
            "is the limit. Two are close if their centres lie within 1.4 times the sum of their "
            "circumscribing radii. Spread them out, or take fewer.",
        )
        validity.require(
            on_host(self.has_room),
            "The near pairs of these bodies do not fit into the memory. Lower lmax or the "
            "resolution, or take fewer bodies.",
        )
        error = on_host(self.error)
        validity.require(~(error > trust.bound()), _too_coarse, error)

    def with_particles(
        self,
        quantity: Quantity,
        inside: InteriorKinds | None,
        points: jax.Array,
        background: jax.Array,
    ) -> tuple[jax.Array, jax.Array]:
        return with_bodies(
            self, self.currents, self.reactions, quantity, inside, points, background
        )

    def particle_powers(self) -> tuple[jax.Array, Power]:
        plain = (self.scattered * self.cluster.inverse_balance)[..., None, :, :]
        k, factors = Surroundings.of(self).bodies.k.real, power_factors(self.material)
        taken = absorbed(cast(CloseParticle, self.particle), self.reactions) * k * k
        return real_inner_product(plain, plain) * factors, Power(
            taken * factors, jnp.zeros_like(taken)
        )

    def exchanged_power(self) -> Power:
        """In a homogeneous medium it is the interference of the multipoles, which cannot cancel."""
        return exchanged_power(self) if self.exchanged is None else self.exchanged

    def work_of_particles(self, reverse: IncidentWave, own: Material) -> jax.Array:
        around = Surroundings.of(self)
        bodies, tested = around.bodies, incident_reactions(self, around, reverse)
        reactions = bodies.reversed(self.currents) * tested
        reactions *= (
            jnp.asarray(self.material.admittance)[..., None, None, None, None] * around.unit
        )
        factor = -1j * bodies.given.equation.emission * around.k * own.density
        return factor[..., None] * reactions.reshape(*self.converged.shape, -1)

    def forces(self) -> NoReturn:
        raise ValueError(_NO_FORCES)

    def torques(self) -> NoReturn:
        raise ValueError(_NO_FORCES)

    def truncation_error(self) -> jax.Array:
        return self.marked(self.error)


def absorbed(particle: CloseParticle, reactions: jax.Array) -> jax.Array:
    """Over the host's intensity and the bodies' unit of area: (..., body)."""
    loss = particle.response.discretization.flat(particle.response.loss)
    columns = reactions.reshape(-1, *reactions.shape[-5:-2], prod(reactions.shape[-2:]))
    powers = real_inner_product(columns, jax.vmap(by_order, (None, 0))(loss, columns))
    return powers.reshape(reactions.shape[:-4])


def _too_coarse(at: Shape, errors: np.ndarray) -> str:
    if np.isinf(errors[at]):
        return loss_of_digits("field of the close bodies", errors)
    return (
        f"The coupling of the close bodies is off by about {errors[at]:.1%}, and must be within "
        f"{trust.MAX_ERROR:.0%}. Raise their lmax, which sets the detail around a body's axis, or "
        "their resolution, which sets that along it; or widen the narrowest gap. A body whose "
        "material is within about 1% of its host's cannot be solved with close=True."
    )
