"""Robust intervals, and the trend that a pre-test detects."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from didml.report import canvas, marks
from didml.report.views import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BOUNDS = {
    "magnitude": "Bound: multiple of the largest move before the reference",
    "smoothness": "Bound: change in slope from one period to the next",
}
_MAX_TICKS = 9


def intervals(view: View, target: str, restriction: str, breakdown: float, ax: "Axes | None" = None) -> "Axes":
    """The view's `overall` interval, and beside it the robust one at each finite bound."""
    from matplotlib.ticker import MaxNLocator

    ax, original = canvas.axes(ax), view.overall
    rows = view.table[np.isfinite(view.table).all(axis=1)]
    if rows.empty or original is None:
        return canvas.say(ax, view.title, "Every interval is unbounded.")
    bounds, share = rows["bound"].to_numpy(), f"{view.spec.level * 100:g}%"
    # A far breakdown would squeeze the intervals, so it is only named.
    near = breakdown <= 2 * bounds[-1]
    right = max(bounds[-1], breakdown if near else 0) or 1.0
    left = -0.2 * right
    bars: dict[str, Any] = {"linewidth": 2.6 * marks.scale_for(len(rows))}
    ax.vlines(left, original.conf_low, original.conf_high, canvas.RED, gid="original", **bars)
    ax.plot(left, original.estimate, "o", color=canvas.RED, mec="white", ms=6.5, label="With parallel trends")
    label = canvas.literal(f"Robust {share} interval")
    ax.vlines(bounds, rows["conf_low"], rows["conf_high"], canvas.BLUE, gid="conf", label=label, **bars)
    mark: dict[str, Any] = {"color": "black", "linewidth": 1, "label": f"Breakdown {breakdown:.3g}", "gid": "breakdown"}
    if near:
        ax.axvline(breakdown, linestyle="--", zorder=1, **mark)
    else:
        ax.plot(0.99, 0, ">", transform=ax.get_yaxis_transform(), scalex=False, **mark)
    crowded = len(bounds) > _MAX_TICKS or (len(bounds) > 1 and canvas.step(bounds) < right / _MAX_TICKS)
    ticks = [tick for tick in (MaxNLocator(5).tick_values(0, right) if crowded else bounds) if 0 <= tick <= right]
    ax.set_xticks([left, *ticks], ["Original", *(f"{tick:.3g}" for tick in ticks)])
    ax.set_xlim(left - 0.1 * right, 1.07 * right)
    canvas.rule(ax)
    canvas.name_axes(ax, view.title, _BOUNDS[restriction], f"{target[0].upper()}{target[1:]} ({view.outcome})")
    canvas.legend(ax)
    return ax


def trend(view: View, reference: float, slope: float, ax: "Axes | None" = None) -> "Axes":
    """The view's event study, with lines of this slope and its opposite through the reference."""
    ax, rows = canvas.axes(ax), view.table
    rows = rows.assign(band_low=rows["conf_low"], band_high=rows["conf_high"])
    rows = pd.concat([rows, pd.DataFrame({"event": [reference], "estimate": 0.0})], ignore_index=True)
    events = canvas.key_axis(ax, rows["event"])
    for chosen, colour in ((events <= reference, canvas.RED), (events > reference, canvas.BLUE)):
        marks.points(ax, events[chosen], rows[chosen], colour, scale=marks.scale_for(len(rows)))
    ends = np.array([events.min(), events.max()])
    for sign, label in ((1, f"Detectable trend, {slope:.3g} either way"), (-1, None)):
        ax.plot(ends, sign * slope * (ends - reference), "--", color="black", linewidth=1, label=label, gid="trend")
    canvas.rule(ax)
    canvas.mark_adoption(ax, events, view.spec.anticipation)
    canvas.name_axes(ax, view.title, canvas.EVENT_TIME, f"Estimate for {view.outcome}")
    marks.explain(ax, rows, view.spec.level)
    canvas.legend(ax)
    return ax
