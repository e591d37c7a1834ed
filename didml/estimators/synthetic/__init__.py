"""Synthetic difference-in-differences (Arkhangelsky, Athey, Hirshberg, Imbens and Wager 2021), by cohort."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from didml._types import Floats
from didml.cells import Cell, check_influence, plan_cells
from didml.data.dataset import Dataset
from didml.errors import DataError, Note, NoteCode, count, examples, plain
from didml.estimators.base import CellRows, Estimator, Linearization, Problem, Solution
from didml.estimators.constant_outcome import note_constant_cells
from didml.estimators.regression.estimability import name_terms
from didml.estimators.regression.imputation import Imputation
from didml.estimators.regression.solution import note_left_out
from didml.estimators.synthetic.cohort import SyntheticCohort
from didml.estimators.synthetic.placebos import placebo_response
from didml.inference.calibration.response import ShockResponse
from didml.inference.calibration.shocks import Shocks
from didml.inference.estimates import Estimates
from didml.options import Spec
from didml.traits import Traits

# A cluster with this share of a mean is all of it but for rounding, and cannot be left out.
_WHOLE_MEAN = 1 - 1e-9


class SyntheticDiD(Estimator):
    """Each cohort against a weighted mean of the never treated, from a weighted mean of the earlier periods."""

    name = "synthetic_did"
    traits = Traits(
        r_package="synthdid",
        fits_earlier_periods=True,
        no_common_base="Synthetic DiD chooses its weights to fit the periods before adoption, so they do not show how "
        "far trends may differ. Use the event study of att_gt or sun_abraham.",
        compared="never",
    )

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        if not spec.unit_effects:
            raise DataError(
                'synthetic_did follows each unit over time: pass unit=, and sample="pair" or "balanced". For repeated '
                "cross-sections, first average the outcome by state, or other group, and period."
            )
        self._cohorts: list[SyntheticCohort] = []

    def solve(self, problem: Problem) -> Solution:
        data = problem.data
        self._check_design(data, problem.prepared.losses)
        cells = tuple(cell for cell in plan_cells(data, replace(self.spec, control="never")) if cell.time > cell.base)
        check_influence(3 * len(cells), data.n_units)
        note_constant_cells(replace(data, paired=True), cells, self.notes)
        outcome = self._net_of_covariates(data, cells)
        by_unit, controls = outcome.reshape(len(data.periods), -1).T, data.spans([np.inf])[0]
        cluster = np.arange(data.n_units) if data.cluster is None else data.cluster
        weight = data.unit_weight
        donors = (
            by_unit[controls].copy(),
            weight[controls] / weight[controls].mean(),
            pd.factorize(cluster[controls])[0],
        )
        treated_shares, control_shares, influence = np.zeros((3, len(cells), data.n_units))
        for adoption in data.estimated_cohorts.tolist():
            rows, units = [at for at, cell in enumerate(cells) if cell.cohort == adoption], data.spans([adoption])[0]
            cohort = SyntheticCohort(*donors, by_unit[units], weight[units] / weight[units].sum(), cells[rows[0]].time)
            self._cohorts.append(cohort)
            treated_shares[rows, units], control_shares[rows, controls] = cohort.treated_share, cohort.unit_weights
            sides = (units, cohort.treated_share, cohort.treated_residuals())
            for side, share, residuals in (sides, (controls, cohort.unit_weights, -cohort.control_residuals())):
                influence[rows, side] = residuals.T * (
                    share if problem.calibrated else _jackknife(share, cluster[side])
                )

        def response(shocks: Shocks) -> ShockResponse:
            placebos = placebo_response(shocks, self._cohorts, treated_shares, control_shares)
            if shocks.error_model.components and not placebos.error_model.components:
                text = (
                    "There are no standard errors, as they come from placebo adoptions by the never treated. That "
                    "takes two never-treated clusters whose outcomes change differently."
                )
                self.notes.warn(Note(text, NoteCode.NO_STANDARD_ERRORS))
            return placebos

        treated = [data.rows_of(cell.time, data.members([cell.cohort])) for cell in cells]
        return Solution(
            title="Synthetic difference-in-differences (Arkhangelsky and others)",
            rows=CellRows.of(data, cells, treated, ["ok"] * len(cells)),
            values=np.concatenate([cohort.effects for cohort in self._cohorts]),
            influence=influence,
            linearization=Linearization(response, lambda: outcome),
            design="each cohort against a weighted mean of the never treated, from a weighted mean of earlier periods; "
            f"anticipation {plain(self.spec.anticipation)}",
        )

    def result_fields(self, problem: Problem, estimates: Estimates) -> dict[str, Any]:
        n_periods = len(problem.data.periods)
        time_weights = [
            np.append(cohort.time_weights, np.full(n_periods - cohort.n_before, np.nan)) for cohort in self._cohorts
        ]
        return {
            "_unit_weights": np.array([cohort.unit_weights for cohort in self._cohorts]),
            "_time_weights": np.array(time_weights),
            "_paths": np.array([cohort.paths for cohort in self._cohorts]),
        }

    def _check_design(self, data: Dataset, losses: str) -> None:
        if np.inf not in data.cohort_ranges:
            raise DataError(
                f"synthetic_did builds its controls from never-treated units, and there are none.{losses} Keep only "
                "the periods before the last cohorts adopt, which makes them controls, or use att_gt."
            )
        if not data.balanced:
            lacking = data.unit_ids[np.bincount(data.unit) < len(data.periods)]
            thin = [data.period_texts[period] for period in np.flatnonzero(np.diff(data.starts) < data.n_units)]
            raise DataError(
                f"synthetic_did needs a balanced panel, but rows are missing for {count(len(lacking), 'unit')} "
                f"({examples(lacking, 5)}) in {count(len(thin), 'period')} ({', '.join(thin[:5])}"
                f'{", ..." * (len(thin) > 5)}).{losses} Pass sample="balanced" to drop those units, or leave out '
                "those periods."
            )
        if not data.weights_fixed:
            raise DataError(
                f"The weights in {self.spec.weights!r} vary over time, but synthetic_did gives each unit one weight. "
                "Use, say, each unit's weight in its first period."
            )

    def _net_of_covariates(self, data: Dataset, cells: tuple[Cell, ...]) -> Floats:
        """The slopes come from the untreated rows, with unit and period effects (Kranz 2022)."""
        if not data.covariate_names:
            return data.outcome
        solved = Imputation(data, True, self.spec.anticipation, cells).solve()
        regression, treated = solved.regression, np.flatnonzero(~solved.regression.predicted)
        if len(treated):
            raise DataError(
                f"The untreated rows do not determine what {name_terms(regression.confounders_of_rows(treated))} "
                "adds to the treated rows. Leave out terms that can mimic the treatment."
            )
        note_left_out([data.covariate_names[column] for column in regression.left_out], self.notes)
        return regression.adjusted_outcome()


def _jackknife(share: Floats, cluster: np.ndarray) -> Floats:
    """The authors' jackknife: times a unit's residual, how far a weighted mean moves without its cluster."""
    of_cluster = np.bincount(cluster, share)[cluster]
    return share / np.where(of_cluster < _WHOLE_MEAN, 1 - of_cluster, 1)
