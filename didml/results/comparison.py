"""Several estimators' event studies on the same data."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from didml.report import comparison, text
from didml.results.base import Presentable
from didml.results.docstrings import documented
from didml.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def by_text(pairs: Iterable[tuple[str, str]]) -> dict[str, list[str]]:
    """The estimators that each text belongs to."""
    names: dict[str, list[str]] = {}
    for name, words in pairs:
        names.setdefault(words, []).append(name)
    return names


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(Presentable):
    """Event studies keyed by `estimator` and `event`.

    Attributes
    ----------
    fits : dict
        Each estimator's own result.
    skipped : dict
        For each estimator that could not run, the reason.
    """

    _fits: dict[str, Result]
    _skipped: dict[str, str]
    _table: pd.DataFrame
    _means: pd.DataFrame

    @property
    def fits(self) -> dict[str, Result]:
        """Each estimator's result, by name."""
        return dict(self._fits)

    @property
    def skipped(self) -> dict[str, str]:
        """For each estimator that could not run, the reason."""
        return dict(self._skipped)

    @documented
    def tidy(self) -> pd.DataFrame:
        """One row for each estimator and event time. A band covers one estimator's rows.

        {compare_example}
        >>> compared.tidy().query("event == 0")["estimator"].tolist()
        ['att_gt', 'imputation']
        """
        return self._table.drop(columns="lone").copy()

    @documented
    def means(self) -> pd.DataFrame:
        """Each estimator's plain mean over the event times from 0 on, with its standard error and interval.

        {compare_example}
        >>> compared.means()["estimator"].tolist()
        ['att_gt', 'imputation']
        """
        return self._means.drop(columns="lone").copy()

    @documented
    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the event studies side by side, and return the axes.

        Parameters
        ----------
        {ax}

        {compare_example}
        >>> ax = compared.plot()
        """
        view = self._view()
        studies = [replace(view, table=rows) for _, rows in self._table.groupby("estimator", sort=False)]
        return comparison.event_studies(studies, list(self._fits), ax)

    def _for_saving(self) -> Any:
        return replace(super()._for_saving(), _fits={name: fit._for_saving() for name, fit in self._fits.items()})

    def _shown(self, labelled: bool = False) -> pd.DataFrame:
        """A column for each estimator, with standard errors in parentheses."""

        def cell(row: Any) -> str:
            error = "" if pd.isna(row.std_error) else f" ({text.number(row.std_error, row.estimate)})"
            return text.number(row.estimate) + error + f" {text.LONE}" * row.lone

        table = self._table.assign(cell=list(map(cell, self._table.itertuples())))
        wide = table.pivot(index="event", columns="estimator", values="cell")[list(self._fits)]
        return wide.fillna("").reset_index().rename_axis(columns=None)

    def _conclusions(self) -> list[str]:
        level, lines = self._about.spec.level, []
        for row in self._means.itertuples():
            mean = text.describe_overall(row, level) + f" {text.LONE}" * row.lone
            lines.append(f"Mean from event time 0 on, {row.estimator}: {mean}")
        lines += [f"{', '.join(who)} cannot run: {reason}" for reason, who in by_text(self._skipped.items()).items()]
        meanings = by_text((name, fit._about.spec.traits.placebos) for name, fit in self._fits.items())
        if len(meanings) > 1:
            listed = "; ".join(f"{meaning} ({', '.join(who)})" for meaning, who in meanings.items())
            lines.append(f"Rows before adoption differ in meaning: {listed}.")
        return lines

    def _lines(self) -> list[str]:
        legend = "Standard errors are in parentheses."
        if any(fit._estimates.calibrated for fit in self._fits.values()):
            legend += " Calibrated intervals are no fixed multiple of them: see tidy()."
        lone = bool(self._table["lone"].any() or self._means["lone"].any())
        return [*self._conclusions(), legend, *[text.LONE_NOTE] * lone]

    def _guide(self) -> str:
        return "The estimators agree, but for noise, if trends are parallel in every period."
