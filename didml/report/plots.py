"""The plot of each kind of result."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from didml.errors import event_text
from didml.report import canvas, marks, panel_plots, text
from didml.report.labels import period_label, row_labels
from didml.report.percent import affected
from didml.report.views import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_COHORTS = 6
_MAX_PANELS = 12
_MAX_SLOTS = 100
_MAX_RIBBONS = 4
_MAX_NAMED = 10
_MAX_SQUEEZE = 8


def plot_result(view: View, ax: "Axes | None" = None) -> "Axes":
    """Draw a result's tidy table, on new axes unless `ax` is given. Of several panels, the first is returned."""
    if canvas.is_ours(ax) and (in_panels := _in_panels(view)) is not None:
        return in_panels(view, view.table, canvas.axes(ax), effect_label(view))
    rows, left_out = view.table, ""
    if view.kind == "blp":
        rows, left_out = _slopes(rows), "The intercept is off this scale"
    elif view.kind == "subgroups":
        estimated = rows["estimate"].notna().groupby(rows["term"]).transform("any")
        rows, left_out = rows[estimated].reset_index(drop=True), "Groups without an estimate are left out"
    by_kind = {"cells": _cells, "event": _event_study, "cohort": _by_period, "calendar": _by_period, "rate": _curve}
    is_ladder = view.kind == "gates" and "phase" not in rows
    draw = by_kind.get(view.kind, _over_events if "event" in rows else _gates if is_ladder else _terms)
    ax = canvas.axes(ax, canvas.height_for(len(rows)) if draw is _terms else canvas.HEIGHT)
    if rows.empty:
        return canvas.say(ax, view.title, "There are no estimates.")
    if len(rows) < len(view.table):
        ax.plot([], [], linestyle="none", label=left_out)
    draw(view, rows, ax)
    return ax


def _in_panels(view: View) -> Callable[[View, pd.DataFrame, "Axes", str], "Axes"] | None:
    """Cohorts would hide each other on one axis, and columns of the data differ in their units."""
    rows = view.table
    if view.kind == "cells":
        return panel_plots.by_cohort if 1 < rows["cohort"].nunique() <= _MAX_PANELS else None
    if view.kind not in ("blp", "clan") or rows["term"].nunique() < 2:
        return None
    if "event" in rows:
        return panel_plots.by_term_and_event if rows["term"].nunique() <= _MAX_PANELS else None
    return panel_plots.by_term if len(rows) <= 2 * _MAX_PANELS else None


def _slopes(rows: pd.DataFrame) -> pd.DataFrame:
    """A linear predictor's rows, without an intercept that would squeeze the slopes, as uncentred covariates give."""
    intercept = rows["term"].str.fullmatch(r"Intercept( \((placebo|anticipation)\))?")
    reach = rows[["estimate", "band_low", "band_high"]].abs().max(axis=1)
    squeezed = reach[intercept].max() > _MAX_SQUEEZE * reach[~intercept].max()
    return rows[~intercept].reset_index(drop=True) if squeezed else rows


def effect_label(view: View) -> str:
    """What the estimates measure."""
    outcome = affected(view)
    special = {
        "blp": f"Coefficient in the effect on {outcome}",
        "clan": "Difference in means",
        "rate": f"Gain ({view.better} {outcome}), minus the average gain"
        if view.better
        else f"Effect on {outcome}, minus the average effect",
    }
    return special.get(view.kind, f"Effect on {outcome}")


def _finish(view: View, rows: pd.DataFrame, ax: "Axes", x: str) -> None:
    canvas.rule(ax)
    canvas.name_axes(ax, view.title, x, effect_label(view))
    marks.explain(ax, rows, view.spec.level)
    canvas.legend(ax)


def _cells(view: View, rows: pd.DataFrame, ax: "Axes") -> None:
    """Each cohort's effects over calendar time; as a grid when they are too many to tell apart."""
    (cohorts, names), times = canvas.ordered(rows["cohort"]), rows["time"].unique()
    if len(names) <= _MAX_COHORTS and len(names) * len(times) <= _MAX_SLOTS:
        events, estimated = rows["event"].to_numpy(), ~marks.is_reference(rows)
        early, places = (events < 0) & estimated, canvas.key_axis(ax, rows["time"])
        labels, window = [f"Cohort {name}" for name in canvas.key_names(names)], events >= -view.spec.anticipation
        shifted = marks.series(ax, places, rows, cohorts, labels, faint=early)
        if early.any():
            ax.plot([], [], "o", color=canvas.GREY, alpha=marks.FAINT, mew=0, label="Before adoption")
        marks.shade_rows(ax, shifted[early & window], rows[early & window])
        return _finish(view, rows, ax, period_label(view.labels, view.spec.time))
    cell_grid(view, ax)


