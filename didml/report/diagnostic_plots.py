"""Plots of raw trends, overlap, covariate balance and the pattern of adoption."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from didml.report import canvas
from didml.report.paper_tables import group_name
from didml.report.views import Adoption, Comparability

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_COVARIATES = 25
# Raw trends have distinct colours for this many cohorts, and a point in each period for this many periods.
_MAX_COHORTS, _MAX_POINTS = 6, 30
# The usual rule of thumb for a negligible standardised difference. It only places a guide line.
_BALANCED = 0.1
_NO_CELLS = "No cell has a comparison to diagnose."


def overlap(view: Comparability, ax: "Axes | None" = None) -> "Axes":
    """The propensity scores of the treated (upwards) and of the comparison units (downwards), averaged over cells.

    Without propensity scores, the covariates' differences show how far the outcome model extrapolates.
    """
    from matplotlib.ticker import FuncFormatter

    scored = view.histograms
    if not scored:
        if view.balance.empty:
            reason = "There are no covariates, so there is no overlap to check." if view.n_comparisons else _NO_CELLS
            return canvas.say(canvas.axes(ax, 2), "Overlap", reason)
        return _differences(view, ax, "Covariate overlap (no propensity score)", weighted=False)
    ax, shares = canvas.axes(ax), np.mean(scored, axis=0)
    edges = np.linspace(0, 1, shares.shape[1] + 1)
    for share, sign, colour, label in zip(shares, (1, -1), canvas.COLOURS, ("Treated", "Comparison"), strict=False):
        ax.bar(edges[:-1], sign * share, np.diff(edges), align="edge", color=colour, ec="white", lw=0.5, label=label)
    highest = view.highest_score
    ax.axvline(highest, color="black", linewidth=0.9, linestyle="--", label=f"Highest score: {highest:.3f}")
    canvas.rule(ax)
    ax.set_xlim(0, 1.01)
    ax.yaxis.set_major_formatter(FuncFormatter(lambda share, _: canvas.literal(f"{abs(round(share * 100, 6)):g}%")))
    averaged = " (mean over cells)" if len(scored) > 1 else ""
    canvas.name_axes(ax, "Overlap", "Propensity score", f"Share of group{averaged}")
    canvas.legend(ax)
    return ax


def balance(view: Comparability, ax: "Axes | None" = None) -> "Axes":
    """Each covariate's absolute standardised difference before and after weighting: its mean and range over cells."""
    if view.balance.empty:
        reason = "There are no covariates to balance." if view.n_comparisons else _NO_CELLS
        return canvas.say(canvas.axes(ax, 2), "Covariate balance", reason)
    weighted = bool(np.isfinite(view.highest_score))
    return _differences(view, ax, "Covariate balance", weighted)


def trends(view: Adoption, ax: "Axes | None" = None) -> "Axes":
    """Each group's mean outcome over time. A diamond marks its first treated period."""
    ax, size = canvas.axes(ax), len(view.adopting)
    places = canvas.key_axis(ax, pd.Series(view.times))
    few = size <= _MAX_COHORTS
    colours = [*(canvas.COLOURS[:size] if few else canvas.shades(size)), "black"]
    names = [*(f"Cohort {name}" for name in canvas.key_names(view.adopting.tolist())), "Never treated"]
    named = {*np.linspace(0, size - 1, min(size, 2 * _MAX_COHORTS)).round().astype(int).tolist(), size}
    for group, cohort in enumerate(view.cohort.tolist()):
        seen, eligible = view.counts[group] > 0, view.eligible is None or view.eligible[group]
        style: dict[str, Any] = {"color": colours[cohort], "ls": "-" if eligible else "--", "ms": 3, "gid": "mean"}
        style |= {"lw": 1.8 if cohort == size else 1.4 if few else 0.8, "marker": "o" * (len(places) <= _MAX_POINTS)}
        label = canvas.legend_label(names[cohort]) if eligible and cohort in named else None
        ax.plot(places[seen], view.means[group, seen], label=label, **style)
        for first in np.flatnonzero(view.treated[group] & seen)[:1]:
            mark: dict[str, Any] = {"color": colours[cohort], "mec": "black", "mew": 0.6, "ms": 6.5 if few else 5}
            ax.plot(places[first], view.means[group, first], "D", zorder=3, gid="adoption", **mark)
    if view.eligible is not None:
        ax.plot([], [], "--", color=canvas.GREY, label="Ineligible units")
    ax.plot([], [], "D", mfc="white", mec="black", mew=0.6, label="First treated period")
    canvas.name_axes(ax, "Raw trends", view.period, f"Mean of {view.outcome}")
    canvas.legend(ax)
    return ax


