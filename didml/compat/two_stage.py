"""Imputation as R's and Stata's commands take it: any fixed effects, and any weights on the treated rows.

`didml.imputation` covers unit or cohort effects with period effects, and is the one that scales and calibrates.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import sparse

from didml._types import Floats, Ints, Mask
from didml.data.limits import check_memory
from didml.errors import DataError, count
from didml.estimators.regression.estimability import NullSpace, typical_changes
from didml.inference.estimates import Estimates, Sampling
from didml.linalg import centre, cross_products, independent_columns, indicators

_MOST_COLUMNS = 6_000
_COLLINEAR = 1e-10
Coefficient = tuple[float, Floats]
"""An estimate, and each cluster's influence on it."""


def codes_of(*columns: np.ndarray) -> Ints:
    """Each row's combination of these values, numbered from 0."""
    codes = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        own, distinct = pd.factorize(column, use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + own)[0]
    return codes


@dataclass(frozen=True, eq=False)
class TwoStageDesign:
    """A linear model's complete rows.

    Attributes
    ----------
    cluster, effects
        Codes from `codes_of`.
    controls
        The regressors whose coefficients can be reported.
    slopes
        Regressors that have a coefficient for each level of a factor, beside its codes.
    constant
        Whether a model with no fixed effect has an intercept.
    """

    outcome: Floats
    weight: Floats
    cluster: Ints
    effects: Sequence[Ints]
    controls: Mapping[str, Floats] = field(default_factory=dict)
    slopes: Sequence[tuple[Ints, Floats]] = ()
    constant: bool = True

    @property
    def spans_constant(self) -> bool:
        return self.constant or bool(self.effects)

    @property
    def n_clusters(self) -> int:
        return int(self.cluster.max()) + 1

    def estimates(self, coefficients: Sequence[Coefficient | None], level: float) -> Estimates:
        """Coefficients as didml's estimates, in which None is a missing one."""
        rows = [row or (np.nan, np.zeros(self.n_clusters)) for row in coefficients]
        sampling = Sampling(pd.RangeIndex(self.n_clusters), level=level)
        return Estimates(np.array([value for value, _ in rows]), np.array([sums for _, sums in rows]), sampling)


