"""Records of the results that users get back."""

from typing import Any

from didml.results.storage.schema import Record, require
from didml.results.storage.tables import check_table

_STATISTICS = {"estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high", "band_low", "band_high"}
# The keys that each kind of result is drawn and analysed by.
_KEYS = {
    "cells": ("cohort", "time", "event"),
    "event": ("event",),
    "cohort": ("cohort",),
    "calendar": ("time",),
    "rate": ("quantile",),
}


def _result(result: Any) -> None:
    keys, extras = result._keys, result._extras
    check_table(keys, ("term", *_KEYS.get(result.kind, ())))
    require(keys["term"].is_unique or "event" in keys, "the rows can be told apart")
    require(_STATISTICS.isdisjoint(keys), "the keys are no statistics")
    if extras is not None:
        check_table(extras)
        require({*_STATISTICS, *keys}.isdisjoint(extras), "each column comes once")


def _fit(fit: Any) -> None:
    require(fit.kind == "cells", "a fit's rows are cells")


def _regression_fit(fit: Any) -> None:
    require(fit.kind in ("simple", "event"), "a regression has one effect or an event study")


def _curve(curve: Any) -> None:
    require(len(curve._edges) == curve._shares.shape[1] + 1 > 1, "the bins lie between their edges")
    require("value" in curve._keys.select_dtypes("floating"), "each row has a value")


def _ranked(result: Any) -> None:
    require(result.better in (None, "higher", "lower"), "a gain is a higher or a lower outcome")


def _condition(condition: Any) -> None:
    has_ends = condition.low is not None or condition.high is not None
    require(has_ends == (condition.levels is None), "a condition has ends or levels")


def _policy(policy: Any) -> None:
    require(policy.better in ("higher", "lower"), "a gain is a higher or a lower outcome")
    require(policy._extras is not None and {"share", "treat"} <= set(policy._extras), "leaves have shares and choices")


def _learned_fit(fit: Any) -> None:
    require(fit._data.source_row.max() < len(fit._table.frame), "the table holds the fitted rows")


def _without_encoder(fields: dict[str, Any]) -> dict[str, Any]:
    require(fields.pop("encoder") is None, "a saved fit has no encoder")
    return fields


RECORDS = [
    Record("about", "results.base.FitDescription", omitted=("fitted_here",)),
    Record(
        "result",
        "results.result.Result",
        {"_keys": "Terms", "_extras": "Terms", "_estimates.values": "Terms", "_overall.values": "1"},
        _result,
    ),
    Record("ranked", "results.ranked.Ranked", rule=_ranked),
    Record("classification", "results.ranked.Classification"),
    Record("rule_condition", "heterogeneity.rules.Condition", rule=_condition),
    Record("rule_leaf", "heterogeneity.rules.Leaf"),
    Record("policy", "results.policy.Policy", {"_leaves": "Terms", "_over_nobody.values": "1"}, _policy),
    Record("extrapolation", "results.extrapolation.Extrapolation"),
    Record("event_paths", "results.paths.EventPaths"),
    Record("regression_fit", "results.regression.RegressionFit", rule=_regression_fit),
    Record("fit", "results.fit.Fit", {"_cells": "Terms", "_overlap": "Terms", "_universal.values": "Terms"}, _fit),
    Record(
        "effect_curve", "results.curve.Curve", {"_edges": "edges increasing", "_shares": "2 bins nonnegative"}, _curve
    ),
    Record(
        "learned_fit",
        "results.learned.LearnedFit",
        {"_scores": "scored <Terms", "_models": "modelled <Terms"},
        _learned_fit,
        # Only a fit made in this process has an encoder, and with it a formula that may be run as Python.
        omitted=("_encoder",),
        from_format_1=_without_encoder,
    ),
]
