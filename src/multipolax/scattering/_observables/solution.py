"""`Solution`, the public face of a solved cluster."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from multipolax._base import arguments, quantities
from multipolax._base.modes import from_internal
from multipolax._base.record import Record, unchecked
from multipolax._base.sharding import public
from multipolax._base.tracing import Result, is_traced, on_host
from multipolax._base.types import Array, ArrayLike
from multipolax._base.validity import Validity
from multipolax.scattering._interaction import require_accurate
from multipolax.scattering._observables import fields
from multipolax.scattering._observables.cross_sections import cross_sections, intensities
from multipolax.scattering._observables.diffraction import Diffraction, diffraction, listed_orders
from multipolax.scattering._observables.forces import forces, torques
from multipolax.scattering._observables.state import SolvedCluster
from multipolax.scattering._particles.tmatrix import CrossSections
from multipolax.scattering._quantities import Quantity


class Solution(Record):
    """What `solve` returns: a pytree. Below, `...` stands for the axes of the illuminations.

    Attributes:
        coefficients: S coefficients about each particle, (..., particles, *coefficient axes).
        residual: True relative residual of the balanced system, (...).
        converged: Whether the input was valid and the residual met `tol`, (...). If not, the
            results are NaN.
        steps: Coupling products taken, (...); 0 for a direct solve.
    """

    _dynamic = ("coefficients", "residual", "converged", "steps", "_state")
    coefficients: jax.Array
    residual: jax.Array
    converged: jax.Array
    steps: jax.Array
    _state: SolvedCluster

    def __init__(self) -> None:
        raise TypeError("A Solution comes from `solve`.")

    @public
    def field(self, points: ArrayLike, *, total: bool = False) -> jax.Array:
        """The pressure or the electric field, in memory that does not grow with points × particles.

        The scattered field is NaN inside a circumscribing sphere. Mask it with `jnp.where` before
        any other arithmetic, and the gradients stay finite.

        Args:
            points: Shape (*points, 3).
            total: Whether to add the incident wave, and to give the field inside spheres too. That
                is zero in an impenetrable one. It stays NaN in any other particle and at a source.

        Returns:
            Shape (..., *points) for sound, (..., *points, 3) for light.
        """
        quantity: Quantity = "electric" if self._state.cluster.vector else "pressure"
        return self._at_points(quantity, total, points)

    @public
    def magnetic_field(self, points: ArrayLike, *, total: bool = False) -> jax.Array:
        """For light, H times the host's impedance, (..., *points, 3); otherwise as `field`."""
        if not self._state.cluster.vector:
            raise ValueError("Sound has no magnetic field. Use velocity.")
        return self._at_points("magnetic", total, points)

    @public
    def velocity(self, points: ArrayLike, *, total: bool = False) -> jax.Array:
        """For sound, v times the host's density and speed, (..., *points, 3); as `field`."""
        if self._state.cluster.vector:
            raise ValueError("Light has no particle velocity. Use magnetic_field.")
        return self._at_points("velocity", total, points)

    @public
    def far_field(self, directions: ArrayLike) -> jax.Array:
        """The pattern F with which the scattered field tends to F·exp(ikr)/r; shapes as `field`."""
        validity = Validity()
        directions = quantities.vector(validity, "directions", directions, "")
        self._state.coupling.check_directions(validity, directions)
        return self._observe(validity, fields.far_field, "directions", directions)

    @public
    def cross_sections(self) -> CrossSections:
        """Extinction, scattering and absorption, (...), for a plane wave in a lossless host."""
        validity, intensity = Validity(), self._each(intensities)
        if intensity is None:
            raise ValueError(
                "Cross sections need a PlaneWave as the incident wave. Use far_field instead."
            )
        self._require_lossless(validity, "cross sections")
        validity.require(
            on_host(intensity) != 0,
            lambda _: (
                "Cross sections need a plane wave with a real direction and a nonzero amplitude."
            ),
        )
        return CrossSections(*(validity.mark(each, 0) for each in self._each(cross_sections)))

    @public
    def forces(self) -> jax.Array:
        """The time-averaged force on each particle, (..., particles, 3), in a lossless host.

        It is divided by the energy density of a plane wave of unit amplitude, so it is in length²,
        and a lone sphere feels its cross section for radiation pressure.

        Examples:
            >>> black = mx.scattering.mie_sphere(1.0, 0.01, 1 + 0.1j, lmax=2)
            >>> light = mx.scattering.PlaneWave([0, 0, 1], [1, 0, 0])
            >>> lit = mx.scattering.solve(black, [[0, 0, 0]], light)
            >>> round(float(lit.forces()[0, 2] / lit.cross_sections().absorption), 5)
            1.0
        """
        validity = Validity()
        self._require_lossless(validity, "forces")
        force, complete, verdict = self._each(forces)
        require_accurate(validity, jax.tree.map(self._per_illumination, verdict))
        validity.require(
            on_host(complete),
            lambda _: (
                "A force needs the incident wave at one degree above the particles', which an "
                "array of coefficients lacks. Give a wave, or raise lmax until the last degree is "
                "negligible."
            ),
        )
        return validity.mark(force, 2)

    @public
    def torques(self) -> jax.Array:
        """The torque on each particle about its origin, in length³; otherwise as `forces`."""
        validity = Validity()
        self._require_lossless(validity, "torques")
        return validity.mark(self._each(torques), 2)

    @public
    def diffraction(self, max_order: int = 2) -> Diffraction:
        """The orders of a lattice in a lossless host, with |m| and |n| up to `max_order`."""
        validity, max_order = Validity(), arguments.integer("max_order", max_order)
        arrays, has_flux, needed = self._each(partial(diffraction, max_order))
        self._require_lossless(validity, "diffraction orders")
        validity.require(
            on_host(has_flux),
            lambda _: (
                "Diffraction needs an incident flux: a real direction, a nonzero amplitude, and "
                "no loss in the medium that the wave comes from."
            ),
        )
        needed = on_host(self._per_illumination(needed))
        validity.require(
            needed <= max_order,
            lambda _: (
                f"Orders up to {needed.max():.0f} propagate: raise max_order from {max_order}."
            ),
        )
        marked = (validity.mark(each, each.ndim - self.residual.ndim) for each in arrays)
        return Diffraction(listed_orders(max_order), *marked)

    def _require_lossless(self, validity: Validity, what: str) -> None:
        quantities.require_lossless(validity, self._per_illumination(self._state.cluster.k), what)

    def _per_illumination(self, of_cluster: jax.Array) -> jax.Array:
        return of_cluster[(..., *[None] * (self.residual.ndim - of_cluster.ndim))]

    def _each(self, function: Callable[..., Result], *shared: Array) -> Result:
        """Call a function of one solved cluster; a `vmap` over `solve` returns a stack of them."""
        for _ in range(self._state.cluster.k.ndim):
            function = jax.vmap(function, (0, *[None] * len(shared)))
        return function(self._state, *shared)

    def _at_points(self, quantity: Quantity, total: bool, points: ArrayLike) -> jax.Array:
        validity, of_all, state = Validity(), Validity(), self._state
        if state.cluster.k.ndim:  # a stack of solutions, each with its own coupling
            return jax.vmap(lambda each: each._at_points(quantity, total, points))(self)
        if arguments.flag("total", total) and not state.wave.has_every_degree:
            raise ValueError(
                "The total field needs an incident wave, but this solve had only its coefficients "
                "about the particles."
            )
        points = quantities.vector(validity, "points", points)
        state = replace(state, coupling=state.coupling.observing(of_all, state.cluster, points))
        observed = unchecked(Solution, **vars(self) | {"_state": state})
        function = partial(fields.near_field, quantity, bool(total))
        field = observed._observe(validity, function, "points", points)
        return of_all.mark(field, field.ndim)

    def _observe(
        self, validity: Validity, function: Callable, name: str, places: Array
    ) -> jax.Array:
        """Call a function that gives a field at checked places, and whether it overflowed."""
        field, overflowed = self._each(function, places)
        if not is_traced(overflowed) and np.any(overflowed):
            raise OverflowError(
                f"The field overflows {field.dtype} at some {name}: exp(|Im k|·distance) must fit. "
                "Or, on a lattice or a substrate, they are too far away for its sums."
            )
        return validity.mark(field, field.ndim - self.residual.ndim - (places.ndim - 1))


def state_of(solution: Solution) -> SolvedCluster:
    return solution._state


def solution_of(state: SolvedCluster, residual: jax.Array, steps: jax.Array) -> Solution:
    plain = from_internal(state.scattered * state.cluster.inverse_balance, state.cluster.vector)
    return unchecked(
        Solution,
        coefficients=state.marked(plain),
        residual=residual,
        converged=state.converged,
        steps=steps,
        _state=state,
    )
