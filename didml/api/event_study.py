"""Someone else's event study, for sensitivity analysis, plots and tables."""

import re
from typing import Any

import numpy as np
import pandas as pd

from didml._types import Floats
from didml.data.time.clock import whole_if_possible
from didml.errors import DataError, count, examples, plain
from didml.events import event_time, match_event
from didml.inference.estimates import Estimates, Sampling
from didml.options import Spec
from didml.results.base import FitDescription
from didml.results.external import ExternalStudy
from didml.sensitivity.study import is_number

# pyfixest names an indicator "rel::-2", or "C(rel, ...)[T.-2.0]", and may follow it with ":treated".
_INDICATOR = re.compile(r"(?P<before>.*?)(?:::|\[(?:T\.)?)(?P<event>-?\d+(?:\.\d+)?)\]?(?P<after>:.*)?")
_BY_HAND = "Pass the event study's coefficients as a Series indexed by event time, with their covariance matrix."


def event_study(estimates: Any, vcov: Any = None, reference: float = -1, *, level: float = 0.95) -> ExternalStudy:
    """Wrap an event study from anywhere, for `sensitivity`, `power`, plots and tables.

    Every estimate must be a level relative to the one reference period. Changes from period to period (a varying
    base), binned end points and imputation's early residuals are not. Intervals are normal.

    Parameters
    ----------
    estimates : pandas.Series or pyfixest model
        Indexed by event time, where 0 is the first treated period. Of a model, the coefficients of its one set of
        event-time indicators, such as ``i(rel_year, ref=-1)``.
    vcov : array or pandas.DataFrame, optional
        The covariance matrix: in the order of `estimates`, or labelled by event time. A model brings its own.
    reference : number
        The event time that was left out. If `estimates` has it, it is zero there.
    level : float
        Of the intervals, and of those that `sensitivity` gives.

    Returns
    -------
    Result

    Examples
    --------
    >>> import didml, numpy as np, pandas as pd
    >>> estimates = pd.Series({-3: 0.02, -2: -0.01, 0: 0.30, 1: 0.34})
    >>> study = didml.event_study(estimates, 0.0004 * (np.eye(4) + 1))
    >>> round(study.sensitivity().breakdown, 1)
    2.7
    """
    if not is_number(reference) or not np.isfinite(reference):
        raise DataError(f"reference={reference!r} must be the event time that was left out, such as -1.")
    outcome, n_rows, name = "outcome", 0, "given estimates"
    if type(estimates).__module__.startswith("pyfixest"):
        if vcov is not None:
            raise DataError("A model brings its own covariance matrix. Leave vcov out, and set it with model.vcov().")
        model, (estimates, vcov) = estimates, _coefficients(estimates)
        outcome, n_rows, name = str(model._depvar), int(model._N), "pyfixest"
    events, values = _checked_estimates(estimates)
    reference = match_event("reference", float(event_time(reference, 0)), events)
    covariance = _checked_covariance(vcov, events, reference)
    events, values, root = _with_reference(events, values, covariance, float(reference))

    spec = Spec("event_study", f"{outcome} ~ 1", time="event", cohort="cohort", level=level, inference="asymptotic")
    rows = Estimates(values, root, Sampling(pd.RangeIndex(root.shape[1]), level=float(level)))
    facts = ("Reference", f"event time {plain(reference)}"), ("Inference", f"as given; {level * 100:g}% intervals")
    labels, overall = whole_if_possible(events), rows.mean((events >= 0) & (events > reference))
    options = f"reference={plain(reference)}" + ("" if level == 0.95 else f", level={level}")
    return ExternalStudy(
        kind="event",
        title="Event study",
        call=f"didml.event_study({'model' if n_rows else 'estimates, vcov'}, {options})",
        notes=(),
        _about=FitDescription(spec, name, outcome, n_rows, 0, facts, base_events=(float(reference),)),
        _keys=pd.DataFrame({"event": labels, "term": [f"event {plain(label)}" for label in labels.tolist()]}),
        _estimates=rows,
        _overall=None if np.isnan(overall.values[0]) else overall,
    )


def _coefficients(model: Any) -> tuple[pd.Series, Floats]:
    """A pyfixest model's event-time coefficients, and their covariance."""
    if not hasattr(model, "_vcov"):
        raise DataError("event_study() takes one model. Pick it from several with fetch_model().")
    if getattr(model, "_method", "") == "did2s":
        raise DataError("did2s has no reference period, and shrinks its early estimates towards zero. Use sun_abraham.")
    coefficients = model.coef()
    found = {at: match for at, name in enumerate(coefficients.index) if (match := _INDICATOR.fullmatch(name))}
    sets: dict[str, dict[int, float]] = {}
    for at, match in found.items():
        sets.setdefault(match["before"] + (match["after"] or ""), {})[at] = float(match["event"])
    # Of several factors, only one in event time has negative levels.
    sets = {name: columns for name, columns in sets.items() if min(columns.values()) < 0} or sets
    if len(sets) != 1:
        problem = f"several sets of indicators ({examples(sets)})" if sets else "no indicators such as i(rel, ref=-1)"
        raise DataError(f"The model has {problem}. {_BY_HAND}")
    (event_of_row,) = sets.values()
    rows = list(event_of_row)
    return pd.Series(coefficients.to_numpy()[rows], list(event_of_row.values())), np.asarray(model._vcov)[
        np.ix_(rows, rows)
    ]


