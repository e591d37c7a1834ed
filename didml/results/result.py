"""What every result can do."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

from didml.data.columns import sort_order
from didml.inference.estimates import Estimates, Interval
from didml.inference.wald import WaldTest
from didml.options import Spec
from didml.report import text
from didml.report.tables import Tabular

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class About:
    """What a fit and all results derived from it say of their origin.

    Attributes
    ----------
    name
        The estimator in words.
    outcome
        The outcome's variable label, or else its name.
    facts
        Settings and sample counts, as pairs of a heading and its text.
    labels
        Variable labels, by column name.
    """

    spec: Spec
    name: str
    outcome: str
    n_rows: int
    n_units: int
    facts: tuple[tuple[str, str], ...]
    labels: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Tabular):
    """Estimates with their standard errors, intervals and uniform bands.

    Attributes
    ----------
    kind : str
        What the rows are: "cells", a kind of aggregation, or the name of a heterogeneity analysis.
    title : str
        The same in words.
    call : str
        The Python code that makes this result.
    notes : tuple of str
        Everything dropped, recoded or assumed, with counts.
    tests : tuple
        Joint tests that belong to the result, each with ``statistic``, ``df`` and ``p_value``.
    """

    kind: str
    title: str
    call: str
    notes: tuple[str, ...]
    tests: tuple[WaldTest, ...] = ()
    _about: About
    _keys: pd.DataFrame
    _estimates: Estimates
    _extras: pd.DataFrame | None = None
    _overall: Estimates | None = None

    @property
    def overall(self) -> Interval | None:
        """The one number that sums the result up, with its standard error, p-value and interval; or None."""
        return None if self._overall is None else self._overall.interval()

    def tidy(self) -> pd.DataFrame:
        """One row for each estimate. `conf_low` and `conf_high` are pointwise; the band covers all rows at once."""
        parts = [self._keys, pd.DataFrame(self._estimates.columns()), self._extras]
        return pd.concat(parts, axis=1).copy()

    def vcov(self) -> pd.DataFrame:
        """The covariance matrix of the estimates, labelled by term."""
        return pd.DataFrame(self._estimates.covariance(), index=self._terms(), columns=self._terms())

    def influence(self) -> pd.DataFrame:
        """Each unit's influence on each estimate.

        The variance is the sum of squared values (of their cluster sums, with clusters) over the squared number
        of units. In cross-sections the index counts rows of the data from 0.
        """
        ids = self._estimates.sampling.unit_ids
        order = sort_order(ids)
        return pd.DataFrame(self._estimates.influence.T[order] * len(ids), index=ids[order], columns=self._terms())

    def summary(self) -> str:
        """The settings, sample counts, estimates and notes as text."""
        return text.summarise(self)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the estimates with their intervals, on new axes unless `ax` is given."""
        from didml.report import plots

        return plots.plot_result(self, ax)

    def save(self, path: Any) -> None:
        """Write the result to a file that `didml.load` reads. A fit holds your data, and a learned fit every column."""
        from didml.results.storage import save

        save(self, path)

    def _terms(self) -> pd.Index:
        """A unique name for each row."""
        terms = self._keys["term"]
        if not terms.is_unique:
            terms = terms + " (event " + self._keys["event"].astype(str) + ")"
        return pd.Index(terms, name="term")

    def _derive(self, method: str, notes: tuple[str, ...] = (), **fields: Any) -> "Result":
        """A result that one of this result's methods made."""
        return Result(**self._origin(method, notes), **fields)

    def _origin(self, method: str, notes: tuple[str, ...]) -> dict[str, Any]:
        """The fields that a derived result takes over from this one."""
        notes = tuple(dict.fromkeys(self.notes + notes))
        return {"call": f"{self.call}.{method}", "notes": notes, "_about": self._about}

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return text.notebook_html(self)
