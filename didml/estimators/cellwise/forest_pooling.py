"""Forests that cells share.

A group of cells shares one function f of the covariates, its *shape*:

    CATT(x) = the cell's ATT + the cell's loading * (f(x) - the mean of f among the cell's treated).

The groups are all the cells, each cohort's, and each period's. Each cell then averages those three candidates and its
unpooled forest, with weights from `posterior_shares`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from didml._types import Floats, Ints, Mask
from didml.data.dataset import Dataset
from didml.estimators.cellwise.cell_result import Scores
from didml.estimators.cellwise.forest_losses import TINY, CellLoss, posterior_shares, shrunk
from didml.estimators.cellwise.pooling import PooledCatt
from didml.events import event_time
from didml.learners.coding import Coding
from didml.learners.forest import (
    CausalForest,
    Equations,
    ForestSettings,
    causal_equations,
    causal_forest,
    effects_without,
)
from didml.learners.forest.terms import LocalTerms, ResidualRegression
from didml.learners.trainers import MIN_ROWS, Average, Constant, Model, Sum, weighted_sum
from didml.linalg import centre, independent_columns

# Out of bag, an arm loses the row's own cluster, and a variance needs two more.
_MIN_CLUSTERS = 3
# A shape is used only if it predicts the scores out of bag, at the usual critical value for a t statistic.
_CRITICAL_T = 2.0
# A candidate with less weight is dropped. It would barely move the CATTs, and `predict` would have to regrow its trees.
_MIN_CANDIDATE_WEIGHT = 0.05


@dataclass(frozen=True, eq=False)
class ForestCatts:
    """One cell's CATTs, with their mean squared errors and each of the dataset's covariates' importance.

    Attributes
    ----------
    by_fold
        By fold and row: the CATTs, up to a constant, from small forests that saw nothing of that fold.
    clusters
        The clusters in the smaller arm of the forest's sample, or 0 if there is no forest.
    """

    effect: Floats
    variance: Floats
    by_fold: Floats
    model: Model
    importance: Floats
    clusters: int

    def flattened(self, average: float) -> "ForestCatts":
        """The cell's `average` for everyone. The squared distance from the forest's CATT is added to each variance."""
        variance, effect = self.variance + (self.effect - average) ** 2, np.full(len(self.effect), average)
        return replace(self, effect=effect, variance=variance, model=Constant(average))

    def mixed_with(self, pooled: PooledCatt, share: float) -> "ForestCatts":
        """The mixture that gives the forests this `share`. Their errors stay, and grow by the disagreement.

        The share depends on every fold's outcomes, so rankings take equal parts instead.
        """
        effect, by_fold = share * self.effect + (1 - share) * pooled.values, self.by_fold.copy()
        for held_out, _, on_treated in pooled.splits[:1]:
            by_fold[:, : on_treated.shape[1]] += on_treated
            by_fold[:, on_treated.shape[1] :] += held_out[on_treated.shape[1] :]
        variance = self.variance + share * (1 - share) * (self.effect - pooled.values) ** 2
        model = Sum((self.model, pooled.model), np.array([share, 1 - share])) if share else pooled.model
        return replace(self, effect=effect, variance=variance, by_fold=by_fold, model=model)


def fewest_clusters(treated: Mask, clusters: Ints) -> int:
    """The clusters in the smaller arm, or 0 if the rows are too few for a forest."""
    fewest = min(len(np.unique(clusters[arm])) for arm in (treated, ~treated))
    return fewest if min(treated.sum(), (~treated).sum()) >= MIN_ROWS and fewest >= _MIN_CLUSTERS else 0


class _Group:
    """Cells whose rows merge into points: one for each unit, arm and value of the covariates."""

    def __init__(
        self, data: Dataset, coding: Coding, cells: Sequence[CellLoss], events: Floats, growth: ForestSettings
    ) -> None:
        rows, treated = np.concatenate([cell.rows for cell in cells]), np.concatenate([cell.treated for cell in cells])
        keys = 2 * (data.unit[rows] if data.covariates_fixed else rows) + treated
        _, first, self._point = np.unique(keys, return_index=True, return_inverse=True)
        self._ends, self._events = np.cumsum([len(cell.rows) for cell in cells])[:-1], events
        self.units, self.treated = data.unit[rows[first]], treated[first]
        self.clusters = self.units if data.cluster is None else data.cluster[self.units]
        covariates = coding.apply(data.covariates_of(rows[first]))
        self.kept = independent_columns(centre(covariates) @ centre(covariates).T)[0]
        self.x, self._growth = covariates[self.kept].T, growth

    def by_cell(self, values: Floats) -> list[Floats]:
        return np.split(values[self._point], self._ends)

    def equations(self, cells: Sequence[CellLoss], loadings: Floats, shape: Floats) -> Equations | None:
        """The least squares for the next shape. The last `shape` says how the cohorts' mean covariates differ."""
        weights, weighted_residuals = [], []
        for cell, loading, values in zip(cells, loadings, self.by_cell(shape), strict=True):
            weight = cell.mass * np.maximum(cell.share, 0)
            # A unit is compared with the rest of its cell, so a cohort of one says nothing of the shape.
            treated_share = cell.share * cell.treated
            residual = cell.residual + loading * cell.treated * (cell.mean(values) - treated_share * values)
            weights.append(loading**2 * weight * np.maximum(1 - treated_share, 0))
            weighted_residuals.append(loading * weight * residual)
        weight, weighted_residual = (
            np.bincount(self._point, np.concatenate(parts)) for parts in (weights, weighted_residuals)
        )
        used = weight > TINY * weight.max()
        if not fewest_clusters(self.treated[used], self.clusters[used]):
            return None
        return causal_equations(weighted_residual / np.where(used, weight, np.inf), self.treated, weight * used)

    def loadings(self, cells: Sequence[CellLoss], prior: Floats, shape: Floats) -> tuple[Floats, Floats] | None:
        """Each cell's slope on an out-of-bag shape and its variance, or None if the shape predicts nothing."""
        centred = [cell.centred(values) for cell, values in zip(cells, self.by_cell(shape), strict=True)]
        sizes = np.array([cell.weight @ values**2 for cell, values in zip(cells, centred, strict=True)])
        weighted_residuals = np.array(
            [cell.weighted_residual @ values for cell, values in zip(cells, centred, strict=True)]
        )
        seen = sizes > TINY * max(sizes.max(), TINY * sum(cell.mass for cell in cells) * np.mean(shape**2))
        if not (size := prior**2 @ (sizes * seen)) > 0:
            return None
        common = prior @ weighted_residuals / size
        errors = [
            loading * values * cell.unexplained(common * loading * values)
            for cell, loading, values in zip(cells, prior, centred, strict=True)
        ]
        if common * size <= _CRITICAL_T * np.linalg.norm(
            np.bincount(self.clusters[self._point], np.concatenate(errors))
        ):
            return None
        slopes = weighted_residuals / np.where(seen, sizes, np.inf)
        noise = np.array([cell.noise(slope * f) for cell, slope, f in zip(cells, slopes, centred, strict=True)])
        return shrunk(slopes, seen * sizes / np.maximum(noise, TINY * common**2 * sizes.max()), self._events)

    def start(self, cells: Sequence[CellLoss], out: Mask) -> tuple[Floats, Equations | None]:
        """Loadings from a pilot in which they are all one, and the equations that they give. `out` is by unit."""
        ones = np.ones(len(cells))
        equations = self.equations(cells, ones, np.zeros(len(self.x)))
        pilot = self._small_forest(equations, out)
        found = self.loadings(cells, ones, pilot)
        return (found[0], self.equations(cells, found[0], pilot)) if found else (ones, equations)

    def without(self, cells: Sequence[CellLoss], out: Mask) -> tuple[list[Floats], Floats]:
        """Each cell's CATTs, up to a constant, learned without the units that are `out`, and their optimism."""
        guess, equations = self.start(cells, out)
        shape = self._small_forest(equations, out)
        (slopes, variances), shapes = self.loadings(cells, guess, shape) or (guess, 0 * guess), self.by_cell(shape)
        effects = [slope * values for slope, values in zip(slopes, shapes, strict=True)]
        return effects, _optimism(cells, shapes, variances)

    def variances(
        self, cells: Sequence[CellLoss], forest: CausalForest, loadings: Floats, errors: Floats
    ) -> list[Floats]:
        """Each cell's mean squared errors: of its level, the shape, its loading, and the slopes not shared."""
        terms = LocalTerms.quadratic(self.x, np.argsort(-forest.importance, kind="stable"))
        linear = self.by_cell(terms.only(terms.pairs[terms.pairs[:, 0] == 0]).at(self.x))
        shapes, noises = self.by_cell(forest.effect), self.by_cell(forest.std_error**2)
        residual_fits = [
            ResidualRegression(columns, cell.unexplained(loading * shape), cell.weight, cell.clusters)
            for cell, loading, shape, columns in zip(cells, loadings, shapes, linear, strict=True)
        ]
        strength = np.concatenate([[1.0], *(residual_fit.strength for residual_fit in residual_fits)]).mean()
        return [
            cell.level_variance(loadings[at] * shapes[at])
            + (loadings[at] ** 2 + errors[at]) * noises[at]
            + errors[at] * cell.centred(shapes[at]) ** 2
            + residual_fits[at].expected_square(strength)
            for at, cell in enumerate(cells)
        ]

    def _small_forest(self, equations: Equations | None, out: Mask) -> Floats:
        if equations is None:
            return np.zeros(len(self.x))
        return effects_without(out[self.units], self.x, equations, self.treated, self.clusters, self._growth)