def _numbers(values: Any, what: str) -> Floats:
    try:
        numbers = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise DataError(f"{what} must be numbers. {_BY_HAND}") from None
    if not np.isfinite(numbers).all():
        raise DataError(f"{what} must be finite, with none missing. Leave out the event times that are not.")
    return numbers


def _checked_estimates(estimates: Any) -> tuple[Floats, Floats]:
    if isinstance(estimates, dict):
        estimates = pd.Series(estimates)
    if not isinstance(estimates, pd.Series):
        raise DataError(f"event_study() cannot read a {type(estimates).__name__}. {_BY_HAND}")
    events = event_time(_numbers(estimates.index, "The event times in the index"), 0)
    if events.ndim != 1 or not len(events) or len(np.unique(events)) < len(events):
        raise DataError("The index must hold event times, each of them once.")
    return events, _numbers(estimates, "The estimates")


def _checked_covariance(vcov: Any, events: Floats, reference: float) -> Floats:
    """The matrix in the order of the events. It may lack the reference, or be missing there."""
    if vcov is None:
        raise DataError("Pass vcov=, the estimates' covariance matrix. Standard errors alone are not enough.")
    free = events != reference
    if isinstance(vcov, pd.DataFrame):
        vcov = _aligned(vcov, events[free])
    if np.ndim(vcov) == 2 and np.shape(vcov) == (len(events),) * 2:
        vcov = np.asarray(vcov)[np.ix_(free, free)]
    given = _numbers(vcov, "The entries of vcov")
    if given.shape != (free.sum(),) * 2:
        raise DataError(f"vcov has shape {given.shape}, and must be square for {count(len(events), 'estimate')}.")
    scale = np.sqrt(np.abs(np.diag(given)))
    if (np.abs(given - given.T) > 1e-6 * np.outer(scale, scale)).any():
        raise DataError("vcov is not symmetric. Pass the whole covariance matrix, not one triangle.")
    covariance = np.zeros((len(events),) * 2)
    covariance[np.ix_(free, free)] = (given + given.T) / 2
    return covariance


def _aligned(vcov: pd.DataFrame, events: Floats) -> Any:
    """By label if the labels are the event times, and otherwise by position."""
    axes = [pd.Index(_matched(axis, events)) for axis in vcov.axes]
    if all(axis.is_unique and np.isin(events, axis).all() for axis in axes):
        return vcov.to_numpy()[np.ix_(*(axis.get_indexer(events) for axis in axes))]
    if (axes[0] < 0).any():
        raise DataError(f"vcov is labelled with other event times than the estimates: {examples(vcov.index, 8)}.")
    return vcov.to_numpy()


def _matched(axis: pd.Index, events: Floats) -> list[float]:
    """The labels as event times, and NaN where they are no numbers."""
    labels = pd.to_numeric(axis.to_flat_index(), errors="coerce").astype(float)
    return [label if np.isnan(label) else match_event("vcov", label, events) for label in labels]


def _with_reference(events: Floats, values: Floats, covariance: Floats, reference: float) -> tuple[Floats, ...]:
    """The sorted event times and estimates with a zero at the reference, and a square root of their covariance."""
    errors = np.sqrt(np.abs(np.diag(covariance)))
    if values[events == reference].any():
        raise DataError(
            f"The estimate at the reference, event time {plain(reference)}, is not zero. Pass reference= with the "
            "event time that was left out. If none was, the base is varying, and the early estimates are changes "
            'rather than levels: estimate again with a universal base (in R\'s did, base_period = "universal").'
        )
    if (exact := (errors == 0) & (events != reference)).any():
        raise DataError(
            f"The variance is zero at event time {examples(events[exact].tolist())}, but reference={plain(reference)}. "
            "An event study has exactly one reference period: pass it as reference=."
        )
    if not (free := errors > 0).any():
        raise DataError("There is no estimate besides the reference.")
    spreads, axes = np.linalg.eigh(covariance[np.ix_(free, free)] / np.outer(errors[free], errors[free]))
    if spreads[0] < -1e-6:
        raise DataError("vcov is no covariance matrix: it implies a negative variance. Pass it with all its digits.")
    root = errors[free, None] * axes * np.sqrt(np.maximum(spreads, 0))
    events = np.append(events[free], reference)
    order = np.argsort(events)
    return events[order], np.append(values[free], 0)[order], np.vstack([root, np.zeros(len(root))])[order]