class TwoStageRegression:
    """Weighted least squares on the `fitted` rows, with the largest fixed effect absorbed.

    Attributes
    ----------
    residual, imputable
        For every row, fitted or not: its residual, and whether the fit determines it.
    """

    def __init__(self, design: TwoStageDesign, fitted: Mask) -> None:
        if not fitted.any():
            raise DataError("there are no untreated rows to fit the model on. Check the treatment and its dates.")
        if (design.weight < 0).any():
            raise DataError("there are negative weights. Correct them, or leave those rows out.")
        if design.n_clusters < 2:
            raise DataError("there is one cluster, so no standard error exists. Cluster at a finer level.")
        self.design, self.fitted, self._weight = design, fitted, design.weight * fitted
        absorbed, *others = sorted(design.effects, key=np.max, reverse=True) or [np.zeros(len(fitted), np.int64)]
        self._absorbed, self._columns = absorbed, _columns(design, others)
        mass = np.bincount(absorbed, self._weight) * design.spans_constant
        self._per_mass = np.divide(1, mass, out=np.zeros(len(mass)), where=mass > 0)
        links = indicators(absorbed, len(mass), self._weight).T @ self._columns
        self._means = sparse.csr_array(links * self._per_mass[:, None])
        gram = (self._columns.T @ (self._columns * self._weight[:, None])).toarray()
        within = gram - (links.T @ self._means).toarray()
        self._kept, self._inverse = _inverse(within, np.diag(gram))
        self._space = NullSpace(within, self._inverse, np.ones(len(gram)))
        self.rank = int((mass > 0).sum()) + len(self._kept)
        self.residual = design.outcome - self._project(self._weight * design.outcome)
        directions = self._space.directions
        self.imputable = self._space.unmoved(self._within(directions).T) & (
            (mass > 0)[absorbed] | (not design.spans_constant)
        )

    def by_cluster(self, values: Floats) -> Floats:
        return np.bincount(self.design.cluster, values, self.design.n_clusters)

    def imputation_error(self, weights: Floats) -> Floats:
        """Each cluster's influence, through the fit, on this weighted sum of residuals."""
        return -self.by_cluster(self._weight * self.residual * self._project(weights))

    @property
    def unidentified_controls(self) -> list[str]:
        names, directions = list(self.design.controls), self._space.directions
        known = self._space.unmoved(directions[len(directions) - len(names) :].T)
        return [name for name, identified in zip(names, known, strict=True) if not identified]

    def outcome_weights(self, name: str) -> Floats | None:
        """The weights on the outcomes that give a control's coefficient, or None if the data do not identify it."""
        controls = self.design.controls
        place = self._columns.shape[1] - len(controls) + list(controls).index(name)
        if not self._space.unmoved(self._space.directions[place]):
            return None
        return self._weight * self._within(self._inverse[place]) / _scale(controls[name])

    def coefficient(self, name: str, factor: float = 1.0) -> Coefficient | None:
        """A control's coefficient, with its variance times `factor`."""
        if (weights := self.outcome_weights(name)) is None:
            return None
        return float(weights @ self.design.outcome), np.sqrt(factor) * self.by_cluster(weights * self.residual)

    def small_sample_factor(self, rows: Mask, spent: int = 0) -> float:
        """That of reghdfe on these rows, in which effects nested in the clusters are free. fixest has `spent` = 1."""
        design, cluster = self.design, self.design.cluster[rows]
        levels = [len(np.unique(codes[rows])) for codes in design.effects]
        nested = [codes_of(codes[rows], cluster).max() < own for codes, own in zip(design.effects, levels, strict=True)]
        slopes = int((self._kept >= self._columns.shape[1] - len(design.controls)).sum())
        slopes += sum(len(np.unique(codes[rows])) for codes, _ in design.slopes)
        effects = sum(own - 1 for own, free in zip(levels, nested, strict=True) if not free)
        size, clusters = int(rows.sum()), len(np.unique(cluster))
        left = size - slopes - effects - (spent if any(nested) else 1)
        return (size - 1) / max(left, 1) * clusters / max(clusters - 1, 1)

    def _within(self, coefficients: Floats) -> Floats:
        return self._columns @ coefficients - (self._means @ coefficients)[self._absorbed]

    def _project(self, values: Floats) -> Floats:
        """Z (Z'WZ)^- Z' times `values`, where Z holds every regressor."""
        totals = np.bincount(self._absorbed, values)
        coefficients = self._inverse @ (self._columns.T @ values - self._means.T @ totals)
        return (totals * self._per_mass)[self._absorbed] + self._within(coefficients)


def _scale(values: Floats) -> float:
    return float(values.std()) or 1.0


def _standardised(values: Floats, centred: bool) -> Floats:
    return (centre(values[None])[0] if centred else values) / _scale(values)


def _columns(design: TwoStageDesign, effects: Sequence[Ints]) -> sparse.csr_array:
    """Indicators, slopes by level and then the controls, each on a scale near one."""
    size = len(design.outcome)
    blocks = [(codes, np.ones(size)) for codes in effects]
    # Centring leaves the model as it is only if it has an intercept for each of the slope's levels.
    for codes, values in design.slopes:
        nested = any(codes_of(effect, codes).max() == effect.max() for effect in design.effects)
        blocks.append((codes, _standardised(values, nested)))
    for values in design.controls.values():
        blocks.append((np.zeros(size, np.int64), _standardised(values, design.spans_constant)))
    width = sum(int(codes.max()) + 1 for codes, _ in blocks)
    if width > _MOST_COLUMNS:
        raise DataError(
            f"beside its largest fixed effect the model has {width:,} columns, and the limit is {_MOST_COLUMNS:,}. "
            "Use coarser effects."
        )
    check_memory(6 * width**2 + 5 * size * len(blocks), "This regression", "Use fewer effects, or didml.imputation.")
    matrices = [indicators(codes, int(codes.max()) + 1, values) for codes, values in blocks]
    return sparse.csr_array(sparse.hstack(matrices)) if matrices else sparse.csr_array((size, 0))


