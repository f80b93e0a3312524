"""From the substrate that a user gives to its `Medium`."""

from collections.abc import Callable

from multipolax._base.validity import Validity
from multipolax.scattering._media.homogeneous import Homogeneous
from multipolax.scattering._media.layered import Layered
from multipolax.scattering._media.protocol import Medium
from multipolax.scattering._media.substrate import Substrate

# For each public class, the function of a `Validity` and an instance that checks it.
MEDIA: dict[type, Callable[..., Medium]] = {Substrate: Layered.of}


def checked_medium(validity: Validity, substrate: object) -> Medium:
    if substrate is None:
        return Homogeneous()
    for kind, checked in MEDIA.items():
        if isinstance(substrate, kind):
            return checked(validity, substrate)
    raise TypeError(f"substrate must be a Substrate, got {type(substrate).__name__}.")
