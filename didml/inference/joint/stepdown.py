"""Romano and Wolf's (2005, 2016) adjusted p-values."""

import numpy as np
from scipy import special

from didml._types import Floats
from didml.inference.calibration.error_model import root
from didml.inference.estimates import Estimates

# With this many normal draws, an adjusted p-value near 0.05 is good to 0.001. Large families get fewer, for memory.
_DRAWS, _FEWEST_DRAWS, _MOST_ENTRIES = 50_000, 2_000, 5_000_000
# Keeps these draws independent of the others that are made from the fit's seed.
_RANDOM_STREAM = 24


def romano_wolf(estimates: Estimates, p_values: Floats) -> Floats:
    """For each row, the least family-wise error rate at which it is rejected.

    From the smallest p-value up, each is compared with the smallest among the remaining rows in draws under the null.
    P-values, rather than t statistics, put rows with few clusters on a par with the others. The result lies between
    the p-value and Holm's, which takes over where the draws are too few.
    """
    order = np.argsort(p_values, kind="stable")[: np.count_nonzero(~np.isnan(p_values))]
    adjusted = np.full(len(p_values), np.nan)
    if len(order):
        observed, smallest = p_values[order], np.minimum.accumulate(_null_p_values(estimates, order)[::-1])[::-1]
        simulated = (1 + (smallest <= observed[:, None]).sum(axis=1)) / (1 + smallest.shape[1])
        adjusted[order] = np.maximum.accumulate(np.clip(simulated, observed, observed * np.arange(len(order), 0, -1)))
    return adjusted


def _null_p_values(estimates: Estimates, rows: np.ndarray) -> Floats:
    """By row and draw: from the calibration's draws, or from normal ones with the estimates' correlations."""
    if estimates.calibration is not None:
        statistics = estimates.calibration.statistics[rows]
        return (1 + np.argsort(np.argsort(-statistics, axis=1), axis=1)) / (1 + statistics.shape[1])
    scaled = estimates.cluster_sums[rows] / estimates.std_errors[rows, None]
    shape = len(rows), int(np.clip(_MOST_ENTRIES // len(rows), _FEWEST_DRAWS, _DRAWS))
    normals = np.random.default_rng([estimates.sampling.seed, _RANDOM_STREAM]).standard_normal(shape)
    return 2 * special.ndtr(-np.abs(root(scaled @ scaled.T) @ normals))
