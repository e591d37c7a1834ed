"""Every estimator that fits a design, side by side."""

import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from didml.api.public import arguments_of, function_named, public_estimator
from didml.data.time.clock import whole_if_possible
from didml.errors import DataError, DidmlWarning, Notes, check_choice
from didml.estimators.registry import ESTIMATORS, names_with
from didml.events import event_time, event_window
from didml.options import Spec
from didml.results import parts
from didml.results.comparison import Comparison, by_text
from didml.results.result import Result

_ESTIMATOR_FACTS = ("Design", "Inference")


@public_estimator()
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
        Compare with all units that are not yet treated, or only with the never treated, where there is a choice.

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
        needs_covariates = estimators is None and ESTIMATORS[name].traits.compared == "with covariates"
        if needs_covariates and not any(map(_has_covariates, fits.values())):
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
    facts = tuple(fact for fact in about.facts if fact[0] not in _ESTIMATOR_FACTS)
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
        return names_with(lambda traits: traits.compared != "never" and traits.triple == (eligible is not None))
    listed = list(estimators) if isinstance(estimators, Iterable) and not isinstance(estimators, str) else [estimators]
    if not listed:
        raise DataError("estimators= is empty. Name some, or leave it out for all that fit the design.")
    for name in listed:
        check_choice("estimators", name, ESTIMATORS)
    return list(dict.fromkeys(map(str, listed)))


def _has_covariates(fit: Any) -> bool:
    return parts.spec(fit).traits.by_cohort and bool(parts.data(fit).covariate_names)


def _run(name: str, formula: str, data: Any, given: dict[str, Any]) -> Any:
    taken = arguments_of(name)
    for option in ("eligible", "anticipation"):
        if given[option] and option not in taken:
            raise DataError(f"It does not take {option}=.")
    options = given | {"event_study": True}
    return function_named(name)(formula, data, **{option: options[option] for option in options if option in taken})


def _study(fit: Any, min_event: float | None, max_event: float | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A fit's event study on the scale of the periods, and its mean from event time 0 on."""
    about = parts.about(fit)
    step = about.period_steps[0] if about.spec.traits.counts_periods and len(about.period_steps) == 1 else 1.0
    low, high = min_event, max_event
    if step != 1:
        counts = parts.keys(fit)["event"].to_numpy()
        if not len(counts := counts[event_window(event_time(counts * step, 0), min_event, max_event)]):
            raise DataError("No estimate lies between min_event and max_event.")
        low, high = counts.min(), counts.max()
    study = fit.aggregate("event", low, high)
    mean = parts.estimates(study).mean(parts.keys(study)["event"].to_numpy() >= 0)
    table = _rows(study)
    if about.spec.traits.separate_pretrends:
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
