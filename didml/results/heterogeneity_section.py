"""What the report says of who gained."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from didml.errors import DataError
from didml.heterogeneity.curve import leading_columns
from didml.report.page import Panel, image
from didml.results.learned import NOTHING_LEARNED, LearnedFit
from didml.results.panels import attempt, finding, picture
from didml.results.paths import EventPaths

_LEADING = 3
_PLACEBO_PERIODS = 5
_NOISY = "These are noisy estimates, and vary even if the true effect does not. The tests below allow for that."
_PLACEBOS = (
    "A claim about who gained needs parallel trends at each value of the covariates. Then the slopes before adoption "
    "are zero. A small p-value is evidence against that, and a large one does not prove it."
)
_NO_DIRECTION = (
    'For a rule, say which direction of the outcome is a gain: report(fit, path, better="higher") or "lower".'
)
_IMPORTANCE = "Each covariate's share of the trees' first splits. It is no test of heterogeneity."


def heterogeneity(fit: LearnedFit, better: str | None = None) -> list[Panel]:
    if not fit._data.covariate_names:
        return [Panel(reason="The fit has no covariates, so it predicts the same effect for every unit of a cell.")]
    try:
        columns = leading_columns(fit._evidence(), fit._covariates().variables)[:_LEADING]
    except DataError as error:
        return [Panel(reason=str(error))]
    panels = [finding(fit, "Best linear predictor", fit.blp), *_placebos(fit)]
    panels += [finding(fit, f"Effect by {fit._table.labels.get(x, x)}", partial(fit.curve, x)) for x in columns]
    decisions = [*_never_treated(fit), _policy(fit, better)]
    if fit._nothing_learned():
        return [Panel(lines=(NOTHING_LEARNED,)), *panels, *decisions]
    ends = "Who gains most and least" if better else "Highest and lowest predicted effects"
    panels += [
        picture("Distribution of effects", _NOISY, partial(fit.plot, kind="distribution")),
        picture("Effects in each period", "", partial(fit.plot, kind="calendar")),
        picture("Effects by unit", "", partial(fit.plot, kind="paths")),
        finding(fit, "Effects by quantile (GATES)", fit.gates),
        finding(fit, "Targeting curve (TOC)", partial(fit.rate, better=better)),
        finding(fit, f"{ends} (CLAN)", partial(fit.clan, fit._covariates().variables, better=better), kind="heatmap"),
    ]
    if hasattr(fit, "importance"):
        table = fit.importance().rename(fit._about.words_for(fit._data.covariate_names)).reset_index()
        panels.append(Panel("Variable importance", _IMPORTANCE, table=table))
    return [*panels, *decisions]


def _policy(fit: LearnedFit, better: str | None) -> Panel:
    if better is None:
        return Panel("Whom to treat", guide=_NO_DIRECTION)
    return finding(fit, "Whom to treat, if treatment costs nothing", partial(fit.policy, better=better))


def _never_treated(fit: LearnedFit) -> Iterator[Panel]:
    """The first effect of treatment on the never treated, each as it is when it first serves as a comparison."""
    data, evidence = fit._data, fit._evidence()
    rows = evidence.used_rows()
    rows = rows[np.unique(data.unit[rows], return_index=True)[1]]
    rows = rows[(np.isinf(data.cohort) & (True if data.eligible is None else data.eligible))[data.unit[rows]]]
    if len(rows):
        newdata = fit._table.frame[list(fit._covariates().variables)].take(data.source_row[rows])
        effect = partial(fit.extrapolate, newdata, float(evidence.events.min()), data.weights_of(rows))
        yield finding(fit, "What adoption would do at first to the never treated", effect)


def _placebos(fit: LearnedFit) -> Iterator[Panel]:
    """The joint test over the last periods before adoption, and the event studies of the clearest slopes."""
    title, events = "Placebo slopes", np.unique(fit._effects.event[list(fit._scores)])
    if not len(early := events[events < -fit._about.spec.anticipation]):
        yield Panel(title, reason="No cell before adoption has an estimate.")
        return
    try:
        slopes = fit.blp(by="event", min_event=float(early[-_PLACEBO_PERIODS:][0]))
    except DataError as error:
        yield Panel(title, reason=str(error))
        return
    assert isinstance(slopes, EventPaths)
    notes = tuple(note for note in slopes.notes if note not in fit.notes)
    lines = tuple(test.summary() for test in slopes.tests[:1])
    yield Panel(title, _PLACEBOS, lines=lines, table=slopes._shown(labelled=True), notes=notes)
    effects = slopes.tidy().query("event >= 0 and term != 'Intercept'")
    strength = (effects["statistic"] ** 2).groupby(effects["term"], sort=False).mean().dropna()
    for term, label in fit._about.words_for(strength.nlargest(_LEADING).index).items():
        yield attempt(f"Slope on {label}, before and after adoption", partial(_slope, slopes, term))


def _slope(slopes: EventPaths, term: str) -> Panel:
    try:
        line = slopes.sensitivity(term=term)._finding()
    except DataError as error:
        line = f"No sensitivity analysis. {error}"
    return Panel(figure=image(partial(slopes.plot, term=term)), lines=(line,))
