"""Overlap, effective sample size and covariate balance."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from didml.data.dataset import Dataset
from didml.errors import check_choice
from didml.estimators.cellwise.overlap import Overlap
from didml.report import diagnostic_plots, text
from didml.report.labels import period_label
from didml.report.page import Panel
from didml.report.views import Adoption, Comparability
from didml.results.base import FitDescription
from didml.results.docstrings import documented
from didml.results.guard import Guarded
from didml.results.panels import picture

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = ("comparison", "effective_treated", "effective_control", "propensity_min", "propensity_max", "n_trimmed")
_LEARNED_COLUMNS = ("outcome_r2", "propensity_auc")
_OVERLAP = "Treated units need comparison units that resemble them."
_BALANCE = "How far the comparison units' covariates are from the treated units'."
_NO_SCORES = "Outcome regression has no propensity score. The less alike the covariates, the further it extrapolates."


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics(Guarded):
    """How comparable the treated and comparison units are in each estimated cell."""

    _keys: pd.DataFrame
    _overlap: tuple[Overlap, ...]
    _data: Dataset
    _about: FitDescription

    @documented
    def tidy(self) -> pd.DataFrame:
        """One row for each cell and comparison group.

        Effective sizes are Kish's, under the estimator's weights. `imbalance_before` and `imbalance_after` are
        the largest absolute standardised differences in means. Learned fits add their out-of-fold fit:
        `outcome_r2` and `propensity_auc`.

        {att_gt_example}
        >>> fit.diagnostics().tidy().columns[-2:].tolist()
        ['imbalance_before', 'imbalance_after']
        """
        table = self._keys.copy()
        for name in _COLUMNS:
            table[name] = [getattr(item, name) for item in self._overlap]
        for row, name in enumerate(("imbalance_before", "imbalance_after")):
            table[name] = [np.nan_to_num(np.abs(item.imbalance[row])).max(initial=0) for item in self._overlap]
        for name in _LEARNED_COLUMNS:
            if not np.isnan(values := [getattr(item, name) for item in self._overlap]).all():
                table[name] = values
        return table

    @documented
    def balance(self) -> pd.DataFrame:
        """Each covariate's standardised difference in means, `before` and `after` weighting, in each cell.

        {att_gt_example}
        >>> fit.diagnostics().balance().columns[-3:].tolist()
        ['covariate', 'before', 'after']
        """
        names = self._data.covariate_names
        table = self._keys.assign(comparison=[item.comparison for item in self._overlap])
        table = table.loc[table.index.repeat(len(names))].reset_index(drop=True)
        before, after = np.hstack([np.empty((2, 0)), *(item.imbalance for item in self._overlap)])
        return table.assign(covariate=list(names) * len(self._overlap), before=before, after=after)

    @documented
    def adoption(self) -> pd.DataFrame:
        """The number of rows in use for each cohort (rows of the table) and period (columns).

        {att_gt_example}
        >>> fit.diagnostics().adoption().sum().tolist()
        [800, 800, 800, 800]
        """
        data = self._data
        cohorts = np.array(list(data.cohort_ranges))
        counts = np.zeros((len(cohorts), len(data.periods)), dtype=np.int64)
        np.add.at(counts, (np.searchsorted(cohorts, data.cohort)[data.unit], data.period), 1)
        index = pd.Index([data.clock.text(cohort) for cohort in cohorts], name="cohort")
        return pd.DataFrame(counts, index=index, columns=data.clock.label(data.periods).rename("time"))

    @documented
    def summary(self) -> str:
        """The table of `tidy` as text.

        {att_gt_example}
        >>> print(fit.diagnostics().summary())  # doctest: +ELLIPSIS
        Diagnostics: ...
        """
        return f"Diagnostics: {self._about.name}\n\n{text.format_table(self.tidy())}"

    @documented
    def plot(self, kind: str = "overlap", ax: "Axes | None" = None) -> "Axes":
        """Draw one of the diagnostics, and return the axes.

        Parameters
        ----------
        kind : {"overlap", "balance", "adoption"}
            The propensity scores of treated and comparison units; each covariate's standardised difference before
            and after weighting; or which cohorts are treated when.
        {ax}

        {att_gt_example}
        >>> ax = fit.diagnostics().plot("balance")
        """
        check_choice("kind", kind, ("overlap", "balance", "adoption"))
        if kind == "adoption":
            return diagnostic_plots.adoption(self._adoption(), ax)
        return (diagnostic_plots.overlap if kind == "overlap" else diagnostic_plots.balance)(self._comparability(), ax)

    def _panels(self) -> list[Panel]:
        """The report's plots of whatever the fit has: adoption, overlap and balance; and then the table."""
        table = self.tidy()
        panels = [picture("Adoption", "Which cohorts are treated when.", partial(self.plot, "adoption"))]
        if table.empty:
            return panels
        if not self._data.covariate_names:
            panels.append(Panel("Overlap and balance", reason="The fit has no covariates."))
        elif table["propensity_max"].isna().all():
            panels.append(picture("Overlap", _NO_SCORES, partial(self.plot, "overlap")))
        else:
            panels.append(picture("Overlap", _OVERLAP, partial(self.plot, "overlap")))
            panels.append(picture("Covariate balance", _BALANCE, partial(self.plot, "balance")))
        return [*panels, Panel("By cell", table=table.dropna(axis=1, how="all"))]

    def _adoption(self) -> Adoption:
        data, cohorts = self._data, np.array(list(self._data.cohort_ranges))
        return Adoption(
            self.adoption(),
            data.periods >= cohorts[:, None],
            data.clock.label(cohorts[np.isfinite(cohorts)]),
            [len(units) for units in data.cohort_ranges.values()],
            period_label(self._about.labels, self._about.spec.time),
        )

    def _comparability(self) -> Comparability:
        table = self.balance()
        return Comparability(
            len(self._overlap),
            [item.histogram for item in self._overlap if np.isfinite(item.histogram).all()],
            float(np.fmax.reduce([np.nan, *(item.propensity_max for item in self._overlap)])),
            table.assign(covariate=table["covariate"].map(self._about.words_for(self._data.covariate_names))),
        )

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return text.html_table(self.tidy())
