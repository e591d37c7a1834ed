"""did's ``tidy``, ``glance`` and ``ggdid``."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from didml.compat.r import arguments
from didml.compat.r.imputation import TwoStage
from didml.compat.r.named import Frame
from didml.compat.r.results import Aggregated, GroupTime
from didml.errors import DataError, check_whole, plain, warn
from didml.report import canvas, marks
from didml.results import parts
from didml.results.guard import guarded

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_KEYS = {"dynamic": "event.time", "group": "group", "calendar": "time"}
_TITLES = {"dynamic": "length of exposure", "group": "group", "calendar": "period"}


@guarded
def tidy(x: GroupTime | Aggregated | TwoStage) -> pd.DataFrame:
    """The estimates with the columns of did's ``tidy``.

    Parameters
    ----------
    x : Fit, Result or TwoStage
        The result of `att_gt`, `aggte`, `MLDID`, `agg_ddd` or `did2s`, or of `ddd` on more than two periods.

    Returns
    -------
    pandas.DataFrame
        As in R, ``conf.low`` and ``conf.high`` are the uniform band if there is one, and ``point.conf.low`` and
        ``point.conf.high`` are pointwise. In the result's own ``tidy()``, ``conf_low`` is always pointwise.

    Examples
    --------
    >>> import didml
    >>> out = didml.r.att_gt("y", "time", "unit", "cohort", data=didml.simulate.staggered(500, seed=1))
    >>> didml.r.tidy(didml.r.aggte(out))["term"].tolist()
    ['ATT(Average)', 'ATT(2)', 'ATT(3)', 'ATT(4)']
    """
    if isinstance(x, TwoStage):
        return x.tidy()
    _check("x", x)
    pointwise = float(special.ndtri(0.5 + parts.spec(x).level / 2))
    if isinstance(x, GroupTime):
        terms = [f"ATT({plain(g)},{plain(t)})" for g, t in zip(x.group.tolist(), x.t.tolist(), strict=True)]
        return _rows({"term": terms, "group": x.group, "time": x.t}, x.att, x.se, x.c, pointwise)
    overall = [x.overall_att], [x.overall_se], pointwise, pointwise
    if x.egt is None:
        return _rows({"type": x.type, "term": "ATT(simple average)"}, *overall)
    names = [plain(key) for key in x.egt.tolist()]
    keys: dict[str, Any] = {"type": x.type, "term": [f"ATT({name})" for name in names]}
    keys[_KEYS[x.type]] = names if x.type == "group" else x.egt
    if x.type == "calendar":
        keys["term"] = keys.pop("term")
    rows = _rows(keys, x.att_egt, x.se_egt, x.crit_val_egt, pointwise)
    if x.type != "group":
        return rows
    average = _rows({"type": x.type, "term": "ATT(Average)", "group": "Average"}, *overall)
    return pd.concat([average, rows], ignore_index=True)


def _rows(keys: dict[str, Any], values: Any, errors: Any, critical: Any, pointwise: float) -> Frame:
    values, errors = np.array(values), np.array(errors)
    columns = {"estimate": values, "std.error": errors, "statistic": values / errors}
    columns["p.value"] = 2 * special.ndtr(-np.abs(values / errors))
    for name, multiple in (("conf", critical), ("point.conf", pointwise)):
        columns |= {f"{name}.low": values - multiple * errors, f"{name}.high": values + multiple * errors}
    return Frame(keys | columns)


@guarded
def glance(x: GroupTime | Aggregated) -> pd.DataFrame:
    """One row that describes the fit, as did's ``glance``. ``nobs`` counts units.

    Parameters
    ----------
    x : Fit or Result
        The result of `att_gt` or `aggte`.

    Returns
    -------
    pandas.DataFrame
        With ``nobs``, ``ngroup``, ``ntime``, ``control.group`` and ``est.method``, and an aggregation's ``type``.

    Examples
    --------
    >>> import didml
    >>> out = didml.r.att_gt("y", "time", "unit", "cohort", data=didml.simulate.staggered(500, seed=1))
    >>> didml.r.glance(out).iloc[0].tolist()[3:]
    ['nevertreated', 'dr']
    """
    _check("x", x)
    given = x.DIDparams
    row = {"nobs": given.n, "ngroup": given.nG, "ntime": given.nT}
    row |= {"control.group": given.control_group, "est.method": given.est_method}
    return Frame([{"type": x.type} | row if isinstance(x, Aggregated) else row])


@guarded
@arguments.names_checked
def ggdid(
    object: GroupTime | Aggregated,
    ylim: Sequence[float] | None = None,
    xlab: str | None = None,
    ylab: str | None = None,
    title: str | None = None,
    xgap: int = 1,
    ncol: int = 1,
    legend: bool = True,
    group: Any = None,
    ref_line: float | None = 0,
    theming: bool = True,
    grtitle: str = "Group",
) -> "Figure":
    """Plot each cohort's effects, or an aggregation, with the intervals of `tidy`'s ``conf.low`` and ``conf.high``.

    Parameters
    ----------
    object : Fit or Result
        The result of `att_gt`, which gets a panel for each cohort, or of `aggte`.
    ylim : pair of float, optional
        The limits of the vertical axis.
    xlab, ylab, title : str, optional
        The labels of the axes, and the title.
    xgap : int
        The number of periods between labels on the horizontal axis.
    ncol : int
        The number of panels side by side.
    legend : bool
        Whether to draw the legend.
    group : list, optional
        The cohorts to show. By default, all.
    ref_line : float or None
        The height of the dashed reference line, or None for no line.
    theming : bool
        Has no effect: the figure follows matplotlib's settings.
    grtitle : str
        The word before each cohort's name in its panel's title.

    Returns
    -------
    matplotlib.figure.Figure
        Its ``savefig`` takes the place of ``ggsave``.

    Examples
    --------
    >>> import didml
    >>> out = didml.r.att_gt("y", "time", "unit", "cohort", data=didml.simulate.staggered(500, seed=1))
    >>> [ax.get_title() for ax in didml.r.ggdid(out, group=[2, 4], ncol=2).axes]
    ['Group 2', 'Group 4']
    """
    from matplotlib import pyplot

    _check("object", object)
    check_whole("xgap", xgap, 1)
    check_whole("ncol", ncol, 1)
    if ylim is not None and np.shape(ylim) != (2,):
        raise DataError(f"ylim={ylim!r} must be two numbers, such as (-0.3, 0.3).")
    panels = _cohort_panels(object, group, grtitle) if isinstance(object, GroupTime) else _average_panel(object, title)
    columns = min(ncol, len(panels))
    lines = math.ceil(len(panels) / columns)
    size = canvas.WIDTH * max(1, columns / 2), max(canvas.HEIGHT, 2.1 * lines)
    figure = pyplot.figure(figsize=size, layout="constrained")
    for place, (heading, rows) in enumerate(panels.items(), 1):
        ax = canvas.axes(figure.add_subplot(lines, columns, place))
        _draw(ax, rows, xgap, ref_line)
        ax.set(title=canvas.literal(heading), xlabel=canvas.literal(xlab or ""), ylabel=canvas.literal(ylab or ""))
        if ylim is not None:
            ax.set_ylim(*ylim)
    if title and isinstance(object, GroupTime):
        figure.suptitle(canvas.literal(title))
    if legend:
        named = {label: mark for ax in figure.axes for mark, label in zip(*ax.get_legend_handles_labels(), strict=True)}
        labels = sorted(named, reverse=True)
        figure.legend([named[label] for label in labels], labels, loc="outside lower center", ncols=2, frameon=False)
    return figure


def _cohort_panels(fit: GroupTime, group: Any, word: str) -> dict[str, pd.DataFrame]:
    rows = _marks(fit.t, fit.att, fit.se, fit.c, parts.effects(fit).event >= 0)
    cohorts = list(dict.fromkeys(fit.group.tolist()))
    wanted = cohorts if group is None else np.ravel(group).tolist()
    if not wanted or not set(wanted) <= set(cohorts):
        warn(f"group={group!r} names a cohort that the fit does not have. As in R, all are shown.")
        wanted = cohorts
    return {f"{word} {plain(cohort)}": rows[fit.group == cohort] for cohort in cohorts if cohort in wanted}


def _average_panel(result: Aggregated, title: str | None) -> dict[str, pd.DataFrame]:
    if result.egt is None:
        raise DataError('One number makes no plot. Aggregate with type="dynamic", "group" or "calendar".')
    post = result.egt >= 0 if result.type == "dynamic" else True
    rows = _marks(result.egt, result.att_egt, result.se_egt, result.crit_val_egt, post)
    return {title or f"Average effect by {_TITLES[result.type]}": rows}


def _marks(keys: np.ndarray, values: Any, errors: Any, critical: Any, post: Any) -> pd.DataFrame:
    rows = pd.DataFrame({"key": keys, "estimate": values, "std_error": errors, "post": post})
    low, high = values - critical * errors, values + critical * errors
    return rows.assign(conf_low=low, conf_high=high, band_low=low, band_high=high)


def _draw(ax: "Axes", rows: pd.DataFrame, gap: int, reference: float | None) -> None:
    places, post = canvas.key_axis(ax, rows["key"]), rows["post"].to_numpy()
    if gap > 1:
        ax.set_xticks(places[::gap], canvas.key_names(rows["key"].tolist())[::gap])
    for shown, colour, label in ((~post, canvas.RED, "Pre"), (post, canvas.BLUE, "Post")):
        if shown.any():
            marks.points(ax, places[shown], rows[shown], colour, label=label, scale=marks.scale_for(len(rows)))
    if reference is not None:
        canvas.rule(ax, reference, style="--")


def _check(argument: str, value: Any) -> None:
    if not isinstance(value, GroupTime | Aggregated):
        raise DataError(
            f"{argument} must be the result of didml.r's att_gt or aggte, not {type(value).__name__}. "
            "Native results have tidy() and plot() of their own."
        )
