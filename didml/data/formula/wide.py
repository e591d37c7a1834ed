"""Terms with many columns that are mostly zero, such as a factor of counties. They are held sparse."""

from typing import Any

import numpy as np
from scipy import sparse

from didml._types import Floats, Ints

# A term with more columns than this is held sparse. The limit keeps the indicators of fifty states dense, so that the
# learners can interact them with other covariates, which they do not do with sparse terms.
WIDEST = 64
# The largest share of nonzero entries in a sparse term. It admits factors and their products, and excludes dense bases.
_MAX_DENSITY = 0.25


def wide_columns(matrix: Any, widest: int) -> tuple[int, ...]:
    """Which columns of formulaic's sparse model matrix, counted from the one after the intercept, are in wide terms."""
    entries = sparse.csc_array(matrix.__wrapped__).indptr
    chosen: list[int] = []
    for span in matrix.model_spec.term_slices.values():
        width = span.stop - span.start
        if width > widest and entries[span.stop] - entries[span.start] <= _MAX_DENSITY * width * matrix.shape[0]:
            chosen += range(span.start - 1, span.stop - 1)
    return tuple(chosen)


def separate(matrix: Any, wide: tuple[int, ...]) -> tuple[Floats, sparse.csr_array | None]:
    """A model matrix without its intercept: the narrow columns as rows, and the wide ones."""
    if not sparse.issparse(matrix.__wrapped__):
        return matrix.to_numpy(float).T[1:], None
    columns = sparse.csc_array(matrix.__wrapped__, dtype=float)[:, 1:]
    narrow = columns[:, np.setdiff1d(np.arange(columns.shape[1]), wide)].T.toarray(order="C")
    return narrow, sparse.csr_array(columns[:, list(wide)]) if wide else None


def block_edges(wide: sparse.csr_array | None) -> tuple[int, ...]:
    """The edges of consecutive blocks of columns, in each of which a row has at most one nonzero entry."""
    if wide is None:
        return ()
    follows = np.ones(wide.nnz + 1, dtype=bool)
    follows[wide.indptr] = False
    second = np.flatnonzero(follows)
    # For each column, the last one before it that shares a row with it.
    shared: Ints = np.full(wide.shape[1], -1)
    np.maximum.at(shared, wide.indices[second], wide.indices[second - 1].astype(shared.dtype))
    edges = [0]
    for column, other in enumerate(shared.tolist()):
        if other >= edges[-1]:
            edges.append(column)
    return (*edges, wide.shape[1])


def at_rows(wide: sparse.csr_array, rows: np.ndarray) -> sparse.csr_array:
    """Expand a sparse matrix to the length of the mask `rows`, with empty rows where that is False."""
    starts = wide.indptr[np.append(0, rows.cumsum())]
    return sparse.csr_array((wide.data, wide.indices, starts), shape=(len(rows), wide.shape[1]))
