"""Several event studies in one plot."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from didml.errors import DataError
from didml.report import canvas, marks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from didml.results.result import Result


def plot_event_studies(fits: "Mapping[Any, Result] | Sequence[Result]", ax: "Axes | None" = None) -> "Axes":
    """Draw the event studies of several fits side by side.

    Parameters
    ----------
    fits : dict or list
        Fits, or results of ``aggregate("event")``. A dict's keys are the names in the legend; the fits in a list
        are named after their estimators.
    ax : matplotlib Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib Axes
        Thick lines are pointwise intervals, and thin lines are each fit's own uniform band.

    Examples
    --------
    >>> import didml
    >>> data = didml.simulate.staggered(500)
    >>> columns = dict(unit="unit", time="time", cohort="cohort")
    >>> fits = {"Plain": didml.att_gt("y ~ 1", data, **columns), "Adjusted": didml.att_gt("y ~ x1", data, **columns)}
    >>> didml.plot_event_studies(fits).get_ylabel()
    'Effect on y'
    """
    if not isinstance(fits, Mapping | list | tuple) or not fits:
        raise DataError('plot_event_studies() takes a dict or list of fits, such as {"DR": fit, "MLDID": other}.')
    named = fits if isinstance(fits, Mapping) else dict(enumerate(fits))
    studies = [event_study(fit, f"fits[{key!r}]") for key, fit in named.items()]
    names = [str(key) for key in named] if isinstance(fits, Mapping) else _names(studies)
    tables = [study.tidy() for study in studies]
    rows, groups = pd.concat(tables, ignore_index=True), np.repeat(np.arange(len(tables)), list(map(len, tables)))
    ax = canvas.axes(ax)
    events = canvas.key_axis(ax, rows["event"])
    marks.series(ax, events, rows, groups, names)
    canvas.rule(ax)
    canvas.mark_adoption(ax, events)
    outcomes, levels = {study._about.outcome for study in studies}, {study._about.spec.level for study in studies}
    canvas.name_axes(
        ax, "Event study", canvas.EVENT_TIME, f"Effect on {outcomes.pop()}" if len(outcomes) == 1 else "Effect"
    )
    marks.explain(ax, rows, levels.pop() if len(levels) == 1 else None)
    canvas.legend(ax)
    return ax


def event_study(fit: Any, name: str) -> "Result":
    """A fit's event study, or the result itself if it is one."""
    kind = getattr(fit, "kind", None)
    if kind == "event":
        return fit
    if kind == "cells":
        return fit.aggregate("event")
    what = f"a result of kind {kind!r}" if isinstance(kind, str) else f"a {type(fit).__name__}"
    raise DataError(
        f'{name} is {what}, which has no event study. Pass a fit, its aggregate("event"), or a regression '
        "with event_study=True."
    )


def _names(studies: "list[Result]") -> list[str]:
    """The first of estimator, outcome and formula that tells the studies apart, or else numbered estimators."""
    abouts = [study._about for study in studies]
    for names in zip(*((about.name, about.outcome, about.spec.formula) for about in abouts), strict=True):
        if len(set(names)) == len(names):
            return list(names)
    return [f"({number}) {about.name}" for number, about in enumerate(abouts, 1)]
