"""Several event studies in one plot."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from didml.report import canvas, marks
from didml.report.percent import affected
from didml.report.views import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def event_studies(studies: Sequence[View], names: Sequence[str] | None = None, ax: "Axes | None" = None) -> "Axes":
    """Draw event studies side by side, under these names or under what tells them apart."""
    tables = [study.table for study in studies]
    rows, groups = pd.concat(tables, ignore_index=True), np.repeat(np.arange(len(tables)), list(map(len, tables)))
    ax = canvas.axes(ax)
    events = canvas.key_axis(ax, rows["event"])
    marks.series(ax, events, rows, groups, names or _names(studies))
    canvas.rule(ax)
    canvas.mark_adoption(ax, events, max(study.spec.anticipation for study in studies))
    outcomes, levels = {affected(study) for study in studies}, {study.spec.level for study in studies}
    canvas.name_axes(
        ax, "Event study", canvas.EVENT_TIME, f"Effect on {outcomes.pop()}" if len(outcomes) == 1 else "Effect"
    )
    marks.explain(ax, rows, levels.pop() if len(levels) == 1 else None)
    canvas.legend(ax)
    return ax


def _names(studies: Sequence[View]) -> list[str]:
    """The first of estimator, outcome and formula that tells the studies apart, or else numbered estimators."""
    for names in zip(*((study.name, study.outcome, study.spec.formula) for study in studies), strict=True):
        if len(set(names)) == len(names):
            return list(names)
    return [f"({number}) {study.name}" for number, study in enumerate(studies, 1)]
