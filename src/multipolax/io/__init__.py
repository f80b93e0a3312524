"""T-matrices in the community's tmat.h5 format (arXiv 2408.10727). Needs the `io` extra."""

from multipolax.io._read import read_tmat
from multipolax.io._write import write_tmat

__all__ = ["read_tmat", "write_tmat"]
