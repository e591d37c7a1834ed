"""How a cell's estimate responds to shocks to the outcome, for calibrated inference."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from didml._types import Floats, Ints
from didml.data.dataset import Dataset
from didml.inference.calibration.response import ShockResponse
from didml.inference.calibration.shocks import Shocks
from didml.linalg import indicators


@dataclass(frozen=True, eq=False)
class Parts:
    """Each unit's part, from 0 to below `size`. A part is the units of one cohort and eligibility in one cluster."""

    of_unit: Ints
    size: int


@dataclass(frozen=True, eq=False)
class LinearMap:
    """One row of a `ShockResponse`, for a shock to each part in the cell's period, and then to each in its base.

    `loadings` has a row for each moment, and a column for each part.
    """

    own: Floats
    loadings: Floats
    moments: Floats

    @classmethod
    def of(cls, own: Floats, loadings: Floats, moments: Floats, paired: bool) -> "LinearMap":
        """With as few moments as will do. If `paired`, the arguments are for shocks to each part's change."""
        basis, triangle = np.linalg.qr(loadings.T)
        left, values, right = np.linalg.svd(triangle @ moments, full_matrices=False)
        kept = values > 1e-10 * np.linalg.norm(own)
        # Exact zeros keep the parts that the cell lacks out of the sparse matrices.
        loadings = (basis @ left[:, kept]).T * loadings.any(axis=0)
        moments = values[kept, None] * right[kept] * moments.any(axis=0)
        return (
            cls(np.hstack([own, -own]), loadings, np.hstack([moments, -moments]))
            if paired
            else cls(own, loadings, moments)
        )


def add_maps(maps: Sequence[LinearMap | None], weights: Sequence[float]) -> LinearMap | None:
    """The map of a weighted sum of estimates of one cell, if each of them has one."""
    given = [(weight, own) for weight, own in zip(weights, maps, strict=True) if own is not None]
    if len(given) < len(maps):
        return None
    return LinearMap.of(
        np.sum([weight * own.own for weight, own in given], axis=0),
        np.vstack([own.loadings for _, own in given]),
        np.vstack([weight * own.moments for weight, own in given]),
        paired=False,
    )


def group_means_map(data: Dataset, parts: Parts, rows: Ints, edges: Ints, share: Floats) -> LinearMap:
    """The map of ``share @ outcome`` over a `Sample`'s rows, when each group's residuals are taken from its mean."""
    size, group = parts.size, np.repeat(np.arange(len(edges) - 1), np.diff(edges))
    loadings = np.bincount(group * size + parts.of_unit[data.unit[rows]], share, (len(edges) - 1) * size).reshape(
        -1, size
    )
    placed = loadings
    if not data.paired:
        later = np.arange(len(loadings))[:, None] % 2 == 0
        placed = np.hstack([loadings * later, loadings * ~later])
    totals = loadings.sum(axis=1, keepdims=True)
    return LinearMap.of(placed.sum(axis=0), loadings, placed / np.where(totals != 0, totals, 1), data.paired)


def stack_maps(shocks: Shocks, maps: Sequence[LinearMap | None], contrasts: Sequence[Floats]) -> ShockResponse:
    """The cells' response. A contrast's two rows give the weight of each period in the cell's period and base."""
    size, periods = shocks.n_parts, shocks.noise.n_periods
    empty = LinearMap(np.zeros(2 * size), np.empty((0, size)), np.empty((0, 2 * size)))
    filled = [own or empty for own in maps]
    counts = [len(own.moments) for own in filled]
    side, cell = np.array(contrasts), np.arange(len(filled))

    def over_periods(rows: Floats, cell: Ints) -> sparse.csr_array:
        entries, weights = sparse.coo_array(rows), sparse.csr_array(side.reshape(-1, periods))
        which, part = np.divmod(entries.col.astype(np.int64), size)
        spread = sparse.coo_array(indicators(2 * cell[entries.row] + which, weights.shape[0], entries.data) @ weights)
        places = entries.row[spread.row], part[spread.row] * periods + spread.col
        return sparse.csr_array((spread.data, places), shape=(len(rows), size * periods))

    values = np.concatenate([own.loadings.ravel() for own in filled])
    ends = size * np.cumsum([0, *counts])
    loadings = sparse.csr_array((values, np.arange(len(values)), ends), shape=(len(filled), len(values)))
    loadings.eliminate_zeros()
    moments = over_periods(np.vstack([own.moments for own in filled]), np.repeat(cell, counts))
    return shocks.response(over_periods(np.array([own.own for own in filled]), cell), loadings, moments)
