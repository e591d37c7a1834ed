"""Where each row stands among its cell's treated units, by its predicted effect."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from didml._types import Floats, Ints
from didml.errors import Notes, count
from didml.estimators.cellwise.cell_result import Scores
from didml.heterogeneity.cell_scores import CellScores

# The estimate of a ranking's noise is itself noisy, and lowest just when chance has produced a pattern.
_NOISE_MARGIN = 4


def quantile_ranks(evidence: CellScores, notes: Notes, on: str = "catt") -> list[Floats]:
    """For each cell, every row's quantile among the treated, in (0, 1). Ties are broken at random.

    Ranking within cells keeps differences between cohorts and event times out of the groups.
    """
    luck = np.random.default_rng([evidence.sampling.seed, 4]).random(evidence.data.n_units)
    ranks, flat = [], 0
    for cell in evidence.cells:
        value = cell.ranking if on == "catt" else cell.treated_scores()
        lots = luck[evidence.data.unit[cell.rows[: len(value)]]]
        if np.ptp(value) == 0:
            flat += 1
            ranks.append(lots)
            continue
        weight = np.zeros(len(value))
        weight[cell.treated] = cell.signed_weight[cell.treated] / cell.mass
        order = np.lexsort([lots, value])
        rank = np.empty(len(value))
        rank[order] = np.cumsum(weight[order]) - weight[order] / 2
        ranks.append(np.clip(rank, rank[cell.treated].min(), rank[cell.treated].max()))
    if flat:
        notes.add(f"The {on} is the same for all units in {count(flat, 'cell')}, where they are ranked at random.")
    return ranks


def with_later_ranks(evidence: CellScores, later: CellScores, predict: Callable[[Scores, Ints], Floats]) -> CellScores:
    """Rank the cells before adoption as their cohort's `later` cells rank the same units, on average.

    A placebo must follow the groups whose effects are reported. Units that are in none of the later cells, as in
    cross-sections, are ranked by ``predict(cell, rows)``: that cell's CATT at those rows of the dataset.
    """
    data, cells, pairs = (
        evidence.data,
        list(evidence.cells),
        list(zip(later.cells, quantile_ranks(later, Notes()), strict=True)),
    )
    luck = np.random.default_rng([evidence.sampling.seed, 4]).random(data.n_units)
    for at in np.flatnonzero(evidence.events < 0):
        cell, (totals, counts) = cells[at], np.zeros((2, data.n_units))
        units = data.unit[cell.rows]
        cohort = [
            (other, rank)
            for other, rank in pairs
            if data.cohort[data.unit[other.rows[0]]] == data.cohort[units[0]] and np.ptp(other.ranking) > 0
        ]
        for other, rank in cohort:
            totals += np.bincount(data.unit[other.rows], rank, data.n_units)
            counts += np.bincount(data.unit[other.rows], minlength=data.n_units)
        ranking, unranked = totals[units] / np.maximum(counts[units], 1), counts[units] == 0
        if cohort and unranked.any():
            treated = cohort[0][0].rows[cohort[0][0].treated]
            effects = np.mean([predict(other, np.append(treated, cell.rows[unranked])) for other, _ in cohort], axis=0)
            known, new = np.sort(effects[: len(treated)]), effects[len(treated) :]
            below, through = (np.searchsorted(known, new, side) / len(known) for side in ("left", "right"))
            ranking[unranked] = below + luck[units[unranked]] * (through - below)
        noise_share = max((other.noise_share for other, _ in cohort), default=0.0)
        cells[at] = replace(cell, ranking=ranking, noise_share=noise_share)
    return replace(evidence, cells=tuple(cells))


def quantile_groups(rank: Floats, groups: int) -> Floats:
    """An indicator for each group, from the lowest."""
    return (np.minimum((rank * groups + 1e-9).astype(int), groups - 1) == np.arange(groups)[:, None]).astype(float)


def ranking_inflation(evidence: CellScores) -> float:
    """The factor on the standard error of a contrast between ranks.

    Each unit's noise enters such a contrast twice: through its own score, and through the ranks of the units
    that it helped to predict. The second part vanishes if the ranking is all signal, and doubles the variance
    if it is all noise.
    """
    shares = [min(1.0, _NOISE_MARGIN * cell.noise_share) for cell in evidence.cells]
    informative = np.array([cell.mass * (np.ptp(cell.ranking) > 0) for cell in evidence.cells])
    return float(np.sqrt(1 + np.average(shares, weights=informative))) if informative.any() else 1.0
