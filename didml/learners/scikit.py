"""The named learners that run on scikit-learn."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from sklearn.base import is_classifier
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LassoCV
from sklearn.model_selection import KFold

from didml._types import Floats, Ints
from didml.learners.basis import Basis
from didml.learners.features import Features
from didml.learners.fold_regressions import FoldRegressions
from didml.learners.penalised import working_response
from didml.learners.trainers import BasisModel, Constant, Learner, Model, fit_on, predict_each

# Trees and linear fits give probabilities of exactly 0 and 1, which no odds can express.
_LEAST_PROBABILITY = 0.01


def log_odds(probability: Floats) -> Floats:
    return special.logit(np.clip(probability, _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY))


@dataclass(frozen=True, eq=False)
class TreeModel:
    estimator: Any
    binary: bool
    scaling: Basis

    def predict(self, covariates: Floats) -> Floats:
        estimator, points = self.estimator, self.scaling.standardise(covariates).T
        values = estimator.predict_proba(points)[:, 1] if is_classifier(estimator) else estimator.predict(points)
        return log_odds(values) if self.binary else values


@dataclass(frozen=True)
class LassoLearner(Learner):
    """Linear terms, with the penalty chosen by cross-validation. A logit is one lasso step from a ridge logit."""

    seed: int

    def _fit(self, features: Features, rows: Ints, target: Floats, weight: Floats, binary: bool) -> Model:
        basis = features.linear
        design = features.design(basis, rows)
        if binary:
            start, _ = fit_on(
                basis, features, FoldRegressions.single(rows, target, weight, binary), np.ones((1, basis.size), bool)
            )
            target, weight = working_response(predict_each(features, start, rows)[0], target, weight)
        mean = float(np.average(target, weights=weight))
        largest = np.abs((weight * (target - mean)) @ design).max() / weight.sum()
        if largest == 0:
            return Constant(mean)
        penalties = np.geomspace(1, 1e-3 if len(rows) > 2 * design.shape[1] else 0.03, 25)
        lasso = LassoCV(alphas=penalties, cv=KFold(5, shuffle=True, random_state=self.seed % 2**32))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            lasso.fit(design, (target - mean) / largest, sample_weight=weight)
        return BasisModel(basis, np.concatenate([[mean + lasso.intercept_ * largest], lasso.coef_ * largest]))


@dataclass(frozen=True)
class TreeLearner(Learner):
    """A random forest or gradient boosting, with leaves that grow with the sample."""

    kind: str
    seed: int
    slow = True

    def _fit(self, features: Features, rows: Ints, target: Floats, weight: Floats, binary: bool) -> Model:
        shared = {"min_samples_leaf": max(3, round(len(rows) ** 0.5)), "random_state": self.seed % 2**32}
        if self.kind == "forest":
            estimator = RandomForestRegressor(60, max_features=0.7, max_samples=0.7, **shared)
        else:
            booster = HistGradientBoostingClassifier if binary else HistGradientBoostingRegressor
            patient = min(target.sum(), (1 - target).sum()) >= 20 if binary else len(rows) >= 50
            estimator = booster(max_depth=2, max_iter=150 if patient else 20, early_stopping=bool(patient), **shared)
            estimator.set_params(max_bins=32, validation_fraction=0.2, n_iter_no_change=5, tol=1e-7 * target.var())
        # Trees hold covariates in single precision, which wild scales would defeat.
        scaling = features.linear
        return TreeModel(estimator.fit(features.design(scaling, rows), target, sample_weight=weight), binary, scaling)