def cell_grid(view: View, ax: "Axes") -> "Axes":
    """The cells as colours. Those of a table that has only estimates get no marks."""
    rows = view.table
    (cohorts, names), (periods, times) = canvas.ordered(rows["cohort"]), canvas.ordered(rows["time"])
    values = np.full((len(names), len(times)), np.nan)
    values[cohorts, periods] = rows["estimate"]
    marks.grid(ax, values, effect_label(view), canvas.key_names(times), canvas.key_names(names), thin=True)
    edges = np.repeat(np.arange(len(names) + 1), 2)[1:-1]
    for start, style, label in _starts(view):
        before, later = np.full(len(names), len(times)), rows["event"].to_numpy() >= start
        np.minimum.at(before, cohorts[later], periods[later])
        ax.plot(np.repeat(before, 2) - 0.5, edges - 0.5, style, color="black", linewidth=0.9, label=label)
    if "std_error" in rows:
        marks.flag_cells(ax, periods, cohorts, rows, view.spec.level)
    canvas.name_axes(ax, view.title, period_label(view.labels, view.spec.time), "Cohort")
    canvas.legend(ax)
    return ax


def _starts(view: View) -> list[tuple[float, str, str]]:
    """The event times at which a grid gets a line, with its style and name."""
    starts = [(0, "-", "Adoption"), (-view.spec.anticipation, "--", "Anticipation")]
    return starts[: 2 if view.spec.anticipation else 1]


def _event_study(view: View, rows: pd.DataFrame, ax: "Axes") -> None:
    events = canvas.key_axis(ax, rows["event"])
    placebo = events < -view.spec.anticipation
    for chosen, colour in ((placebo, canvas.RED), (~placebo, canvas.BLUE)):
        marks.points(ax, events[chosen], rows[chosen], colour, scale=marks.scale_for(len(rows)))
    canvas.mark_adoption(ax, events, view.spec.anticipation)
    _finish(view, rows, ax, "Periods since the first change" if view.spec.traits.counts_periods else canvas.EVENT_TIME)


def _by_period(view: View, rows: pd.DataFrame, ax: "Axes") -> None:
    by_cohort = view.kind == "cohort"
    places = canvas.key_axis(ax, rows["cohort" if by_cohort else "time"])
    marks.points(ax, places, rows, scale=marks.scale_for(len(rows)))
    if (overall := view.overall) is not None and np.isfinite(overall.std_error):
        ax.axhspan(overall.conf_low, overall.conf_high, color=canvas.RED, alpha=0.12, linewidth=0, zorder=0)
        ax.axhline(overall.estimate, color=canvas.RED, linewidth=1, linestyle="--", label="Overall", gid="overall")
    _finish(view, rows, ax, "Cohort" if by_cohort else period_label(view.labels, view.spec.time))


def _terms(view: View, rows: pd.DataFrame, ax: "Axes") -> None:
    """A labelled line for each term."""
    labels = row_labels(view)
    marks.points(ax, np.arange(len(rows), dtype=float), rows, scale=marks.scale_for(len(rows)), horizontal=True)
    canvas.name_rows(ax, [labels[term] for term in rows["term"]])
    if "column" in rows:
        _mark_family(view, rows, ax)
    canvas.rule(ax, vertical=True)
    ax.locator_params(axis="x", nbins=6)
    canvas.name_axes(ax, view.title, effect_label(view))
    marks.explain(ax, rows, view.spec.level)
    canvas.legend(ax)


def _mark_family(view: View, rows: pd.DataFrame, ax: "Axes") -> None:
    """Part the columns' groups from each other, and star those that the adjustment leaves significant."""
    for first in np.flatnonzero(rows["column"].ne(rows["column"].shift()))[1:]:
        ax.axhline(first - 0.5, color=canvas.LIGHT, linewidth=0.7, zorder=0)
    if len(clear := np.flatnonzero(rows["p_adjusted"] < 1 - view.spec.level)):
        label, edge = f"Adjusted p < {1 - view.spec.level:.3g}", ax.get_yaxis_transform()
        style: dict[str, Any] = {"color": canvas.RED, "transform": edge, "scalex": False, "clip_on": False}
        ax.plot(np.full(len(clear), 1.01), clear, "*", label=label, gid="adjusted", **style)


def _gates(view: View, rows: pd.DataFrame, ax: "Axes") -> None:
    """The groups in order, and apart from them the difference between the ends."""
    places, last = np.arange(len(rows), dtype=float), len(rows) - 1
    places[last] += 0.3 + last / 15
    scale = marks.scale_for(len(rows))
    marks.points(ax, places[:last], rows[:last], scale=scale)
    marks.points(ax, places[last:], rows[last:], canvas.RED, "s", scale=scale)
    canvas.name_columns(ax, list(rows["term"][:last]))
    named = [*map(int, ax.get_xticks()), last]
    ax.set_xticks(places[named], rows["term"].iloc[named])
    ax.set_xlim(-0.6, places[last] + 0.4 + last / 15)
    canvas.rule(ax, places[-2:].mean(), vertical=True, style=":")
    _finish(view, rows, ax, "Group by predicted effect, lowest first")


