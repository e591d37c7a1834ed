"""Shocks to each cluster's slopes on the regressors of a heterogeneity analysis.

The shocks are independent, so they must lie along columns that are orthogonal within each cluster. Otherwise one unit's
error would count once for every column. With population weights a few units carry a cluster, so that even columns
which are uncorrelated overall are nearly collinear within it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from didml._types import Floats, Ints
from didml.inference.calibration.residuals import FULL_LEVERAGE
from didml.inference.calibration.shocks import Shocks, ratio
from didml.linalg import group_sums, independent_columns, indicators

# A column does not vary within a subcluster if centring leaves less than this share of it, which is rounding error.
_ROUNDING = 1e-12
# Nor does it add to the earlier columns if they leave less than this share of its sum of squares there.
_COLLINEAR = 1e-6


@dataclass(frozen=True, eq=False)
class SlopeShocks:
    """A working model with random slopes: a subcluster's errors can shift as a whole, or vary with some columns.

    Attributes
    ----------
    shocks
        Its `mixing` has a block of rows for the shifts, and then one for the slopes on each independent column.
    whitening
        Turns the user's columns into independent ones.
    spread
        By independent column and subcluster, the weighted sum of squares for which the slope's variance was fitted.
    """

    shocks: Shocks
    whitening: Floats
    spread: Floats

    def exposures(self, columns: Floats, rows: Ints) -> Floats:
        """How far a unit shock to each slope moves the outcome in these rows of one period.

        A cell's columns can differ from the model's, as ranks do. Most of a slope's variance is inverse to its
        column's spread, so they are scaled to the model's spread.
        """
        data = self.shocks.data
        subcluster, weight = self.shocks.subcluster[data.unit[rows]], data.weights_of(rows)
        directions = _orthogonal(self.whitening @ _centred(self.shocks, columns, rows), subcluster, weight)
        for direction, spread in zip(directions, self.spread, strict=True):
            direction *= np.sqrt(
                np.nan_to_num(ratio(spread, np.bincount(subcluster, weight * direction**2, len(spread))))
            )[subcluster]
        return directions


def add_slopes(base: Shocks, columns: Floats) -> SlopeShocks:
    """Fit shocks to the slopes on the columns, which have a value (or NaN) for each row of the data."""
    data, size, rows = base.data, base.n_subclusters, np.arange(base.data.n_rows)
    if data.paired:
        known = ~np.isnan(columns).any(axis=0)
        units = indicators(data.unit, data.n_units, known.astype(float))
        columns = ratio(np.where(known, columns, 0) @ units, units.sum(axis=0))[:, data.unit]
    centred, weight = _centred(base, columns, rows), data.weights_of(rows)
    kept, whitened = independent_columns((centred * weight) @ centred.T / data.n_rows)
    whitening = whitened @ np.eye(len(columns))[kept]
    components, blocks = base.error_model.components, sparse.eye_array((1 + len(kept)) * size, format="csc")
    shocks = replace(base, mixing=sparse.csr_array(blocks[:, :size] @ base.mixing))
    spread = np.zeros((len(kept), size))
    for at, direction in enumerate(
        _orthogonal(whitening @ centred, base.subcluster[data.unit], weight) if components else ()
    ):
        paths, mixing = base.paths(direction), blocks[:, (at + 1) * size : (at + 2) * size]
        spread[at] = np.nan_to_num(ratio(np.ones(size), paths.sizes[:, -1]))
        mass = ~np.isnan(paths.values) * paths.weight
        share = np.nan_to_num(ratio(mass, mass.sum(axis=0)))
        values = paths.values - np.nansum(share * paths.values, axis=0)
        paths = replace(paths, values=values / np.sqrt(np.where(share < FULL_LEVERAGE, 1 - share, np.nan)))
        shocks, variance_function = shocks.with_component(paths, base.parent_cluster, mixing, levels=not data.paired)
        if variance_function is not None:
            shocks = shocks.with_bundles(paths, mixing, variance_function)
        elif base.error_model.bundled.any():
            # The clusters are single units, so a bundle's slope varies as its mean does.
            means = sparse.csr_array(base.mixing[:, base.error_model.spans[-1]])
            shocks = shocks.with_sources(replace(components[-1]), mixing @ means)
    return SlopeShocks(shocks, whitening, spread)


def _centred(shocks: Shocks, columns: Floats, rows: Ints) -> Floats:
    """Columns at these rows, less their means in each subcluster; zero where they are missing."""
    subcluster, known = shocks.subcluster[shocks.data.unit[rows]], ~np.isnan(columns).any(axis=0)
    weight, columns = shocks.data.weights_of(rows) * known, np.where(known, columns, 0)
    sums, mass = (
        group_sums(subcluster, shocks.n_subclusters, columns, weight),
        np.bincount(subcluster, weight, shocks.n_subclusters),
    )
    centred = (columns - ratio(sums, mass).take(subcluster, axis=1)) * known
    return np.where(np.abs(centred) > _ROUNDING * np.abs(columns), centred, 0)


def _orthogonal(columns: Floats, subcluster: Ints, weight: Floats) -> Floats:
    """Overwrite each column with its residual from the earlier ones within each subcluster (Gram-Schmidt)."""
    subcluster = subcluster.astype(np.intp)
    totals = [np.bincount(subcluster, weight * column**2) for column in columns]
    for at, (column, total) in enumerate(zip(columns, totals, strict=True)):
        left = np.bincount(subcluster, weight * column**2)
        column *= (left > _COLLINEAR * total)[subcluster]
        dual = weight * column / np.where(left > 0, left, 1)[subcluster]
        for later in columns[at + 1 :]:
            later -= np.bincount(subcluster, dual * later)[subcluster] * column
    return columns
