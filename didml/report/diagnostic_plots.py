"""Plots of overlap, covariate balance and the pattern of adoption."""

from typing import TYPE_CHECKING

import numpy as np

from didml.report import canvas
from didml.report.views import Adoption, Comparability

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_COVARIATES = 25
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


def adoption(view: Adoption, ax: "Axes | None" = None) -> "Axes":
    """Which cohort is treated in which period, and how many rows it has there."""
    from matplotlib.colors import ListedColormap

    table, counts = view.counts, view.counts.to_numpy()
    ax = canvas.axes(ax, min(canvas.height_for(len(table)) + 0.6, 6))
    state = np.where(counts == 0, 0, 1 + view.treated)
    colours = ("white", canvas.LIGHT, canvas.BLUE)
    edges = [np.arange(size + 1) - 0.5 for size in state.shape[::-1]]
    gaps = 1.0 if max(state.shape) <= 30 else 0.2 if max(state.shape) <= 100 else 0
    ax.pcolormesh(*edges, state, cmap=ListedColormap(colours), vmin=0, vmax=2, edgecolors="white", linewidth=gaps)
    adopting = canvas.key_names(view.adopting.tolist())
    names = [*adopting, *table.index[len(adopting) :]]
    numbered = len(table) <= 20 and counts.shape[1] * (len(f"{counts.max():,}") + 1) <= canvas.room(ax)
    if numbered:
        for (row, column), number in np.ndenumerate(counts):
            ink = "white" if state[row, column] == 2 else "black"
            ax.text(column, row, f"{number:,}", ha="center", va="center", color=ink, fontsize="small")
    else:
        names = [f"{name} ({units:,})" for name, units in zip(names, view.sizes, strict=True)]
    canvas.name_rows(ax, names, thin=True)
    canvas.name_columns(ax, canvas.key_names(table.columns.tolist()))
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
    stages = [("before", -0.16, canvas.RED, "o", "Unweighted"), ("after", 0.16, canvas.BLUE, "s", "Weighted")]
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
