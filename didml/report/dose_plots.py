"""A dose-response curve above the distribution of the doses."""

from typing import TYPE_CHECKING

import numpy as np

from didml._types import Floats
from didml.report import canvas, marks
from didml.report.views import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The histogram's share of the height.
_STRIP = 0.14


def dose_curve(view: View, curve: str, edges: Floats, shares: Floats, discrete: bool, ax: "Axes | None") -> "Axes":
    """A line with ribbons or, for `discrete` doses, points with bars. `shares` are the treated's between `edges`."""
    ax, rows = canvas.axes(ax, canvas.HEIGHT + 0.5), view.table.dropna(subset="estimate").sort_values("dose")
    if not len(rows):
        return canvas.say(ax, view.title, "There are no estimates.")
    colour, level = canvas.RED if curve == "placebo" else canvas.BLUE, f"{view.spec.level * 100:g}%"
    as_points = discrete or len(rows) == 1
    ax.plot(rows["dose"], rows["estimate"], "o" if as_points else "-", color=colour, label="Estimate", gid="estimate")
    for name, meaning, depth, width in ("band", "uniform band", 0.14, 7), ("conf", "interval", 0.25, 2.5):
        ends = rows["dose"], rows[f"{name}_low"], rows[f"{name}_high"]
        label = canvas.literal(f"{level} {meaning}")
        if as_points:
            ax.vlines(*ends, color=colour, alpha=2 * depth, linewidth=width, gid=name, label=label)
        else:
            ax.fill_between(*ends, color=colour, alpha=depth, linewidth=0, gid=name, label=label)
    marks.ring(ax, rows["dose"], rows["estimate"], rows, 11 if as_points else 5)
    canvas.rule(ax)
    low, high = ax.get_ylim()
    ax.set_yticks([tick for tick in ax.get_yticks() if low <= tick <= high])
    ax.set_ylim(low - (high - low) * _STRIP / (1 - _STRIP), high)
    heights, place = _STRIP * shares / np.max(shares), ax.get_xaxis_transform()
    ax.stairs(heights, edges, fill=True, color="#BBBBBB", label="Treated units", transform=place, gid="histogram")
    dose, effect = str(view.spec.dose), f"Effect on {view.outcome}"
    canvas.name_axes(ax, view.title, view.labels.get(dose, dose), f"{effect} per unit" if curve == "slope" else effect)
    canvas.legend(ax)
    return ax
