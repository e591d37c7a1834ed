"""Classification analysis: who has the highest and the lowest effects (equation 29 of the MLDID paper)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from didml._types import Floats, Ints
from didml.errors import DataError, Notes
from didml.heterogeneity.cell_scores import AnalysisRows, CellScores
from didml.heterogeneity.ranks import quantile_groups, quantile_ranks
from didml.heterogeneity.responses import difference_response
from didml.heterogeneity.sorted_effects import gates, ranking_test
from didml.inference.calibration.response import ShockResponse
from didml.inference.estimates import Estimates
from didml.linalg import group_sums, indicators


def characteristics(scores: CellScores, columns: Sequence[str], notes: Notes) -> tuple[Floats, list[str]]:
    """The columns at the dataset's rows, with an indicator for each level of a factor."""
    if not len(columns) or not all(isinstance(name, str) for name in columns):
        raise DataError(f"clan() takes a list of column names, such as ['x1', 'x2'], not {columns!r}.")
    blocks, names = [], []
    for name in dict.fromkeys(columns):
        if (block := scores.numbers(name, "clan()", notes)) is None:
            block, levels = scores.indicators(name, notes)
            names += [f"{name}[{level}]" for level in levels]
        else:
            names.append(name)
        blocks.append(block)
    return np.vstack(blocks), names


def _treated(scores: CellScores, on: str, notes: Notes) -> tuple[Ints, Floats, Floats]:
    """The treated rows of all cells, with their weights and ranks."""
    ranks = quantile_ranks(scores, notes, on)
    by_cell = [(cell.rows, cell.signed_weight, rank) for cell, rank in zip(scores.cells, ranks, strict=True)]
    rows, weight, rank = (
        np.concatenate([values[cell.treated] for cell, values in zip(scores.cells, column, strict=True)])
        for column in zip(*by_cell, strict=True)
    )
    return rows, weight, rank


def _means(values: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """Each column's weighted mean over the rows that have it, and each row's influence on it."""
    shares = weight * ~np.isnan(values)
    totals = shares.sum(axis=1, keepdims=True)
    shares /= np.where(totals > 0, totals, 1)
    means = np.where(totals[:, 0] > 0, np.nansum(values * shares, axis=1), np.nan)
    return means, np.nan_to_num(shares * (values - means[:, None]))


def clan(scores: CellScores, notes: Notes, matrix: Floats, names: list[str], groups: int, on: str) -> AnalysisRows:
    """The treated units' mean of each column in the top quantile group of effects, less that in the bottom one.

    `matrix` and `names` come from `characteristics`. `on` ranks by the "catt" or the "score". The GATES test of the
    same two groups is attached, as the differences describe heterogeneity only if those groups' effects differ.
    """
    rows, weight, rank = _treated(scores, on, notes)
    member = quantile_groups(rank, groups)
    (low, on_low), (high, on_high) = (_means(matrix[:, rows], weight * member[end]) for end in (0, -1))
    if on == "catt" and not scores.ranked:
        low = high = _means(matrix[:, rows], weight)[0]
    data = scores.data
    influence = group_sums(data.unit[rows], data.n_units, on_high - on_low)
    response = _response(scores, matrix, groups, on) if scores.sampling.inference == "calibrated" else None
    estimates = Estimates(high - low, influence * ~np.isnan(high - low)[:, None], scores.sampling, response)
    difference = gates(scores, Notes(), groups).estimates.take([-1])
    test = ranking_test(scores, difference, f"GATES test that G{groups} and G1 have the same effect")
    return AnalysisRows(
        pd.DataFrame({"term": names}), estimates, pd.DataFrame({"mean_low": low, "mean_high": high}), tests=(test,)
    )


def _response(scores: CellScores, matrix: Floats, groups: int, on: str) -> ShockResponse:
    """The differences' response. Comparison units count at their own ranks, or at both ends if they have none."""
    data, ends = scores.data, np.zeros((2, 2, scores.data.n_rows))
    for cell, rank in zip(scores.cells, quantile_ranks(scores, Notes(), on), strict=True):
        member = np.ones((2, len(cell.rows)))
        member[:, : len(rank)] = quantile_groups(rank, groups)[[0, -1]]
        for side, rows in zip(ends, (cell.treated, slice(cell.treated.stop, None)), strict=True):
            side[:, cell.rows[rows]] += member[:, rows] * data.weights_of(cell.rows[rows])
    units, responses = indicators(data.unit, data.n_units), []
    for column in matrix:
        treated, others = ((side * ~np.isnan(column)) @ units for side in ends)
        values = (ends.sum(axis=0) * np.nan_to_num(column)) @ units / np.maximum(treated + others, 1e-300)
        responses.append(difference_response(scores, values, treated, others))
    return responses[0].join(responses[1:])


def decile_profile(scores: CellScores, matrix: Floats, names: list[str], on: str) -> pd.DataFrame:
    """Each column's mean in each decile, in standard deviations from its mean among the treated."""
    rows, weight, rank = _treated(scores, on, Notes())
    centred = matrix[:, rows] - _means(matrix[:, rows], weight)[0][:, None]
    spread = np.sqrt(_means(centred**2, weight)[0])
    means = np.array([_means(centred, weight * member)[0] for member in quantile_groups(rank, 10)])
    return pd.DataFrame((means / np.where(spread > 0, spread, np.nan)).T, index=names, columns=range(1, 11))
