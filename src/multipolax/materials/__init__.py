"""Refractive indices from the refractiveindex.info database, or from your own tables."""

from multipolax.materials._database import load
from multipolax.materials._files import read
from multipolax.materials._material import Material

__all__ = ["Material", "load", "read"]
