"""How wrong parallel trends may be, and what the pre-test could have missed."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from didml._types import Floats
from didml.errors import Notes, event_text, plain
from didml.inference.estimates import Interval
from didml.report import sensitivity_plots, tables, text
from didml.results.base import Presentable, method_call
from didml.results.docstrings import documented
from didml.results.estimate_table import EstimateTable
from didml.results.studies import study_of
from didml.sensitivity.intervals import Bounds, robust_intervals
from didml.sensitivity.power import detectable_slope
from didml.sensitivity.study import Study, Target

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GUIDES = {
    "magnitude": "Each interval allows the gap between the groups to move, in each period after the reference, by up "
    "to the bound times its largest move before it (Rambachan and Roth).",
    "smoothness": "Each interval allows the gap between the groups to follow a trend whose slope changes by up to the "
    "bound in each period. A bound of zero allows a straight line (Rambachan and Roth).",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TargetAnalysis(Presentable):
    """An analysis of one `target`, which is in words, and whose `original` interval assumes parallel trends."""

    target: str
    original: Interval

    def _original_line(self) -> str:
        return f"With parallel trends: {text.describe_overall(self.original, self._about.spec.level)}"

    @abstractmethod
    def _figures(self) -> dict[str, float]:
        """The rows that follow the estimate in a publication table."""

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        original, figures = self.original, self._figures()
        rows = [tables.protect(name) for name in ("Estimate", *figures)]
        columns = {"b": [original.estimate, *figures.values()], "se": [original.std_error], "p": [original.p_value]}
        table = pd.DataFrame({name: pd.Series(values) for name, values in columns.items()})
        return table.set_axis(pd.Index(rows, name="Coefficient"))

    @property
    def __maketables_depvar__(self) -> str:
        return tables.outcome(self._view())

    def __maketables_stat__(self, key: str) -> Any:
        return self._about.n_rows or None if key == "N" else None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sensitivity(TargetAnalysis):
    """Intervals that hold when parallel trends fails by no more than a bound (Rambachan and Roth 2023).

    Attributes
    ----------
    breakdown : float
        The smallest bound whose interval contains zero.
    restriction : {"magnitude", "smoothness"}
    observed : float
        The largest estimated change ("magnitude") or change in slope ("smoothness") per period before the reference.
    target, original
        The target in words, and its estimate and interval under parallel trends.
    """

    restriction: str
    breakdown: float
    observed: float
    _positive: bool
    _bounds: Floats
    _ends: Floats

    @documented
    def tidy(self) -> pd.DataFrame:
        """One row for each `bound`, with `conf_low` and `conf_high`. An unbounded interval has infinite ends.

        {att_gt_example}
        >>> fit.aggregate("event").sensitivity(bounds=[0, 1]).tidy()["bound"].tolist()
        [0.0, 1.0]
        """
        return pd.DataFrame({"bound": self._bounds, "conf_low": self._ends[:, 0], "conf_high": self._ends[:, 1]})

    @documented
    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the original interval beside the robust ones, and mark the breakdown.

        Parameters
        ----------
        {ax}

        {att_gt_example}
        >>> ax = fit.aggregate("event").sensitivity().plot()
        """
        view = replace(self._view(), overall=self.original)
        return sensitivity_plots.intervals(view, self.target, self.restriction, self.breakdown, ax)

    def _conclusions(self) -> list[str]:
        lines = [self._original_line(), self._breakdown_line()]
        if not np.isnan(self.observed):
            what = "move in one period" if self.restriction == "magnitude" else "change in slope"
            lines.append(f"The largest estimated {what} before the reference is {self.observed:.3g}.")
        return lines

    def _breakdown_line(self) -> str:
        magnitude, subject = self.restriction == "magnitude", f"At the {self._about.spec.level * 100:g}% level, the "
        subject += self.target
        if self.breakdown == 0:
            premise = "trends are exactly parallel" if magnitude else "the trends differ only by a straight line"
            return f"{subject} is not significantly different from zero, even if {premise} (breakdown 0)."
        claim = f"{subject} is significantly {'positive' if self._positive else 'negative'}"
        if np.isinf(self.breakdown):
            return f"{claim} under any bound."
        if magnitude:
            return (
                f"{claim}, unless the trends moved apart in one period by {self.breakdown:.3g} times their largest "
                "earlier move, or more (the breakdown)."
            )
        return (
            f"{claim}, unless the slope of the gap in trends changed by {self.breakdown:.3g} or more from one period "
            "to the next (the breakdown)."
        )

    def _guide(self) -> str:
        return _GUIDES[self.restriction]

    def _figures(self) -> dict[str, float]:
        ends = {
            f"Bound {plain(bound)}, {side} limit": end
            for bound, pair in zip(self._bounds.tolist(), self._ends.tolist(), strict=True)
            for side, end in zip(("lower", "upper"), pair, strict=True)
        }
        return ends | {"Breakdown": self.breakdown}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Power(TargetAnalysis):
    """What a test of each estimate before the reference would detect (Roth 2022).

    Attributes
    ----------
    slope : float
        The linear trend, per unit of event time, that the test detects with probability `power`.
    bias : float
        What that trend would add to the target.
    size : float
        How often the test rejects when trends are parallel.
    target, original
        The target in words, and its estimate and interval under parallel trends.
    """

    power: float
    slope: float
    bias: float
    size: float
    _reference: float
    _study: pd.DataFrame

    @documented
    def tidy(self) -> pd.DataFrame:
        """One row with `power`, `slope`, `bias` and `size`.

        {att_gt_example}
        >>> fit.aggregate("event").power(0.5).tidy()["power"].tolist()
        [0.5]
        """
        return pd.DataFrame([{"power": self.power, "slope": self.slope, "bias": self.bias, "size": self.size}])

    @documented
    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the event study with the detectable trend, upwards and downwards.

        Parameters
        ----------
        {ax}

        {att_gt_example}
        >>> ax = fit.aggregate("event").power().plot()
        """
        return sensitivity_plots.trend(replace(self._view(), table=self._study), self._reference, self.slope, ax)

    def _conclusions(self) -> list[str]:
        test = f"The pre-test rejects if any {self._about.spec.level * 100:g}% interval before the reference excludes "
        test += f"zero. With parallel trends, that happens {self.size:.0%} of the time."
        if self.slope == 0:
            return [self._original_line(), test, "So it reaches this power with no trend at all. Ask for more power."]
        finding = (
            f"It detects a linear trend of {self.slope:.3g} per unit of event time with {self.power * 100:g}% power. "
            f"That trend would add {self.bias:.3g} to the {self.target}."
        )
        return [self._original_line(), test, finding]

    def _guide(self) -> str:
        return "Passing the pre-test says little if a trend that it can miss would explain the effect (Roth)."

    def _figures(self) -> dict[str, float]:
        return {"Power": self.power, "Detectable slope": self.slope, "Its bias": self.bias}


def sensitivity_of(result: EstimateTable, restriction: str, bounds: Bounds, target: Target, term: Any) -> Sensitivity:
    notes = Notes()
    study, weights, described = _read(result, target, term, notes)
    robust = robust_intervals(study, weights, restriction, bounds, notes)
    if np.isinf(robust.ends).any():
        notes.add("An interval with infinite ends is unbounded: that bound rules out no value.")
    shown = None if bounds is None else robust.bounds.tolist()
    call = method_call("sensitivity", restriction, bounds=shown, target=_plainly(target), term=term)
    return Sensitivity(
        **_origin(result, call, notes),
        **described,
        kind="sensitivity",
        title=f"Sensitivity to parallel trends ({restriction})",
        restriction=restriction,
        breakdown=robust.breakdown,
        observed=robust.observed,
        _positive=robust.positive,
        _bounds=robust.bounds,
        _ends=robust.ends,
    )


def power_of(result: EstimateTable, power: float, target: Target, term: Any) -> Power:
    notes = Notes()
    study, weights, described = _read(result, target, term, notes)
    slope, size = detectable_slope(study, power)
    if slope == 0:
        notes.warn(f"The pre-test rejects {size:.0%} of the time with no trend at all, so the slope is 0. Raise power.")
    return Power(
        **_origin(result, method_call("power", float(power), target=_plainly(target), term=term), notes),
        **described,
        kind="power",
        title="Power of the pre-test",
        power=float(power),
        slope=slope,
        bias=float(slope * weights @ (study.events - study.reference)),
        size=size,
        _reference=study.reference,
        _study=pd.DataFrame({"event": study.events, **study.estimates.columns(), "lone": study.estimates.lone_rows}),
    )


def _origin(result: EstimateTable, call: str, notes: Notes) -> dict[str, Any]:
    """The fields that an analysis takes over from the result. Its heading names the base that it starts from."""
    origin, about = result._origin(call, notes.publish()), result._about
    if about.spec.base != "efficient":
        return origin
    facts = {heading: fact for heading, fact in about.facts if heading != "Assumes"}
    facts["Design"] = facts["Design"].replace(about.spec.base, "universal")
    return origin | {"_about": replace(about, facts=tuple(facts.items()))}


def _read(result: EstimateTable, target: Target, term: Any, notes: Notes) -> tuple[Study, Floats, dict[str, Any]]:
    """The study, the target's weights, and the fields of a `TargetAnalysis`."""
    study, subject = study_of(result, term, notes)
    weights = study.weights(target)
    used = np.flatnonzero(weights)
    first, last = (event_text(study.events[end]) for end in used[[0, -1]])
    if np.ptp(used) >= len(used) or not np.allclose(weights[used], 1 / len(used)):
        words = f"weighted sum of the {subject} over event times {first} to {last}"
    elif len(used) > 1:
        words = f"mean {subject} over event times {first} to {last}"
    else:
        words = f"{subject} at event time {first}"
    return study, weights, {"target": words, "original": study.estimates.combine(weights[None]).interval()}


def _plainly(target: Any) -> Any:
    """A checked target with Python's own numbers, as the call shows it."""
    if hasattr(target, "items"):
        return {_plainly(event): _plainly(weight) for event, weight in target.items()}
    return target.item() if isinstance(target, np.generic) else target
