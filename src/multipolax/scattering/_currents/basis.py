"""The functions along a meridian in which currents are expanded. It is all NumPy.

Some, ψ, are continuous: a hat at the pole, the rim and the equator, and integrals of Legendre
polynomials on each panel. The others, χ, are those polynomials. They go in order of degree, so that
a coarser basis is the start of a finer one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander

# The ends of a half meridian. The rim, where its two panels meet, is number 1.
POLE, EQUATOR = 0, 2
# Nodes on a panel beyond the degree, for the geometry that multiplies each function.
_SPARE_NODES = 4


@dataclass(frozen=True)
class Basis:
    degree: int  # of ψ; that of χ is one less

    @property
    def size(self) -> int:
        return 4 * self.degree + 1

    def coarser(self, steps: int) -> "Basis":
        """One that an error estimate compares with."""
        return Basis(self.degree - steps * max(2, self.degree // 7))

    @cached_property
    def rule(self) -> tuple[np.ndarray, np.ndarray]:
        """Gauss's nodes and weights on a panel."""
        nodes, weights = leggauss(self.degree + _SPARE_NODES)
        return (nodes + 1) / 2, weights / 2

    @property
    def node_count(self) -> int:
        """On the whole meridian."""
        return 4 * len(self.rule[0])

    @cached_property
    def values(self) -> np.ndarray:
        """[ψ, dψ/dt or χ, node of the upper half, function]."""
        t = self.rule[0]
        legendre, columns = legvander(2 * t - 1, self.degree).T, []

        def on_panel(
            panel: int,
            psi: np.ndarray | int = 0,
            slope: np.ndarray | int = 0,
            chi: np.ndarray | int = 0,
        ) -> np.ndarray:
            column = np.zeros((3, 2, len(t)))
            column[0, panel], column[1, panel], column[2, panel] = psi, slope, chi
            return column.reshape(3, -1)

        columns += [on_panel(0, 1 - t, -1), on_panel(0, t, 1) + on_panel(1, 1 - t, -1)]
        columns.append(on_panel(1, t, 1))
        for n in range(self.degree):
            columns += [on_panel(panel, chi=legendre[n]) for panel in (0, 1)]
            if n > 0:  # DLMF 18.9.17
                integral = (legendre[n + 1] - legendre[n - 1]) / (4 * n + 2)
                columns += [on_panel(panel, integral, legendre[n]) for panel in (0, 1)]
        return np.stack(columns, -1)

    @property
    def is_continuous(self) -> np.ndarray:
        return self.values[0].any(0)
