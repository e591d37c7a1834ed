"""Learners bound to one sample's covariates, and the models that they fit."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import special

from didml._types import Floats, Ints
from didml.learners.basis import Basis
from didml.learners.penalised import fit_least_squares, fit_logit, group_thresholds

# With fewer rows, or fewer of one class, a model is the mean.
MIN_ROWS = 10
_STEP_SEARCHES = 3


class Model(Protocol):
    def predict(self, covariates: Floats) -> Floats:
        """Values at points given with one row for each covariate: means, or the log odds of a binary target."""


@dataclass(frozen=True, eq=False)
class Constant:
    value: float

    def predict(self, covariates: Floats) -> Floats:
        return np.full(covariates.shape[1], self.value)


@dataclass(frozen=True, eq=False)
class BasisModel:
    basis: Basis
    coefficients: Floats

    def predict(self, covariates: Floats) -> Floats:
        return self.basis.expand(covariates) @ self.coefficients[1:] + self.coefficients[0]


@dataclass(frozen=True, eq=False)
class Average:
    """The mean of models that use only the covariates in `columns`."""

    models: tuple[Model, ...]
    columns: Ints

    def predict(self, covariates: Floats) -> Floats:
        return np.mean([model.predict(covariates[self.columns]) for model in self.models], axis=0)


class Features:
    """A sample's covariates, with their basis made once for all its models."""

    def __init__(self, covariates: Floats) -> None:
        self.covariates = covariates

    @cached_property
    def basis(self) -> Basis:
        return Basis.full(self.covariates)

    @cached_property
    def _expanded(self) -> Floats:
        return self.basis.expand(self.covariates)

    @cached_property
    def _order(self) -> Ints:
        return np.argsort(self.covariates, axis=1, kind="stable")

    def order(self, rows: Ints) -> Ints:
        """For each covariate, the order that sorts these rows."""
        position = np.full(self.covariates.shape[1], -1)
        position[rows] = np.arange(len(rows))
        order = position[self._order]
        return order[order >= 0].reshape(len(order), -1)

    def design(self, basis: Basis, rows: Ints | slice) -> Floats:
        return self._expanded[rows] if basis is self.basis else basis.expand(self.covariates[:, rows])

    def predict(self, model: Model, rows: Ints | slice) -> Floats:
        if isinstance(model, BasisModel) and model.basis is self.basis:
            return (self._expanded @ model.coefficients[1:])[rows] + model.coefficients[0]
        return model.predict(self.covariates[:, rows])


class Learner:
    """Fits a weighted regression, or the log odds of a binary target, on some rows of a sample."""

    slow = False

    def fit(self, features: Features, rows: Ints, target: Floats, weight: Floats, binary: bool = False) -> Model:
        mean = float(np.average(target, weights=weight))
        size = min(np.count_nonzero(target), np.count_nonzero(1 - target)) if binary else len(rows)
        if size < MIN_ROWS or not len(features.covariates) or np.ptp(target) <= 1e-13 * abs(mean):
            return Constant(float(special.logit(np.clip(mean, 1e-6, 1 - 1e-6))) if binary else mean)
        return self._fit(features, rows, target, weight / weight.mean(), binary)

    def _fit(self, features: Features, rows: Ints, target: Floats, weight: Floats, binary: bool) -> Model:
        raise NotImplementedError


class BasisLearner(Learner):
    """Penalised regression on the whole basis, or where that is too large, on the terms that a linear fit misses."""

    def _fit(self, features: Features, rows: Ints, target: Floats, weight: Floats, binary: bool) -> Model:
        def signal(model: Model) -> Floats:
            fitted = features.predict(model, rows)
            return weight * (target - (special.expit(fitted) if binary else fitted))

        def refit(model: BasisModel, basis: Basis) -> BasisModel:
            return model if basis.size == model.basis.size else fit_on(basis, features, rows, target, weight, binary)

        full, covariates = features.basis, features.covariates[:, rows]
        model = fit_on(
            full if full.suits(len(rows)) else full.without_nonlinear(), features, rows, target, weight, binary
        )
        if model.basis is not full:
            model = refit(model, full.screened(covariates, signal(model), len(rows)))
        for _ in range(0 if binary else _STEP_SEARCHES):
            basis = model.basis.with_steps(covariates, features.order(rows), signal(model))
            if basis is model.basis:
                break
            model = refit(model, basis)
        return model


def fit_on(basis: Basis, features: Features, rows: Ints, target: Floats, weight: Floats, binary: bool) -> BasisModel:
    groups = basis.groups
    solve = fit_logit if binary else fit_least_squares
    thresholds = group_thresholds(groups, len(basis.mean))
    return BasisModel(basis, solve(features.design(basis, rows), target, weight, groups, thresholds))
