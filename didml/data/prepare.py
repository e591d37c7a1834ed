"""From the user's table to a `Dataset`."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from didml._types import Floats, Ints
from didml.data.columns import sort_order
from didml.data.dataset import Dataset
from didml.data.formula import Encoder, Terms, encode, evaluate_outcome, parse_formula
from didml.data.layout import Layout, read_layout
from didml.data.selection import Selection
from didml.data.table import Table, find_column, open_table
from didml.errors import DataError, Notes
from didml.options import Spec


@dataclass(frozen=True, eq=False)
class Prepared:
    data: Dataset
    table: Table
    encoder: Encoder


def prepare(
    source: Any,
    spec: Spec,
    notes: Notes,
    *,
    learned: bool = False,
    needs_comparison: bool = True,
    keep_late_cohorts: bool = False,
) -> Prepared:
    """Check the table once and hold it as arrays.

    Parameters
    ----------
    learned
        Keep every column for heterogeneity analysis, and order the units for random draws.
    needs_comparison
        Whether the estimator compares with untreated units only, so that periods without any are useless.
    keep_late_cohorts
        Whether a cohort after the last period stays a cohort, as in Stata, or counts as never treated.
    """

    def needed(names: list[str]) -> list[str]:
        roles = [find_column(name, names, f"{role}=") for role, name in spec.columns.items()]
        return roles + [name for side in parse_formula(spec.formula, names) for name in side.variables]

    table = open_table(source, None if learned else needed)
    needed(table.names)
    if not len(table.frame):
        raise DataError("The data have no rows. Check the filter or the file that they came from.")
    for text in table.notes:
        notes.add(text)
    left, right = parse_formula(spec.formula, table.names)
    layout = read_layout(table, spec, notes)
    outcome = evaluate_outcome(left, table.frame)
    covariates = _Covariates(right, table.frame, layout)

    selection = Selection(layout, spec, notes)
    for name, rows in layout.missing.items():
        selection.drop_missing(name, rows)
    selection.drop_weightless()
    selection.drop_missing(left.text, ~np.isfinite(outcome))
    covariates.drop_incomplete(selection)
    estimated = selection.settle_design(needs_comparison, keep_late_cohorts)

    units = _order_units(selection, covariates, outcome, by_content=learned or spec.bootstrap > 0)
    rows, unit, starts = _order_rows(selection, units)
    matrix, encoder = covariates.evaluate(units, rows)
    weight, weights_fixed = _weights(layout, rows, unit, spec, notes)
    data = Dataset(
        clock=layout.clock,
        periods=selection.periods,
        starts=starts,
        outcome=outcome[rows],
        unit=unit,
        weight=weight,
        source_row=rows,
        outcome_name=left.text,
        covariates=matrix,
        covariate_names=encoder.names,
        covariates_fixed=covariates.fixed,
        weights_fixed=weights_fixed,
        cohort=selection.cohort[units],
        eligible=None if layout.eligible is None else layout.eligible[units] == 1,
        cluster=None if layout.cluster is None else pd.factorize(layout.cluster[units])[0],
        unit_ids=layout.units.ids[units].rename(spec.unit or "row"),
        estimated_cohorts=estimated,
        paired=spec.paired,
    )
    if data.cluster is not None and not data.cluster.any():
        raise DataError(
            f"cluster={spec.cluster!r} has one value, so no standard error exists. Cluster at a finer level."
        )
    return Prepared(data, table, encoder)


class _Covariates:
    """The formula's right side, held once for each unit if no variable changes over time."""

    def __init__(self, terms: Terms, frame: pd.DataFrame, layout: Layout) -> None:
        self.terms, self.units = terms, layout.units
        self.inputs = terms.inputs(frame)
        self.values = {name: self._numbers(column) for name, column in self.inputs.items()}
        self.fixed = not any(self.units.collapse(values)[1].any() for values in self.values.values())

    @staticmethod
    def _numbers(column: pd.Series) -> Floats:
        if isinstance(column.dtype, pd.CategoricalDtype):
            return np.where(column.isna(), np.nan, column.cat.codes)
        return column.to_numpy()

    def drop_incomplete(self, selection: Selection) -> None:
        for name, values in self.values.items():
            selection.drop_missing(name, np.isnan(values))
        if self.terms.is_plain:
            return
        rows = np.flatnonzero(selection.keep)
        if self.fixed:
            rows = rows[np.unique(self.units.code[rows], return_index=True)[1]]
        matrix, encoder = encode(self.terms, self.inputs.iloc[rows])
        for name, values in zip(encoder.names, matrix, strict=True):
            if len(bad := rows[~np.isfinite(values)]):
                key = self.units.code if self.fixed else np.arange(len(selection.keep))
                selection.drop_missing(name, np.isin(key, key[bad]))

    def evaluate(self, units: Ints, rows: Ints) -> tuple[Floats, Encoder]:
        """The matrix on the final sample, so that dropped rows set no level or knot."""
        if self.fixed:
            row_of_unit = np.empty(len(self.units.ids), dtype=np.int64)
            row_of_unit[self.units.code[rows]] = rows
            rows = row_of_unit[units]
        matrix, encoder = encode(self.terms, self.inputs.take(rows))
        if not np.isfinite(matrix).all():
            raise DataError(f"The formula's part {self.terms.text!r} is not finite on the rows in use. Simplify it.")
        return matrix, encoder


