"""One cell's regression of the change in outcome on the dose."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from didml._types import Floats, Ints
from didml.cells import Cell
from didml.data.dataset import Dataset
from didml.estimators.cellwise.samples import draw_sample, two_arms
from didml.estimators.dose_response.basis import DoseBasis
from didml.linalg import orthonormal_design


@dataclass(frozen=True, eq=False)
class CellCurve:
    """Two least-squares fits: the comparison units' changes on the covariates, then the treated's residuals on dose.

    The estimates are the curve's coefficients, its mean over the treated units' doses, and its mean slope there.

    Attributes
    ----------
    rows, unit, weight
        The dataset's row, the unit and its weight, for the treated that have a dose and then the comparison units.
    values, influence
        The estimates, and each of those units' influence on them.
    regressors
        From `DoseBasis.regressors_for`.
    covariates, splines
        The two designs, with a row for each regressor. The second covers only the treated.
    trend_map, curve_map
        Each fit's (X'WX)^-1 X'W.
    to_values
        The estimates in terms of the second fit's coefficients.
    change_weights
        The estimates in terms of each unit's change in outcome.
    at_own_dose
        For the two means: each treated unit's regressors, and their derivatives, less their means and times its share.
    """

    cell: Cell
    rows: Ints
    unit: Ints
    weight: Floats
    values: Floats
    influence: Floats
    regressors: Floats
    covariates: Floats
    splines: Floats
    trend_map: Floats
    curve_map: Floats
    to_values: Floats
    change_weights: Floats
    at_own_dose: Floats

    @property
    def treated(self) -> slice:
        return slice(self.splines.shape[1])

    @classmethod
    def fit(cls, data: Dataset, cell: Cell, dose: Floats, basis: DoseBasis) -> "CellCurve | None":
        """None if no treated unit of the cell has a dose. `dose` has an entry for each unit of the data."""
        sample = draw_sample(data, [cell], two_arms(data, cell))
        used = np.ones(len(sample.unit), dtype=bool)
        used[sample.groups[0]] = ~np.isnan(dose[sample.unit[sample.groups[0]]])
        if not (n_treated := int(used[sample.groups[0]].sum())):
            return None
        treated, comparison = slice(n_treated), slice(n_treated, None)
        unit, weight, change = sample.unit[used], sample.weight[used], sample.outcome[0, used]
        covariates = np.ones((1, len(unit)))
        if len(sample.covariates):
            covariates = orthonormal_design(sample.covariates[:, used], sample.usable_covariates())[0]
        trend_map = _least_squares_map(covariates[:, comparison], weight[comparison])
        residual = change - (trend_map @ change[comparison]) @ covariates

        doses, share = dose[unit[treated]], weight[treated] / weight[treated].sum()
        regressors = basis.regressors_for(doses, share)
        at_own_dose = np.array([regressors @ basis.values(doses), regressors @ basis.slopes(doses)])
        splines, means = at_own_dose[0], at_own_dose @ share
        curve_map = _least_squares_map(splines, share)
        coefficients, to_values = curve_map @ residual[treated], np.vstack([regressors.T, means])
        residual[treated] -= coefficients @ splines

        on_treated = to_values @ curve_map
        change_weights = np.hstack([on_treated, -(on_treated @ covariates[:, treated].T) @ trend_map])
        # The two means also vary with the doses that were sampled.
        at_own_dose = (at_own_dose - means[..., None]) * share
        influence = change_weights * residual
        influence[-2:, treated] += coefficients @ at_own_dose
        fits = covariates, splines, trend_map, curve_map, to_values, change_weights, at_own_dose
        return cls(cell, sample.rows[used], unit, weight, to_values @ coefficients, influence, regressors, *fits)

    def response(self, exposure: sparse.csr_array, subclusters: sparse.csr_array) -> tuple[Floats, Floats, Floats]:
        """The error map, loadings and moments of `ShockResponse`, for shocks to the changes in outcome.

        `exposure` has a row for each unit and a column for each shock, and `subclusters` the units' indicators.
        The loadings are by moment, estimate and subcluster.
        """
        treated, comparison = self.treated, slice(self.treated.stop, None)
        trends = self.trend_map @ exposure[comparison]
        curves = self.curve_map @ exposure[treated] - (self.curve_map @ self.covariates[:, treated].T) @ trends
        loadings = [(self.change_weights * column) @ subclusters for column in self.covariates]
        for column, moved in zip(self.splines, self.at_own_dose.transpose(1, 0, 2), strict=True):
            absorbed = self.change_weights[:, treated] * column
            absorbed[-2:] -= moved
            loadings.append(absorbed @ subclusters[treated])
        return self.to_values @ curves, np.array(loadings), np.vstack([trends, curves])


def _least_squares_map(design: Floats, weight: Floats) -> Floats:
    """(X'WX)^-1 X'W. QR keeps the digits that X'WX would lose where a cohort's doses cover little of the range."""
    root = np.sqrt(weight)
    orthonormal, triangle = np.linalg.qr((design * root).T)
    return np.linalg.solve(triangle, orthonormal.T) * root
