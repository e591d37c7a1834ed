"""The linear trend that the pre-test would detect (Roth 2022)."""

from collections.abc import Callable

import numpy as np
from scipy import special

from didml.errors import DataError
from didml.sensitivity.study import Study, half_widths, is_number

# The integral takes 2^13 Sobol points. Even independent draws would give a power to a standard error below 0.006.
_LOG2_POINTS = 13
# The slope's precision in t statistics, far below the integral's error.
_PRECISION = 1e-8
# The nearest that a probability may come to 0 and 1 if its normal quantile is to be finite.
_PROBABILITY_LIMITS = (1e-300, 1 - 1e-16)


def detectable_slope(study: Study, power: float) -> tuple[float, float]:
    """The slope, per unit of event time, at which the pre-test rejects with this probability; and the test's size."""
    from scipy.optimize import brentq

    if not is_number(power) or not 0 < power < 1:
        raise DataError(f"power={power!r} must lie between 0 and 1, such as 0.8.")
    rejects, unit = _rejection_rate(study)
    if (size := rejects(0)) >= power:
        return 0.0, size
    # At the upper end, one estimate alone makes the test reject more often than that.
    top = study.normal_multiple + special.ndtri(power) + 1
    return float(brentq(lambda shift: rejects(shift) - power, 0, top, xtol=_PRECISION) * unit), size


def _rejection_rate(study: Study) -> tuple[Callable[[float], float], float]:
    """The chance that some interval before the reference excludes zero, by the trend's largest t statistic.

    The second value is the slope that gives a t statistic of one. The integral is Genz's, on fixed quasi-random
    points, so that it is smooth and repeatable. Calibrated intervals count as those of a wider normal distribution.
    """
    from scipy.stats import qmc

    leads, critical = study.estimates.take(slice(study.n_before)), study.normal_multiple
    trend = (study.reference - study.events[: study.n_before]) * critical / half_widths(leads)
    order, covariance = np.argsort(-trend), leads.covariance()
    errors = np.sqrt(np.diag(covariance))
    factor = np.linalg.cholesky((covariance / np.outer(errors, errors))[np.ix_(order, order)])
    points = qmc.Sobol(len(order), seed=0).random_base2(_LOG2_POINTS).T

    def rejects(shift: float) -> float:
        draws, passes = np.zeros(points.shape), np.ones(points.shape[1])
        for row, mean in enumerate(shift * trend[order] / trend.max()):
            centre = mean + factor[row, :row] @ draws[:row]
            low, high = special.ndtr((np.array([[-critical], [critical]]) - centre) / factor[row, row])
            passes *= high - low
            draws[row] = special.ndtri(np.clip(low + points[row] * (high - low), *_PROBABILITY_LIMITS))
        return float(1 - passes.mean())

    return rejects, float(1 / trend.max())
