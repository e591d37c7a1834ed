"""Cross-fitting: random folds, and predictions from models trained without the row's fold."""

import numpy as np

from didml._types import Floats, Ints
from didml.learners.features import Features
from didml.learners.fold_regressions import FoldRegressions
from didml.learners.trainers import Learner, Model, predict_each


def assign_folds(stratum: Ints, cluster: Ints | None, n_folds: int, generator: np.random.Generator) -> Ints:
    """A fold for each unit. Clusters stay whole, and each stratum is dealt out evenly."""
    if cluster is not None:
        return assign_folds(stratum[np.unique(cluster, return_index=True)[1]], None, n_folds, generator)[cluster]
    fold = np.empty(len(stratum), dtype=np.int64)
    fold[np.lexsort([generator.random(len(stratum)), stratum])] = np.arange(len(stratum)) % n_folds
    return fold


def fit_folds(
    learner: Learner,
    features: Features,
    fold: Ints,
    rows: Ints,
    target: Floats,
    weight: Floats,
    binary: bool = False,
    held_out: Ints | None = None,
) -> dict[int, Model]:
    """For each fold `held_out`, by default those of the sample, a model trained on those of `rows` in other folds.

    `target` and `weight` belong to `rows`. If one fold holds them all, its model has to use them. Without
    covariates there is nothing to overfit, so all rows are used and the result is the plain difference in means.
    """
    held_out, fold_of_row = np.flatnonzero(np.bincount(fold)) if held_out is None else held_out, fold[rows]
    uses = held_out[:, None] != np.arange(held_out[-1] + 1)
    for members in (fold_of_row[target == 0], fold_of_row[target == 1]) if binary else (fold_of_row,):
        uses[uses @ np.bincount(members, minlength=uses.shape[1]) == 0] = True
    if not features.informative:
        uses[:] = True
    models = learner.fit_each(features, FoldRegressions.of(rows, fold_of_row, uses, target, weight, binary))
    return dict(zip(held_out.tolist(), models, strict=True))


def out_of_fold(features: Features, models: dict[int, Model], fold: Ints, rows: slice) -> tuple[Floats, Floats]:
    """Each row's out-of-fold prediction, and the difference between the predictions of the next two folds' models.

    The difference measures how much a prediction depends on the random split.
    """
    return pick_out_of_fold(predict_each(features, list(models.values()), rows), list(models), fold[rows])


def pick_out_of_fold(predictions: Floats, held_out: list[int], fold: Ints) -> tuple[Floats, Floats]:
    """`out_of_fold` from every model's predictions, with a row for each of the folds `held_out`."""
    place, size = np.zeros(max(held_out) + 1, dtype=np.int64), len(fold)
    place[held_out] = np.arange(len(held_out))
    unseen, first, second = (
        predictions.take(((place + step) % len(held_out) * size).take(fold) + np.arange(size)) for step in range(3)
    )
    return unseen, first - second


def cross_fit(
    learner: Learner, features: Features, fold: Ints, rows: Ints, target: Floats, weight: Floats, binary: bool = False
) -> tuple[Floats, dict[int, Model]]:
    """Predictions for every row of the sample, and the models of `fit_folds`."""
    models = fit_folds(learner, features, fold, rows, target, weight, binary)
    return out_of_fold(features, models, fold, slice(None))[0], models
