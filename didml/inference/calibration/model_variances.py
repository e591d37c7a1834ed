"""The variances of estimates, and of what their fitted parameters absorb, computed exactly under the working model."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from didml._types import Floats, Ints, Mask
from didml.inference.calibration.blocks import MOST_ENTRIES, Block, MomentMap, blocks
from didml.inference.calibration.error_model import ErrorModel, root
from didml.inference.calibration.response import ShockResponse

# Arrays of this many entries stay in the processor's cache. It affects no result.
_CACHED = 2**18
# From this many periods on, one eigenvector is found faster than all of them. It affects no result.
_MANY_PERIODS = 16
# Estimates that would each take this many multiplications share the moments' covariances, if that saves work.
_COSTLY = 1e7
# Their leading contrasts of periods come from so many steps of the power method. Where that has not converged, other
# contrasts matter about as much as the leading one, and serve as well.
_POWER_STEPS = 3


@dataclass(frozen=True, eq=False)
class ModelVariances:
    """For each estimate, in the notation of `ShockResponse`.

    Attributes
    ----------
    absorbed
        By source, its contribution to ``B = sum_c Var(b_c'u)``, before its variance factor.
    contrasts
        By component and period, the contrast of periods that B depends on most, with length one.
    error, shared
        ``Var(a'u)``, and ``sum_c Cov(a_c'u, b_c'u)``.
    """

    absorbed: Floats
    contrasts: Floats
    error: Floats
    shared: Floats

    @classmethod
    def of(cls, response: ShockResponse, moments: MomentMap, progress: bool | str) -> "ModelVariances":
        model, size = response.error_model, response.error_map.shape[0]
        absorbed, (error, shared) = np.zeros((size, len(model.source_cluster))), np.zeros((2, size))
        contrasts, factors = np.zeros((size, len(model.components), model.n_periods)), model.variance_factors
        for block in blocks(response, 0, progress, "Standard errors"):
            rows = block.rows
            # The covariance of each shock with the estimate's error.
            with_error, periods = np.empty(block.error_map.shape), block.error_map.any(axis=(0, 1))
            for component, span in zip(model.components, model.spans, strict=True):
                chosen = block.error_map[:, span][:, :, periods] * factors[span, None]
                with_error[:, span] = np.tensordot(chosen, component.covariance[periods], 1)
            error[rows] = np.einsum("rat,rat->r", with_error, block.error_map)
            if moments.periods.any():
                absorbed[rows], contrasts[rows], shared[rows] = _absorbed(block, moments, with_error)
        return cls(np.maximum(absorbed, 0), contrasts, error, shared)


def _absorbed(block: Block, moments: MomentMap, with_error: Floats) -> tuple[Floats, Floats, Floats]:
    """A block's `absorbed`, `contrasts` and `shared`, in the faster of two ways."""
    model, (size, clusters, length) = block.response.error_model, block.loadings.shape
    periods = np.asarray((moments.periods[block.moments] & block.listed[:, :, None]).any(axis=1))
    sources, rank, n_periods = len(model.source_cluster), min(clusters, length), int(periods.sum(axis=1).max(initial=1))
    union = np.unique(block.moments[block.listed])
    n_dense = np.count_nonzero(moments.dense_row[block.moments] >= 0) / size
    apart = sources * n_periods * rank * (n_periods + n_dense)
    together = len(union) * sources * model.n_periods * (model.n_periods + len(union)) / size
    if apart > max(_COSTLY, 2 * together) and sources * len(union) ** 2 <= 4 * MOST_ENTRIES:
        return _through_covariances(block, moments, with_error, union)
    step = max(1, _CACHED // (sources * n_periods * max(rank, n_periods)))
    parts = [slice(start, start + step) for start in range(0, size, step)]
    found = [_through_shocks(block, part, moments, periods[part], with_error[part]) for part in parts]
    absorbed, contrasts, shared = map(np.concatenate, zip(*found, strict=True))
    return absorbed, contrasts, shared


def _through_shocks(
    block: Block, part: slice, moments: MomentMap, periods: Mask, with_error: Floats
) -> tuple[Floats, Floats, Floats]:
    """Form each ``b_c = L_c M`` in the `periods` where it is not zero. Suits moments that are few, or sparse."""
    model, length = block.response.error_model, max(block.listed[part].sum(axis=1).max(), 1)
    loadings, used, listed = block.loadings[part, :, :length], block.moments[part, :length], block.listed[part, :length]
    size, sources, each = len(used), len(model.source_cluster), np.arange(len(used))[:, None]
    # Sums of squares over the clusters are the same over an orthonormal basis of their loadings.
    basis = None
    if length < model.n_clusters:
        basis, loadings = np.linalg.qr(loadings)
    times = np.argsort(~periods, axis=1, kind="stable")[:, : int(periods.sum(axis=1).max(initial=1))]
    n_times, place = times.shape[1], np.cumsum(periods, axis=1) - 1

    entries = moments.rest[used[listed]]
    row = np.repeat(np.nonzero(listed)[0], np.diff(entries.indptr))
    source, period = np.divmod(entries.indices, model.n_periods)
    places = (row * sources + source) * n_times + place[row, period]
    placed = sparse.csc_array((entries.data, places, entries.indptr), (size * sources * n_times, entries.shape[0]))
    maps = (placed @ loadings.transpose(0, 2, 1)[listed]).reshape(size, sources, n_times, -1)
    is_dense = listed & (moments.dense_row[used] >= 0)
    for at in np.flatnonzero(is_dense.any(axis=1)).tolist():
        chosen = moments.dense[moments.dense_row[used[at, is_dense[at]]]]
        if not periods[at].all():
            chosen = chosen.reshape(len(chosen), sources, -1)[:, :, times[at]].reshape(len(chosen), -1)
        maps[at] += (chosen.T @ loadings[at][:, is_dense[at]].T).reshape(maps.shape[1:])

    absorbed, contrasts = np.zeros((size, sources)), np.zeros((size, len(model.components), model.n_periods))
    for at, (component, span) in enumerate(zip(model.components, model.spans, strict=True)):
        grams = maps[:, span] @ maps[:, span].transpose(0, 1, 3, 2)
        covariance = component.covariance[times[:, :, None], times[:, None]]
        absorbed[:, span] = (grams.reshape(size, -1, n_times**2) @ covariance.reshape(size, -1, 1))[:, :, 0]
        contrasts[each, at, times] = _leading_eigenvectors(grams.sum(axis=1))
    # What a source's own cluster absorbs of it.
    if basis is None:
        at_home = maps[:, np.arange(sources), :, model.source_cluster].transpose(1, 0, 2)
    else:
        at_home = np.einsum("ratk,rak->rat", maps, basis[:, model.source_cluster])
    return absorbed, contrasts, np.einsum("rat,rta->r", at_home, with_error[each, :, times])


def _leading_eigenvectors(matrices: Floats) -> Floats:
    size = matrices.shape[1]
    if size < _MANY_PERIODS:
        return np.linalg.eigh(matrices)[1][:, :, -1]
    return np.array([linalg.eigh(each, subset_by_index=(size - 1, size - 1))[1][:, 0] for each in matrices])


def _through_covariances(
    block: Block, moments: MomentMap, with_error: Floats, union: Ints
) -> tuple[Floats, Floats, Floats]:
    """Use ``B = tr(L'L Var(Mu))``. Suits estimates that share the moments `union`, as a regression's do."""
    model, (size, clusters, _) = block.response.error_model, block.loadings.shape
    loadings = np.zeros((size, len(union), clusters))
    places = np.nonzero(block.listed)[0], np.searchsorted(union, block.moments[block.listed])
    loadings[places] = block.loadings.transpose(0, 2, 1)[block.listed]
    products = loadings @ loadings.transpose(0, 2, 1)
    # By source, moment and period.
    maps = np.ascontiguousarray(moments.rows(union).reshape(len(union), -1, model.n_periods).transpose(1, 0, 2))
    at_home = np.ascontiguousarray(loadings.transpose(2, 0, 1))[model.source_cluster] @ maps
    absorbed, contrasts = np.zeros((size, len(maps))), np.zeros((size, len(model.components), model.n_periods))
    for at, (component, span) in enumerate(zip(model.components, model.spans, strict=True)):
        flat = maps[span].reshape(-1, model.n_periods)
        covariances = (flat @ component.covariance).reshape(maps[span].shape) @ maps[span].transpose(0, 2, 1)
        absorbed[:, span] = products.reshape(size, -1) @ covariances.reshape(len(covariances), -1).T
        contrast = _unit_length(at_home[span][absorbed[:, span].argmax(axis=1), np.arange(size)])
        contrast[~contrast.any(axis=1)] = np.linspace(0, 1, model.n_periods)
        for _ in range(_POWER_STEPS):
            weighted = (contrast @ flat.T).reshape(size, -1, len(union)) @ products
            contrast = _unit_length(weighted.reshape(size, -1) @ flat)
        contrasts[:, at] = contrast
    return absorbed, contrasts, np.einsum("art,rat->r", at_home, with_error)


def _unit_length(rows: Floats) -> Floats:
    largest = np.abs(rows).max(axis=1, keepdims=True)
    rows = rows / np.where(largest > 0, largest, 1)
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1)


def absorbed_covariance(response: ShockResponse, moments: MomentMap) -> Floats:
    """The matrix ``sum_c Cov(b_c'u)``, for a response without `slopes`."""
    model, size = response.error_model, response.error_map.shape[0]
    is_dense, roots = moments.dense_row >= 0, [root(component.covariance) for component in model.components]
    dense, covariance = _standardised(moments.dense, model, roots), np.zeros((size, size))
    entries = sparse.coo_array(response.loadings)
    moment, cluster = np.divmod(entries.col, model.n_clusters)
    values, shape = entries.data * ~model.bundled[cluster], (model.n_clusters * size, len(is_dense))
    loadings = sparse.csr_array((values, (cluster * np.int64(size) + entries.row, moment)), shape)
    step = max(1, _CACHED * 4 // max(size * dense.shape[1], 1))
    for start in range(0, model.n_clusters, step):
        clusters = np.arange(start, min(start + step, model.n_clusters))
        rows = clusters * size + np.arange(size)[:, None]
        if not len(touched := np.flatnonzero((loadings.indptr[rows + 1] > loadings.indptr[rows]).any(axis=1))):
            continue
        chosen = loadings[rows[touched].ravel()]
        absorbed = _standardised((chosen @ moments.rest).toarray(), model, roots)
        absorbed += chosen[:, np.flatnonzero(is_dense)].toarray() @ dense
        absorbed = absorbed.reshape(len(touched), -1)
        covariance[np.ix_(touched, touched)] += absorbed @ absorbed.T
    return covariance


def _standardised(maps: Floats, model: ErrorModel, roots: list[Floats]) -> Floats:
    """Maps of the shocks as maps of independent variables with variance one, given a root of each component's Omega."""
    shaped = maps.reshape(len(maps), len(model.source_cluster), model.n_periods)
    shaped = shaped * np.sqrt(model.variance_factors)[:, None]
    for factor, span in zip(roots, model.spans, strict=True):
        shaped[:, span] = np.tensordot(shaped[:, span], factor, 1)
    return shaped.reshape(maps.shape)


def stationary_covariance(response: ShockResponse) -> Floats:
    """The covariance of the errors ``a'u`` under the components' stationary models."""
    model, size = response.error_model, response.error_map.shape[0]
    error_map, covariance = sparse.csc_array(response.expanded().error_map), np.zeros((size, size))
    # A few sources at a time, so that the dense maps stay small.
    step = max(1, MOST_ENTRIES // max(size * model.n_periods, 1))
    for component, span in zip(model.components, model.spans, strict=True):
        stationary = component.stationary_covariance
        for start in range(span.start, span.stop, step):
            stop = min(start + step, span.stop)
            maps = error_map[:, start * model.n_periods : stop * model.n_periods].toarray()
            shaped = maps.reshape(size, stop - start, model.n_periods) * model.variance_factors[start:stop, None]
            covariance += np.tensordot(shaped, stationary, 1).reshape(maps.shape) @ maps.T
    return covariance
