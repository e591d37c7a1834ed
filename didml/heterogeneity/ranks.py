"""Where each row stands among its cell's treated units, by its predicted effect."""

import numpy as np

from didml._types import Floats
from didml.errors import Notes, count
from didml.heterogeneity.evidence import Evidence

# The estimate of a ranking's noise is itself noisy, and lowest just when chance has produced a pattern.
_NOISE_MARGIN = 4


def quantile_ranks(evidence: Evidence, notes: Notes, on: str = "catt") -> list[Floats]:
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


def quantile_groups(rank: Floats, groups: int) -> Floats:
    """An indicator for each group, from the lowest."""
    return (np.minimum((rank * groups + 1e-9).astype(int), groups - 1) == np.arange(groups)[:, None]).astype(float)


def ranking_inflation(evidence: Evidence) -> float:
    """The factor on the standard error of a contrast between ranks.

    Each unit's noise enters such a contrast twice: through its own score, and through the ranks of the units
    that it helped to predict. The second part vanishes if the ranking is all signal, and doubles the variance
    if it is all noise.
    """
    shares = [min(1.0, _NOISE_MARGIN * cell.noise_share) for cell in evidence.cells]
    informative = np.array([cell.mass * (np.ptp(cell.ranking) > 0) for cell in evidence.cells])
    return float(np.sqrt(1 + np.average(shares, weights=informative))) if informative.any() else 1.0
