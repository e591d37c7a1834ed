"""A response as dense arrays, a few estimates at a time.

The maps of many estimates are too large to hold densely, and sparse algebra for one estimate at a time is slow. But
neighbouring estimates, such as a cohort's cells, involve much the same few periods and moments.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from didml._progress import progress_bar
from didml._types import Floats, Ints, Mask
from didml.inference.calibration.error_model import ErrorModel
from didml.inference.calibration.response import ShockResponse

# These set speed and memory only: the most estimates in a block, and the most entries in one of its arrays.
_MOST_ROWS, MOST_ENTRIES = 32, 2**22
# A moment that responds to this share of the shocks is multiplied faster as a dense row.
_DENSE_SHARE = 0.15
# The draws of up to this many moments (8 MB) are kept for the next table. It affects no result.
_FEW_MOMENTS = 1000


@dataclass(frozen=True, eq=False)
class MomentMap:
    """The moments M of a `ShockResponse`, with the rows that respond to many shocks held densely.

    Attributes
    ----------
    dense, dense_row
        Those rows, and each moment's place among them, or -1.
    rest
        A row for every moment, which is empty for the dense ones.
    periods
        By moment and period, whether it responds to any shock then.
    """

    dense: Floats
    dense_row: Ints
    rest: sparse.csr_array
    periods: Mask
    _simulated: list[tuple[Floats, Floats]] = field(default_factory=list)

    @classmethod
    def of(cls, response: ShockResponse) -> "MomentMap":
        """An analysis's rows, tests and contrasts have the same moments. If those are few, they share one map."""
        if response.moments.shape[0] > _FEW_MOMENTS:
            return cls._of_moments(response, every=False)
        moments, found = _LATEST.get(response.error_model, (None, None))
        if found is None or moments is not response.moments:
            _, found = _LATEST[response.error_model] = response.moments, cls._of_moments(response, every=True)
        return found

    @classmethod
    def _of_moments(cls, response: ShockResponse, every: bool) -> "MomentMap":
        """Unless `every`, moments on which no estimate has a loading are left empty."""
        moments, model = response.moments, response.error_model
        needed = np.full(moments.shape[0], every)
        needed[response.loadings.indices // model.n_clusters] = needed[: response.n_scores] = True
        lengths = np.diff(moments.indptr)
        is_dense = needed & (lengths > _DENSE_SHARE * moments.shape[1])
        dense, lengths = moments[np.flatnonzero(is_dense)].toarray(), lengths * (needed & ~is_dense)
        kept = moments[np.flatnonzero(lengths)]
        rest = sparse.csr_array((kept.data, kept.indices, np.append(0, np.cumsum(lengths))), shape=moments.shape)
        periods = np.zeros((len(lengths), model.n_periods), dtype=bool)
        periods[np.repeat(np.arange(len(lengths)), lengths), rest.indices % model.n_periods] = True
        periods[is_dense] = dense.reshape(len(dense), len(model.source_cluster), model.n_periods).any(axis=1)
        return cls(dense, np.where(is_dense, np.cumsum(is_dense) - 1, -1), rest, periods)

    def rows(self, moments: Ints) -> Floats:
        """Some of the moments, densely."""
        rows, place = self.rest[moments].toarray(), self.dense_row[moments]
        rows[place >= 0] = self.dense[place[place >= 0]]
        return rows

    def simulate(self, paths: Floats) -> tuple[Floats, Floats]:
        """Each moment's draws in single precision, over its size, and those sizes. `paths` are the model's draws."""
        if self._simulated:
            return self._simulated[0]
        (sources, n_periods, n_draws), is_dense = paths.shape, self.dense_row >= 0
        sizes = np.sqrt(self.rest.power(2).sum(axis=1))
        sizes[is_dense] = np.linalg.norm(self.dense, axis=1)
        sizes[sizes == 0] = 1
        rest, shocks = (sparse.diags_array(1 / sizes) @ self.rest).astype(np.float32), paths.reshape(-1, n_draws)
        # A cell's moments are sparse only in that they have few periods. Within those, a dense product is faster.
        by_period = np.diff(rest.indptr) > _DENSE_SHARE * sources * self.periods.sum(axis=1)
        draws = (sparse.diags_array(~by_period, dtype=np.float32) @ rest) @ shocks
        draws[is_dense] = (self.dense / sizes[is_dense, None]).astype(np.float32) @ shocks
        entries = sparse.coo_array(rest[moments := np.flatnonzero(by_period)])
        source, period = np.divmod(entries.col, n_periods)
        pairs = self.periods[moments].T
        maps = np.zeros((np.count_nonzero(pairs), sources), dtype=np.float32)
        maps[(np.cumsum(pairs).reshape(pairs.shape) - 1)[period, entries.row], source] = entries.data
        for at, period_maps in enumerate(np.split(maps, np.cumsum(pairs.sum(axis=1))[:-1])):
            draws[moments[pairs[at]]] += period_maps @ paths[:, at]
        if len(draws) <= _FEW_MOMENTS:
            self._simulated.append((draws, sizes))
        return draws, sizes


_LATEST: WeakKeyDictionary[ErrorModel, tuple[sparse.csr_array, MomentMap]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Block:
    """Consecutive `rows` of a response.

    Attributes
    ----------
    loadings
        L, by estimate, cluster and the estimate's own list of moments. Bundles absorb nothing.
    moments, listed
        Those lists, padded to one length, and which of their entries are not padding.
    """

    response: ShockResponse
    rows: slice
    loadings: Floats
    moments: Ints
    listed: Mask

    @classmethod
    def of(cls, response: ShockResponse, rows: slice) -> "Block":
        model, size, scores = response.error_model, rows.stop - rows.start, response.n_scores
        ends, n_moments = response.loadings.indptr[rows.start : rows.stop + 1], response.moments.shape[0]
        entries, row = slice(ends[0], ends[-1]), np.repeat(np.arange(size), np.diff(ends))
        moment, cluster = np.divmod(response.loadings.indices[entries], model.n_clusters)
        every_score = np.arange(size)[:, None] * n_moments + np.arange(scores)
        pairs, pair = np.unique(np.append(row * n_moments + moment, every_score), return_inverse=True)
        counts = np.bincount(pairs // max(n_moments, 1), minlength=size)
        listed = np.arange(counts.max(initial=1)) < counts[:, None]
        moments, loadings = np.zeros(listed.shape, dtype=np.int64), np.zeros((*listed.shape, model.n_clusters))
        moments[listed] = pairs % max(n_moments, 1)
        loadings[row, pair[: len(row)] - (np.cumsum(counts) - counts)[row], cluster] = response.loadings.data[entries]
        if response.slopes is not None and response.score_loadings is not None:
            loadings[:, :scores] += np.tensordot(response.slopes[rows], response.score_loadings, 1)
        loadings[:, :, model.bundled] = 0
        return cls(response, rows, loadings.transpose(0, 2, 1), moments, listed)

    @cached_property
    def error_map(self) -> Floats:
        """The map a, by estimate, source and period."""
        return self.response.dense_error_map(self.rows)


def blocks(response: ShockResponse, width: int, progress: bool | str, title: str) -> Iterator[Block]:
    """All the estimates in order, with room for an array of `width` entries for each one of a block."""
    size, model = response.error_map.shape[0], response.error_model
    most_moments = min(np.diff(response.loadings.indptr).max(initial=0) + response.n_scores, response.moments.shape[0])
    width = max(width, most_moments * model.n_clusters, response.error_map.shape[1], 1)
    step = int(np.clip(MOST_ENTRIES // width, 1, _MOST_ROWS))
    with progress_bar(size, "estimate", size > step and progress, title) as bar:
        for start in range(0, size, step):
            yield Block.of(response, slice(start, min(start + step, size)))
            bar.update(min(step, size - start))


def single_precision_product(maps: Floats, paths: Floats) -> Floats:
    """By source, estimate and draw: `maps` (by estimate, source and period) times `paths` (source, period, draw)."""
    periods = np.flatnonzero(maps.any(axis=(0, 1)))
    # Picking periods copies the paths, which pays only if most are left out.
    if 2 * len(periods) < paths.shape[1]:
        maps, paths = maps[:, :, periods], paths[:, periods]
    return np.ascontiguousarray(maps.transpose(1, 0, 2), dtype=np.float32) @ paths
