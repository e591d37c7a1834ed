"""Estimates with their influence functions: the one type that all inference is written against."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from didml._types import Floats, Ints
from didml.inference.bands import bootstrap_draws, critical_value, simulated_critical_value


@dataclass(frozen=True, eq=False)
class Sampling:
    """Which units are independent, and how uncertainty is to be reported."""

    unit_ids: pd.Index
    cluster: Ints | None = None
    level: float = 0.95
    bootstrap: int = 0
    seed: int = 0
    multiplier: str = "rademacher"

    @property
    def n_clusters(self) -> int:
        return len(self.unit_ids) if self.cluster is None else int(self.cluster.max()) + 1

    def cluster_sums(self, influence: Floats) -> Floats:
        if self.cluster is None:
            return influence
        sums = [np.bincount(self.cluster, row, self.n_clusters) for row in influence]
        return np.array(sums).reshape(len(influence), self.n_clusters)


@dataclass(frozen=True)
class Interval:
    """One estimate with its pointwise confidence interval."""

    estimate: float
    std_error: float
    p_value: float
    conf_low: float
    conf_high: float

    def __str__(self) -> str:
        return f"{self.estimate:.4g} ({self.std_error:.4g}), interval [{self.conf_low:.4g}, {self.conf_high:.4g}]"


@dataclass(frozen=True, eq=False)
class Estimates:
    """Estimates whose errors are, to first order, the row sums of `influence`, which has a column for each unit.

    A missing estimate is NaN, and a normalised one is 0. Neither has influence or a standard error.
    """

    values: Floats
    influence: Floats
    sampling: Sampling

    def __post_init__(self) -> None:
        self.values.setflags(write=False)
        self.influence.setflags(write=False)

    def take(self, rows: Any) -> "Estimates":
        return Estimates(self.values[rows], self.influence[rows], self.sampling)

    def combine(self, weights: Any) -> "Estimates":
        """Linear combinations with fixed weights, one for each row of `weights`."""
        matrix = sparse.csr_array(weights, dtype=float)
        matrix.eliminate_zeros()
        values, influence = matrix @ self.values, matrix @ self.influence
        influence[np.isnan(values)] = 0
        return Estimates(values, influence, self.sampling)

    def mean(self, rows: Any) -> "Estimates":
        """The plain mean of those of the rows that have a value; NaN if none has."""
        weights = np.zeros(len(self.values))
        weights[rows] = 1
        weights[np.isnan(self.values)] = 0
        if not weights.any():
            return Estimates(np.array([np.nan]), np.zeros((1, self.influence.shape[1])), self.sampling)
        return self.combine(weights[None] / weights.sum())

    def join(self, *others: "Estimates") -> "Estimates":
        parts = (self, *others)
        values = np.concatenate([part.values for part in parts])
        return Estimates(values, np.vstack([part.influence for part in parts]), self.sampling)

    def with_sampling(self, **changes: Any) -> "Estimates":
        return replace(self, sampling=replace(self.sampling, **changes))

    @cached_property
    def cluster_sums(self) -> Floats:
        return self.sampling.cluster_sums(self.influence)

    @cached_property
    def _draws(self) -> Floats:
        sampling = self.sampling
        return bootstrap_draws(self.cluster_sums, sampling.bootstrap, sampling.multiplier, sampling.seed)

    @property
    def _root(self) -> Floats:
        """A matrix whose product with its transpose is the covariance."""
        return self._draws / np.sqrt(self.sampling.bootstrap) if self.sampling.bootstrap else self.cluster_sums

    @cached_property
    def std_errors(self) -> Floats:
        errors = np.sqrt(np.einsum("ij,ij->i", self._root, self._root))
        return np.where(errors > 0, errors, np.nan)

    def covariance(self) -> Floats:
        """From the bootstrap draws if there are any, and otherwise analytic, with no small-sample factor."""
        covariance = self._root @ self._root.T
        covariance[np.isnan(self.values)] = covariance[:, np.isnan(self.values)] = np.nan
        return covariance

    @cached_property
    def band_multiple(self) -> float:
        """How many standard errors make a band that covers all the estimates at once."""
        varies, sampling = ~np.isnan(self.std_errors), self.sampling
        pointwise = float(special.ndtri(0.5 + sampling.level / 2))
        if varies.sum() < 2:
            return pointwise
        if sampling.bootstrap:
            return max(pointwise, critical_value(self._draws[varies] / self.std_errors[varies, None], sampling.level))
        return max(pointwise, simulated_critical_value(self._root, varies, sampling.level, sampling.seed))

    def p_values(self) -> Floats:
        return 2 * special.ndtr(-np.abs(self.values / self.std_errors))

    def columns(self) -> dict[str, Floats]:
        """The statistical columns of a tidy table."""
        values, errors = self.values, self.std_errors
        half, band = special.ndtri(0.5 + self.sampling.level / 2) * errors, self.band_multiple * errors
        return {
            "estimate": values,
            "std_error": errors,
            "statistic": values / errors,
            "p_value": self.p_values(),
            "conf_low": values - half,
            "conf_high": values + half,
            "band_low": values - band,
            "band_high": values + band,
        }

    def interval(self) -> Interval:
        """The first estimate on its own."""
        columns = self.columns()
        return Interval(*(float(columns[name][0]) for name in Interval.__dataclass_fields__))
