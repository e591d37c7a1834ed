"""Descriptive tables as users get them: DataFrames that also go into publication tables."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from didml.report import paper_tables, tables, text
from didml.results.docstrings import documented

if TYPE_CHECKING:
    from maketables import MTable


class DescriptiveTable(pd.DataFrame):
    """A DataFrame that is also a column of a ``maketables.ETable``, and that `table` lays out for a paper.

    ``attrs`` holds its `title`, the `outcome` in words, its `notes`, and the `labels` of its covariates.
    """

    # A selection of rows is the same kind of table, as long as it has these columns.
    _needed: ClassVar[tuple[str, ...]]
    _layout: ClassVar[Callable[[pd.DataFrame], pd.DataFrame]]
    _rows: ClassVar[Callable[[pd.DataFrame], pd.DataFrame]]

    attrs: dict[Any, Any]

    @property
    def _constructor(self) -> Callable[..., pd.DataFrame]:
        def construct(*arguments: Any, **options: Any) -> pd.DataFrame:
            frame = pd.DataFrame(*arguments, **options)
            return type(self)(frame) if set(self._needed) <= set(frame.columns) else frame

        return construct

    @documented
    def tidy(self) -> pd.DataFrame:
        """The same rows as a plain DataFrame.

        {att_gt_example}
        >>> fit.diagnostics().trends().tidy().columns.tolist()
        ['cohort', 'time', 'mean', 'n']
        """
        return pd.DataFrame(self, copy=True)

    @documented
    def table(self, **options: Any) -> "MTable":
        """The table as papers lay it out. Its ``make("tex")``, ``"html"`` or ``"docx"`` gives it in that format.

        Parameters
        ----------
        **options
            Passed to ``maketables.MTable``, such as `caption`, `tab_label` and `notes`.

        {att_gt_example}
        >>> "Difference" in fit.diagnostics().two_by_two(3, 3).table(caption="Means").make("tex")
        True
        """
        return tables.laid_out(type(self)._layout(self), self.attrs.get("notes", ()), options)

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        rows = type(self)._rows(self)
        columns = dict.fromkeys(["b", "se", "p", *rows.columns])
        return rows.reindex(columns=list(columns)).rename(index=tables.protect).rename_axis("Coefficient")

    @property
    def __maketables_depvar__(self) -> str:
        return tables.protect(self.attrs.get("outcome", ""))

    __maketables_default_stat_keys__ = ()

    def __maketables_stat__(self, key: str) -> None:
        return None

    def _described(self, title: str, outcome: str, notes: Iterable[str], **labels: dict[str, str]) -> Any:
        self.attrs = {"title": title, "outcome": outcome, "notes": list(notes), **labels}
        return self


class Trends(DescriptiveTable):
    """The outcome's mean in each cohort and period."""

    _needed = ("cohort", "time", "mean")
    _layout, _rows = paper_tables.trends_layout, paper_tables.trends_rows


class Balance(DescriptiveTable):
    """Each covariate's means and standardised differences in each cell."""

    _needed = ("cohort", "time", "comparison", "covariate", *paper_tables.LEVELS, *paper_tables.CHANGES)
    _layout, _rows = paper_tables.balance_layout, paper_tables.balance_rows


class TwoByTwo(DescriptiveTable):
    """One cell's means and their differences. It prints as the familiar grid."""

    _needed = ("term", "group", "period", "estimate", "std_error", "p_value")
    _layout, _rows = paper_tables.two_by_two_layout, paper_tables.two_by_two_rows

    @documented
    def summary(self) -> str:
        """The grid of means and differences as text, with standard errors in parentheses.

        {att_gt_example}
        >>> print(fit.diagnostics().two_by_two(3, 3).summary())  # doctest: +ELLIPSIS
        Means of y ...
        """
        return text.titled(self.attrs.get("title", ""), self._grid(), self.attrs.get("notes", ()))

    def _grid(self) -> pd.DataFrame:
        return paper_tables.two_by_two_layout(self).rename_axis("group").reset_index()

    def __repr__(self) -> str:
        return self.summary() if set(self._needed) <= set(self.columns) else super().__repr__()

    def _repr_html_(self) -> str:
        return text.titled_html(self.attrs.get("title", ""), self._grid(), self.attrs.get("notes", ()))
