"""What `didml fit` shows of a fit."""

from typing import Any

from didml.api.public import arguments_of
from didml.cli.options import CATT_PLOTS, HETEROGENEITY, flag, given
from didml.data.table import find_column
from didml.errors import DataError
from didml.estimators.registry import ESTIMATORS, names_with
from didml.traits import Traits

_TABLES = ("aggregate", "decompose", "response", *HETEROGENEITY)
_OF_EVENT_STUDY = ("sensitivity", "power")
_WITH_TERMS = ("blp", "subgroups")
_APPLIES_TO = {
    **dict.fromkeys(
        ("min_event", "max_event"), ("aggregate", *_OF_EVENT_STUDY, *_WITH_TERMS, "curve", "gates", "report")
    ),
    "balance": ("aggregate", *_OF_EVENT_STUDY),
    "by": (*_WITH_TERMS, "curve", "gates", "rate", "clan"),
    "better": ("policy", "rate", "clan", "report"),
    **dict.fromkeys(("cost", "depth"), ("policy",)),
    "bins": ("subgroups",),
    **dict.fromkeys(("event", "new_weights"), ("extrapolate",)),
    "plot_kind": ("plot",),
    "bounds": ("sensitivity",),
    "target": _OF_EVENT_STUDY,
    "term": _OF_EVENT_STUDY,
}
# The options whose arguments have other names in Python.
_ARGUMENT = {"new_weights": "weights"}


def _traits(arguments: dict[str, Any]) -> Traits:
    return ESTIMATORS[arguments["estimator"]].traits_for(arguments)


def is_learned(arguments: dict[str, Any]) -> bool:
    return "estimator" in arguments and _traits(arguments).learned


def check(arguments: dict[str, Any]) -> None:
    """Refuse, before any work, options that contradict each other or would have no effect."""
    _check_combination(arguments)
    for option, analyses in _APPLIES_TO.items():
        if option in arguments and not given(arguments, analyses):
            raise DataError(f"{flag(option)} has no effect on its own. Add {' or '.join(map(flag, analyses))}.")
    estimator = arguments["estimator"]
    if "decompose" in arguments and estimator not in (takers := names_with(lambda traits: traits.decomposable)):
        raise DataError(f"--decompose does not apply to {estimator}, only to --estimator {', '.join(takers)}.")
    if "response" in arguments and "dose" not in arguments_of(estimator):
        raise DataError(f"--response does not apply to {estimator}, only to --estimator dose_response.")
    if "balance" in arguments and not _traits(arguments).by_cohort:
        limit = "--effects" if "effects" in arguments_of(estimator) else "--min-event and --max-event"
        raise DataError(f"--balance does not apply to {estimator}. Limit its periods with {limit}.")
    for name in given(arguments, [*HETEROGENEITY, "better", "plot_kind"]):
        if not is_learned(arguments):
            raise DataError(f"{flag(name)} needs a learned fit: --estimator mldid or forest, or ddd with --method ml.")


def _check_combination(arguments: dict[str, Any]) -> None:
    tables, sequels = list(given(arguments, _TABLES)), list(given(arguments, _OF_EVENT_STUDY))
    is_study = arguments.get("aggregate") == "event" or given(arguments, _WITH_TERMS)
    clash = max(tables, sequels, key=len) if is_study else tables + sequels
    if len(clash) > 1:
        raise DataError(f"{' and '.join(map(flag, clash))} cannot be combined. Run each in turn, or use --report.")
    if "balance" in arguments and (analysis := list(given(arguments, HETEROGENEITY))):
        raise DataError(f"--balance does not apply to {flag(analysis[0])}. Use --min-event and --max-event.")
    if "policy" in arguments and "better" not in arguments:
        raise DataError(
            "--policy needs to know which direction of the outcome is a gain. Add --better higher or lower."
        )
    if (kind := arguments.get("plot_kind")) in CATT_PLOTS and tables:
        raise DataError(f"--plot-kind {kind} draws the fit's CATTs, not {flag(tables[0])}. Run each in turn.")
    if kind == "heatmap" and "clan" not in arguments:
        raise DataError("--plot-kind heatmap draws a CLAN. Add --clan.")
    if "term" in arguments and not given(arguments, _WITH_TERMS):
        raise DataError("--term picks a slope or a group. Add --blp or --subgroups.")


def check_columns(arguments: dict[str, Any], names: list[str]) -> None:
    """A misspelt column is better found before the fit than after it."""
    for option, value in given(arguments, ("subgroups", "curve", "clan")).items():
        for column in [value] if option == "curve" else value:
            find_column(column, names, flag(option))


def implied(arguments: dict[str, Any]) -> dict[str, Any]:
    """The settings that an analysis needs, unless the user gives others."""
    sequel = given(arguments, _OF_EVENT_STUDY)
    if given(arguments, _WITH_TERMS):
        return {"by": "event", "min_event": None} if sequel else {}
    if not sequel and arguments.get("aggregate") != "event":
        return {}
    regression = "event_study" in arguments_of(arguments["estimator"])
    return {"aggregate": "event", **({"event_study": True} if regression else {})}


def results(fit: Any, arguments: dict[str, Any]) -> list[Any]:
    """The result that was asked for, after the event study if it is an analysis of that."""
    table, details = _table(fit, arguments), given(arguments, ("bounds", "target", "term"))
    return [table, *(getattr(table, name)(arguments[name], **details) for name in given(arguments, _OF_EVENT_STUDY))]


def _table(fit: Any, arguments: dict[str, Any]) -> Any:
    """Each of these options names a method of the fit, and holds its first argument if it has one."""
    for name, value in given(arguments, _TABLES).items():
        names = [option for option, analyses in _APPLIES_TO.items() if name in analyses]
        settings = {_ARGUMENT.get(option, option): setting for option, setting in given(arguments, names).items()}
        if len(settings.get("bins", ())) == 1:
            settings["bins"] = settings["bins"][0]
        first = value[0] if name == "subgroups" and len(value) == 1 else value
        return getattr(fit, name)(*(() if first is True else (first,)), **settings)
    return fit
