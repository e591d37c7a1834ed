"""Log ratios as percent changes."""

import numpy as np
import pandas as pd

from didml.report.views import View

# The results whose rows are effects. A slope, or a contrast with any weights, is no ratio of two means.
_EFFECTS = ("cells", "event", "cohort", "calendar", "simple", "bins", "subgroups", "curve", "gates")


def _has_log_ratios(view: View) -> bool:
    return view.spec.link == "log" or view.spec.traits.log_ratios


def _shows_log_ratios(view: View) -> bool:
    return _has_log_ratios(view) and view.kind in _EFFECTS and "estimate" in view.table


def percent(log_ratio: float) -> str:
    """The change that a log ratio stands for, such as '-18.1%'. Small ones keep two significant digits."""
    if np.isnan(log_ratio):
        return ""
    with np.errstate(over="ignore"):
        change = 100 * np.expm1(log_ratio)
    return f"{change:+.1f}%" if 1 <= abs(change) < 1e5 else f"{change:+.2g}%" if change else "0%"


def with_percent(table: pd.DataFrame, view: View) -> pd.DataFrame:
    """A summary's table, with each effect as a percent change if effects are log ratios."""
    if not _shows_log_ratios(view):
        return table
    changes = [percent(value) for value in view.table["estimate"]]
    if view.kind == "gates":
        changes = ["" if " - " in term else change for term, change in zip(view.table["term"], changes, strict=True)]
    table = table.copy()
    table.insert(list(table).index("conf_high") + 1, "change", changes)
    return table


def percent_lines(view: View) -> list[str]:
    """The overall effect as a percent change, with its interval, if it is a log ratio."""
    overall = view.overall
    if not _shows_log_ratios(view) or view.kind == "gates" or overall is None or np.isnan(overall.estimate):
        return []
    interval = f", {view.spec.level * 100:g}% interval [{percent(overall.conf_low)}, {percent(overall.conf_high)}]"
    return [f"As a change in the mean: {percent(overall.estimate)}{interval * bool(np.isfinite(overall.conf_low))}"]


def affected(view: View) -> str:
    """What the effects are effects on, for an axis."""
    return f"log mean {view.outcome}" if _has_log_ratios(view) else view.outcome
