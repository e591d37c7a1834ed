"""Some of a fit's cells, so that what is not shown is not computed."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from didml._types import Ints
from didml.errors import DataError, event_examples
from didml.events import event_window
from didml.report import text
from didml.report.views import View

if TYPE_CHECKING:
    from didml.results.fit import Fit

_Fit = TypeVar("_Fit", bound="Fit")


def take_cells(fit: _Fit, rows: Ints) -> _Fit:
    """The same fit with only these rows. Nothing is estimated again."""
    effects, estimates = fit._effects, fit._estimates.take(rows)
    by_cell = {name: getattr(effects, name)[rows] for name in ("cohort", "time", "reference", "member_row")}
    fields: dict[str, Any] = {
        "_keys": fit._keys.iloc[rows].reset_index(drop=True),
        "_extras": None if fit._extras is None else fit._extras.iloc[rows].reset_index(drop=True),
        "_estimates": estimates,
        "_effects": replace(effects, estimates=estimates, **by_cell),
        "_cells": tuple(fit._cells[row] for row in rows),
        "_overlap": tuple(fit._overlap[row] for row in rows),
        "_universal": None if fit._universal is None else fit._universal.take(rows),
    }
    for name in ("_scores", "_models"):  # A learned fit holds these by row.
        if by_row := getattr(fit, name, None):
            fields[name] = {new: by_row[old] for new, old in enumerate(rows.tolist()) if old in by_row}
    return replace(fit, **fields)


def within_window(fit: _Fit, min_event: float | None, max_event: float | None) -> _Fit:
    """The fit with only the cells of these event times."""
    effects = fit._effects
    inside = event_window(effects.event, min_event, max_event)
    if not (inside & effects.known & ~effects.reference).any():
        known = event_examples(np.unique(effects.event[effects.known]), 30)
        raise DataError(f"No estimate lies between min_event and max_event. The event times are {known}.")
    return take_cells(fit, np.flatnonzero(inside))


def printed(fit: "Fit") -> tuple[View, pd.DataFrame, list[str]]:
    """What a fit's summary shows. A long one has no uniform band, which would take the inference for every cell."""
    rows = np.array(text.printed_rows(len(fit._keys)))
    if len(rows) == len(fit._keys):
        return fit._view(), fit._shown(), fit._lines()
    overall, varies = fit._summed_up(), fit._effects.known & ~fit._effects.reference
    shown = take_cells(fit, rows).tidy().assign(lone=fit.lone.to_numpy()[rows])
    # Whether a mark or one sentence tells of lone clusters depends on all the cells.
    marks = pd.DataFrame(
        {"estimate": fit._estimates.values, "lone": fit.lone, "std_error": np.where(varies, 1.0, np.nan)}
    )
    lone_overall = overall is not None and bool(overall.lone_rows[0])
    view = replace(fit._heading(), table=marks, overall=fit.overall, overall_lone=lone_overall)
    footnotes = text.footnotes(view)
    view = replace(view, table=shown, overall_lone=lone_overall and bool(fit.lone[varies].all()))
    table = text.shown_columns(view).drop(columns=["band_low", "band_high"], errors="ignore")
    table.attrs["n_rows"] = len(fit._keys)
    return view, table, fit._conclusions() + footnotes
