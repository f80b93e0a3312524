"""The integrands of Q for a body of revolution, as constant tables. It is all NumPy.

They are ∮ (p ∂ψ* − ψ* ∂p) for sound, with the host's wave ψ and the body's p, and
∮ (E × ∇×W* + ∇×E × W*) for light, with the host's W and the body's E. After the azimuth, each of
the two parts is a sum of up to three terms: an angular factor, times a radial form of the host's
degree n, times one of the body's degree l. By DLMF 10.51 a radial form is a sum of functions of
neighbouring degrees. So an entry of Q is a fixed combination of the integrals of five radial
products with three angular factors.
"""

from itertools import product
from typing import NamedTuple, Self

import numpy as np

# The angular functions: Y, its slope τ in θ, π = mY/sin θ, and zero.
Y, TAU, PI, NONE = range(4)
_NOTHING = NONE, NONE
# For even and for odd n + l, the three angular factors. Each is a sum of two products of the host's
# function and the body's. The last two factors come times r'/r.
_ANGULAR_OF_SOUND = [[[(Y, Y), _NOTHING], [(TAU, Y), _NOTHING], [(Y, TAU), _NOTHING]]]
_ANGULAR_OF_LIGHT = [
    [[(PI, PI), (TAU, TAU)], [(Y, TAU), _NOTHING], [(TAU, Y), _NOTHING]],
    [[(PI, TAU), (TAU, PI)], [(Y, PI), _NOTHING], [(PI, Y), _NOTHING]],
]
# Each term: the parity of n + l, its part, its angular factor, its weight, and its radial forms.
_TERMS_OF_SOUND = [
    (0, 0, 0, 1, "z'", "z"),
    (0, 0, 1, -1, "z/x", "z"),
    (0, 1, 0, -1, "z", "z'"),
    (0, 1, 2, 1, "z", "z/x"),
]
_TERMS_OF_LIGHT = [
    (0, 0, 0, 1, "(xz)'/x", "z"),  # N with M
    (0, 0, 1, 1, "z/x", "z"),
    (0, 1, 0, -1, "z", "(xz)'/x"),  # M with N
    (0, 1, 2, -1, "z", "z/x"),
    (1, 0, 0, -1j, "(xz)'/x", "(xz)'/x"),  # N with N
    (1, 0, 1, -1j, "z/x", "(xz)'/x"),
    (1, 0, 2, -1j, "(xz)'/x", "z/x"),
    (1, 1, 0, -1j, "z", "z"),  # M with M
]
# For either parity, the steps from n and l to the degrees of the radial products, whose sum is odd.
# An even entry needs only four.
_STEPS = [
    [(-1, 0), (1, 0), (0, -1), (0, 1), (0, 1)],
    [(-1, -1), (-1, 1), (1, -1), (1, 1), (0, 0)],
]


class Entries(NamedTuple):
    """The degrees n and l of every entry of Q, and then of Rg Q.

    Rows and columns go in pairs of neighbouring degrees: [pair of rows, row, pair of columns,
    parity of n + l]. With that parity on an axis of its own, the angular factors are products of a
    table for the rows and one for the columns. Sound has only the even parity. A pair that
    overhangs the matrix repeats an earlier degree.
    """

    is_regular: np.ndarray
    n: np.ndarray
    l: np.ndarray

    @classmethod
    def of(cls, vector: bool, lmax: int, top: int) -> Self:
        outgoing, regular = (np.arange(vector, last + 1, 2) for last in (top, lmax))
        pairs, row, columns, parity = np.ix_(
            np.append(outgoing, regular), np.arange(2), outgoing, np.arange(1 + vector)
        )
        n, l = (
            np.where(each > top, each - 2, each)
            for each in (pairs + row, columns + (row + parity) % 2)
        )
        is_regular = np.arange(len(pairs)).reshape(pairs.shape) >= len(outgoing)
        return cls(*np.broadcast_arrays(is_regular, n, l))

    def places(self, is_regular: np.ndarray, n: np.ndarray, l: np.ndarray) -> np.ndarray:
        """Where these entries stand in the flattened list; −1 for one that vanishes."""
        table = np.full((2, *[self.l.max() + 1] * 2), -1)
        table[1 * self.is_regular, self.n, self.l] = np.arange(self.n.size).reshape(self.n.shape)
        return table[1 * is_regular, n, l]


def angular_functions(vector: bool) -> np.ndarray:
    """[host or body, product, parity, angular factor]."""
    return np.array(_ANGULAR_OF_LIGHT if vector else _ANGULAR_OF_SOUND).transpose(3, 2, 0, 1)


def radial_steps(entries: Entries) -> np.ndarray:
    """[host or body, *entries, radial product]."""
    return np.moveaxis(np.array(_STEPS)[(entries.n + entries.l) % 2], -1, 0)


def combinations(vector: bool, entries: Entries) -> np.ndarray:
    """The weights of the integrals, [*entries, part, radial product, angular factor]."""
    _, n, l = entries
    weights = np.zeros((*n.shape, 2, len(_STEPS[0]), 3), complex)
    for parity, part, factor, weight, host, body in _TERMS_OF_LIGHT if vector else _TERMS_OF_SOUND:
        pairs = product(_neighbours(host, n).items(), _neighbours(body, l).items())
        for (host_step, of_host), (body_step, of_body) in pairs:
            radial = _STEPS[parity].index((host_step, body_step))
            weights[..., parity, part, radial, factor] += weight * (of_host * of_body)[..., parity]
    return weights


def _neighbours(form: str, l: np.ndarray) -> dict[int, np.ndarray]:
    """z_l, z_l/x, z_l' or (x z_l)'/x, as the weight of z at each step from l."""
    if form == "z":
        return {0: np.ones(l.shape)}
    below, above = {"z/x": (1, 1), "z'": (l, -l - 1), "(xz)'/x": (l + 1, -l)}[form]
    return {-1: below / (2 * l + 1), 1: above / (2 * l + 1)}
