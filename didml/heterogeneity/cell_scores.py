"""The scores of a fit's cells in a window of event times, and the user's columns at their rows."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from didml._progress import progress_bar
from didml._types import Floats, Ints, Mask
from didml.data.columns import identify, level_order, to_variable
from didml.data.dataset import Dataset
from didml.data.formula.terms import Terms, encode, parse_terms, split_formula
from didml.data.table import Table
from didml.errors import DataError, MissingColumn, Notes, check_choice, count, plain
from didml.estimators.cellwise.cell_result import Scores
from didml.estimators.proportional.learned import RatioScores
from didml.inference.estimates import Estimates, Sampling
from didml.inference.wald import WaldTest

# Each group is a regressor and a row of the table. A column with more values is most likely continuous, or an ID.
MAX_LEVELS = 100
_Step = TypeVar("_Step")


def gain_sign(better: str | None) -> int:
    """What turns an effect into a gain. Without a direction, effects stay as they are."""
    check_choice("better", better, ("higher", "lower", None))
    return -1 if better == "lower" else 1


@contextmanager
def _among_fitted_columns() -> Iterator[None]:
    try:
        yield
    except MissingColumn as error:
        raise DataError(f"{error} A fit keeps the columns that it was given: if you added one, fit again.") from None


@dataclass(frozen=True, eq=False)
class AnalysisRows:
    """The table that one analysis gives.

    Attributes
    ----------
    keys, extras
        The columns that precede the statistical ones, ending with `term`, and those that follow them.
    estimates, overall
        One estimate for each row, and their summary if there is one.
    tests
        The joint tests that are printed below the table.
    placebo
        The estimates that are zero before adoption if trends are parallel.
    """

    keys: pd.DataFrame
    estimates: Estimates
    extras: pd.DataFrame | None = None
    overall: Estimates | None = None
    tests: tuple[WaldTest, ...] = ()
    placebo: Estimates | None = None


@dataclass(frozen=True, eq=False)
class CellScores:
    """Cells that are analysed together, with their event times.

    `cache` holds the working models of calibrated inference, which the event times of one analysis share.
    `overlap_noted` says that the user has been told in which columns the treated have no comparison.
    `progress` is the fit's argument.
    """

    data: Dataset
    table: Table
    sampling: Sampling
    cells: tuple[Scores, ...]
    events: Floats
    anticipation: float = 0
    cache: dict[object, Any] = field(default_factory=dict)
    overlap_noted: bool = False
    progress: bool | str = False

    @property
    def log_ratios(self) -> bool:
        """Whether the effects are log ratios, rather than differences."""
        return isinstance(self.cells[0], RatioScores)

    def showing_progress(self, steps: Sequence[_Step], unit: str) -> Iterator[_Step]:
        """The steps in turn, under a bar if the fit shows progress."""
        with progress_bar(len(steps), unit, self.progress) as bar:
            for step in steps:
                yield step
                bar.update()

    def where(self, chosen: Mask) -> "CellScores":
        """Some of the cells."""
        rows = np.flatnonzero(chosen)
        return replace(self, cells=tuple(self.cells[row] for row in rows), events=self.events[rows])

    def oriented(self, better: str | None) -> "CellScores":
        """The same with gains in the place of effects, so that those who gain most rank highest."""
        if gain_sign(better) > 0:
            return self
        cells = (replace(cell, residual=-cell.residual, catt=-cell.catt, ranking=-cell.ranking) for cell in self.cells)
        return replace(self, cells=tuple(cells))

    @property
    def ranked(self) -> bool:
        """Whether any cell predicts different effects for its units."""
        return any(np.ptp(cell.ranking) > 0 for cell in self.cells)

    def treated_rows(self) -> Ints:
        """The dataset's rows of each cell's treated units in turn, so that a row may recur."""
        return np.concatenate([cell.rows[cell.treated] for cell in self.cells])

    def treated_weights(self) -> Floats:
        """The weights of `treated_rows`."""
        return np.concatenate([cell.signed_weight[cell.treated] for cell in self.cells])

    def used_rows(self) -> Ints:
        """The dataset's rows that are in any cell, treated or not, each once."""
        used = np.zeros(self.data.n_rows, dtype=bool)
        for cell in self.cells:
            used[cell.rows] = True
        return np.flatnonzero(used)

    def column(self, name: str, role: str) -> pd.Series:
        with _among_fitted_columns():
            return self.table.column(name, role)

    def terms(self, formula: object, role: str) -> Terms:
        """A one-sided formula that the user has written."""
        left, right = split_formula(formula) if isinstance(formula, str) else (None, "")
        if not right.strip() or (left and left.strip()):
            raise DataError(
                f"{role} takes a formula with regressors and no outcome, such as '~ x1 + x2', not {formula!r}."
            )
        with _among_fitted_columns():
            return parse_terms(right, self.table.names, trusted=True)

    def variables(self, terms: Terms, rows: Ints) -> pd.DataFrame:
        """The columns that a formula uses, as numbers or factors, indexed by these rows of the dataset."""
        return terms.inputs(self.table.frame).take(self.data.source_row[rows]).set_axis(rows)

    def complete_variables(self, terms: Terms, notes: Notes) -> pd.DataFrame:
        """The same at the rows in use that have them all."""
        inputs = self.variables(terms, self.used_rows())
        complete = inputs.notna().all(axis=1).to_numpy()
        if not complete.any():
            raise DataError(f"{terms.text!r} is missing in every base period, which is where it is read. Fill it in.")
        self.note_missing(~complete, terms.text, notes)
        return inputs[complete]

    def design(self, terms: Terms, notes: Notes) -> tuple[Floats, tuple[str, ...]]:
        """A formula's columns at each of the dataset's rows; NaN where they are missing or not needed."""
        rows, inputs = self.used_rows(), self.complete_variables(terms, Notes())
        values, encoder = encode(terms, inputs, self.table.value_labels)
        matrix = np.full((len(values), self.data.n_rows), np.nan)
        matrix[:, inputs.index] = np.where(np.isfinite(values), values, np.nan)
        self.note_missing(np.isnan(matrix[:, rows]).any(axis=0), terms.text, notes)
        return matrix, encoder.names

    def numbers(self, name: str, role: str, notes: Notes) -> Floats | None:
        """A column at each of the dataset's rows, or None if it is a factor."""
        variable = to_variable(self.column(name, role), as_factor=False)
        if isinstance(variable.dtype, pd.CategoricalDtype):
            return None
        values = variable.to_numpy()[self.data.source_row]
        self.note_missing(np.isnan(values[self.used_rows()]), name, notes)
        return values

    def indicators(self, name: str, notes: Notes) -> tuple[Floats, list[str]]:
        """An indicator for each value of a column, as `design` gives them, and the values' labels."""
        rows = self.used_rows()
        column = self.column(name, "column=")
        codes, values = identify(column.take(self.data.source_row[rows]), notes)
        if not 0 < len(values) <= MAX_LEVELS:
            raise DataError(
                f"Column {name!r} has {count(len(values), 'distinct value')}, and groups need 1 to {MAX_LEVELS}. "
                "Cut it into ranges with subgroups(bins=4), or use blp()."
            )
        order = level_order(column, values)
        matrix = np.full((len(values), self.data.n_rows), np.nan)
        matrix[:, rows] = np.where(codes < 0, np.nan, codes == order[:, None])
        self.note_missing(codes < 0, name, notes)
        labels = self.table.value_labels.get(str(column.name), {})
        named = [str(labels.get(value, plain(value))) for value in values[order].tolist()]
        return matrix, named if len(set(named)) == len(named) else [repr(value) for value in values[order].tolist()]

    @staticmethod
    def note_missing(missing: np.ndarray, name: str, notes: Notes) -> None:
        if missing.any():
            notes.warn(f"Left out {count(int(missing.sum()), 'row')} with missing or infinite values in {name!r}.")
