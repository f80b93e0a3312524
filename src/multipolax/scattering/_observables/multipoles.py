"""The scattering cross section of a free cluster, by the multipoles about one origin."""

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base.arrays import abs_squared, divided
from multipolax._base.modes import from_internal, sum_by_degree, to_internal
from multipolax._base.nans import substitute
from multipolax._operators.equation import Equation
from multipolax._operators.translation.calls import translate
from multipolax.scattering._observables.padding import observable
from multipolax.scattering._observables.state import SolvedCluster


@observable(static=1)
def multipoles(lmax: int, state: SolvedCluster, origin: jax.Array) -> jax.Array:
    cluster, vector = state.cluster, state.cluster.vector
    if state.is_empty:
        return state.zeros(2, lmax) if vector else state.zeros(lmax + 1)
    equation = Equation("maxwell" if vector else "helmholtz", cluster.k)
    own = from_internal(state.scattered * cluster.inverse_balance, vector)
    moved = translate(equation, own, origin - cluster.positions, "SS", lmax)
    powers = sum_by_degree(abs_squared(to_internal(moved, vector).sum(-3)))
    intensity, k = jnp.asarray(state.wave.intensity())[..., None, None], cluster.k.real
    areas = divided(powers, substitute(intensity, intensity != 0, np.int8(1)), k, k)
    return state.marked(areas[..., 1:] if vector else areas[..., 0, :])
