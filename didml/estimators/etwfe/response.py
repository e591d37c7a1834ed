"""How the extended TWFE estimates and their influence functions respond to shocks, for calibrated inference."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from didml._types import Floats
from didml.estimators.base import Linearization, Problem, fit_error_model
from didml.estimators.etwfe.glm import FAMILIES
from didml.estimators.etwfe.model import CellEffect, PooledModel
from didml.inference.calibration.choice import strata
from didml.inference.calibration.response import ShockResponse
from didml.inference.calibration.shocks import Shocks
from didml.linalg import group_sums, indicators

# A cluster whose comparison rows are all zero is given this share of its fitted mean, as a scale cannot be zero.
_LEAST_RELATIVE_SIZE = 0.01


def linearization(problem: Problem, model: PooledModel, effects: Sequence[CellEffect | str]) -> Linearization:
    """Shocks add to the outcome. In a Poisson model they multiply it, as a large state's count moves by more."""
    data, family = problem.data, model.rows.family

    def fitted() -> Floats:
        return np.concatenate([family.mean(model.untreated_index(block)) for block in range(model.index.size)])

    def response(shocks: Shocks) -> ShockResponse:
        mean = fitted()
        proportional = family is FAMILIES["poisson"]
        # Without unit effects in the model, units' levels cancel only if every unit is in every period.
        levels_cancel = problem.spec.unit_effects and data.balanced
        scale = _expected_counts(model, mean) if proportional else np.ones(data.n_rows)
        if proportional:
            # A relative error's variance falls with the expected count, which the error model reads from the weights.
            weight = model.rows.weight * scale
            relative = replace(data, outcome=data.outcome / scale, weight=weight / weight.mean(), weights_fixed=False)
            shocks = fit_error_model(relative, anticipation, seed, levels_cancel, lambda: relative.outcome)
        elif levels_cancel != problem.spec.unit_effects:
            shocks = fit_error_model(data, anticipation, seed, levels_cancel, lambda: data.outcome - mean)
        return _response(
            model, effects, shocks, scale, scale / np.maximum(mean, np.finfo(float).tiny) if proportional else scale
        )

    anticipation, seed = problem.spec.anticipation, problem.sampling.seed
    return Linearization(response, lambda: data.outcome - fitted())


def _expected_counts(model: PooledModel, mean: Floats) -> Floats:
    """The fitted means without treatment, each cluster's scaled to its own comparison rows."""
    data, compared = model.data, model.index.spread(np.isin(np.arange(model.index.size), model.comparison))
    cluster = np.arange(data.n_units) if data.cluster is None else data.cluster
    # Where every row is its own cluster, its outcome is no guide to its scale.
    if data.cluster is None and data.n_units == data.n_rows:
        return np.maximum(mean, np.finfo(float).tiny)
    group = np.unique(cluster * np.int64(len(data.cohort_ranges) * 2) + strata(data), return_inverse=True)[1][data.unit]
    observed, expected = (np.bincount(group, model.rows.weight * compared * each) for each in (data.outcome, mean))
    size = np.divide(observed, expected, out=np.ones(len(observed)), where=expected > 0)
    return np.maximum(mean * np.maximum(size, _LEAST_RELATIVE_SIZE)[group], np.finfo(float).tiny)


def _response(
    model: PooledModel, effects: Sequence[CellEffect | str], shocks: Shocks, scale: Floats, relative_size: Floats
) -> ShockResponse:
    """A shock of one moves each row's outcome by its `scale`. Rows are summed by subcluster within each block first.

    A cluster's influence moves with the coefficients in proportion to its own counts, which are `relative_size` times
    the fitted ones: a county that holds most of its cohort's count takes up most of its own error.
    """
    data, rows, size = model.data, model.rows, len(model.design)
    n_periods, n_subclusters = len(data.periods), shocks.n_subclusters
    # The subclusters of each block, one after another, are the runs. Each run has an entry for each design column.
    block_of_row = model.index.spread(np.arange(model.index.size))
    keys, run = np.unique(block_of_row * np.int64(n_subclusters) + shocks.subcluster[data.unit], return_inverse=True)
    block, subcluster = np.divmod(keys, n_subclusters)
    entries = np.arange(len(keys) * size)
    of_block = indicators((block[:, None] * size + np.arange(size)).ravel(), model.index.size * size).T
    sums = group_sums(run, len(keys), model.design, rows.weight * scale).T.ravel()
    places = entries, np.repeat(subcluster * n_periods + model.index.period[block], size)
    shocked = of_block @ sparse.csr_array((sums, places), (len(entries), n_subclusters * n_periods))

    # The coefficients are the comparison rows' parameters, and then a vector for each cell.
    known = [(at, block, effect) for at, (block, effect) in enumerate(zip(model.cell_blocks, effects, strict=True))]
    known = [each for each in known if isinstance(each[2], CellEffect)]
    loadings = np.zeros((len(effects), model.index.size, size))
    for compared, values in model.comparison_loadings(effects):
        loadings[:, compared] = values
    index = np.concatenate([model.untreated_index(each) for each in range(model.index.size)])
    compares = np.isin(np.arange(model.index.size), model.comparison)
    has_shared, inverses = compares.copy(), np.zeros((model.index.size, size, size))
    for at, cell, effect in known:
        assert isinstance(effect, CellEffect)
        loadings[at, cell] = effect.loading
        if effect.treated_index is None:
            has_shared[cell] = True
        else:
            index[model.blocks[cell]], inverses[cell] = effect.treated_index, effect.treated_inverse
    weights = sparse.csr_array(loadings.reshape(len(effects), -1))
    error_map = weights @ shocked

    def by_column(sharing: sparse.csr_array) -> sparse.csr_array:
        return sparse.csr_array(sparse.kron(sharing, sparse.eye_array(size)))

    def among(chosen: np.ndarray) -> sparse.csr_array:
        return by_column(sparse.diags_array(1.0 * chosen) @ model.sharing)

    variance = rows.weight * rows.family.variance(index) * relative_size
    grams = np.array([group_sums(run, len(keys), model.design, variance * column) for column in model.design])
    fitted = _block_diagonal(grams.transpose(2, 0, 1)) @ of_block.T
    moments = sparse.csr_array(model.fit.inverse @ (among(compares).T @ shocked))
    if inverses.any():
        cell_terms = by_column(indicators(model.cell_blocks, model.index.size)).T
        cell_design, cell_moments = fitted @ cell_terms, cell_terms.T @ _block_diagonal(inverses) @ shocked
    else:
        # In levels, a cell's residual is its outcome less the fitted value without treatment and the effect itself.
        totals = group_sums(run, len(keys), model.design, rows.weight).T.ravel()
        of_cell = indicators(block, model.index.size) @ indicators(model.cell_blocks, model.index.size).T
        cell_design = sparse.diags_array(totals) @ sparse.csr_array(of_cell)[entries // size]
        cell_moments = error_map
    design = sparse.coo_array(sparse.hstack([fitted @ among(has_shared), cell_design]))
    places = design.row, design.col.astype(np.int64) * n_subclusters + subcluster[design.row // size]
    by_subcluster = sparse.csr_array((design.data, places), (len(entries), design.shape[1] * n_subclusters))
    return shocks.response(error_map, weights @ (of_block @ by_subcluster), sparse.vstack([moments, cell_moments]))


def _block_diagonal(blocks: Floats) -> sparse.csr_array:
    places = np.arange(len(blocks) + 1)
    return sparse.csr_array(sparse.bsr_array((np.ascontiguousarray(blocks), places[:-1], places)))
