"""Estimators that the user supplies: scikit-learn's, or anything with their `fit` and `predict`."""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import sklearn
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.pipeline import Pipeline

from didml._types import Floats, Ints
from didml.errors import DataError
from didml.learners.features import Features
from didml.learners.scikit import log_odds
from didml.learners.trainers import Learner, Model

_WEIGHT = "sample_weight"
# Weights have a mean of one. If they differ by less than this, they are equal but for rounding.
_EQUAL_WEIGHTS = 1e-9


def offers(estimator: Any, method: str) -> bool:
    """Whether it has the method, or may have once it is fitted, as a stack does."""
    return not isinstance(estimator, type) and (hasattr(type(estimator), method) or hasattr(estimator, method))


def classifies(estimator: Any) -> bool:
    return (
        bool(is_classifier(estimator)) if isinstance(estimator, BaseEstimator) else offers(estimator, "predict_proba")
    )


@dataclass(frozen=True, eq=False)
class SuppliedModel:
    estimator: Any
    binary: bool

    def predict(self, covariates: Floats) -> Floats:
        estimator, size = self.estimator, covariates.shape[1]
        if not size:
            return np.empty(0)
        with _running(estimator, f"to predict {size:,} rows"):
            if classifies(estimator):
                values = np.asarray(estimator.predict_proba(covariates.T), dtype=float)[:, 1]
            else:
                values = np.asarray(estimator.predict(covariates.T), dtype=float).ravel()
        if len(values) != size or not np.isfinite(values).all():
            raise DataError(
                f"learner={estimator!r} must predict one finite number for each row, but for {size:,} rows it gave "
                f"{np.isfinite(values).sum():,}. Check its settings, or use another learner."
            )
        return log_odds(values) if self.binary else values


@dataclass(frozen=True)
class SuppliedLearner(Learner):
    """An estimator that takes no sample weights is fitted to rows repeated in proportion to theirs."""

    estimator: Any
    seed: int
    slow = True

    def _fit(self, features: Features, rows: Ints, target: Floats, weight: Floats, binary: bool) -> Model:
        points, options = features.covariates[:, rows].T, {}
        with _running(self.estimator, f"on {len(rows):,} rows"):
            estimator = clone(self.estimator, safe=False)
            _seed(estimator, self.seed % 2**32)
            if np.ptp(weight) > _EQUAL_WEIGHTS:
                if name := _weight_argument(estimator):
                    options[name] = weight
                else:
                    # In their own order, evenly spaced draws would fall in step with weights that alternate.
                    order = np.random.default_rng(self.seed).permutation(len(rows))
                    repeated = np.sort(order[np.searchsorted(np.cumsum(weight[order]), np.arange(len(rows)) + 0.5)])
                    points, target = points[repeated], target[repeated]
            estimator.fit(points, target.astype(int) if classifies(estimator) else target, **options)
        return SuppliedModel(estimator, binary)


@contextmanager
def _running(estimator: Any, doing: str) -> Iterator[None]:
    """Name the learner in its failures. Weights go by their argument's name, which metadata routing would refuse."""
    try:
        with sklearn.config_context(enable_metadata_routing=False):
            yield
    except MemoryError:
        raise
    except Exception as error:
        reason = str(error).strip().partition("\n")[0].rstrip(".")
        raise DataError(
            f"learner={estimator!r} failed {doing}: {type(error).__name__}: {reason}. It gets a plain array with a "
            "column for each covariate. Check its settings, or use another learner."
        ) from error


def _parts(value: Any) -> list[Any]:
    """What an estimator or a collection holds, one level down."""
    if isinstance(value, Mapping):
        return list(value.values())
    if isinstance(value, list | tuple):
        return list(value)
    return list(value.get_params(deep=False).values()) if offers(value, "get_params") else []


def _seed(value: Any, seed: int) -> None:
    """Seed all that is unseeded in a copy: its steps, its splitters and the estimators in its grid."""
    for part in _parts(value):
        _seed(part, seed)
    if offers(value, "get_params") and offers(value, "set_params"):
        if value.get_params(deep=False).get("random_state", seed) is None:
            value.set_params(random_state=seed)
    elif getattr(value, "__dict__", {}).get("random_state", seed) is None:
        value.random_state = seed


def _weight_argument(estimator: Any) -> str | None:
    """The argument of `fit` that takes weights to every model inside."""
    if isinstance(estimator, Pipeline):
        step, last = estimator.steps[-1]
        inner = _weight_argument(last)
        return inner and f"{step}__{inner}"
    arguments = inspect.signature(estimator.fit).parameters
    passes_on = any(argument.kind is argument.VAR_KEYWORD for argument in arguments.values())
    if _WEIGHT not in arguments and not passes_on:
        return None
    if isinstance(members := getattr(estimator, "estimators", None), list):
        models = [model for _, model in members] + [getattr(estimator, "final_estimator", None)]
        weighted = all(_weight_argument(model) == _WEIGHT for model in models if offers(model, "fit"))
        return _WEIGHT if weighted else None
    inner = getattr(estimator, "estimator", getattr(estimator, "regressor", None))
    if _WEIGHT in arguments or not offers(inner, "fit"):
        return _WEIGHT if _WEIGHT in arguments else None
    grid = getattr(estimator, "param_grid", getattr(estimator, "param_distributions", None))
    swapped = [model for model in _leaves(grid) if offers(model, "predict")]
    return _weight_argument(inner) if all(map(_weight_argument, swapped)) else None


def _leaves(value: Any) -> list[Any]:
    is_collection = isinstance(value, Mapping | list | tuple)
    return [leaf for part in _parts(value) for leaf in _leaves(part)] if is_collection else [value]
