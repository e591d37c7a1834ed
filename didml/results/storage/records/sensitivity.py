"""Records of sensitivity analyses, and of event studies from elsewhere."""

from typing import Any

from didml.results.storage.schema import Record, require
from didml.sensitivity.intervals import RESTRICTIONS


def _sensitivity(result: Any) -> None:
    require(result.restriction in RESTRICTIONS and result.breakdown >= 0, "the restriction and its breakdown are known")


def _power(result: Any) -> None:
    needed = {"event", "estimate", "std_error", "conf_low", "conf_high"}
    require(len(result._study) and needed <= set(result._study.select_dtypes("floating")), "there is an event study")


RECORDS = [
    Record("external_study", "results.external.ExternalStudy"),
    Record("efficient_event_study", "results.fit.EfficientEventStudy", {"_universal.values": "Terms"}),
    Record("interval", "inference.estimates.Interval"),
    Record(
        "sensitivity",
        "results.sensitivity.Sensitivity",
        {"_bounds": "n inf nonnegative increasing", "_ends": "n 2 inf -inf"},
        _sensitivity,
    ),
    Record("power", "results.sensitivity.Power", {"slope": "nonnegative", "_reference": ""}, _power),
]
