"""Log-linear models by Newton's method: Poisson regression with an offset, and equations of the same form."""

import numpy as np

from didml._types import Floats
from didml.linalg import Gram

# Newton's method converges quadratically. A fitted value that tends to zero falls by a factor e in each step, and is
# rounding error well within this many.
_MAX_STEPS = 100
# A step is shortened to move no index further than this. The curvature then changes by a factor of at most e, which
# ensures that the loss falls. A fall in the index only lowers the curvature, so it may be larger.
_MAX_RISE, _MAX_FALL = 1.0, 10.0
# The fit has converged when twice the gain that a step promises is below this share of the fitted total.
_DECREMENT_TOLERANCE = 1e-22
# If a gradient of this share of the total then remains, the equations have no solution.
_UNSOLVED_GRADIENT = 1e-7
# The square of exp(300) is still finite in double precision.
_MAX_INDEX = 300


def exponential(index: Floats) -> Floats:
    """The exponential, kept finite."""
    return np.exp(np.minimum(index, _MAX_INDEX))


def solve_exponential(design: Floats, weight: Floats, target: Floats) -> Floats | None:
    """The coefficients b for which ``design @ (weight * exp(b @ design))`` is `target`, or None if there are none.

    The columns should have sizes of about one. Directions that the rows with weight do not determine stay at zero.
    """
    design, weight = design[:, weight > 0], weight[weight > 0]
    coefficients = np.zeros(len(design))
    for _ in range(_MAX_STEPS if len(weight) else 0):
        fitted = weight * exponential(coefficients @ design)
        gradient = target - design @ fitted
        step = Gram(design, fitted).solve(gradient)
        if step @ gradient <= _DECREMENT_TOLERANCE * fitted.sum():
            return coefficients if np.abs(gradient).max() <= _UNSOLVED_GRADIENT * fitted.sum() else None
        change = step @ design
        coefficients += step / max(1, change.max() / _MAX_RISE, -change.min() / _MAX_FALL)
    return None
