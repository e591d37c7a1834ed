"""Results in several panels of one figure: one for each cohort, or for each column that has units of its own."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from didml.report import canvas, marks
from didml.report.labels import period_label, row_labels
from didml.report.views import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Inches for each row of panels over time, and for each term's line with its scale.
_PANEL_HEIGHT, _LINE_HEIGHT = 1.6, 0.55
# Up to this many panels stand in two columns, and more in three.
_TWO_COLUMNS = 8


def by_cohort(view: View, rows: pd.DataFrame, ax: "Axes", meaning: str) -> "Axes":
    """Each cohort's effects over calendar time, on common scales."""
    cohorts, names = canvas.ordered(rows["cohort"])
    panels = _panels(ax, [f"Cohort {name}" for name in canvas.key_names(names)], share_y=True)
    for cohort, panel in enumerate(panels):
        _path(view, rows[cohorts == cohort], canvas.key_axis(panel, rows["time"])[cohorts == cohort], panel)
    return _finish(view, rows, panels, period_label(view.labels, view.spec.time), meaning)


def by_term_and_event(view: View, rows: pd.DataFrame, ax: "Axes", meaning: str) -> "Axes":
    """Each term over event time, on its own scale."""
    labels, terms = row_labels(view), rows["term"].unique()
    panels = _panels(ax, [labels[term] for term in terms], share_y=False)
    for term, panel in zip(terms, panels, strict=True):
        chosen = (rows["term"] == term).to_numpy()
        _path(view, rows[chosen], canvas.key_axis(panel, rows["event"])[chosen], panel)
    return _finish(view, rows, panels, canvas.EVENT_TIME, meaning)


def by_term(view: View, rows: pd.DataFrame, ax: "Axes", meaning: str) -> "Axes":
    """A line for each term, on its own scale. Their zeros are aligned."""
    labels, panels = row_labels(view), canvas.split(ax, len(rows), 1, 1.3 + _LINE_HEIGHT * len(rows))
    for at, panel in enumerate(panels):
        row = rows.iloc[[at]]
        marks.points(panel, np.zeros(1), row, horizontal=True)
        reach = 1.1 * (np.nan_to_num(row[["estimate", "band_low", "band_high"]].abs().to_numpy()).max() or 1)
        panel.set(xlim=(-reach, reach), ylim=(0.5, -0.5))
        panel.set_yticks([0], [canvas.literal(labels[row["term"].iloc[0]], 30, 2)])
        panel.tick_params(axis="y", length=0)
        panel.tick_params(axis="x", labelsize="small")
        panel.locator_params(axis="x", nbins=5)
        panel.spines["left"].set_visible(False)
        canvas.rule(panel, vertical=True)
    return _finish(view, rows, panels, f"{meaning}, each on its own scale", "")


def _panels(ax: "Axes", titles: Sequence[str], share_y: bool) -> list["Axes"]:
    columns = 2 if len(titles) <= _TWO_COLUMNS else 3
    height = max(1.3 + _PANEL_HEIGHT * math.ceil(len(titles) / columns), 0.85 * canvas.HEIGHT)
    panels = canvas.split(ax, len(titles), columns, height)
    for at, (panel, title) in enumerate(zip(panels, titles, strict=True)):
        panel.set_title(canvas.literal(title, canvas.room(panel), 2), fontsize="medium", loc="left")
        panel.tick_params(labelsize="small", labelleft=not (share_y and at % columns))
        if share_y and at:
            panel.sharey(panels[0])
    return panels


def _path(view: View, rows: pd.DataFrame, places: np.ndarray, ax: "Axes") -> None:
    """Rows in the colours of an event study, with a dotted line at adoption."""
    events, scale = rows["event"].to_numpy(), marks.scale_for(3 * len(rows))
    placebo, early = events < -view.spec.anticipation, events < 0
    for chosen, colour in ((placebo, canvas.RED), (~placebo, canvas.BLUE)):
        marks.points(ax, places[chosen], rows[chosen], colour, scale=scale)
    if (anticipated := early & ~placebo).any():
        margin = canvas.step(places) / 2
        ends = places[anticipated].min() - margin, places[anticipated].max() + margin
        ax.axvspan(*ends, alpha=0.15, lw=0, **canvas.ANTICIPATION)
    if early.any() and not early.all():
        canvas.rule(ax, (places[early].max() + places[~early].min()) / 2, vertical=True, style=":")
    canvas.rule(ax)


def _finish(view: View, rows: pd.DataFrame, panels: Sequence["Axes"], x: str, y: str) -> "Axes":
    marks.explain(panels[0], rows, view.spec.level)
    canvas.name_panels(panels, view.title, x, y)
    return panels[0]