def _over_events(view: View, rows: pd.DataFrame, ax: "Axes") -> None:
    """Each term over event time; as a grid when they are too many to tell apart."""
    if view.kind == "gates":
        return _ranked_studies(view, rows, ax)
    labels = row_labels(replace(view, table=rows))
    terms, names = pd.Index(list(labels)).get_indexer(rows["term"]), list(labels.values())
    events, times = canvas.ordered(rows["event"])
    if len(names) <= len(canvas.COLOURS) and len(rows) <= _MAX_SLOTS:
        places = canvas.key_axis(ax, rows["event"])
        marks.series(ax, places, rows, terms, names, joined=True)
        canvas.mark_adoption(ax, places, view.spec.anticipation)
        return _finish(view, rows, ax, canvas.EVENT_TIME)
    # Columns have different units, so that only their t statistics can share one scale of colours.
    mixed = view.kind in ("blp", "clan")
    values = np.full((len(names), len(times)), np.nan)
    values[terms, events] = rows["statistic" if mixed else "estimate"]
    marks.grid(
        ax, values, "Estimate over standard error" if mixed else effect_label(view), canvas.key_names(times), names
    )
    marks.flag_cells(ax, events, terms, rows, view.spec.level)
    for start, style, label in _starts(view):
        if 0 < (before := sum(time < start for time in times)) < len(times):
            ax.axvline(before - 0.5, color="black", linewidth=0.9, linestyle=style, label=label)
    canvas.name_axes(ax, view.title, canvas.EVENT_TIME)
    canvas.legend(ax)


def _ranked_studies(view: View, rows: pd.DataFrame, ax: "Axes") -> None:
    """An event study for each ranked group. Where intervals would hide each other, only the end groups have them."""
    places = canvas.key_axis(ax, rows["event"])
    groups, names = pd.factorize(rows["term"])
    last = len(names) - 1
    colours = [*canvas.shades(last), canvas.RED]
    if len(names) <= len(canvas.COLOURS) and len(rows) <= _MAX_SLOTS:
        marks.series(ax, places, rows, groups, list(names), colours, joined=True)
    else:
        ends = np.isin(groups, [0, last - 1])
        labels, shades = [names[0], names[last - 1]], [colours[0], colours[last - 1]]
        marks.series(ax, places[ends], rows[ends], np.sign(groups[ends]), labels, shades, joined=True)
        for group in range(1, last - 1):
            label = names[group] if last <= _MAX_NAMED else ""
            ax.plot(places[groups == group], rows["estimate"][groups == group], color=colours[group], lw=1, label=label)
    canvas.mark_adoption(ax, places, view.spec.anticipation)
    _finish(view, rows, ax, canvas.EVENT_TIME)


def _curve(view: View, rows: pd.DataFrame, ax: "Axes") -> None:
    """The TOC curve, or one for each event time. The rows of their areas have no quantile and are not drawn."""
    from matplotlib.ticker import PercentFormatter

    rows, share = rows.dropna(subset="quantile"), f"{view.spec.level * 100:g}%"
    curves = list(rows.groupby("event")) if "event" in rows else [(None, rows)]
    colours = canvas.COLOURS if len(curves) <= _MAX_RIBBONS else canvas.shades(len(curves))
    ribbons = [("conf", 0.22, "interval"), ("band", 0.12, "uniform band")][: 2 if len(curves) == 1 else 1]
    ribbons = ribbons if len(curves) <= _MAX_RIBBONS else []
    for at, ((event, curve), colour) in enumerate(zip(curves, colours, strict=False)):
        label = _area(view) if event is None else f"Event time {event_text(event)}"
        named = at % math.ceil(len(curves) / _MAX_NAMED) == 0
        marker, label = canvas.MARKERS[at % len(canvas.MARKERS)], label if named else ""
        ax.plot(curve["quantile"], curve["estimate"], color=colour, marker=marker, ms=3.5, label=label, gid="estimate")
        for name, alpha, _ in ribbons:
            low, high = (curve[f"{name}_{end}"].fillna(curve["estimate"]) for end in ("low", "high"))
            ax.fill_between(curve["quantile"], low, high, color=colour, alpha=alpha, linewidth=0, gid=name)
    for at, (_, _, meaning) in enumerate(ribbons):
        shade = colours[0] if len(curves) == 1 else canvas.GREY
        alpha = sum(ribbon[1] for ribbon in ribbons[at:])
        ax.fill_between([], [], color=shade, alpha=alpha, linewidth=0, label=canvas.literal(f"{share} {meaning}"))
    marks.ring(ax, rows["quantile"], rows["estimate"], rows, 7)
    canvas.rule(ax)
    ax.set_xlim(0, 1.02)
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    first = "largest predicted gains" if view.better else "highest predicted effects"
    canvas.name_axes(ax, view.title, f"Share of the treated, {first} first", effect_label(view))
    canvas.legend(ax)


def _area(view: View) -> str:
    overall = view.overall
    if overall is None or np.isnan(overall.std_error):
        return "TOC"
    return f"Area {text.number(overall.estimate)} (s.e. {text.number(overall.std_error)})"
