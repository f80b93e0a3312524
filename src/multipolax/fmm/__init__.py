"""Fast multipole sums of charges and dipoles, with derivatives in everything.

A charge gives exp(ikr)/(4πr). A source at distance zero from a target adds nothing to it.
"""

from multipolax.fmm._sums import helmholtz, laplace, maxwell, plan
from multipolax.fmm._tree import Tree

__all__ = ["Tree", "helmholtz", "laplace", "maxwell", "plan"]
