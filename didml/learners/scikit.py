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
_MIN_PROBABILITY = 0.01

# The lasso's penalties run geometrically from the smallest that drops every term down to a share of it. With few rows
# for each column the path stops early, since nearly unpenalised fits are then slow and overfit.
_LASSO_PENALTIES = 25
_LASSO_PATH_END = 1e-3
_LASSO_SHORT_PATH_END = 0.03
_ROWS_PER_COLUMN_FOR_FULL_PATH = 2
# scikit-learn's default for cross-validation.
_LASSO_FOLDS = 5

# Leaves hold the square root of the number of rows, so that both bias and variance vanish, and at least this many.
_MIN_LEAF = 3
# Few trees, because a model is fitted for every cell and fold. Each tree sees this share of the rows, and each split
# this share of the covariates, which decorrelates the trees.
_FOREST_TREES = 60
_FOREST_SUBSAMPLE = 0.7
# Boosted trees have two-way interactions at most, as the default learner has. Coarse bins save time.
_BOOSTING_DEPTH = 2
_BOOSTING_BINS = 32
# Boosting stops when the loss on a held-out share of the rows has gained less than the tolerance (scikit-learn's
# default, times the target's variance so that units do not matter) in so many rounds.
_BOOSTING_MAX_ROUNDS = 150
_BOOSTING_VALIDATION_SHARE = 0.2
_BOOSTING_PATIENCE = 5
_BOOSTING_TOLERANCE = 1e-7
# Early stopping needs ten held-out rows, or four of each class. Smaller samples get a few rounds instead.
_ROWS_FOR_EARLY_STOPPING = 50
_CLASS_SIZE_FOR_EARLY_STOPPING = 20
_BOOSTING_SMALL_SAMPLE_ROUNDS = 20


def log_odds(probability: Floats) -> Floats:
    return special.logit(np.clip(probability, _MIN_PROBABILITY, 1 - _MIN_PROBABILITY))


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
        full_path = len(rows) > _ROWS_PER_COLUMN_FOR_FULL_PATH * design.shape[1]
        penalties = np.geomspace(1, _LASSO_PATH_END if full_path else _LASSO_SHORT_PATH_END, _LASSO_PENALTIES)
        lasso = LassoCV(alphas=penalties, cv=KFold(_LASSO_FOLDS, shuffle=True, random_state=self.seed % 2**32))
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
        shared = {"min_samples_leaf": max(_MIN_LEAF, round(len(rows) ** 0.5)), "random_state": self.seed % 2**32}
        if self.kind == "forest":
            estimator = RandomForestRegressor(
                _FOREST_TREES, max_features=_FOREST_SUBSAMPLE, max_samples=_FOREST_SUBSAMPLE, **shared
            )
        else:
            booster = HistGradientBoostingClassifier if binary else HistGradientBoostingRegressor
            if binary:
                stops_early = bool(min(target.sum(), (1 - target).sum()) >= _CLASS_SIZE_FOR_EARLY_STOPPING)
            else:
                stops_early = len(rows) >= _ROWS_FOR_EARLY_STOPPING
            estimator = booster(
                max_depth=_BOOSTING_DEPTH,
                max_bins=_BOOSTING_BINS,
                max_iter=_BOOSTING_MAX_ROUNDS if stops_early else _BOOSTING_SMALL_SAMPLE_ROUNDS,
                early_stopping=stops_early,
                validation_fraction=_BOOSTING_VALIDATION_SHARE,
                n_iter_no_change=_BOOSTING_PATIENCE,
                tol=_BOOSTING_TOLERANCE * target.var(),
                **shared,
            )
        # Trees hold covariates in single precision, which wild scales would defeat.
        scaling = features.linear
        return TreeModel(estimator.fit(features.design(scaling, rows), target, sample_weight=weight), binary, scaling)
