"""A dataset's further fixed effects as columns of a regression."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from didml._types import Ints, Mask
from didml.data.dataset import Dataset
from didml.data.fixed_effect import ROWS_PER_GROUP, FixedEffect
from didml.estimators.regression.cohort_period_index import CohortPeriodIndex
from didml.estimators.regression.segments import Segments
from didml.linalg import indicators


@dataclass(frozen=True, eq=False)
class EffectColumns:
    """The effects other than the units' own slopes, each held in the cheaper of two ways.

    An effect such as ``region^year`` is constant over long runs of rows, as the units are sorted by region within their
    cohort. The cohort-periods are then cut into those runs, and the effect needs an entry for each run, not each row.

    Attributes
    ----------
    segments, cohort_period
        The runs, and the cohort-period that each lies in.
    by_segment, by_row
        The effects that are constant within the runs, and the others.
    """

    segments: Segments
    cohort_period: Ints
    by_segment: tuple[FixedEffect, ...]
    by_row: tuple[FixedEffect, ...]

    @classmethod
    def of(cls, index: CohortPeriodIndex) -> "EffectColumns":
        data, by_segment, by_row = index.data, [], []
        effects = [effect for effect in data.effects if effect.codes is not None]
        begins = np.zeros(data.n_units if effects else 0, dtype=bool)
        for effect in effects:
            with_it = begins | _begins_run(data, effect)
            if np.count_nonzero(with_it) * len(data.periods) * ROWS_PER_GROUP <= data.n_rows:
                begins = with_it
                by_segment.append(effect)
            else:
                by_row.append(effect)
        if not by_segment:
            return cls(index.segments, np.arange(index.size), (), tuple(by_row))
        first = np.union1d(np.flatnonzero(begins), [units.start for units in data.cohort_ranges.values()])
        starts = [start + np.searchsorted(data.unit[start:stop], first) for start, stop in pairwise(data.starts)]
        ranges = [range(*ends) for ends in pairwise([*first.tolist(), data.n_units])]
        cohort_period = index.at(data.cohort[first], np.arange(len(data.periods))[:, None]).ravel()
        return cls(Segments(np.append(starts, data.n_rows), ranges), cohort_period, tuple(by_segment), tuple(by_row))

    def after_terms(self, terms: sparse.csr_array) -> sparse.csr_array:
        """`terms`, which has a row for each cohort-period, and then the effects `by_segment`; by segment."""
        if not self.by_segment:
            return terms
        starts, parts = self.segments.starts, [terms[self.cohort_period]]
        rows, filled = np.minimum(starts[:-1], starts[-1] - 1), np.diff(starts) > 0
        for effect in self.by_segment:
            assert effect.codes is not None
            values = filled * (1.0 if effect.values is None else effect.values[rows])
            # Estimability takes terms to be of the size of indicators.
            parts.append(indicators(effect.codes[rows], effect.n_levels, values / (np.abs(values).max() or 1)))
        return sparse.hstack(parts, format="csr")

    def before_covariates(self, wide: sparse.csr_array | None) -> sparse.csr_array | None:
        """The effects `by_row`, and then the wide covariates; by row."""
        parts = [indicators(each.codes, each.n_levels, each.values) for each in self.by_row if each.codes is not None]
        if not parts:
            return wide
        return sparse.hstack(parts if wide is None else [*parts, wide], format="csr")


def _begins_run(data: Dataset, effect: FixedEffect) -> Mask:
    """The units at which the effect's column or value changes from the row before, in some period."""
    changes = np.zeros(data.n_rows, dtype=bool)
    for column in (effect.codes, effect.values):
        if column is not None:
            changes[1:] |= column[1:] != column[:-1]
    changes[data.starts[:-1]] = False
    begins = np.zeros(data.n_units, dtype=bool)
    begins[data.unit[changes]] = True
    return begins
