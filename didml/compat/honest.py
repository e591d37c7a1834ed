"""HonestDiD's inputs and defaults, in R and Stata alike, for didml's sensitivity analysis."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from didml._types import Floats
from didml.api.event_study import event_study
from didml.errors import DataError, examples
from didml.results.sensitivity import Sensitivity

# The method and the restriction, as HonestDiD names them.
NAMES = {"magnitude": ("C-LF", "DeltaRM"), "smoothness": ("FLCI", "DeltaSD")}
# The length of HonestDiD's default list of bounds.
N_BOUNDS = 10
_WITHOUT_REFERENCE = (
    "Leave out the reference period, from the coefficients and their covariance matrix, and do not count it among the "
    "periods before or after."
)


@dataclass(frozen=True, eq=False)
class Coefficients:
    """An event study in time order without its reference, and the target's weights on those after it."""

    values: Floats
    covariance: Floats
    n_before: int
    weights: Floats

    @classmethod
    def of(cls, values: Any, covariance: Any, n_before: int, n_after: int, weights: Any) -> "Coefficients":
        """Without `weights`, the target is the first period after the reference."""
        values = numbers(values, "The coefficients", _WITHOUT_REFERENCE).ravel()
        covariance = numbers(covariance, "The covariances", _WITHOUT_REFERENCE)
        if len(values) != n_before + n_after or covariance.shape != (len(values),) * 2:
            raise DataError(
                f"{n_before} periods before the reference and {n_after} after it do not fit {len(values)} coefficients "
                f"with a covariance matrix of shape {covariance.shape}. {_WITHOUT_REFERENCE}"
            )
        weights = np.eye(n_after)[0] if weights is None else numbers(weights, "The weights in l_vec").ravel()
        if len(weights) != n_after:
            raise DataError(f"l_vec has {len(weights)} weights, and needs one for each of the {n_after} later periods.")
        return cls(values, covariance, n_before, weights)

    def largest_curvature(self, alpha: float) -> float:
        """The highest upper confidence limit of a second difference's size, which ends the default bounds."""
        before = slice(self.n_before)
        second = np.diff(np.eye(self.n_before + 1), 2, axis=0)[:, before]
        errors = np.sqrt(np.abs(np.diag(second @ self.covariance[before, before] @ second.T)))
        return float((np.abs(second @ self.values[before]) - special.ndtri(alpha) * errors).max())

    def original(self, level: float) -> tuple[float, float]:
        """The target's interval under parallel trends."""
        after = slice(self.n_before, None)
        error = np.sqrt(self.weights @ self.covariance[after, after] @ self.weights)
        if not error:
            self._check_no_reference()
        estimate, half = self.weights @ self.values[after], special.ndtri(0.5 + level / 2) * error
        return float(estimate - half), float(estimate + half)

    def _check_no_reference(self) -> None:
        if len(exact := np.flatnonzero(np.diag(self.covariance) == 0) + 1):
            raise DataError(
                f"Coefficient {examples(exact)} (counting from 1) has no variance, as a reference period's has. "
                f"{_WITHOUT_REFERENCE}"
            )

    def sensitivity(self, restriction: str, bounds: Floats, level: float) -> Sensitivity:
        self._check_no_reference()
        events = [*range(-self.n_before - 1, -1), *range(len(self.weights))]
        study = event_study(pd.Series(self.values, events), self.covariance, level=level)
        return study.sensitivity(restriction, bounds.tolist(), dict(enumerate(self.weights.tolist())))


def numbers(values: Any, what: str, remedy: str = "") -> Floats:
    """An array of finite numbers."""
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not array.size or not np.isfinite(array).all():
        raise DataError(f"{what} must be numbers, and none may be missing. {remedy}".rstrip())
    return array
