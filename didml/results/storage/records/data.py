"""Records of the user's data."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from didml.results.storage.schema import Record, require


def _dataset(data: Any) -> None:
    require(
        data.n_units and data.covariates.shape[1] == (data.n_units if data.covariates_fixed else data.n_rows),
        "the covariates cover the units or rows",
    )
    width, edges = 0 if data.wide is None else data.wide.shape[1], data.wide_edges
    require(len(data.covariates) + width == len(data.covariate_names), "each covariate has a name")
    if data.wide is not None:
        require(
            data.wide.dtype == float and sorted({0, *np.clip(edges, 0, width), width}) == list(edges),
            "the wide columns have edges",
        )
        blocks = (data.wide[:, start:stop] for start, stop in pairwise(edges))
        require(all(np.diff(block.indptr).max() <= 1 for block in blocks), "each block has one entry in a row")
    require(len(data.starts) == len(data.periods) + 1, "each period has a start")
    require(data.starts[0] == 0 and data.starts[-1] == data.n_rows, "the periods cover the rows")
    falls = np.flatnonzero(data.unit[1:] <= data.unit[:-1]) + 1
    require(np.isin(falls, data.starts).all(), "each period's rows are sorted by unit")
    require(np.isin(data.estimated_cohorts, data.cohort).all(), "each estimated cohort has units")
    # Raises if the clock has no name for one of them.
    data.clock.label(np.concatenate([data.periods, np.unique(data.cohort[np.isfinite(data.cohort)])]))


def _clock(clock: Any) -> None:
    require(0 < clock.step < 2**62 and abs(clock.origin) < 2**62, "the clock's step and origin are in range")
    if clock.frequency is not None:
        pd.Period(ordinal=0, freq=clock.frequency)


def _table(table: Any) -> None:
    require(all(isinstance(name, str) for name in table.names), "the columns' names are text")
    require(table.frame.index.equals(pd.RangeIndex(len(table.frame))), "the rows are numbered from 0")


RECORDS = [
    Record(
        "dataset",
        "data.dataset.Dataset",
        {
            "periods": "Periods increasing",
            "starts": "starts sorted",
            "outcome": "Rows",
            "offset": "Rows",
            "unit": "Rows <Units",
            "weight": "Rows nonnegative",
            "source_row": "Rows nonnegative",
            "covariates": "narrow points",
            "wide": "points wide",
            "covariate_names": "Covariates",
            "cohort": "Units sorted inf",
            "eligible": "Units",
            "cluster": "Units <Units",
            "stratum": "Units <Units",
            "unit_ids": "Units",
            "copies": "Units positive",
            "estimated_cohorts": "cohorts increasing",
            "treatment": "Periods Units nan",
        },
        _dataset,
    ),
    Record("fixed_effect", "data.fixed_effect.FixedEffect", {"codes": "Rows <Rows", "values": "Rows"}),
    Record("clock", "data.time.clock.Clock", {"positions": "n increasing", "labels": "n"}, _clock),
    Record("table", "data.table.Table", rule=_table),
]
