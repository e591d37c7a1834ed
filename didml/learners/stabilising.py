"""Keep cross-fitted regressions from extrapolating their noise to outlying or heavily weighted points.

Each fold's model is split into its linear projection and a nonlinear remainder. Fold k then predicts

    mean over folds of the linear projections  +  reliability * remainder of fold k.

The linear part has few parameters and needs no cross-fitting. Sharing it matters because a large county would otherwise
be predicted by the one model that was trained on nothing like it. The reliability is

    max(0,  1 - (V / S)**2,  1 - (2 / t)**4 if t > 2),

where S is the mean square of the remainder at the target rows, V is its jackknife variance across folds, and t tests
whether the out-of-fold remainder predicts the training rows' linear residuals.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from didml._types import Floats, Ints
from didml.learners.crossfit import pick_out_of_fold
from didml.learners.features import Features
from didml.learners.trainers import Model, predict_each, without_levels
from didml.linalg import Gram

# A remainder that is smaller than this share of the predictions, in mean square, is rounding error.
_ROUNDING = 1e-20
# A held-out t statistic starts to count from the usual critical value.
_CRITICAL_T = 2.0


@dataclass(frozen=True, eq=False)
class Stabilised:
    """The predictions of the folds' models, each with a row for every fold.

    Attributes
    ----------
    by_part
        At each of the stabiliser's `parts`, with the linear projection averaged over folds.
    unshared
        At the target rows, with each fold's own linear projection.
    reliability
        The factor from 0 to 1 by which the nonlinear remainder is shrunk.
    """

    by_part: list[Floats]
    unshared: Floats
    reliability: float


class Stabiliser:
    """For models that are trained on the rows `training`, and whose predictions matter at the rows `target`.

    Predictions are made at `parts`, which must include both.
    """

    def __init__(
        self, features: Features, weight: Floats, training: slice, target: slice, parts: Sequence[slice]
    ) -> None:
        self._features, self._parts = features, list(parts)
        self._training, self._target = self._parts.index(training), self._parts.index(target)
        self._designs = [
            np.vstack([np.ones(part.stop - part.start), features.linear.standardise(features.covariates[:, part])])
            for part in parts
        ]
        self._training_weight, self._target_weight = weight[training], weight[target]
        self._gram = Gram(self._designs[self._training], self._training_weight)

    def predict(self, models: dict[int, Model], outcome: Floats, fold: Ints, shrink: bool = True) -> Stabilised:
        """Predict with the models, by the fold that each left out. `outcome` and `fold` are the training rows'.

        Unless it is to `shrink` by its reliability, the remainder stays whole.
        """
        dense, level_effects = without_levels(list(models.values()))
        raw = [predict_each(self._features, dense, part) for part in self._parts]
        slopes = self._gram.solve((raw[self._training] * self._training_weight) @ self._designs[self._training].T)
        remainders = [values - slopes @ design for values, design in zip(raw, self._designs, strict=True)]
        mean_slopes, reliability = slopes.mean(axis=0), 0.0
        at_target, weight = remainders[self._target], self._target_weight
        if (size := at_target.mean(axis=0) ** 2 @ weight) > _ROUNDING * (raw[self._target][0] ** 2 @ weight):
            jackknife_variance = (len(models) - 1) * at_target.var(axis=0) @ weight
            held_out = pick_out_of_fold(remainders[self._training], list(models), fold)[0]
            # Squared weights, as in the estimate's variance. Light rows cannot vouch for what a heavy one is given.
            products = self._training_weight**2 * held_out * (outcome - mean_slopes @ self._designs[self._training])
            t_statistic = products.sum() / (np.linalg.norm(products) or np.inf)
            reliability = _shrinkage(min(jackknife_variance / size, (_CRITICAL_T / max(t_statistic, _CRITICAL_T)) ** 2))
        predictions = []
        for part, design, remainder in zip(self._parts, self._designs, remainders, strict=True):
            values = mean_slopes @ design + (reliability if shrink else 1) * remainder
            if self._features.levels and level_effects is not None:
                values += self._features.levels.take(part).fitted(level_effects)
            predictions.append(values)
        unshared = predictions[self._target] + (slopes - mean_slopes) @ self._designs[self._target]
        return Stabilised(predictions, unshared, reliability)


def _shrinkage(noise_over_signal: float) -> float:
    """James and Stein's factor with the ratio squared.

    That leaves a clear nonlinearity almost whole, as shrinking it would leave confounding behind.
    """
    return max(0.0, 1 - float(noise_over_signal) ** 2)
