"""The mean effect on other units: the fitted CATT at their covariates, corrected by reweighted scores.

The correction is a regression of what the CATT leaves of the scores on the covariates, read at the new units' mean,
with weights that tilt the treated towards the new units. So the estimate is consistent if the CATT is right up to a
linear term, or if the weights are.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from didml._types import Floats
from didml.errors import DataError, Notes, count
from didml.estimators.cellwise.cell_result import Scores
from didml.heterogeneity.cell_scores import AnalysisRows, CellScores
from didml.heterogeneity.projection import project
from didml.heterogeneity.rules import weighted_quantiles
from didml.inference.estimates import Estimates

# The tilt stops before it leaves less than this share of the effective treated units, or fewer than this number
# (or half of them). Beyond that a few residuals would give the standard error, and the regression takes over.
_LEAST_SHARE, _LEAST_UNITS = 0.05, 50
# The tilt's penalty starts at the sampling variance of the treated's means, and grows by this factor until then.
_PENALTY_STEP = 3
# Each covariate is matched in at most so many ranges. Small samples get fewer, as each one costs precision.
_MOST_RANGES = 8
# No row's weight falls below exp(-30) of the largest: too little to matter, but it leaves every cell some weight.
_LEAST_LOG_WEIGHT = -30


def extrapolate(scores: CellScores, notes: Notes, new: Floats, weight: Floats, predicted: Floats) -> AnalysisRows:
    """The mean effect on the new units, that on the treated, and their difference.

    For each new unit, `new` has a column of covariates, `weight` its weight, and `predicted` a column of the cells'
    CATTs.
    """
    data, rows = scores.data, scores.used_rows()
    means = np.average(predicted, axis=1, weights=weight)
    deviations = np.average(predicted - means[:, None], axis=0, weights=[cell.mass for cell in scores.cells])
    sampling_variance = np.square(deviations * weight / weight.sum()).sum()
    new, weight = new[:, weight > 0], weight[weight > 0]
    centre = np.average(new, axis=1, weights=weight)[:, None]
    covariates = np.full((len(new), data.n_rows), np.nan)
    covariates[:, rows] = data.covariates_of(rows) - centre
    treated = scores.treated_rows()
    varying, units = int((np.ptp(covariates[:, treated], axis=1) > 0).sum()), len(np.unique(data.unit[treated]))
    if len(new) and units <= varying + 2:
        raise DataError(
            f"Only {count(units, 'treated unit')} cannot show how the effect varies with {count(len(new), 'covariate')}"
            ". Use an earlier event time, or fit with fewer covariates."
        )
    tilt = np.ones(data.n_rows)
    if varying:
        tilt[rows] = _tilt(scores, covariates, new - centre, weight)
    cells = tuple(_corrected(cell, tilt[cell.rows], mean) for cell, mean in zip(scores.cells, means, strict=True))
    designs = [np.vstack([np.ones(len(cell.rows)), covariates[:, cell.rows]]) for cell in cells]
    on_new = project(replace(scores, cells=cells), designs, notes, columns=covariates).jackknifed.take([0])
    on_treated = project(scores, [design[:1] for design in designs], Notes()).plain
    estimates = _widened(
        on_new.join(on_treated).combine([[1, 0], [0, 1], [1, -1]]), sampling_variance * np.array([1, 0, 1])
    )
    notes.add(
        f"The effect is the mean over {count(new.shape[1], 'row')} of newdata, taken as independent units. "
        f"Reweighted to resemble them, the {count(units, 'treated unit')} have an effective sample size of "
        f"{_effective(scores.treated_weights() * tilt[treated]):,.0f}."
    )
    return AnalysisRows(
        pd.DataFrame({"term": ["New units", "Treated units", "Difference"]}), estimates, overall=estimates.take([0])
    )


def _widened(estimates: Estimates, added: Floats) -> Estimates:
    """Add the variance from sampling the new units, which have no influence values of their own.

    Even for these very units it is needed: it stands in for the part of their effects that the CATT misses.
    """
    variance = np.square(estimates.cluster_sums).sum(axis=1)
    factor = np.sqrt(1 + added / np.where(variance > 0, variance, np.inf))
    return replace(estimates, influence=estimates.influence * factor[:, None])


def _effective(weight: Floats) -> float:
    """Kish's effective sample size."""
    return float(weight.sum() ** 2 / (weight @ weight))


def _corrected(cell: Scores, tilt: Floats, predicted: float) -> Scores:
    """The tilted cell, with each treated residual moved by the CATT's gap between the new units and that unit."""
    residual = cell.residual.copy()
    residual[cell.treated] += predicted - cell.catt[cell.treated]
    return replace(cell, residual=residual, signed_weight=cell.signed_weight * tilt)


def _tilt(scores: CellScores, covariates: Floats, new: Floats, new_weight: Floats) -> Floats:
    """The density of the new units over the treated's, at the rows in use: entropy balancing with a ridge penalty.

    It matches each covariate's mean, variance and shares between the new units' quantiles, within the treated's
    range, as far as enough effective units remain. The shares follow new units that a threshold has selected.
    """
    from scipy.optimize import minimize

    treated, weight = covariates[:, scores.treated_rows()], scores.treated_weights()
    weight = weight / weight.sum()
    low, high, mean = treated.min(axis=1)[:, None], treated.max(axis=1)[:, None], (treated @ weight)[:, None]
    curved = ((treated > low) & (treated < high)).any(axis=1)
    ranges = int(np.clip(np.sqrt(_effective(weight) / max(int(curved.sum()), 1)) / 2, 1, _MOST_RANGES))
    shares = np.linspace(0, 1, ranges + 1)
    edges = np.array([weighted_quantiles(values, new_weight, shares) for values in new[curved]]).reshape(-1, ranges + 1)
    edges[:, 0] = np.nextafter(edges[:, 0], -np.inf)

    def every_term(values: Floats) -> Floats:
        values = np.clip(values, low, high)
        steps = [values[curved] > edge[:, None] for edge in edges.T]
        return np.vstack([values - mean, (values - mean)[curved] ** 2, *steps])

    varies = np.ptp(basis := every_term(treated), axis=1) > 0
    basis = basis[varies]
    middle = (basis @ weight)[:, None]
    scale = np.sqrt(np.square(basis - middle) @ weight)[:, None]
    basis = (basis - middle) / scale
    target = np.average((every_term(new)[varies] - middle) / scale, axis=1, weights=new_weight)

    def dual(slopes: Floats, penalty: float) -> tuple[float, Floats]:
        index = slopes @ basis
        total = special.logsumexp(index, b=weight)
        gradient = basis @ (weight * np.exp(index - total)) - target + penalty * slopes
        return total - slopes @ target + penalty * slopes @ slopes / 2, gradient

    size = _effective(weight)
    least, penalty = max(_LEAST_SHARE * size, min(_LEAST_UNITS, size / 2)), 1 / size
    while True:
        slopes = minimize(dual, np.zeros(len(basis)), (penalty,), "L-BFGS-B", jac=True).x
        index = slopes @ basis
        if _effective(weight * np.exp(index - index.max())) >= least:
            break
        penalty *= _PENALTY_STEP
    everywhere = slopes @ ((every_term(covariates[:, scores.used_rows()])[varies] - middle) / scale)
    # No row weighs more than the heaviest treated unit, and none so little that its cell would have no weight.
    return np.exp(np.clip(everywhere - index.max(), _LEAST_LOG_WEIGHT, 0))
