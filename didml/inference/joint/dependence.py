"""The correlation between one cluster's errors in several results."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from didml._types import Floats, Ints
from didml.inference.calibration.error_model import root, size_model

# A direction with less than this share of the largest standard deviation does not vary but for rounding.
_SINGULAR = 1e-6
# How the correlation changes with size is estimated only from this many paths.
_LEAST_PATHS = 12
# Keeps every variance positive at both ends of the range of sizes, as a share of that range.
_MARGIN = 0.02


def matched_paths(paths: Floats, covariance: Floats) -> Floats:
    """The paths, transformed as little as possible so that their mean outer product is the covariance.

    With fewer paths than periods it can only be a part of it.
    """
    return paths @ np.linalg.pinv(root(paths.T @ paths / len(paths)), _SINGULAR, hermitian=True) @ root(covariance)


def joint_covariance(paths: Sequence[Floats], covariances: Sequence[Floats], correlation: Floats) -> Floats:
    """The covariance of the results' errors over all their periods, whose diagonal blocks are `covariances`.

    It is the mean outer product of the same clusters' `paths`. Whatever variance those leave has the `correlation`.
    """
    stacked = np.hstack(paths)
    rests = [root(whole - part.T @ part / len(part)) for part, whole in zip(paths, covariances, strict=True)]
    result = np.repeat(np.arange(len(paths)), [len(rest) for rest in rests])
    period, roots = np.concatenate([np.arange(len(rest)) for rest in rests]), block_diag(*rests)
    linked = correlation[np.ix_(result, result)] * (period[:, None] == period)
    return stacked.T @ stacked / len(stacked) + roots @ linked @ roots


def path_correlation(paths: Sequence[Floats]) -> Floats:
    """Between the results' paths, period by period. Those with different numbers of periods get none."""
    products = np.array([[np.vdot(one, other) if one.shape == other.shape else 0 for other in paths] for one in paths])
    return as_correlation(products)


def as_correlation(products: Floats) -> Floats:
    """The nearest matrix without negative eigenvalues, scaled to a diagonal of ones."""
    factor = root(products)
    scale = np.linalg.norm(factor, axis=1)
    factor = factor / np.where(scale > 0, scale, 1)[:, None]
    return factor @ factor.T + np.diag(scale == 0)


def mixing_by_size(paths: Sequence[Floats], donors: Ints, sizes: Floats) -> Floats | None:
    """For each source, the matrix that turns errors with the average correlation into those with that of its size.

    Men's and women's means move together in a large state, whose own shocks dominate, and far less in a small one,
    where sampling error does. So each combination of the results gets its own variance function. The combinations are
    those that are uncorrelated in large and small sources alike, and each result's own variance stays as it is.

    Parameters
    ----------
    paths, donors
        For each result, the same sources' paths; and which sources they are.
    sizes
        For each source, the terms of the results' variance functions.

    Returns
    -------
    array or None
        By source, result and result. None if sizes do not vary, or the results' periods differ.
    """
    if len(paths) == 1 or len(donors) < _LEAST_PATHS or len({each.shape for each in paths}) > 1:
        return None
    index = np.linalg.svd(sizes - sizes.mean(axis=0), full_matrices=False)
    if index[1][0] <= _SINGULAR * np.linalg.norm(sizes):
        return None
    size = (index[0][:, 0] - index[0][:, 0].min()) / np.ptp(index[0][:, 0])
    products = np.einsum("kdt,ldt->dkl", paths, paths)
    mean = products.mean(axis=0)
    values, vectors = np.linalg.eigh(mean)
    varies = values > _SINGULAR**2 * values[-1]
    whitening = vectors[:, varies] / np.sqrt(values[varies])
    directions = whitening @ np.linalg.eigh(whitening.T @ np.tensordot(size[donors], products, 1) @ whitening)[1]
    terms = np.column_stack([np.ones(len(size)), size + _MARGIN, 1 - size + _MARGIN])
    spreads = np.einsum("kj,dkl,lj->jd", directions, products, directions)
    variances = np.array([terms @ size_model(spread, np.ones(len(donors)), terms[donors]) for spread in spreads]).T
    loadings = (mean @ directions) * np.sqrt(variances)[:, None, :]
    return loadings * (np.sqrt(np.diag(mean)) / np.linalg.norm(loadings, axis=2))[:, :, None] @ directions.T