@dataclass(frozen=True, eq=False)
class ForestPooling:
    """Cells from adoption on, with their cohorts and periods. `fold` is by unit."""

    data: Dataset
    coding: Coding
    scores: Sequence[Scores]
    cohorts: Floats
    times: Floats
    fold: Ints
    growth: ForestSettings
    local_linear: bool

    def groupings(self) -> list[list[Ints]]:
        """Each way to group the cells, as the members of its groups that have several."""
        labelings = [np.zeros(len(self.cohorts)), *([self.cohorts, self.times] if np.ptp(self.cohorts) else [])]
        groupings = [[np.flatnonzero(labels == label) for label in np.unique(labels)] for labels in labelings]
        return [[members for members in groups if len(members) > 1] for groups in groupings]

    def improve(self, unpooled: Sequence[ForestCatts]) -> list[ForestCatts]:
        """Each cell's mixture of its `unpooled` CATTs and those from shared forests."""
        held_out = [self.fold == fold for fold in range(len(unpooled[0].by_fold))]
        whole, *folds = (
            [CellLoss(self.data, scores, ~out[self.data.unit[scores.rows]]) for scores in self.scores]
            for out in (np.zeros(len(self.fold), bool), *held_out)
        )
        unpooled = [
            catts if catts.clusters else replace(catts, variance=catts.variance + cell.level_variance(catts.effect))
            for cell, catts in zip(whole, unpooled, strict=True)
        ]
        groupings = self.groupings()
        candidates, optimism = [list(unpooled)], np.zeros((len(groupings) + 1, len(held_out) + 1, len(unpooled)))
        bare = np.array([not catts.clusters for catts in unpooled])
        for groups in groupings:
            # Where a cell has no group, its own forest stands in, or lacking that the one of all the cells.
            source = bare * min(len(candidates) - 1, 1)
            optimism[len(candidates)] = optimism[source, :, np.arange(len(unpooled))].T
            candidates.append([candidates[each][at] for at, each in enumerate(source)])
            for members in groups:
                if found := self._shared(members, [whole, *folds], held_out):
                    optimism[len(candidates) - 1][:, members] = found[1]
                    for at, catts in zip(members, found[0], strict=True):
                        candidates[-1][at] = catts
        shares = posterior_shares(whole, [[catts.effect for catts in each] for each in candidates], optimism[:, 0])
        fold_shares = np.array(
            [
                posterior_shares(
                    cells, [[catts.by_fold[at] for catts in each] for each in candidates], optimism[:, 1 + at]
                )
                for at, cells in enumerate(folds)
            ]
        )
        return [
            _mixed([each[at] for each in candidates], shares[:, at], fold_shares[:, :, at])
            for at in range(len(unpooled))
        ]

    def _shared(
        self, members: Ints, samples: Sequence[Sequence[CellLoss]], held_out: Sequence[Mask]
    ) -> tuple[list[ForestCatts], Floats] | None:
        """The CATTs from one shape, and by sample and cell the optimism of their loss."""
        whole, *folds = ([cells[at] for at in members] for cells in samples)
        group = _Group(self.data, self.coding, whole, event_time(self.times, self.cohorts)[members], self.growth)
        if not len(group.kept):
            return None
        prior, equations = group.start(whole, np.zeros(len(self.fold), bool))
        if equations is None:
            return None
        points = group.x, equations, group.treated, group.clusters, self.growth
        forest = causal_forest(*points, local_linear=self.local_linear)
        found = group.loadings(whole, prior, forest.effect)
        loadings, errors = found or (0 * prior, prior**2)
        by_fold, optimism = zip(*map(group.without, folds, held_out), strict=True)

        shapes, results = group.by_cell(forest.effect), []
        importance = np.bincount(self.coding.source[group.kept], forest.importance, len(self.coding.source))
        model = self.coding.decode(Average((forest.model,), group.kept))
        clusters = fewest_clusters(group.treated, group.clusters)
        for at, variance in enumerate(group.variances(whole, forest, loadings, errors)):
            constant = self.scores[members[at]].estimate - loadings[at] * whole[at].mean(shapes[at])
            effect, ranked = constant + loadings[at] * shapes[at], np.array([each[at] for each in by_fold])
            scaled = weighted_sum([model], loadings[[at]], constant)
            results.append(ForestCatts(effect, variance, ranked, scaled, importance, clusters))
        return results, np.array([_optimism(whole, shapes, errors * bool(found)), *optimism])


