"""The joint test that effects before adoption are zero."""

from dataclasses import replace

import numpy as np

from didml._types import Floats
from didml.errors import count, warn
from didml.inference.aggregate import CellEffects
from didml.inference.calibration.residuals import ROUNDING
from didml.inference.calibration.simulation import FEW_RESIDUAL_PATHS
from didml.inference.estimates import Estimates
from didml.inference.wald import WaldTest, wald_test

PRETEST = "Pre-test of parallel trends"
# A calibrated test takes each cell if there are no more than this; beyond it, their averages have more power.
_MAX_CELLS = 8
# Files often hold the outcome in single precision, whose rounding moves an estimate by up to this share of it.
_SINGLE_PRECISION = 1e-6


def pretest_cells(cells: CellEffects, anticipation: float) -> WaldTest:
    """Test the cells before the window of anticipation, or their means by event time."""
    leads = cells.known & ~cells.reference & (cells.event < -anticipation)
    events = np.unique(cells.event[leads])
    if cells.estimates.calibrated and leads.sum() > max(_MAX_CELLS, len(events)):
        return pretest_events(cells.average([leads & (cells.event == event) for event in events]), events, anticipation)
    return _pretest(cells.estimates.take(leads), "cell", anticipation)


def pretest_events(estimates: Estimates, events: Floats, anticipation: float) -> WaldTest:
    """The same for the rows of an event study."""
    return _pretest(estimates.take(events < -anticipation), "event-study row", anticipation)


def leads_test(leads: Estimates, name: str) -> WaldTest:
    """The joint test of estimates in the outcome's units, without those that are only rounding error.

    Such an estimate can be many times its standard error, which is rounding error too.
    """
    size, errors = leads.sampling.outcome_size, np.linalg.norm(leads.cluster_sums, axis=1)
    rounding = (errors <= ROUNDING * size) & (np.abs(leads.values) <= _SINGLE_PRECISION * size)
    # An event study's base period is zero by definition, so that one row alone is no sign of this.
    if rounding.all() and (len(rounding) > 1 or leads.values.any()):
        return WaldTest(name, np.nan, 0, np.nan, "the estimates before adoption are all zero, up to rounding error")
    return wald_test(leads.take(~rounding), name)


def _pretest(leads: Estimates, noun: str, anticipation: float) -> WaldTest:
    if leads.calibrated and len(leads.values) and (clusters := leads.sampling.n_clusters) < FEW_RESIDUAL_PATHS:
        reason = f"{clusters} clusters cannot tell a gap in their trends from noise (it takes {FEW_RESIDUAL_PATHS})"
        return WaldTest(PRETEST, np.nan, 0, np.nan, reason)
    test = leads_test(leads, PRETEST)
    if test.caution:
        warn(f'Take care with the pre-test: {test.caution}. Fit with inference="calibrated" for one that holds.')
    if test.reason or not (test.calibrated or anticipation):
        return test
    window = "window" if anticipation % 1 else count(int(anticipation), "period")
    before = f"the {window} of anticipation" if anticipation else "adoption"
    return replace(test, name=f"{PRETEST} ({noun}s before {before})")
