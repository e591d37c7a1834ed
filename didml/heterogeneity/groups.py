"""The groups that `subgroups` compares: a column's values, or ranges of them."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from didml._types import Floats
from didml.data.columns import is_date
from didml.errors import DataError, Notes, check_whole, examples
from didml.heterogeneity.cell_scores import MAX_LEVELS, CellScores
from didml.heterogeneity.rules import Condition, roundest, weighted_quantiles

Bins = int | Sequence[float] | Mapping[str, int | Sequence[float]] | None


@dataclass(frozen=True, eq=False)
class ColumnGroups:
    """One column's groups, with an indicator for each at the dataset's rows."""

    column: str
    matrix: Floats
    labels: list[str]


def groupings(scores: CellScores, columns: Sequence[str], bins: Bins, named: bool, notes: Notes) -> list[ColumnGroups]:
    """With `named`, each label says which column it is a value of. Those of ranges always do."""
    if isinstance(bins, Mapping) and (stray := [name for name in bins if name not in columns]):
        raise DataError(f"bins= names {examples(stray)}, but the columns are {examples(columns, 12)}.")
    found, any_numeric = [], False
    for name in columns:
        wanted = bins.get(name) if isinstance(bins, Mapping) else bins
        numeric = wanted is not None and not is_date(scores.column(name, "column="))
        values = scores.numbers(name, "column=", notes) if numeric else None
        any_numeric |= values is not None
        if values is None or (cuts := _cuts(scores, name, values, wanted)) is None:
            matrix, labels = scores.indicators(name, notes)
            found.append(ColumnGroups(name, matrix, [f"{name} = {label}" for label in labels] if named else labels))
            continue
        ranges = [Condition(name, *ends) for ends in pairwise([None, *cuts, None])]
        matrix = np.where(np.isnan(values), np.nan, [each.holds(pd.Series(values)) for each in ranges])
        found.append(ColumnGroups(name, matrix, [each.words() for each in ranges]))
    if bins is not None and not any_numeric:
        raise DataError(f"bins= cuts numeric columns, and there is none in {examples(columns, 12)}. Leave it out.")
    return found


def _cuts(scores: CellScores, name: str, column: Floats, bins: Any) -> list[float] | None:
    """The cut points inside the treated units' range; None if the column has too few values to need any."""
    values, weight = column[scores.treated_rows()], scores.treated_weights()
    values, weight = values[~np.isnan(values)], weight[~np.isnan(values)]
    distinct = np.unique(values)
    if isinstance(bins, numbers.Real):
        check_whole("bins", bins, 2)
        if (groups := int(float(bins))) > MAX_LEVELS:
            raise DataError(f"bins={bins} is more than the limit of {MAX_LEVELS}. Use fewer, or curve().")
        if len(distinct) <= groups:
            return None
        ends = np.searchsorted(distinct, weighted_quantiles(values, weight, np.arange(1, groups) / groups))
        return [roundest(*distinct[at : at + 2].tolist()) for at in np.unique(np.minimum(ends, len(distinct) - 2))]
    edges = np.asarray(bins)
    if (
        edges.ndim != 1
        or edges.dtype.kind not in "iuf"
        or not 0 < len(edges) <= MAX_LEVELS
        or (not (edges[1:] > edges[:-1]).all())
    ):
        raise DataError(f"bins={bins!r} must be a number of quantile groups, or up to {MAX_LEVELS} rising edges.")
    low, high = distinct.min(initial=np.inf), distinct.max(initial=-np.inf)
    # The first of several edges closes the lowest range, so the values on it belong to that.
    inner = edges[1:] if len(edges) > 2 and edges[0] == low else edges
    if not (cuts := [float(edge) for edge in inner if low <= edge < high]):
        raise DataError(f"No edge in bins={bins!r} divides the treated, whose {name!r} runs from {low:g} to {high:g}.")
    return cuts
