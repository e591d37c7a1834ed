"""Cells and the error model of a table that is read by period. The estimators and the residuals are the usual ones."""

import copy
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from didml._progress import progress_bar
from didml._types import Floats, Ints
from didml.cells import Cell
from didml.data.by_period.outline import Run
from didml.data.by_period.periods import Periods
from didml.data.dataset import Dataset
from didml.estimators.base import Problem
from didml.estimators.cellwise.cell_result import CellEstimator, CellResult
from didml.estimators.cellwise.context import CellContext
from didml.estimators.cellwise.linear_map import Subclusters
from didml.estimators.cellwise.loop import score_cells, single_threaded
from didml.estimators.constant_outcome import constant_cells
from didml.inference.calibration.residuals import RunningLevels, untreated_residuals
from didml.inference.calibration.shocks import ResidualMeans, Shocks, find_shocks, find_subclusters, ratio
from didml.options import Spec


@dataclass(eq=False, kw_only=True)
class ProblemByPeriod(Problem):
    """A problem whose `data` are the outline of the table.

    Attributes
    ----------
    periods, run
        The rows, and what calls ``work(periods, task)`` wherever they are to be read.
    squared_weights
        For each row of the outline, the sum of the squared weights of those that it stands for.
    """

    periods: Periods
    run: Run
    squared_weights: Floats

    def score(
        self, cells: Sequence[Cell], scorer_for: Callable[[Dataset], CellEstimator], subclusters: Subclusters | None
    ) -> Iterator[CellResult]:
        """The cells' results, with their influence summed over the units that each of the outline's stands for."""
        by_pair: dict[tuple[int, ...], list[Cell]] = {}
        for cell in cells:
            by_pair.setdefault(tuple(sorted((cell.time, cell.base))), []).append(cell)
        work = functools.partial(_score_pair, scorer_for, subclusters)
        with progress_bar(len(cells), "cell", self.spec.progress) as bar:
            for results in self.run(work, list(by_pair.items())):
                bar.update(len(results))
                yield from results

    def shocks(self, net_outcome: Callable[[], Floats] | None = None) -> Shocks:
        assert net_outcome is None
        if self._shocks is None:
            self._shocks = find_shocks(self.data, self.spec.anticipation, self.sampling.seed, known=self._residuals())
        return self._shocks

    def _residuals(self) -> ResidualMeans:
        """Go through the periods in order, and then take out the levels: each unit's if paired, or each stratum's."""
        data, periods, steps = self.data, self.periods, range(len(self.data.periods))
        stratum, subcluster, _ = find_subclusters(data)
        levels, stand_in = RunningLevels.of(data, data.outcome, subcluster), np.arange(data.n_units)
        if not levels.cross_sections:
            totals, weights = np.zeros((2, periods.copies.sum()))
            levels = replace(levels, last=levels.last.repeat(periods.copies), totals=totals, weights=weights)
        stand_in = stand_in.repeat(periods.copies) if data.paired else stand_in
        spread, weighted = _Spread(len(stand_in)), []
        with progress_bar(len(steps), "period", self.spec.progress) as bar:
            for period in steps:
                ((levels, means, moments),) = self.run(_residuals_of, [(period, levels, self.spec)])
                units = periods.units_of(period)
                spread.add(periods.numbers_of(units) if data.paired else units, *moments)
                weighted.append(means)
                bar.update()
        if data.paired:
            level, squares = spread.mean, spread.squares
            tasks = [(period, level) for period in steps]
            of_rows = np.concatenate(list(self.run(_mean_levels, tasks)))
        else:
            level = ratio(np.bincount(stratum, spread.size * spread.mean), np.bincount(stratum, spread.size))[stratum]
            squares, of_rows = spread.squares + spread.size * np.nan_to_num(spread.mean - level) ** 2, level[data.unit]
        assert data.cluster is not None
        only_treated = bool(levels.varied) and not any(levels.varied)
        by_cluster = np.bincount(data.cluster[stand_in], squares)
        return ResidualMeans(np.concatenate(weighted) - of_rows, self.squared_weights, by_cluster, only_treated)


