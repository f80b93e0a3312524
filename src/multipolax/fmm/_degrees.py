"""The choice of a degree for each group of translations: the least work that meets a tolerance."""

import numpy as np

from multipolax._base.types import Array
from multipolax.fmm._truncation import MAX_BOX_DEGREE

# Fewer would leave no vector wave, and no gradient.
_LEAST_DEGREE = 2
# Doublings of the price of error that the search for the best choice spans, and its steps.
_PRICE_RANGE, _BISECTIONS = 400, 40


def work(degree: Array | float) -> np.ndarray:
    """Of one translation of a real expansion, in passes over a number.

    It makes about a dozen passes over the modes, and matrix products worth one more for each 2.5
    degrees.
    """
    return np.asarray((degree + 1) ** 2 * (12 + degree / 2.5))


def cheapest_degrees(
    tails: np.ndarray, counts: np.ndarray, budget: float, allowed: np.ndarray
) -> np.ndarray | None:
    """Allowed degrees at which the squared errors [group, degree] sum to the budget, if any do.

    With a price on error each group minimises its own cost; the price is found by bisection.
    """
    errors, costs = tails[:, allowed], counts[:, None] * work(allowed)
    best, low, high = None, 0.0, float(_PRICE_RANGE)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        choice = np.argmin(costs + 2**middle * errors, 1)
        if errors[np.arange(len(choice)), choice].sum() <= budget:
            best, high = allowed[choice], middle
        else:
            low = middle
    return best


def any_degrees() -> np.ndarray:
    return np.arange(_LEAST_DEGREE, MAX_BOX_DEGREE + 1)


def few_degrees(degrees: np.ndarray, counts: np.ndarray, most: int) -> np.ndarray:
    """A few of these degrees, the highest among them, to which all round up at little cost."""
    kept = np.unique(degrees)

    def total_work(allowed: np.ndarray) -> float:
        return counts @ work(allowed[np.searchsorted(allowed, degrees)])

    while len(kept) > most:
        kept = min((np.delete(kept, at) for at in range(len(kept) - 1)), key=total_work)
    return kept