def adoption(view: Adoption, ax: "Axes | None" = None) -> "Axes":
    """Which cohort is treated in which period, and how many rows it has there."""
    from matplotlib.colors import ListedColormap

    counts = view.counts
    ax = canvas.axes(ax, min(canvas.height_for(len(counts)) + 0.6, 6))
    state = np.where(counts == 0, 0, 1 + view.treated)
    colours = ("white", canvas.LIGHT, canvas.BLUE)
    edges = [np.arange(size + 1) - 0.5 for size in state.shape[::-1]]
    gaps = 1.0 if max(state.shape) <= 30 else 0.2 if max(state.shape) <= 100 else 0
    ax.pcolormesh(*edges, state, cmap=ListedColormap(colours), vmin=0, vmax=2, edgecolors="white", linewidth=gaps)
    cohorts = [*canvas.key_names(view.adopting.tolist()), "never treated"]
    flags = [None] * len(counts) if view.eligible is None else view.eligible.tolist()
    names = [group_name(cohorts[cohort], flag) for cohort, flag in zip(view.cohort, flags, strict=True)]
    numbered = len(counts) <= 20 and counts.shape[1] * (len(f"{counts.max():,}") + 1) <= canvas.room(ax)
    if numbered:
        for (row, column), number in np.ndenumerate(counts):
            ink = "white" if state[row, column] == 2 else "black"
            ax.text(column, row, f"{number:,}", ha="center", va="center", color=ink, fontsize="small")
    else:
        names = [f"{name} ({units:,})" for name, units in zip(names, view.sizes, strict=True)]
    canvas.name_rows(ax, names, thin=True)
    canvas.name_columns(ax, canvas.key_names(view.times.tolist()))
    ax.spines[:].set_visible(False)
    for value, label in ((2, "Treated"), (1, "Untreated"), (0, "Not observed")):
        if (state == value).any():
            ax.plot([], [], "s", ms=8, mfc=colours[value], mec=canvas.GREY, mew=0.5, label=label)
    title = "Adoption, and rows in use" if numbered else "Adoption"
    canvas.name_axes(ax, title, view.period, "Cohort" if numbered else "Cohort (units)")
    canvas.legend(ax)
    return ax


def _differences(view: Comparability, ax: "Axes | None", title: str, weighted: bool) -> "Axes":
    table = view.balance
    sizes = table[["before", "after"]].abs().groupby(table["covariate"], sort=False).agg(["mean", "min", "max"])
    heading = f"The {_MAX_COVARIATES} least alike of {len(sizes):,}" if len(sizes) > _MAX_COVARIATES else ""
    sizes = sizes.sort_values(("before", "mean"), ascending=False, kind="stable").head(_MAX_COVARIATES)
    ax = canvas.axes(ax, canvas.height_for(len(sizes)) + 0.5)
    stages = [
        ("before", -0.16, canvas.RED, "o", "Before reweighting"),
        ("after", 0.16, canvas.BLUE, "s", "After reweighting"),
    ]
    for stage, shift, colour, marker, label in stages[: 1 + weighted]:
        places = np.arange(len(sizes)) + shift * weighted
        ax.hlines(places, sizes[stage, "min"], sizes[stage, "max"], color=colour, linewidth=0.9)
        ax.plot(sizes[stage, "mean"], places, marker, ms=5, color=colour, label=label, gid=stage)
    if view.n_comparisons > 1:
        ax.plot([], [], color=canvas.GREY, linewidth=0.9, label="Range over cells")
    ax.axvline(_BALANCED, color=canvas.GREY, linewidth=0.7, linestyle=":", label=f"Rule of thumb: {_BALANCED}")
    widest = max(ax.get_xlim()[1], 1.1 * _BALANCED)
    ax.set_xlim(-0.02 * widest, widest)
    ax.locator_params(axis="x", nbins=6)
    canvas.name_rows(ax, list(sizes.index))
    canvas.name_axes(ax, title, "Absolute standardised difference in means", heading)
    canvas.legend(ax)
    return ax
