"""Every estimator that fits a design, side by side."""

import inspect
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from didml.api.att_gt import att_gt
from didml.api.ddd import ddd
from didml.api.fixed_effects import three_way_fe, twfe
from didml.api.forest import forest
from didml.api.imputation import imputation
from didml.api.mldid import mldid
from didml.api.sun_abraham import sun_abraham
from didml.api.switching import switching
from didml.data.time.clock import whole_if_possible
from didml.errors import DataError, DidmlWarning, Notes, check_choice
from didml.events import event_time, event_window
from didml.options import Spec, suggests_arguments
from didml.results import parts
from didml.results.comparison import Comparison, by_text
from didml.results.imputation import ImputationFit
from didml.results.result import Result

_ESTIMATORS: dict[str, Callable[..., Any]] = {
    function.__name__: function
    for function in (att_gt, mldid, forest, sun_abraham, imputation, switching, twfe, ddd, three_way_fe)
}
_TRIPLE = ("ddd", "three_way_fe")
_OWN_FACTS = ("Design", "Inference")


@suggests_arguments
def compare(
    formula: str,
    data: Any,
    *,
    time: str,
    unit: str | None = None,
    cohort: str | None = None,
    treatment: str | None = None,
    eligible: str | None = None,
    estimators: Iterable[str] | None = None,
    min_event: float | None = None,
    max_event: float | None = None,
    control: str = "notyet",
    sample: str = "pair",
    anticipation: float = 0,
    weights: str | None = None,
    cluster: str | None = None,
    level: float = 0.95,
    inference: str = "auto",
    bootstrap: int = 0,
    seed: int = 0,
) -> Comparison:
    """The event studies of several estimators, in one table and one plot. One that cannot run says why.

    Parameters
    ----------
    estimators : list of str, optional
        By default "att_gt", "sun_abraham", "imputation", "switching" and "twfe", and with covariates "mldid".
        "forest" is slower, and runs when named. With `eligible`, they are "ddd" and "three_way_fe".
    min_event, max_event : number, optional
        Use only this window of event times.
    control : {"notyet", "never"}
        For the estimators that have a choice of comparison group.

    The other parameters are those of `att_gt`, and of `ddd` for `eligible`.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> import didml
    >>> data = didml.simulate.staggered(500, seed=1)
    >>> list(didml.compare("y ~ 1", data, unit="unit", time="time", cohort="cohort").fits)
    ['att_gt', 'sun_abraham', 'imputation', 'switching', 'twfe']
    """
    given = {name: value for name, value in locals().items() if name not in ("formula", "data")}
    names = _names(estimators, eligible)
    spec = Spec.of("compare", given | {"formula": formula, "estimators": None if estimators is None else tuple(names)})
    event_window(np.empty(0), min_event, max_event)
    fits: dict[str, Any] = {}
    studies, skipped, said = {}, {}, {}
    for name in names:
        if estimators is None and name == "mldid" and not ("att_gt" in fits and _has_covariates(fits["att_gt"])):
            continue
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DidmlWarning)
            try:
                fit = _run(name, formula, data, given)
                fits[name], studies[name] = fit, _study(fit, min_event, max_event)
            except DataError as error:
                skipped[name] = str(error)
        if name in fits:
            said[name] = dict.fromkeys(fit.notes, False) | {str(item.message): True for item in caught}
    if not fits:
        reasons = "\n".join(f"{', '.join(who)}: {reason}" for reason, who in by_text(skipped.items()).items())
        raise DataError(f"No estimator can run.\n{reasons}")
    about = parts.about(next(iter(fits.values())))
    facts = tuple(fact for fact in about.facts if fact[0] not in _OWN_FACTS)
    inferences = by_text((name, dict(parts.about(fit).facts)["Inference"]) for name, fit in fits.items())
    facts += (("Inference", ". ".join(_attributed(text, who, fits) for text, who in inferences.items())),)
    return Comparison(
        kind="comparison",
        title="Event studies",
        call=spec.call,
        notes=_merged_notes(said),
        _about=replace(about, spec=spec, name=", ".join(fits), facts=facts),
        _fits=fits,
        _skipped=skipped,
        _table=_stacked({name: table for name, (table, _) in studies.items()}),
        _means=_stacked({name: mean for name, (_, mean) in studies.items()}),
    )


def _names(estimators: Iterable[str] | None, eligible: str | None) -> list[str]:
    if estimators is None:
        return [name for name in _ESTIMATORS if name != "forest" and (name in _TRIPLE) == (eligible is not None)]
    listed = list(estimators) if isinstance(estimators, Iterable) and not isinstance(estimators, str) else [estimators]
    if not listed:
        raise DataError("estimators= is empty. Name some, or leave it out for all that fit the design.")
    for name in listed:
        check_choice("estimators", name, _ESTIMATORS)
    return list(dict.fromkeys(map(str, listed)))


def _has_covariates(fit: Any) -> bool:
    return bool(parts.data(fit).covariate_names)


def _run(name: str, formula: str, data: Any, given: dict[str, Any]) -> Any:
    taken = inspect.signature(_ESTIMATORS[name]).parameters
    for option in ("eligible", "anticipation"):
        if given[option] and option not in taken:
            raise DataError(f"It does not take {option}=.")
    options = given | {"event_study": True}
    return _ESTIMATORS[name](formula, data, **{option: options[option] for option in options if option in taken})


def _study(fit: Any, min_event: float | None, max_event: float | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A fit's event study on the scale of the periods, and its mean from event time 0 on."""
    about = parts.about(fit)
    # switching counts periods, where the others take differences of their values.
    step = about.period_steps[0] if about.spec.estimator == "switching" and len(about.period_steps) == 1 else 1.0
    low, high = min_event, max_event
    if step != 1:
        counts = parts.keys(fit)["event"].to_numpy()
        if not len(counts := counts[event_window(event_time(counts * step, 0), min_event, max_event)]):
            raise DataError("No estimate lies between min_event and max_event.")
        low, high = counts.min(), counts.max()
    study = fit.aggregate("event", low, high)
    mean = parts.estimates(study).mean(parts.keys(study)["event"].to_numpy() >= 0)
    table = _rows(study)
    if isinstance(fit, ImputationFit):
        # Without two untreated periods there are no leads.
        with suppress(DataError):
            leads = _rows(fit.pretrends())
            table = pd.concat([leads[event_window(leads["event"].to_numpy(), low, high)], table])
    table["event"] = whole_if_possible(event_time(table["event"].to_numpy() * step, 0))
    return table, pd.DataFrame([asdict(mean.interval()) | {"lone": mean.lone_rows[0]}])


def _rows(study: Result) -> pd.DataFrame:
    return study.tidy().loc[:, "event":"band_high"].drop(columns="term").assign(lone=study.lone)


def _stacked(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables, names=["estimator", "row"]).reset_index("estimator").reset_index(drop=True)


def _attributed(text: str, who: list[str], everyone: Iterable[str]) -> str:
    return text if set(who) == set(everyone) else f"{', '.join(who)}: {text}"


def _merged_notes(said: dict[str, dict[str, bool]]) -> tuple[str, ...]:
    """Each note once, naming its estimators unless all have it. `said` tells which were warnings."""
    notes = Notes()
    for text, who in by_text((name, text) for name, texts in said.items() for text in texts).items():
        (notes.warn if said[who[0]][text] else notes.add)(_attributed(text, who, said))
    return notes.publish()
