"""A fit: the effect of each cohort in each period."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from didml._types import Floats
from didml.cells import Cell
from didml.data.dataset import Dataset
from didml.data.time.clock import whole_if_possible
from didml.errors import Notes, count, event_examples, plain
from didml.estimators.cellwise.overlap import Overlap
from didml.inference.aggregate import CellEffects, aggregate
from didml.inference.estimates import Estimates
from didml.inference.pretest import pretest_cells
from didml.inference.wald import WaldTest
from didml.report.views import View
from didml.results import cell_subsets
from didml.results.base import method_call as method_call
from didml.results.contrasts import Bins, CellWeights, check_bins_apply
from didml.results.diagnostics import Diagnostics
from didml.results.docstrings import documented
from didml.results.result import Result

_TITLES = {
    "event": "Event study",
    "cohort": "Effects by cohort",
    "calendar": "Effects by calendar period",
    "simple": "Average effect on the treated",
}


def aggregate_keys(data: Dataset, kind: str, positions: Floats) -> pd.DataFrame:
    """The key and term columns of one kind of aggregation."""
    if kind == "simple":
        return pd.DataFrame({"term": ["ATT"]})
    key = "time" if kind == "calendar" else kind
    labels = pd.Index(whole_if_possible(positions)) if kind == "event" else data.clock.label(positions)
    return pd.DataFrame({key: labels, "term": [f"{key} {plain(label)}" for label in labels.tolist()]})


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EfficientEventStudy(Result):
    """An event study from the efficient base. `sensitivity` and `power` use the same rows from the universal base."""

    _universal: Estimates

    def _with_universal_base(self) -> Estimates:
        return self._universal


@documented
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Result):
    """Group-time average treatment effects, keyed by `cohort`, `time` and `event`.

    Rows also carry `n_treated`, `n_control` and `status`: "ok", "reference" for the base period's zero row,
    or the reason why the cell has no estimate. `overall` is the mean of the cells from adoption on, weighted by their
    treated units.

    {att_gt_example}
    >>> fit.tidy().columns[:3].tolist()
    ['cohort', 'time', 'event']
    """

    _holds_data = True
    _data: Dataset
    _cells: tuple[Cell, ...]
    _effects: CellEffects
    _overlap: tuple[tuple[Overlap, ...], ...]
    # With the efficient base: the same cells from the universal base.
    _universal: Estimates | None = None

    @cached_property
    def _mean(self) -> Estimates | None:
        post = self._effects.known & (self._effects.event >= 0)
        return self._effects.average([post]) if post.any() else None

    def _summed_up(self) -> Estimates | None:
        return self._mean

    def _weights_on_cells(self) -> CellWeights:
        return CellWeights(self._terms(), sparse.eye_array(len(self._keys), format="csr"))

    @documented
    def aggregate(
        self,
        kind: str,
        min_event: float | None = None,
        max_event: float | None = None,
        balance: float | None = None,
        bins: Bins | None = None,
    ) -> Result:
        """Average the cells, weighting each by its treated units.

        Parameters
        ----------
        kind : {"event", "cohort", "calendar", "simple"}
            By time since adoption, by cohort, by period, or over all post-treatment cells.
        {event_window}
        balance : int, optional
            Use only cohorts seen for this many periods after adoption, and only those periods, so that every
            post-treatment event time averages the same cohorts.
        {bins}

        Returns
        -------
        Result
            Its `overall` is the plain mean over event times from 0 on, the mean over cohorts weighted by their
            size, or the plain mean over periods. Its `weights()` gives each cell's weight in each row.

        {att_gt_example}
        >>> fit.aggregate("event", min_event=0, max_event=1).tidy()["term"].tolist()
        ['event 0', 'event 1']
        >>> fit.aggregate("event", bins=[(0, 0), (1, None)]).tidy()["term"].tolist()
        ['event 0', 'event 1 to 2']
        """
        check_bins_apply(kind, bins)
        status = () if self._extras is None else self._extras.get("status", ())
        averaged = aggregate(self._effects, kind, min_event, max_event, balance, list(status))
        notes = Notes()
        if averaged.n_missing:
            notes.warn(f"The aggregate goes on without {count(averaged.n_missing, 'cell')} with no estimate.")
        if kind == "event" and len(averaged.mixed):
            notes.warn(
                f"At event time {event_examples(averaged.mixed, 8)}, one cohort's base period, which is zero by "
                "construction, is averaged with other cohorts' estimates. That pulls the mean towards zero: read "
                "those cohorts' cells instead."
            )
        result = self._derive(
            method_call("aggregate", kind, min_event=min_event, max_event=max_event, balance=balance, bins=bins),
            notes.publish(),
            kind=kind,
            title=_TITLES[kind],
            _keys=aggregate_keys(self._data, kind, averaged.keys),
            _estimates=averaged.estimates,
            _overall=averaged.overall,
            _cell_weights=CellWeights(self._terms(), averaged.weights),
        )
        if bins is not None:
            return result._binned(bins, result.call)
        if self._universal is None or kind != "event":
            return result
        universal = aggregate(replace(self._effects, estimates=self._universal), kind, min_event, max_event, balance)
        parts = {item.name: getattr(result, item.name) for item in fields(result)}
        return EfficientEventStudy(**parts, _universal=universal.estimates)

    @documented
    def pretest(self) -> WaldTest:
        """The joint test that the cells before adoption are zero: `statistic`, `df` and `p_value`.

        It leaves out the window of anticipation. Under calibrated inference, more than eight cells are first averaged
        by event time, and the test's name says so.

        {att_gt_example}
        >>> fit.pretest().df
        3
        """
        return pretest_cells(self._effects, self._about.spec.anticipation)

    @documented
    def diagnostics(self) -> Diagnostics:
        """Overlap, effective sample size and covariate balance, by cell.

        {att_gt_example}
        >>> bool((fit.diagnostics().tidy()["propensity_max"] < 1).all())
        True
        """
        cells = np.repeat(np.arange(len(self._cells)), [len(items) for items in self._overlap])
        keys = self._keys.drop(columns="term").iloc[cells].reset_index(drop=True)
        overlap = tuple(item for items in self._overlap for item in items)
        return Diagnostics(keys, overlap, self._data, self._about, self)

    def _printed(self) -> tuple[View, pd.DataFrame, list[str]]:
        return cell_subsets.printed(self)

    def _headline(self) -> str:
        return _TITLES["simple"]
