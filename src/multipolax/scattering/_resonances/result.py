"""`Resonances`, what a search for poles returns."""

from typing import NamedTuple

import jax

from multipolax._base.serialization import exported_as


@exported_as("multipolax.scattering._resonances.result.Resonances")
class Resonances(NamedTuple):
    """The poles of a response, near each of which it is residue/(k − pole).

    Attributes:
        k: The poles, (count,), in order of their real parts.
        residues: (count, *the response's shape).
        quality: Re k/(−2 Im k), (count,).
    """

    k: jax.Array
    residues: jax.Array
    quality: jax.Array
