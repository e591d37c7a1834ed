"""Rows of estimates: what the sensitivity analyses read, and what `Result` builds on."""

from dataclasses import dataclass

import pandas as pd

from didml.data.columns import sort_order
from didml.inference.estimates import Estimates
from didml.results.base import Presentable
from didml.results.docstrings import documented


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EstimateTable(Presentable):
    """Estimates with their covariance, the key columns that identify each, and any further columns."""

    _keys: pd.DataFrame
    _estimates: Estimates
    _extras: pd.DataFrame | None = None

    @property
    def lone(self) -> pd.Series:
        """Whether each row of `tidy()` depends on only one or two clusters.

        Those give three quarters of its variance, or of the treated clusters' part in it. Its interval then assumes
        that their errors are like those of untreated clusters of their size. Only calibrated inference marks rows.
        """
        return pd.Series(self._estimates.lone_rows, self._keys.index, name="lone", copy=True)

    @documented
    def tidy(self) -> pd.DataFrame:
        """One row for each estimate. `conf_low` and `conf_high` are pointwise; the band covers all rows at once.

        {att_gt_example}
        >>> fit.aggregate("event").tidy()["event"].tolist()
        [-3, -2, -1, 0, 1, 2]
        """
        parts = [self._keys, pd.DataFrame(self._estimates.columns()), self._extras]
        return pd.concat(parts, axis=1).copy()

    @documented
    def vcov(self) -> pd.DataFrame:
        """The covariance matrix of the estimates, labelled by term.

        {att_gt_example}
        >>> fit.aggregate("cohort").vcov().columns.tolist()
        ['cohort 2', 'cohort 3', 'cohort 4']
        """
        return pd.DataFrame(self._estimates.covariance(), index=self._terms(), columns=self._terms())

    @documented
    def influence(self) -> pd.DataFrame:
        """Each unit's influence function for each estimate.

        The asymptotic variance is the sum of the squared cluster sums, divided by the squared number of units. In
        repeated cross-sections, the index counts the rows of the data from 0.

        {att_gt_example}
        >>> fit.aggregate("simple").influence().shape
        (800, 1)
        """
        ids = self._estimates.sampling.unit_ids
        order = sort_order(ids)
        return pd.DataFrame(self._estimates.by_unit().T[order] * len(ids), index=ids[order], columns=self._terms())

    def _terms(self) -> pd.Index:
        """A unique name for each row."""
        terms = self._keys["term"]
        if not terms.is_unique:
            terms = terms + " (event " + self._keys["event"].astype(str) + ")"
        return pd.Index(terms, name="term")

    def _with_universal_base(self) -> Estimates | None:
        """The same rows under the universal base, if the result used the efficient base and kept both."""
        return None
