"""What the cells of one dataset share while learning: the folds, the coding of factors, bases and fitted models."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import numpy as np

from didml._types import Floats, Ints
from didml.data.dataset import Dataset
from didml.learners.basis import Basis, knots_for
from didml.learners.coding import Coding
from didml.learners.crossfit import assign_folds
from didml.learners.levels import Levels
from didml.learners.trainers import Average, BasisModel, Model, Sum, without_levels

_T = TypeVar("_T")
# Knots are quantiles, which this many evenly spaced rows estimate to a fraction of a percentile.
_ROWS_FOR_KNOTS = 50_000
# A sample uses the whole dataset's basis, which saves time, if its knots would lie in about the same places: each mean
# is within this many standard deviations of the dataset's, and each standard deviation within this many doublings.
_MAX_MEAN_SHIFT = 0.5
_MAX_LOG2_SCALE_RATIO = 1.0
# Labels of independent random streams from the user's one seed. Their values are arbitrary.
_FOLD_STREAM, _UNIFORM_STREAM = 3, 5


class FoldSplit:
    """A dataset's random draws, and the work that more than one cell needs.

    Attributes
    ----------
    folds
        By repeat and unit.
    uniform_draws
        A uniform draw for each unit, to break ties in rankings and to draw subsamples.
    """

    def __init__(self, data: Dataset, n_folds: int, repeats: int, seed: int) -> None:
        stratum = np.searchsorted(list(data.cohort_ranges), data.cohort) * 2
        if data.eligible is not None:
            stratum += data.eligible
        if data.n_units == data.n_rows:
            stratum[data.unit] = stratum[data.unit] * len(data.periods) + data.period
        generator = np.random.default_rng([seed, _FOLD_STREAM])
        self.folds = [assign_folds(stratum, data.cluster, n_folds, generator) for _ in range(repeats)]
        self.n_folds = int(self.folds[0].max()) + 1
        self.uniform_draws = np.random.default_rng([seed, _UNIFORM_STREAM]).random(data.n_units)
        self.coding = Coding.of(data.covariates, data.covariate_names)
        self._levels = None if data.wide is None else Levels.of(data.wide, data.wide_edges, data.covariates)
        spaced = data.covariates[:, :: data.covariates.shape[1] // _ROWS_FOR_KNOTS + 1]
        self._typical = self.coding.apply(spaced.astype(float))
        self._known: dict[Hashable, Any] = {}

    def levels_of(self, data: Dataset, rows: Ints) -> Levels | None:
        return self._levels and self._levels.take(data.unit[rows] if data.covariates_fixed else rows)

    def decode(self, models: Sequence[Model], kept: Ints) -> Model:
        """The mean of models of the coded covariates `kept` and the levels, as a function of all the covariates."""
        dense, effects = without_levels(models)
        model, n_dense = self.coding.decode(Average(tuple(dense), kept)), len(self._typical)
        if self._levels is None:
            return model
        model = Average((model,), np.arange(n_dense))
        if effects is None:
            return model
        coefficients = self._levels.coefficients(effects.mean(axis=0), n_dense)
        return Sum((model, BasisModel(Basis.linear(np.zeros((len(coefficients) - 1, 1))), coefficients)), np.ones(2))

    def once(self, key: Hashable, make: Callable[[], _T]) -> _T:
        """What `make` gives, which must depend on nothing but the key, as any cell may be the first to ask."""
        return self._known[key] if key in self._known else self._known.setdefault(key, make())

    def basis(self, covariates: Floats, kept: Ints) -> Basis | None:
        """The whole dataset's basis in the coded covariates `kept`, if it suits a sample with these values."""
        local, columns = Basis.linear(covariates), kept.tobytes()
        whole = self.once(("linear", columns), lambda: Basis.linear(self._typical[kept]))
        shifted = np.abs(local.mean - whole.mean) > _MAX_MEAN_SHIFT * local.scale
        rescaled = np.abs(np.log2(local.scale / whole.scale)) > _MAX_LOG2_SCALE_RATIO
        if (shifted | rescaled).any():
            return None
        n_knots = knots_for(covariates.shape[1])
        return self.once(("basis", columns, n_knots), lambda: Basis.full(self._typical[kept], n_knots))