def _order_units(selection: Selection, covariates: _Covariates, outcome: Floats, by_content: bool) -> Ints:
    """The units that stay, by cohort and eligibility.

    Random draws go to units in this order. Sorting by content keeps them the same when ids are
    relabelled, and for cross-sections, whose rows have no ids.
    """
    layout = selection.layout
    units = sort_order(layout.units.ids)
    units = units[selection.rows_per_unit[units] > 0]
    if by_content:
        rank = np.zeros(len(units), dtype=np.int64)
        for key in _content(selection, covariates, outcome):
            rank = np.unique(rank * len(units) + np.unique(key[units], return_inverse=True)[1], return_inverse=True)[1]
            if rank.max() == len(units) - 1:
                break
        units = units[np.argsort(rank, kind="stable")]
    keys = [selection.cohort] if layout.eligible is None else [layout.eligible, selection.cohort]
    return units[np.lexsort([key[units] for key in keys])]


def _content(selection: Selection, covariates: _Covariates, outcome: Floats) -> Iterator[np.ndarray]:
    """Sorting keys for each unit, those least likely to be recoded first."""
    layout = selection.layout
    rows = np.flatnonzero(selection.keep)
    rows = rows[np.argsort(layout.period[rows].astype(np.min_scalar_type(len(layout.clock.positions))), kind="stable")]
    first, last = np.zeros((2, len(layout.units.ids)), dtype=np.int64)
    first[layout.units.code[rows[::-1]]] = rows[::-1]
    last[layout.units.code[rows]] = rows
    is_factor = {name: isinstance(column.dtype, pd.CategoricalDtype) for name, column in covariates.inputs.items()}
    yield from (values[first] for name, values in covariates.values.items() if not is_factor[name])
    yield layout.period[first]
    change = outcome[last] - outcome[first]
    yield (change / (np.abs(change[selection.rows_per_unit > 0]).max() or 1)).round(9)
    yield outcome[first]
    yield from (values[first] for name, values in covariates.values.items() if is_factor[name])
    yield np.bincount(layout.units.code[rows], outcome[rows] * np.sqrt(layout.period[rows]), len(first))
    if layout.weight is not None:
        yield layout.weight[first]
    if layout.cluster is not None:
        cluster = np.nan_to_num(layout.cluster).astype(np.int64)
        yield np.bincount(cluster[layout.units.code[rows]], outcome[rows], cluster.max() + 1)[cluster].astype(
            np.float32
        )


def _order_rows(selection: Selection, units: Ints) -> tuple[Ints, Ints, Ints]:
    """The rows that stay, by period and unit; their units' new numbers; and where each period starts."""
    layout, n_units, n_periods = selection.layout, len(units), len(selection.periods)
    renumbered = np.empty(len(layout.units.ids), dtype=np.int64)
    renumbered[units] = np.arange(n_units)
    rows = np.flatnonzero(selection.keep)
    kept = slice(None) if len(rows) == len(selection.keep) else rows
    key = ((np.cumsum(selection.observed) - 1) * n_units)[layout.period[kept]]
    key += renumbered[layout.units.code[kept]]
    if len(rows) == n_units * n_periods:
        ordered = np.empty_like(rows)
        ordered[key] = rows
        return ordered, np.tile(np.arange(n_units), n_periods), np.arange(n_periods + 1) * n_units
    order = np.argsort(key)
    key = key[order]
    return rows[order], key % n_units, np.searchsorted(key, np.arange(n_periods + 1) * n_units)


def _weights(layout: Layout, rows: Ints, unit: Ints, spec: Spec, notes: Notes) -> tuple[Floats | None, bool]:
    if layout.weight is None:
        return None, True
    weight = layout.weight[rows] / layout.weight[rows].max()
    each = np.empty(unit.max() + 1)
    each[unit] = weight
    fixed = bool((each[unit] == weight).all())
    if not fixed:
        use = "each cell uses those of its earlier period" if spec.paired else "each row has its own"
        notes.add(f"The weights in {spec.weights!r} vary over time; {use}.")
    return weight / weight.mean(), fixed
