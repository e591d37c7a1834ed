"""How the dose-response curves respond to the error model's shocks."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from didml._types import Floats
from didml.estimators.dose_response.basis import DoseBasis
from didml.estimators.dose_response.cell_curve import CellCurve
from didml.inference.calibration.response import ShockResponse
from didml.inference.calibration.shocks import Shocks
from didml.inference.calibration.slopes import add_slopes
from didml.linalg import indicators


class CurveShocks:
    """The error model of the curves.

    Where doses differ within a cluster, a curve's shape rests on errors that leave the cluster's mean alone. So each
    subcluster then also gets shocks to its slopes on the splines.
    """

    def __init__(self, shocks: Shocks, dose: Floats, basis: DoseBasis) -> None:
        self.shocks, self._dose, self._basis, self._slopes = shocks, dose, basis, None
        known = np.flatnonzero(~np.isnan(dose))
        some_dose = np.empty(shocks.n_subclusters)
        some_dose[shocks.subcluster[known]] = dose[known]
        if (some_dose[shocks.subcluster[known]] != dose[known]).any():
            self._slopes = add_slopes(shocks, basis.values(_with_placebo_doses(shocks, dose))[1:, shocks.data.unit])
            self.shocks = self._slopes.shocks

    def of_cell(self, curve: CellCurve) -> tuple[sparse.csr_array, Floats, sparse.csr_array]:
        """`CellCurve.response`, with a column for each shock in each period."""
        size, treated = self.shocks.n_subclusters, curve.treated
        subcluster = self.shocks.subcluster[curve.unit]
        blocks = [indicators(subcluster, size)]
        if self._slopes is not None:
            columns = self._basis.values(self._dose[curve.unit[treated]])[1:]
            for direction in self._slopes.exposures(columns, curve.rows[treated]):
                blocks.append(indicators(subcluster, size, np.pad(direction, (0, len(subcluster) - len(direction)))))
        errors, loadings, moments = curve.response(sparse.hstack(blocks, format="csr"), blocks[0])
        change = np.zeros((1, self.shocks.error_model.n_periods))
        change[0, [curve.cell.time, curve.cell.base]] = 1, -1
        by_period = sparse.coo_array(change)
        return sparse.kron(errors, by_period, format="csr"), loadings, sparse.kron(moments, by_period, format="csr")


class ResponseSum:
    """The response of a sum of cells' estimates."""

    def __init__(self, model: CurveShocks, n_estimates: int) -> None:
        self._model = model
        width = model.shocks.mixing.shape[0] * model.shocks.error_model.n_periods
        self.error_map = sparse.csr_array((n_estimates, width))
        self.loadings: dict[bytes, Floats] = {}
        self.moments: dict[bytes, sparse.csr_array] = {}

    def add(self, curve: CellCurve) -> None:
        """Cells with the same units have the same loadings, so their moments are added and not stacked."""
        errors, loadings, moments = self._model.of_cell(curve)
        self.error_map = self.error_map + errors
        for at, loading in enumerate(loadings):
            key, moment = loading.tobytes(), moments[[at]]
            self.loadings[key] = loading
            self.moments[key] = self.moments[key] + moment if key in self.moments else moment


def stack_sums(model: CurveShocks, sums: Sequence[ResponseSum]) -> ShockResponse:
    """The response of these sums, one after another."""
    return model.shocks.response(
        sparse.vstack([each.error_map for each in sums]),
        sparse.block_diag([sparse.csr_array(np.hstack([*each.loadings.values()])) for each in sums]),
        sparse.vstack([moment for each in sums for moment in each.moments.values()]),
    )


def _with_placebo_doses(shocks: Shocks, dose: Floats) -> Floats:
    """The doses, with those of the treated dealt at random to the other units.

    The treated have residuals only before adoption, which may be one period. The others' residuals show as well how
    much a slope on the dose varies by chance.
    """
    data, lacking = shocks.data, np.flatnonzero(np.isnan(dose))
    squares = np.bincount(data.unit, np.nan_to_num(shocks.residuals) ** 2)[lacking]
    # In the order of their residuals, the units' names do not move the draws.
    dealt = np.random.default_rng(shocks.error_model.seed).choice(np.sort(dose[~np.isnan(dose)]), len(lacking))
    filled = dose.copy()
    filled[lacking[np.argsort(squares, kind="stable")]] = dealt
    return filled
