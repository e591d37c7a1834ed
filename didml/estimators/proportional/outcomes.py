"""A cell's outcomes in levels, and how its log ratio responds to proportional shocks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from didml._types import Floats
from didml.cells import Cell
from didml.data.dataset import Dataset
from didml.data.relative import unit_levels
from didml.estimators.cellwise.cell_result import CellResult
from didml.estimators.cellwise.context import CellContext
from didml.estimators.cellwise.linear_map import LinearMap
from didml.estimators.cellwise.samples import CellFailure, Sample
from didml.linalg import Gram, group_sums

# The statuses of cells whose log ratio does not exist begin with these words.
ALL_ZEROS, NOT_POSITIVE = "all zeros:", "not positive:"
# A predicted total below this share of the base total is a ratio that was on its way to zero.
_VANISHING = 1e-8


@dataclass(frozen=True, eq=False)
class CellOutcomes:
    """A paired `sample`, with each row's outcome in the cell's period and in its base period."""

    cell: Cell
    sample: Sample
    later: Floats
    base: Floats

    @classmethod
    def of(cls, data: Dataset, cell: Cell, sample: Sample) -> "CellOutcomes":
        """Raises `CellFailure` if one of the four means is zero."""
        periods = cell.time, cell.base
        later, base = (data.outcome[data.rows_of(period, sample.unit)].astype(float) for period in periods)
        for group, name in zip(sample.groups, sample.names, strict=True):
            for period, outcome in zip(periods, (later, base), strict=True):
                if not outcome[group].any():
                    raise CellFailure(f"{ALL_ZEROS} the {name} in {data.period_texts[period]}")
        return cls(cell, sample, later, base)

    def total(self, values: Floats) -> float:
        """The weighted sum over the treated."""
        treated = self.sample.groups[0]
        return float(self.sample.weight[treated] @ values[treated])

    def log_ratio(self, untreated: float) -> float:
        """The effect, given the total that the treated would have had without treatment."""
        if not untreated > _VANISHING * self.total(self.base):
            raise CellFailure(f"{NOT_POSITIVE} the treated units' predicted mean without treatment")
        return float(np.log(self.total(self.later) / untreated))

    def linear_map(
        self, data: Dataset, context: CellContext, ratio: Floats, comparison_weight: Floats, design: Floats
    ) -> LinearMap | None:
        """The response to shocks that are in proportion to each unit's level, if inference is calibrated.

        `ratio` is rho at every row, and was fitted on `design`. `comparison_weight` is the weight of each comparison
        row's residual in the untreated total.
        """
        if (subclusters := context.subclusters) is None:
            return None
        sample, (treated, other) = self.sample, self.sample.groups
        level = context.once("unit levels", lambda: unit_levels(data)[0])[sample.unit] * ratio
        share = np.append(sample.weight[treated], comparison_weight) * level
        share[treated] /= share[treated].sum()
        share[other] /= -share[other].sum()
        codes, size, fitting = subclusters.of_unit[sample.unit], subclusters.size, (sample.weight * level)[other]
        errors = np.bincount(codes, share, size)
        slopes = Gram(design[:, other], fitting).inverse @ group_sums(codes[other], size, design[:, other], fitting)
        loadings = np.vstack(
            [np.bincount(codes[treated], share[treated], size), group_sums(codes, size, design, share)]
        )
        return LinearMap.of(errors, loadings, np.vstack([errors, slopes]), paired=True)


def score_each(
    data: Dataset, cells: Sequence[Cell], sample: Sample, score: Callable[[CellOutcomes], CellResult]
) -> list[CellResult]:
    """Score the cells of a batch one by one, so that a period of zeros costs only its own cell."""
    results = []
    for cell in cells:
        try:
            results.append(score(CellOutcomes.of(data, cell, sample)))
        except CellFailure as failure:
            results.append(CellResult.missing(cell, failure))
    return results
