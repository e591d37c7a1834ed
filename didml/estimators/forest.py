"""Causal forests with fixed effects (Kattenberg, Scheer and Thiel), beside doubly robust average effects."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from didml._types import Floats, Ints, Mask
from didml.cells import Cell
from didml.data.dataset import Dataset
from didml.estimators.learned import TOO_SMALL
from didml.estimators.loop import progress_bar
from didml.estimators.nuisances import CrossFitting, Nuisances, check_support
from didml.estimators.samples import Sample, draw_sample, share_rows, two_arms
from didml.estimators.scored import CellEstimator, Scored
from didml.learners.crossfit import cross_fit
from didml.learners.forest import CausalForest, Settings, centred_equations, panel_equations
from didml.learners.trainers import MIN_ROWS, Constant

# Out of bag, an arm loses the row's own cluster, and a variance needs two more.
_LEAST_CLUSTERS = 3
_FEW_CLUSTERS = 10
FEW_CLUSTERS = (
    f"the treated or the comparison units lie in fewer than {_FEW_CLUSTERS} clusters, so the CATTs' standard errors "
    "are unreliable"
)
NO_NEIGHBOURS = (
    "some units have too few treated or comparison neighbours out of bag, so their CATT is the cell's average effect, "
    "with no standard error (more trees may help)"
)


class ForestModel:
    """A cell's forest, on the covariates in `columns`. Where it identifies no effect, the cell's average stands in."""

    def __init__(self, forest: CausalForest, columns: Ints, average: float) -> None:
        self.forest, self.columns, self.average = forest, columns, average

    def predict(self, covariates: Floats) -> Floats:
        return np.nan_to_num(self.forest.predict(covariates[self.columns].T), nan=self.average)


@dataclass(frozen=True)
class Forest(CellEstimator):
    """One forest for each cell from adoption on. Earlier cells are placebo comparisons with the base period."""

    method: str
    local_linear: bool
    growth: Settings
    nuisances: CrossFitting
    progress: bool | str
    remote: bool

    def batches(self, data: Dataset, cells: Sequence[Cell]) -> list[list[Cell]]:
        """Cells share their nuisance models where they can, unless there are workers to keep busy with forests."""
        if not self.remote:
            return share_rows(data, cells)
        placebos = [cell for cell in cells if not _adopted(data, cell)]
        return [[cell] for cell in cells if _adopted(data, cell)] + share_rows(data, placebos)

    def worth_threads(self, data: Dataset) -> bool:
        """The threads go to the trees instead, which holds one forest in memory at a time."""
        return False

    def score(self, data: Dataset, cells: Sequence[Cell]) -> list[Scored]:
        sample = draw_sample(data, cells, two_arms(data, cells[0]))
        remarks = check_support(sample)
        nuisances = Nuisances(data, sample, self.nuisances)
        return [self._score(data, cell, nuisances, remarks) for cell in cells]

    def _score(self, data: Dataset, cell: Cell, nuisances: Nuisances, remarks: tuple[str, ...]) -> Scored:
        sample = nuisances.sample
        clusters = sample.unit if data.cluster is None else data.cluster[sample.unit]
        first = 0 if _adopted(data, cell) and self.method != "dcf" else cell.base
        history = _history(data, sample.unit, [*range(first, cell.base + 1), cell.time])
        change = history[:, -1] - history[:, :-1][:, ~np.isnan(history[:, :-1]).any(axis=0)].mean(axis=1)
        means = nuisances.fit_outcome(change)
        scores = nuisances.scores(change, means, np.array(sample.signs, dtype=float))
        influence = scores.influence()
        error = np.linalg.norm(np.bincount(clusters, influence))
        result = Scored(
            cell,
            scores.estimate,
            sample.unit,
            influence,
            overlap=nuisances.overlap(change, scores),
            left_out=nuisances.left_out,
            remarks=remarks,
            scores=replace(scores, catt_error=np.full(len(change), error)),
            model=Constant(scores.estimate),
        )
        if not _adopted(data, cell) or not len(nuisances.kept):
            return result
        fewest = min(len(np.unique(clusters[group])) for group in sample.groups)
        if min(np.diff(scores.edges)) < MIN_ROWS or fewest < _LEAST_CLUSTERS:
            return replace(result, remarks=(*remarks, TOO_SMALL))

        if self.local_linear:
            history = _less_comparison_trend(history, means[:, 1].mean(axis=0), nuisances)
        forest = self._grow(sample, nuisances.features.covariates.T, history, clusters)
        catt, known = np.nan_to_num(forest.effect, nan=scores.estimate), ~np.isnan(forest.std_error)
        remarks += (FEW_CLUSTERS,) * (fewest < _FEW_CLUSTERS) + (NO_NEIGHBOURS,) * (not known[scores.treated].all())
        spread, noise = catt[scores.treated].var(), np.nan_to_num(forest.std_error[scores.treated] ** 2).mean()
        noise_share = float(noise / spread) if noise < spread else 1.0
        ranking = forest.ranks(nuisances.folds[0], self.growth)
        scores = replace(scores, catt=catt, ranking=ranking, noise_share=noise_share, catt_error=forest.std_error)
        model = ForestModel(forest, nuisances.kept, scores.estimate)
        return replace(result, remarks=remarks, scores=scores, model=model)

    def _grow(self, sample: Sample, x: Floats, history: Floats, clusters: Ints) -> CausalForest:
        treated: Mask = sample.group_of_row == 0
        passes = 3 + 2 * self.local_linear + (self.method == "dcf")
        with progress_bar(passes * self.growth.trees, "tree", not self.remote and self.progress) as bar:
            growth = replace(self.growth, tick=bar.update)
            if self.method == "dcf":
                change = history[:, -1] - history[:, 0]
                equations = centred_equations(x, change, treated, sample.weight, clusters, growth)
            else:
                equations = panel_equations(history, treated, sample.weight, local=self.method == "cffe")
            return CausalForest(x, equations, treated, clusters, growth, local_linear=self.local_linear)


def _adopted(data: Dataset, cell: Cell) -> bool:
    return bool(data.periods[cell.time] >= cell.cohort)


def _history(data: Dataset, units: Ints, periods: list[int]) -> Floats:
    """A row of outcomes for each unit, missing where it was not seen. The base period is the last but one."""
    rows = np.column_stack([data.rows_of(period, units) for period in periods])
    return np.where(rows >= 0, data.outcome[rows], np.nan)


def _less_comparison_trend(history: Floats, expected_change: Floats, nuisances: Nuisances) -> Floats:
    """Outcomes less the comparison units' out-of-fold trend at the same covariates.

    That leaves the CATT as it is. But a forest that splits only on what moves the effect no longer has to adjust for
    what moves the trend.
    """
    adjusted = history.copy()
    seen = ~np.isnan(history)
    if (seen.all(axis=0) | ~seen.any(axis=0)).all():
        adjusted[:, -1] -= expected_change
        return adjusted
    sample, fold = nuisances.sample, nuisances.folds[0]
    for period in (*range(history.shape[1] - 2), -1):
        rows = np.flatnonzero(seen[:, period] & (sample.group_of_row == 1))
        if len(rows) >= MIN_ROWS:
            change, learner = history[rows, period] - history[rows, -2], nuisances.settings.learners.outcome
            adjusted[:, period] -= cross_fit(learner, nuisances.features, fold, rows, change, sample.weight[rows])[0]
    return adjusted
