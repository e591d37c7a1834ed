"""The effect over the values of one column, with the data's distribution beneath."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from didml._types import Floats
from didml.errors import event_text
from didml.report import canvas, marks
from didml.report.percent import affected
from didml.report.views import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_RIBBONS = 4
_MAX_NAMED = 10
# The distribution's share of the height.
_STRIP = 0.14


def curve(view: View, column: str, edges: Floats, shares: Floats, ax: "Axes | None" = None) -> "Axes":
    """One line for each event time or phase. `shares` has the treated and the comparison units between `edges`."""
    ax, level = canvas.axes(ax, canvas.HEIGHT + 0.5), f"{view.spec.level * 100:g}%"
    lines = _lines(view.table.dropna(subset="estimate"), view.spec.anticipation)
    if not lines:
        return canvas.say(ax, view.title, "There are no estimates.")
    ribbons = {"band": (0.14, "uniform band"), "conf": (0.2, "interval")}
    ribbons = dict(list(ribbons.items())[: 2 if len(lines) == 1 else 1 if len(lines) <= _MAX_RIBBONS else 0])
    for at, (label, rows, style) in enumerate(lines):
        named = at % math.ceil(len(lines) / _MAX_NAMED) == 0
        ax.plot(rows["value"], rows["estimate"], label=label if named else "", gid="estimate", **style)
        marks.ring(ax, rows["value"], rows["estimate"], rows, 5)
        for name, (alpha, _) in ribbons.items():
            ends = rows[f"{name}_low"], rows[f"{name}_high"]
            ax.fill_between(rows["value"], *ends, color=style["color"], alpha=alpha, linewidth=0, gid=name)
    shade = lines[0][2]["color"] if len(lines) == 1 else canvas.GREY
    for depth, (_, meaning) in zip(np.cumsum([alpha for alpha, _ in ribbons.values()]), ribbons.values(), strict=True):
        ax.fill_between([], [], color=shade, alpha=depth, linewidth=0, label=canvas.literal(f"{level} {meaning}"))
    canvas.rule(ax)
    _distribution(ax, edges, shares)
    canvas.name_axes(ax, view.title, view.labels.get(column, column), f"Effect on {affected(view)}")
    canvas.legend(ax)
    return ax


def _lines(rows: pd.DataFrame, anticipation: float) -> list[tuple[str, pd.DataFrame, dict[str, Any]]]:
    """Each line's name, rows and style. Placebos are dashed and red."""
    if "event" in rows:
        parts = [
            (f"Event time {event_text(event)}", part, event < -anticipation) for event, part in rows.groupby("event")
        ]
    elif "phase" in rows:
        parts = [(str(name).capitalize(), part, name == "placebo") for name, part in rows.groupby("phase", sort=False)]
    else:
        parts = [("Estimate", rows, False)] if len(rows) else []
    effects = sum(not placebo for *_, placebo in parts)
    colours = iter(canvas.shades(effects) if effects > 1 else [canvas.BLUE])
    dashed = {"color": canvas.RED, "linestyle": "--", "linewidth": 1.1}
    return [(name, part, dashed if placebo else {"color": next(colours)}) for name, part, placebo in parts]


def _distribution(ax: "Axes", edges: Floats, shares: Floats) -> None:
    """Histograms in a strip below everything else."""
    low, high = ax.get_ylim()
    ticks = [tick for tick in ax.get_yticks() if low <= tick <= high]
    ax.set_yticks(ticks)
    ax.set_ylim(low - (high - low) * _STRIP / (1 - _STRIP), high)
    heights = _STRIP * shares / (shares.max() or 1)
    place: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "gid": "histogram"}
    ax.stairs(heights[0], edges, fill=True, color="#BBBBBB", label="Treated units", **place)
    ax.stairs(heights[1], edges, color="black", linewidth=0.7, label="Comparison units", **place)
    ax.set_xlim(edges[0], edges[-1])
