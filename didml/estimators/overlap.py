"""How comparable two groups are, before and after weighting."""

from dataclasses import dataclass

import numpy as np

from didml._types import Floats
from didml.estimators.samples import Sample

BINS = 20
TRIM = 0.995


@dataclass(frozen=True, eq=False)
class Overlap:
    """One comparison in one cell. Arrays of two rows hold the treated first, or the unweighted figure first.

    Attributes
    ----------
    histogram
        Each group's share in each of `BINS` equal ranges of the propensity score.
    imbalance
        Each covariate's difference in means, in pooled standard deviations.
    outcome_r2, propensity_auc
        Out-of-fold fit, from learned estimators only.
    """

    comparison: str
    effective_treated: float
    effective_control: float
    propensity_min: float
    propensity_max: float
    n_trimmed: int
    histogram: Floats
    imbalance: Floats
    outcome_r2: float = np.nan
    propensity_auc: float = np.nan


def measure_overlap(
    sample: Sample, treated: slice, other: slice, name: str, balanced: Floats, score: Floats | None, n_trimmed: int = 0
) -> Overlap:
    """Compare two ranges of rows. `balanced` are the other rows' final weights, and `score` covers every row."""
    weights = sample.weight[treated], sample.weight[other]
    columns = sample.covariates[:, treated], sample.covariates[:, other]
    means = [column @ weight / weight.sum() for column, weight in zip(columns, weights, strict=True)]
    variances = [
        np.square(column - mean[:, None]) @ weight / weight.sum()
        for column, mean, weight in zip(columns, means, weights, strict=True)
    ]
    spread = np.sqrt((variances[0] + variances[1]) / 2)
    differences = np.array([means[0] - means[1], means[0] - columns[1] @ balanced / balanced.sum()])
    varies = spread > 1e-12 * np.abs(means[0])
    histogram, low, high = np.full((2, BINS), np.nan), np.nan, np.nan
    if score is not None:
        scores = score[treated], score[other]
        low, high = min(part.min() for part in scores), max(part.max() for part in scores)
        for shares, part, weight in zip(histogram, scores, weights, strict=True):
            shares[:] = np.bincount(np.minimum(part * BINS, BINS - 1).astype(np.intp), weight, BINS) / weight.sum()
    return Overlap(
        comparison=name,
        effective_treated=_effective_size(weights[0]),
        effective_control=_effective_size(balanced),
        propensity_min=float(low),
        propensity_max=float(high),
        n_trimmed=n_trimmed,
        histogram=histogram,
        imbalance=np.where(varies, differences / np.where(varies, spread, 1), np.nan),
    )


def _effective_size(weight: Floats) -> float:
    """Kish's effective sample size."""
    return float(weight.sum() ** 2 / (weight @ weight))
