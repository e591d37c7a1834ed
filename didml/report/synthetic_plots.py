"""The plot of a synthetic control."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from didml.report import canvas
from didml.report.labels import period_label
from didml.report.views import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The share of the axes' height that the largest time weight takes, below the paths.
_BARS = 0.16
# Smaller time weights get a bar but no figure.
_LEAST_LABELLED = 0.1


def plot_paths(
    view: View, table: pd.DataFrame, cohort: str, n_cohorts: int, net_of_covariates: bool, ax: "Axes | None"
) -> "Axes":
    """One cohort's `treated` and `synthetic` paths by `time`, with each earlier period's `weight` as a bar."""
    ax = canvas.axes(ax)
    places, weights = canvas.key_axis(ax, table["time"]), table["weight"].to_numpy()
    before = ~np.isnan(weights)
    ax.plot(places, table["treated"], color=canvas.BLUE, marker="o", ms=3, label="Treated", gid="treated")
    ax.plot(places, table["synthetic"], "--", color=canvas.RED, label="Synthetic control", gid="synthetic")
    low, high = ax.get_ylim()
    height = (high - low) * _BARS / (1 - 2 * _BARS)
    floor, scaled = low - 1.4 * height, weights[before] / weights[before].max() * height
    width = 0.8 * canvas.step(places)
    bars = ax.bar(places[before], scaled, width, floor, color=canvas.GREY, alpha=0.4, label="Time weights")
    figures = [f"{weight:.2f}".removeprefix("0") if weight >= _LEAST_LABELLED else "" for weight in weights[before]]
    ax.bar_label(bars, figures, fontsize="x-small", color=canvas.GREY)
    ax.set_ylim(floor, high)
    ax.set_yticks([tick for tick in ax.get_yticks() if low <= tick <= high])
    canvas.rule(ax, (places[before].max() + places[~before].min()) / 2, vertical=True, style=":")
    title = f"Cohort {cohort} and its synthetic control" + f" (one of {n_cohorts:,} cohorts)" * (n_cohorts > 1)
    outcome = view.outcome + ", net of covariates" * net_of_covariates
    canvas.name_axes(ax, title, period_label(view.labels, view.spec.time), outcome)
    canvas.legend(ax)
    return ax
