"""A solved cluster, from which every observable is computed."""

import jax
import jax.numpy as jnp

from multipolax._base.nans import nan_unless
from multipolax._base.record import pytree
from multipolax._base.validity import Validity
from multipolax.scattering._coupling import Accuracy, require_accurate
from multipolax.scattering._scene import Scene


@pytree
class SolvedCluster(Scene):
    """Its coefficients are finite even if the solve failed: each observable is `marked` last."""

    exciting: jax.Array  # balanced R coefficients, (..., particles, P, modes)
    scattered: jax.Array  # balanced S coefficients
    converged: jax.Array  # (...)
    accuracy: Accuracy | None  # of the coupling

    @property
    def is_empty(self) -> bool:
        """Whether it is a background alone."""
        return len(self.cluster.positions) == 0

    def require_accurate(self, validity: Validity) -> None:
        """Name the cause of a failure that is not the linear solve's."""
        require_accurate(validity, self.accuracy)

    def zeros(self, *shape: int) -> jax.Array:
        """A real result of an empty one, with these axes after those of the illuminations."""
        return self.marked(jnp.zeros((*self.converged.shape, *shape)))

    def marked(self, result: jax.Array) -> jax.Array:
        """NaN for the illuminations that failed, in a result that leads with their axes."""
        return nan_unless(result, self.converged, result.ndim - self.converged.ndim)