def _inverse(gram: Floats, scale: Floats) -> tuple[Ints, Floats]:
    """The first columns that span them all, and the inverse on those, with zeros elsewhere."""
    varies = np.flatnonzero(np.diag(gram) > _COLLINEAR * scale)
    kept, whitening = independent_columns(gram[np.ix_(varies, varies)])
    inverse = np.zeros(gram.shape)
    inverse[np.ix_(varies[kept], varies[kept])] = whitening.T @ whitening
    return varies[kept], inverse


def treated_sum(
    fit: TwoStageRegression, weights: Floats, groups: Ints, pools: bool, leave_out: bool = False
) -> Coefficient:
    """A weighted sum of the treated rows' effects, with the variance of Borusyak, Jaravel and Spiess' Theorem 3.

    The weights are held fixed, and effects are centred within `groups` by their squared weights. Stata `pools` each
    cluster's weights before squaring them, and R does not.
    """
    rows = np.flatnonzero(weights)
    weight, effect, group, cluster = weights[rows], fit.residual[rows], groups[rows], fit.design.cluster[rows]
    pair = codes_of(group, cluster if pools else rows)
    own = np.bincount(pair, weight)[pair]
    total = np.bincount(group, own * weight)[group]
    total[total <= 0] = np.inf
    centred = effect - np.bincount(group, own * weight * effect)[group] / total
    if leave_out:
        if (own**2 / total > 0.99999).any():
            raise DataError("leaveout needs two clusters in every group. Pool small cohorts with avgeffectsby().")
        centred /= 1 - own**2 / total
    treated = np.bincount(cluster, weight * centred, fit.design.n_clusters)
    return float(weight @ effect), treated + fit.imputation_error(weights)


def with_leads(design: TwoStageDesign, untreated: Mask, leads: Mapping[str, Mask]) -> TwoStageRegression:
    """The regression on untreated rows, with these indicators after the controls."""
    added = {name: rows.astype(float) for name, rows in leads.items()}
    return TwoStageRegression(replace(design, controls={**design.controls, **added}), untreated)


def second_stage(fit: TwoStageRegression, regressors: Mapping[str, Floats]) -> list[Coefficient | None]:
    """Gardner's regression of the imputable rows' residuals, with no constant and no small-sample factor.

    A coefficient that the data do not identify is None.
    """
    matrix, weight = np.array(list(regressors.values())), fit.design.weight * fit.imputable
    gram = cross_products(matrix, weight)
    kept, inverse = _inverse(gram, np.zeros(len(gram)))
    if not len(kept):
        raise DataError("the second stage is zero in every row that can be imputed. Check its variables.")
    values = inverse @ (matrix @ (weight * fit.residual))
    errors, found = fit.residual - values @ matrix, {}
    sizes = np.array([typical_changes(column[:, None])[0] for column in matrix])
    space = NullSpace(gram, inverse, sizes)
    # In each regressor's own typical change, so that its units do not matter.
    for place in np.flatnonzero(space.estimable(np.diag(sizes))).tolist():
        weights = weight * (inverse[place] @ matrix)
        found[place] = float(values[place]), fit.by_cluster(weights * errors) + fit.imputation_error(weights)
    return [found.get(place) for place in range(len(matrix))]


def incomplete_second_stage(rows: int) -> str:
    """The warning on rows that lack a regressor of the second stage."""
    return (
        f"The second stage leaves out {count(rows, 'row')} with a missing value. They still count in the first stage "
        "and its sampling error, which the original did2s omits, so its standard errors differ."
    )
