"""What ``aggte`` and ``agg_ddd`` share: R's rules for windows and missing cells, and a change of inference."""

from dataclasses import replace
from typing import Any

import numpy as np

from didml.api.inference import describe_inference, sampling_of
from didml.compat.r.arguments import cluster_of
from didml.compat.r.results import QUARTILES, Aggregated, GroupTime
from didml.errors import DataError, NoteCode, Notes, code_of, count, warn
from didml.inference.estimates import Estimates
from didml.results import parts
from didml.results.fit import Fit

_WINDOWS = {"event": ("min_e", "max_e", "balance_e"), "cohort": ("max_e",), "simple": ("max_e",), "calendar": ()}
_OTHER_DRAWS = "The bootstrap was added after fitting, so its random draws are not those of the native call."


def check_fit(argument: str, fit: object, maker: str) -> None:
    if not isinstance(fit, Fit):
        raise DataError(f"{argument} must be the result of {maker}, not {type(fit).__name__}.")


def with_inference(fit: Fit, draws: int, level: float, argument: str, clusters: Any) -> Fit:
    """The fit as if it had been made with these settings. `clusters` can keep its clusters or undo them."""
    old = parts.spec(fit)
    cluster = old.cluster if clusters is None else cluster_of(argument, clusters, old.unit)
    if cluster not in (None, old.cluster):
        raise DataError(f"{argument}={clusters!r} was not the fit's cluster. Fit again with {argument}={cluster!r}.")
    inference = old.inference
    if parts.estimates(fit).calibrated:
        inference = "asymptotic"
        warn(f"As in R, these standard errors are asymptotic. For calibrated ones, call aggregate() on {fit.call}")
    spec = replace(old, bootstrap=draws, level=level, cluster=cluster, inference=inference)
    if spec == old:
        return fit
    data, about, effects = parts.data(fit), parts.about(fit), parts.effects(fit)
    data = data if cluster else replace(data, cluster=None)
    sampling = replace(sampling_of(data, spec), quartiles=draws > 0)
    if cluster == old.cluster:
        estimates = replace(effects.estimates, sampling=sampling, response=None)
    else:
        estimates = Estimates(effects.estimates.values, effects.estimates.by_unit(), sampling)
    facts = dict(about.facts) | {"Inference": describe_inference(sampling, spec, "as asked")}
    notes = tuple(note for note in fit.notes if draws or code_of(note) is not NoteCode.QUARTILE_BOOTSTRAP)
    return parts.revised(
        fit,
        about=replace(about, spec=spec, facts=tuple(facts.items())),
        data=data,
        effects=replace(effects, estimates=estimates),
        notes=notes + ((QUARTILES, _OTHER_DRAWS) if draws and not old.bootstrap else ()),
        call=fit.call.removesuffix(_keywords(old.call, old.formula)) + _keywords(spec.call, spec.formula),
    )


def _keywords(call: str, formula: str) -> str:
    """A native call's text after the data, which a wrapper may have replaced by an expression."""
    return call.partition(f"{formula!r}, data")[2]


def aggregate(
    fit: Fit, kind: str, balance_e: float | None, min_e: float, max_e: float, na_rm: bool, cband: bool | None
) -> Aggregated:
    if not na_rm and (missing := np.count_nonzero(~parts.effects(fit).known)):
        raise DataError(
            f"The fit has {count(missing, 'cell')} with no estimate (see the status column). "
            "Pass na_rm=True to aggregate the others."
        )
    given: dict[str, Any] = {
        "min_e": None if min_e == -np.inf else min_e,
        "max_e": None if max_e == np.inf else max_e,
        "balance_e": balance_e,
    }
    notes = Notes()
    if unused := [name for name, value in given.items() if value is not None and name not in _WINDOWS[kind]]:
        notes.warn(
            f"As in R, this type of aggregation does not use {' or '.join(unused)}. "
            "The fit's aggregate() applies a window to every type."
        )
    result = fit.aggregate(kind, *(value if name in _WINDOWS[kind] else None for name, value in given.items()))
    uniform = cband if cband is not None else fit.DIDparams.cband if isinstance(fit, GroupTime) else True
    data = parts.data(fit)
    sample = {"_cohorts": tuple(data.estimated_cohorts.tolist()), "_periods": tuple(data.periods.tolist())}
    return parts.recast(result, Aggregated, notes=result.notes + notes.publish(), _cband=uniform, **sample)