def _optimism(cells: Sequence[CellLoss], shapes: Sequence[Floats], variances: Floats) -> Floats:
    """Mallows' correction: the expected downward bias of each cell's loss from fitting its loading to the same rows."""
    return 2 * variances * [cell.weight @ cell.centred(shape) ** 2 for cell, shape in zip(cells, shapes, strict=True)]


def _mixed(candidates: Sequence[ForestCatts], shares: Floats, fold_shares: Floats) -> ForestCatts:
    """The mixture's variance includes the candidates' disagreement, even that of those too unlikely to enter."""
    effects = np.array([catts.effect for catts in candidates])
    kept = np.where(shares < _MIN_CANDIDATE_WEIGHT, 0, shares)
    kept /= kept.sum()
    effect = kept @ effects
    variance = sum(share * catts.variance for share, catts in zip(kept, candidates, strict=True) if share)
    return ForestCatts(
        effect,
        variance + shares @ (effects - effect) ** 2,
        np.einsum("fk,kfi->fi", fold_shares, [centre(catts.by_fold) for catts in candidates]),
        weighted_sum([catts.model for catts in candidates], kept),
        kept @ [catts.importance for catts in candidates],
        min(
            (catts.clusters for share, catts in zip(kept, candidates, strict=True) if share and catts.clusters),
            default=0,
        ),
    )
