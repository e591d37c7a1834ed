"""The record of a fit by synthetic DiD."""

from typing import Any

import numpy as np

from didml.results.storage.schema import Record, require


def _synthetic_fit(fit: Any) -> None:
    data, later = fit._data, np.isnan(fit._time_weights)
    shape = len(data.estimated_cohorts), np.isinf(data.cohort).sum()
    require(fit._unit_weights.shape == shape, "each cohort has a weight for each never-treated unit")
    require(later[:, -1].all() and (np.nansum(fit._time_weights, axis=1) > 0).all(), "earlier periods have the weight")


RECORDS = [
    Record(
        "synthetic_fit",
        "results.synthetic.SyntheticFit",
        {
            "_unit_weights": "cohorts controls nonnegative",
            "_time_weights": "cohorts Periods nan nonnegative",
            "_paths": "cohorts 2 Periods",
        },
        _synthetic_fit,
    ),
]