class _Spread:
    """For each group, the number of its residuals so far, their mean, and their sum of squares around it."""

    def __init__(self, n_groups: int) -> None:
        self.size, self.mean, self.squares = np.zeros((3, n_groups))

    def add(self, groups: Ints, size: Floats, mean: Floats, squares: Floats) -> None:
        """Merge in further residuals, of which the same is given. Groups without any have the mean NaN."""
        known = ~np.isnan(mean)
        groups, size = groups[known], size[known]
        gap, share = mean[known] - self.mean[groups], size / (self.size[groups] + size)
        self.squares[groups] += squares[known] + gap**2 * self.size[groups] * share
        self.mean[groups] += gap * share
        self.size[groups] += size


def _residuals_of(
    periods: Periods, task: tuple[int, RunningLevels, Spec]
) -> tuple[RunningLevels, Floats, Sequence[Floats]]:
    """The levels after one more period; its weighted mean residuals; and what `_Spread.add` takes."""
    # A task may run twice, so it must not change its arguments.
    period, levels, spec = task[0], copy.deepcopy(task[1]), task[2]
    window, units = periods.window([period]), periods.units_of(period)
    window = periods.with_first_covariates(window, period) if window.paired else window
    stratum, subcluster, pooled = find_subclusters(periods.outline)
    stratum, subcluster = stratum[window.stand_in], subcluster.astype(np.int32)[window.stand_in]
    holder = subcluster if levels.cross_sections else periods.numbers_of(units)
    here = replace(levels, holder=holder, last=levels.last - period)
    with single_threaded():
        residuals = untreated_residuals(
            window, window.outcome, stratum, subcluster, spec.anticipation, True, pooled, here
        )[0]
    sizes = periods.copies[units]
    means = _run_means(residuals, sizes, window.weight)
    if window.paired:
        return levels, means, (np.ones(len(residuals)), residuals, np.zeros(len(residuals)))
    plain = _run_means(residuals, sizes)
    return levels, means, (sizes, plain, sizes * _run_means((residuals - plain.repeat(sizes)) ** 2, sizes))


def _mean_levels(periods: Periods, task: tuple[int, Floats]) -> Floats:
    """The weighted mean of the units' levels, for each of the outline's rows in a period."""
    period, level = task
    units = periods.units_of(period)
    return _run_means(level[periods.numbers_of(units)], periods.copies[units], periods.window([period]).weight)


def _run_means(values: Floats, sizes: Ints, weight: Floats | None = None) -> Floats:
    """The means of consecutive runs of these sizes."""
    starts = np.cumsum(sizes) - sizes
    if weight is None:
        return np.add.reduceat(values, starts) / sizes
    return np.add.reduceat(values * weight, starts) / np.add.reduceat(weight, starts)


def _score_pair(
    scorer_for: Callable[[Dataset], CellEstimator],
    subclusters: Subclusters | None,
    periods: Periods,
    task: tuple[tuple[int, ...], list[Cell]],
) -> list[CellResult]:
    """Score the cells that compare one pair of periods."""
    pair, cells = task
    window = periods.window(pair)
    original = {replace(cell, time=pair.index(cell.time), base=pair.index(cell.base)): cell for cell in cells}
    if subclusters is not None:
        subclusters = replace(subclusters, of_unit=subclusters.of_unit[window.stand_in])
    context = CellContext(subclusters, periods.shared)
    constant, results = constant_cells(window, list(original)), []
    for result in score_cells(window, list(original), scorer_for(window), 1, False, context):
        sums = np.bincount(window.stand_in[result.units], result.influence)
        summed = replace(result, units=np.flatnonzero(sums), influence=sums[sums != 0], spans=())
        results.append(replace(summed, cell=original[result.cell], is_constant=result.cell in constant))
    return results
