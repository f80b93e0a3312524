"""Waves in a stack of flat layers: plane waves, and multipoles as sums or integrals of them."""
