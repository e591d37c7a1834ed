"""The table that `predict` and `extrapolate` take, as a fit's covariates."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from didml._types import Floats, Mask
from didml.data.columns import to_numbers
from didml.data.formula.terms import Encoder
from didml.data.table import find_column, open_table
from didml.errors import DataError


@dataclass(frozen=True, eq=False)
class NewUnits:
    """The rows of a table that are `complete`: their `variables` as given, their `covariates` and their weights."""

    complete: Mask
    variables: pd.DataFrame
    covariates: Floats
    weight: Floats

    @classmethod
    def read(cls, newdata: Any, encoder: Encoder, weights: Any = None) -> "NewUnits":
        """`weights` names a column, or has a number for each row."""
        roles = dict.fromkeys(encoder.terms.variables, "The formula")
        if isinstance(weights, str):
            roles.setdefault(weights, "weights=")
        table = open_table(
            newdata, lambda names: [find_column(name, names, roles[name]) for name in roles] or names[:1]
        )
        columns = pd.DataFrame({name: table.column(name, roles[name]) for name in roles}, index=table.frame.index)
        covariates, weight = encoder.transform(table.frame), np.ones(len(columns))
        if weights is not None:
            given = columns[weights] if isinstance(weights, str) else np.asarray(weights)
            if given.shape != weight.shape:
                raise DataError(f"weights= must name a column of newdata, or have its {len(columns):,} numbers.")
            weight = to_numbers(pd.Series(given, name=weights if isinstance(weights, str) else "weights"), "weights=")
            if (weight < 0).any() or np.isinf(weight).any():
                raise DataError("weights= has negative or infinite values. Weights must be zero or more.")
        complete = np.isfinite(covariates).all(axis=0) & ~np.isnan(weight)
        return cls(complete, columns[complete], covariates[:, complete], weight[complete])

    @property
    def n_incomplete(self) -> int:
        return int((~self.complete).sum())
