"""A comparison group's part in the regression of effects, when units are compared within strata."""

import numpy as np

from didml._types import Floats, Mask
from didml.data.dataset import Dataset
from didml.data.strata import StratumMeans
from didml.estimators.cellwise.cell_result import Scores
from didml.linalg import OUTSIDE_SPAN, codes_of, cross_products, group_sums
from didml.linalg.solves import ordered_inverse

NO_SPREAD = (
    "In some cells, the comparison units of a stratum do not differ enough in these regressors or the covariates, as "
    "in pairs. The effects there take the outcome model as known, and those standard errors are too small."
)


def rebalance_within_strata(
    data: Dataset, cell: Scores, group: int, design: Floats, complete: Mask, instruments: Floats, response: Floats
) -> tuple[Floats, bool]:
    """Remove a group's trends from `response`, and give its `instruments` the weights that this implies, in place.

    The trends are a mean for each stratum, and slopes within strata on the regressors and the fit's covariates. The
    fit took such slopes from the same few residuals, so their error must count here too.

    Returns each of the group's rows' leverage on the slopes, and whether the slopes that matter are determined.
    """
    assert data.stratum is not None
    treated, rows = cell.treated, slice(*cell.edges[group : group + 2])
    stratum, weight, sign = codes_of(data.stratum[data.unit[cell.rows]]), data.weights_of(cell.rows), cell.signs[group]
    size = int(stratum.max()) + 1
    means = StratumMeans(stratum[rows], weight[rows], size)
    coefficient = sign * (means.mass > 0)
    if not np.isclose(abs(sign), 1):
        # One of several comparison cohorts in a triple difference, whose weight differs between strata.
        masses = [np.bincount(stratum[part], cell.signed_weight[part], size) for part in (rows, treated)]
        coefficient = masses[0] / np.where(masses[1] > 0, masses[1], np.inf)
    of_treated = coefficient[stratum[treated]]
    wanted = group_sums(stratum[treated], size, instruments[:, treated], of_treated)
    instruments[:, rows] += (wanted - group_sums(means.stratum, size, instruments[:, rows]))[
        :, means.stratum
    ] * means.share

    columns, covariates = np.vstack([design, ~complete]), data.narrow_of(cell.rows)
    free = len(means.stratum) - np.count_nonzero(means.mass)
    # Slopes that leave fewer residuals than they use would hide the noise. With none at all, they are only checked.
    if not free or free >= 2 * (len(design) + len(covariates)):
        covariates -= covariates.mean(axis=1, keepdims=True)
        columns = np.vstack([columns, covariates])
    scale = np.sqrt(np.square(columns).mean(axis=1, keepdims=True))
    columns /= np.where(scale > 0, scale, 1)
    within = columns - means.of(columns[:, rows])[:, stratum]
    gram = cross_products(within[:, rows], means.weight)
    inverse = ordered_inverse(gram, np.full(len(gram), means.weight.sum()))
    projector = inverse @ (within[:, rows] * means.weight)
    fitted = means.of(response[rows])[stratum] + (projector @ response[rows]) @ within
    response[rows] -= fitted[rows]
    response[treated] += of_treated * fitted[treated]
    gap = (instruments[:, treated] * of_treated) @ within[:, treated].T - instruments[:, rows] @ within[:, rows].T
    instruments[:, rows] += gap @ projector
    determined = np.linalg.norm(gap - gap @ inverse @ gram) <= OUTSIDE_SPAN * cell.mass
    return np.einsum("ij,ij->j", within[:, rows], projector), bool(determined)
