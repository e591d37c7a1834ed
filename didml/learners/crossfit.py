"""Folds, and predictions from models that never saw the row's fold."""

import numpy as np

from didml._types import Floats, Ints
from didml.learners.trainers import Features, Learner, Model


def assign_folds(stratum: Ints, cluster: Ints | None, n_folds: int, generator: np.random.Generator) -> Ints:
    """A fold for each unit. Clusters stay whole, and each stratum is dealt out evenly."""
    if cluster is not None:
        return assign_folds(stratum[np.unique(cluster, return_index=True)[1]], None, n_folds, generator)[cluster]
    fold = np.empty(len(stratum), dtype=np.int64)
    fold[np.lexsort([generator.random(len(stratum)), stratum])] = np.arange(len(stratum)) % n_folds
    return fold


def cross_fit(
    learner: Learner, features: Features, fold: Ints, rows: Ints, target: Floats, weight: Floats, binary: bool = False
) -> tuple[Floats, dict[int, Model]]:
    """Predictions for every row of the sample, from models trained on those of `rows` in other folds.

    `target` and `weight` belong to `rows`. If one fold holds them all, its model has to use them. Without
    covariates there is nothing to overfit, so all rows are used and the result is the plain difference in means.
    """
    predictions, models = np.empty(len(fold)), {}
    for held_out in np.flatnonzero(np.bincount(fold)).tolist():
        train = np.flatnonzero(fold[rows] != held_out)
        if not len(train) or not len(features.covariates) or (binary and np.ptp(target[train]) == 0):
            train = np.arange(len(rows))
        models[held_out] = learner.fit(features, rows[train], target[train], weight[train], binary)
        test = np.flatnonzero(fold == held_out)
        predictions[test] = features.predict(models[held_out], test)
    return predictions, models
