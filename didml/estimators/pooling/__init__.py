"""CATTs learned across cells, sharing as much as held-out units support.

`stack` makes one problem of the cells' scores, `candidates` fits functions that groups of cells share, and
`ensemble` weighs them by cross-validation.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from didml.data.dataset import Dataset
from didml.estimators.loop import single_threaded
from didml.estimators.nuisances import CrossFitting
from didml.estimators.pooling.candidates import CandidateFitter
from didml.estimators.pooling.ensemble import Ensemble, fit_ensemble
from didml.estimators.pooling.stack import FOLDS, Stack
from didml.estimators.scored import Scored
from didml.learners.ranking import Ranking
from didml.learners.trainers import Constant, Learner, weighted_sum


def can_pool(data: Dataset) -> bool:
    """Whether the treated lie in enough clusters to learn from one, choose by another and predict a third."""
    treated = data.members(data.estimated_cohorts.tolist(), eligible=True)
    return data.cluster is None or len(np.unique(data.cluster[treated])) >= 3


def pool_catts(
    data: Dataset,
    results: dict[int, Scored],
    learner: Learner,
    settings: CrossFitting,
    n_jobs: int = 1,
    progress: bool | str = False,
) -> dict[int, Scored]:
    """The results with pooled CATTs, rankings and models. Cells before adoption share only with each other.

    Where no function is found, each CATT is its cell's effect, and every ranking is zero.
    """
    pooled, split = dict(results), replace(settings, folds=FOLDS).split(data)
    for adopted in (True, False):
        side = {
            row: result
            for row, result in results.items()
            if result.scores is not None and (data.periods[result.cell.time] >= result.cell.cohort) == adopted
        }
        if not side:
            continue
        with single_threaded():
            stack = Stack(data, list(side.values()), split)
            folds = [fold[stack.unit] for fold in split.folds if stack.features.informative]
            fitters = [CandidateFitter(stack, fold, n_jobs, progress) for fold in folds]
            learned = [fit_ensemble(fitter, learner, adopted) for fitter in fitters]
            pooled |= {row: _with_catts(result, stack, at, learned) for at, (row, result) in enumerate(side.items())}
    return pooled


def _with_catts(result: Scored, stack: Stack, at: int, ensembles: Sequence[Ensemble]) -> Scored:
    """The stack's cell `at`, with the ensembles' mean shape around its own effect."""
    cell, points = stack.cells[at], stack.points[at]
    if not any(each.models for each in ensembles):
        flat = replace(cell, catt=np.full(len(points), result.estimate), ranking=np.zeros(len(points)), noise_share=0.0)
        return replace(result, scores=flat, model=Constant(result.estimate))
    weight, catt = cell.signed_weight[cell.treated] / cell.mass, np.zeros(len(points))
    ranking = Ranking(weight, stack.split.lots[stack.unit[points]])
    for each in ensembles:
        references, fold = each.on_treated[:, stack.treated_rows(at)], each.fold[points]
        ranking.add(each.held_out[at], fold, references)
        catt += (each.held_out[at] - (references @ weight)[fold]) / len(ensembles)
    catt += result.estimate - catt[cell.treated] @ weight
    models = [model for each in ensembles for model in each.models]
    loadings = np.array([loading[at] for each in ensembles for loading in each.loadings]) / len(ensembles)
    mean_shape = np.mean([each.on_treated[:, stack.treated_rows(at)] @ weight for each in ensembles])
    model = stack.split.decode([weighted_sum(models, loadings, result.estimate - mean_shape)], stack.kept)
    scores = replace(cell, catt=catt, ranking=ranking.quantiles, noise_share=ranking.noise_share)
    return replace(result, scores=scores, model=model)
