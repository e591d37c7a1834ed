"""An event study as levels around one reference period, and as the slopes between its event times."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from didml._types import Floats
from didml.errors import DataError, Notes, event_examples, event_text
from didml.events import event_time, match_event
from didml.inference.estimates import Estimates

Target = float | Mapping[float, float] | None
# Older saved files hold event times to six digits.
_CLOSE = 1e-5
# The error model's covariance may be singular. Adding a small share of the estimated one, which is not, mends that.
# It affects only the choice of weights, and so an interval's length: the standard error uses the estimated one alone.
_RIDGE = 0.01
# A standard error below this share of the largest estimate is rounding error.
_ROUNDING = 1e-11
# A correlation matrix with a smaller eigenvalue is singular but for rounding error.
_SINGULAR = 1e-9
_NARROW = "Narrow the window with min_event and max_event"


@dataclass(frozen=True, eq=False)
class Slopes:
    """The change per period between neighbouring event times, the reference among them.

    Attributes
    ----------
    lengths
        How many periods each slope spans.
    n_before
        How many slopes end at the reference or before it.
    weights
        The target's estimate is ``weights @ values``. They are zero before the reference.
    guide
        The covariance under which to choose an estimator. With few clusters this is the error model's, as weights
        optimised on the noisy `covariance` would understate the variance.
    """

    values: Floats
    covariance: Floats
    lengths: Floats
    n_before: int
    weights: Floats
    level: float
    guide: Floats

    @property
    def estimate(self) -> float:
        return float(self.weights @ self.values)

    def widened(self, factor: float) -> "Slopes":
        return replace(self, covariance=self.covariance * factor**2, guide=self.guide * factor**2)


@dataclass(frozen=True, eq=False)
class Study:
    """Estimates at ascending `events`, each relative to the `reference`, which is not among them."""

    events: Floats
    estimates: Estimates
    reference: float

    @classmethod
    def of(cls, events: Floats, estimates: Estimates, reference: float, notes: Notes) -> "Study":
        """Leave out the reference and the rows with no estimate, and check that the rest can be analysed."""
        used = ~np.isnan(estimates.values) & (np.abs(events - reference) > _CLOSE)
        study = cls(events[used], estimates.take(used), reference)
        if not study.n_before:
            raise DataError(
                f"There is no estimate before the reference period (event time {event_text(reference)}), so nothing "
                "shows how the trends differed. Lower min_event (blp and subgroups start at 0), or add earlier periods."
            )
        if study.n_before == len(study.events):
            raise DataError(f"There is no estimate after event time {event_text(reference)}. Raise max_event.")
        study._check_covariance()
        if np.ptp(gaps := np.diff(study.times)) > _CLOSE:
            widest = int(gaps.argmax())
            notes.warn(
                f"Event times are unevenly spaced (from {event_text(study.times[widest])} to "
                f"{event_text(study.times[widest + 1])}, for one), so each change is divided by the periods it spans."
            )
        if abs(study.period - 1) > _CLOSE:
            notes.add(f"One period is {study.period:.4g} units of event time.")
        return study

    def _check_covariance(self) -> None:
        errors = np.sqrt(np.diag(covariance := self.estimates.covariance()))
        if (exact := ~(errors > _ROUNDING * np.abs(self.estimates.values).max())).any():
            raise DataError(
                f"There is no standard error at event time {event_examples(self.events[exact], 8)}, so the "
                f"covariance matrix is singular. {_NARROW}, or check that the outcome has noise in those periods."
            )
        if np.linalg.eigvalsh(covariance / np.outer(errors, errors))[0] < _SINGULAR:
            raise DataError(
                f"The covariance matrix of these {len(errors)} estimates is singular: some combination of them would "
                f"seem to have no error, as happens with more event times than clusters. {_NARROW}."
            )

    @property
    def n_before(self) -> int:
        return int((self.events < self.reference).sum())

    @property
    def times(self) -> Floats:
        """The event times with the reference."""
        return np.insert(self.events.astype(float), self.n_before, self.reference)

    @property
    def period(self) -> float:
        return float(np.diff(self.times).min())

    @property
    def normal_multiple(self) -> float:
        """The normal critical value of a two-sided interval."""
        return float(special.ndtri(0.5 + self.estimates.sampling.level / 2))

    def differences(self) -> Floats:
        """The matrix that turns the estimates into slopes."""
        changes = np.delete(np.diff(np.eye(len(self.times)), axis=0), self.n_before, axis=1)
        return changes * self.period / np.diff(self.times)[:, None]

    def slopes(self, target: Floats) -> Slopes:
        """The same study in slopes, for a target with these weights on the estimates."""
        matrix, lengths = self.differences(), np.diff(self.times) / self.period
        weights = np.cumsum(target[::-1])[::-1] * lengths * (self.events > self.reference)
        covariance = guide = matrix @ self.estimates.covariance() @ matrix.T
        if (calibration := self.estimates.calibration) is not None:
            guide = matrix @ calibration.stationary_covariance() @ matrix.T + _RIDGE * covariance
        level = self.estimates.sampling.level
        return Slopes(matrix @ self.estimates.values, covariance, lengths, self.n_before, weights, level, guide)

    def weights(self, target: Target) -> Floats:
        """Each estimate's weight in an event time, a mapping of weights, or by default the mean from 0 on."""
        later = self.events > self.reference
        if target is None:
            if not (treated := later & (self.events >= 0)).any():
                raise DataError("There is no estimate from event time 0 on. Raise max_event, or name a target.")
            return treated / treated.sum()
        pairs = list(target.items()) if hasattr(target, "items") else [(target, 1.0)]
        if not all(is_number(value) and np.isfinite(value) for pair in pairs for value in pair):
            raise DataError(f"target={target!r} must be an event time, or weights by event time: {{0: 0.5, 1: 0.5}}.")
        weights = np.zeros(len(self.events))
        for event, weight in pairs:
            if not (matching := later & (self.events == match_event("target", event, self.events))).any() and weight:
                raise DataError(
                    f"target= names event time {event_text(event)}, which is not an estimate after the reference "
                    f"period. Choose from {event_examples(self.events[later], 30)}."
                )
            weights[matching] += weight
        if not weights.any():
            raise DataError("target= gives no event time any weight. Leave it out for the mean from event time 0 on.")
        return weights


def is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def half_widths(estimates: Estimates) -> Floats:
    """Half the length of each estimate's pointwise interval, calibrated or not."""
    return estimates.multiples * estimates.std_errors


def accumulate(events: Floats, estimates: Estimates, reference: float, step: float) -> tuple[Floats, Estimates]:
    """Levels from a varying base, whose rows before adoption are each the change over the last `step`."""
    changes = events < 0
    ends = events[changes]
    gaps = np.diff(ends, append=0)
    if (gaps > step + _CLOSE).any() or np.isnan(estimates.values[changes]).any():
        raise DataError(
            "With a varying base, each row before adoption is a change, and some are missing, so they cannot be "
            'summed to levels. Fit again with base="universal".'
        )
    if not (ends < reference + _CLOSE).any():
        return events[~changes], estimates.take(~changes)
    times = np.concatenate([event_time(ends[:1], step), ends])
    sums = np.tril(np.ones((len(times), len(events))), -1)
    sums -= sums[np.abs(times - reference).argmin()]
    return np.concatenate([times, events[~changes]]), estimates.combine(
        np.vstack([sums, np.eye(len(events))[~changes]])
    )
