"""A fit's rows as R receives them: numbers under fixed names, so that no name of the user's reaches R."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from didml._types import Floats, Ints
from didml.data.columns import sort_order
from didml.data.dataset import Dataset
from didml.errors import DataError

# R needs whole periods. So many steps to a unit of time cover days in decimal years, and four decimals.
_FINEST = 10_000
# A period this close to a whole step differs from it only by the rounding of its decimals.
_WHOLE = 1e-5


@dataclass(frozen=True)
class Calendar:
    """Periods as the whole numbers from 1 on that the R packages need, with their distances kept."""

    first: float
    steps: int

    @classmethod
    def of(cls, data: Dataset) -> "Calendar":
        offsets = np.concatenate([data.periods, data.estimated_cohorts]) - data.periods[0]
        for steps in range(1, _FINEST + 1):
            if np.allclose(offsets * steps, np.round(offsets * steps), rtol=0, atol=_WHOLE):
                return cls(float(data.periods[0]), steps)
        raise DataError("The periods share no common step, so R cannot take them. Fit again on whole numbers.")

    def number(self, positions: Floats) -> Floats:
        return np.round((positions - self.first) * self.steps) + 1


def unit_numbers(data: Dataset) -> Ints:
    """Each unit's rank by its id, from 1."""
    return np.argsort(sort_order(data.unit_ids)) + 1


def long_table(data: Dataset, calendar: Calendar, more: Mapping[str, np.ndarray] | None = None) -> pd.DataFrame:
    """One row for each of the dataset's, with `more` columns, and the formula's as `x1`, `x2`, ...

    They are standardised, which changes no estimate, as R refuses covariates on wild scales.
    """
    cohort = np.where(np.isin(data.cohort, data.estimated_cohorts), calendar.number(data.cohort), 0)
    rows, number = np.arange(data.n_rows), unit_numbers(data)
    columns = {
        "id": number[data.unit],
        "period": calendar.number(data.periods)[data.period],
        "cohort": cohort[data.unit],
        "eligible": 1 if data.eligible is None else data.eligible[data.unit].astype(int),
        "cluster": (number if data.cluster is None else data.cluster + 1)[data.unit],
        "weight": data.weights_of(rows),
        "y": data.outcome,
        **(more or {}),
    }
    for at, values in enumerate(data.covariates_of(rows), 1):
        columns[f"x{at}"] = (values - values.mean()) / values.std() if np.ptp(values) else np.zeros(len(values))
    return pd.DataFrame(columns).sort_values(["id", "period"], ignore_index=True)
