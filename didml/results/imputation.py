"""A fit by imputation."""

from dataclasses import dataclass
from itertools import chain

import numpy as np
import pandas as pd

from didml._types import Floats
from didml.errors import DataError, Notes, check_whole, count, event_text
from didml.estimators.regression.cohort_period_index import CohortPeriodIndex
from didml.estimators.regression.estimability import collinear_with
from didml.estimators.regression.imputation import Leads
from didml.inference.pretest import PRETEST, pretest_events
from didml.inference.wald import WaldTest
from didml.results.base import method_call
from didml.results.docstrings import documented
from didml.results.fit import Fit, aggregate_keys
from didml.results.result import Result

# Borusyak, Jaravel and Spiess (2024) advise against testing every lead, which costs power.
# Five is a convention, and `leads` overrides it.
_USUAL_LEADS = 5


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ImputationFit(Fit):
    """Group-time effects from adoption (or anticipation) on.

    There are no cells before that: those rows were fitted, so their mean residuals are shrunk towards zero.
    """

    @documented
    def pretrends(self, leads: int | None = None) -> Result:
        """Add indicators of the last event times before adoption to the regression on untreated rows.

        Each coefficient is measured from all the earlier periods together, and `tests` holds their joint test.

        Parameters
        ----------
        {leads}

        {imputation_example}
        >>> fit.pretrends(leads=2).tidy()["event"].tolist()
        [-2, -1]
        """
        events = self._leads(leads)
        spec = self._about.spec
        estimator = Leads(self._data, spec.unit_effects, spec.anticipation, events)
        solved, notes = estimator.solve(), Notes()
        estimates = estimator.estimates(solved, self._estimates.sampling)
        missing, confounders = np.isnan(estimates.values), solved.regression.confounders(np.eye(len(events)))
        status = [collinear_with(names) if lost else "ok" for lost, names in zip(missing, confounders, strict=True)]
        notes.add(f"Leads are measured from the mean of the event times before {event_text(events[0])}.")
        if missing.any():
            notes.warn(
                f"No estimate for {count(missing.sum(), 'lead')} of {len(events)}: "
                f"{collinear_with(chain.from_iterable(confounders))}. Use fewer leads, or simplify the formula."
            )
        return self._derive(
            method_call("pretrends", leads=leads),
            notes.publish(),
            kind="event",
            title="Trends before adoption",
            tests=(pretest_events(estimates, events, spec.anticipation),),
            _keys=aggregate_keys(self._data, "event", events),
            _estimates=estimates,
            _extras=pd.DataFrame({"status": status}),
        )

    @documented
    def pretest(self, leads: int | None = None) -> WaldTest:
        """The joint test that the coefficients of `pretrends` are zero: `statistic`, `df` and `p_value`.

        Parameters
        ----------
        {leads}

        {imputation_example}
        >>> fit.pretest(leads=2).df
        2
        """
        if leads is None and len(self._early_events()) < 2:
            return WaldTest(PRETEST, np.nan, 0, np.nan, "no cohort has two untreated periods")
        return self.pretrends(leads).tests[0]

    def _early_events(self) -> Floats:
        index = CohortPeriodIndex(self._data)
        early = index.untreated(self._about.spec.anticipation) & (index.counts > 0) & np.isfinite(index.event)
        return np.unique(index.event[early])

    def _leads(self, leads: int | None) -> Floats:
        events = self._early_events()
        if len(events) < 2:
            raise DataError("No cohort has two untreated periods, so there is no trend to test. Add earlier periods.")
        leads = min(_USUAL_LEADS, len(events) // 2) if leads is None else leads
        check_whole("leads", leads, 1)
        if leads >= len(events):
            raise DataError(
                f"leads={leads} leaves no earlier period to measure from: there are {len(events)} event times before "
                f"adoption. Use at most {len(events) - 1}."
            )
        return events[-leads:]
