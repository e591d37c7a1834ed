"""Robust intervals over a range of bounds, and the bound at which a finding breaks down."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from didml._types import Floats
from didml.errors import DataError, Notes, check_choice
from didml.sensitivity.magnitude import Magnitude
from didml.sensitivity.smoothness import Smoothness
from didml.sensitivity.study import Study, half_widths, is_number

Restriction = Magnitude | Smoothness
Bounds = float | Iterable[float] | None
RESTRICTIONS: dict[str, type[Restriction]] = {"magnitude": Magnitude, "smoothness": Smoothness}
# The default table has five bounds, from zero in equal steps: enough to show the widening, and few enough to plot.
_DEFAULT_STEPS = 4
# The search for the breakdown multiplies its upper limit by this until the interval contains zero. It then tries
# `_SCAN` equal steps below that limit, as intervals need not be nested. Both trade speed against missing a first
# crossing that lies within one step.
_GROWTH, _SCAN = 4, 12
# The breakdown's relative precision, far beyond the three digits that are printed.
_PRECISION = 1e-8
# Beyond this many times its natural scale, a bound swamps the data in floating point.
_HUGE = 1e12


@dataclass(frozen=True, eq=False)
class RobustIntervals:
    """An interval for each bound, as rows of `ends`.

    Attributes
    ----------
    positive
        Whether the interval at a bound of zero lies above zero.
    observed
        The largest size of the restricted quantity before the reference.
    """

    bounds: Floats
    ends: Floats
    breakdown: float
    positive: bool
    observed: float


def robust_intervals(study: Study, target: Floats, restriction: str, bounds: Bounds, notes: Notes) -> RobustIntervals:
    method = restrict(study, target, restriction, notes)
    given = None if bounds is None else _checked(bounds)
    found = breakdown(method)
    chosen = _default_bounds(method, found) if given is None else given
    ends = [method.interval(bound) if bound < _HUGE * method.scale else (-np.inf, np.inf) for bound in chosen]
    return RobustIntervals(chosen, np.array(ends), found, method.interval(0)[0] > 0, method.observed)


def restrict(study: Study, target: Floats, restriction: str, notes: Notes) -> Restriction:
    """The restriction's intervals. Under calibrated inference, standard errors are widened by one factor.

    It makes the interval at a bound of zero as wide as the calibrated interval of the target, and as that of the
    estimator on which it is centred.
    """
    check_choice("restriction", restriction, RESTRICTIONS)
    slopes = study.slopes(target)
    method = RESTRICTIONS[restriction](slopes)
    if not study.estimates.calibrated:
        return method
    calibrated = half_widths(study.estimates.combine(np.array([target, method.estimator @ study.differences()])))
    factor = max(1.0, float(np.nanmax(calibrated) / (np.ptp(method.interval(0)) / 2)))
    notes.add(
        f"The robust intervals use the calibrated covariance, with standard errors times {factor:.2f} so that a bound "
        "of zero is no narrower than the calibrated interval. They are approximate with so few clusters."
    )
    return RESTRICTIONS[restriction](slopes.widened(factor))


def breakdown(method: Restriction) -> float:
    """The smallest bound whose interval contains zero; infinite if none does."""
    from scipy.optimize import brentq

    def distance(bound: float) -> float:
        low, high = method.interval(bound)
        return max(low, -high)

    if distance(0) <= 0:
        return 0.0
    top = method.scale
    while distance(top) > 0:
        top *= _GROWTH
        if top > _HUGE * method.scale:
            return np.inf
    # Intervals need not be nested, so look for the first crossing.
    low, high = next(pair for pair in pairwise(np.linspace(0, top, _SCAN + 1)) if distance(pair[1]) <= 0)
    tolerance = _PRECISION * high
    # Ending just past the root makes sure that the interval at the breakdown contains zero.
    return min(float(brentq(distance, low, high, xtol=tolerance) + 2 * tolerance), float(high))


def _default_bounds(method: Restriction, found: float) -> Floats:
    """Round numbers from zero to the breakdown or beyond."""
    needed = max((found if 0 < found < np.inf else method.scale) / _DEFAULT_STEPS, method.least_step)
    exponent = int(np.floor(np.log10(needed)))
    digits = next(digits for digits in (1, 2, 2.5, 5, 10) if digits * 10.0**exponent >= needed)
    return np.array([float(f"{digits * step}e{exponent}") for step in range(_DEFAULT_STEPS + 1)])


def _checked(bounds: Bounds) -> Floats:
    values: list[Any] = list(bounds) if np.iterable(bounds) else [bounds]
    if not values or not all(is_number(value) and value >= 0 for value in values):
        raise DataError(f"bounds={bounds!r} must be numbers of at least 0, such as [0, 0.5, 1], or None for a default.")
    return np.unique(np.array(values, dtype=float))
