"""The one loop over cells, with its parallelism and progress bar."""

import functools
import sys
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

import joblib
from joblib.parallel import get_active_backend
from threadpoolctl import ThreadpoolController

from didml.cells import Cell
from didml.data.dataset import Dataset
from didml.estimators.samples import CellFailure
from didml.estimators.scored import CellEstimator, Scored


def score_cells(
    data: Dataset, cells: Sequence[Cell], estimator: CellEstimator, n_jobs: int, progress: bool | str
) -> Iterator[Scored]:
    """Score every cell, yielding each result as it is ready so that only a few are held at once."""
    batches = estimator.batches(data, cells)
    with progress_bar(len(cells), "cell", progress) as bar, single_threaded():
        for results in _run(data, batches, estimator, n_jobs):
            bar.update(len(results))
            yield from results


def progress_bar(total: int, unit: str, progress: bool | str) -> Any:
    """A bar on standard error. With "auto" it appears after a second, on a terminal or in a notebook."""
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown = watched if progress == "auto" else progress
    return tqdm(total=total, unit=unit, disable=not shown, delay=1 if progress == "auto" else 0, leave=False)


def single_threaded() -> AbstractContextManager[Any]:
    """Hold BLAS and OpenMP to one thread: these matrices are too narrow to gain, and sums keep their order."""
    return _controller(len(sys.modules)).limit(limits=1)


@functools.lru_cache(maxsize=1)
def _controller(n_modules: int) -> ThreadpoolController:
    """Finding the loaded libraries takes milliseconds, so look again only after an import."""
    return ThreadpoolController()


def _run(data: Dataset, batches: list[list[Cell]], estimator: CellEstimator, n_jobs: int) -> Iterator[list[Scored]]:
    backend, _ = get_active_backend(prefer="threads")
    in_process = getattr(backend, "supports_sharedmem", False)
    if n_jobs == 1 or (in_process and (len(batches) == 1 or not estimator.worth_threads(data, len(batches)))):
        return (_score(estimator, data, batch) for batch in batches)
    task = joblib.delayed(_score if in_process else _score_elsewhere)
    client = getattr(backend, "client", None)
    shared = data if client is None else client.scatter([data], broadcast=True, hash=False)[0]
    parallel = joblib.Parallel(n_jobs, prefer="threads", return_as="generator", batch_size=1)
    return parallel(task(estimator, shared, batch) for batch in batches)


def _score(estimator: CellEstimator, data: Dataset, batch: list[Cell]) -> list[Scored]:
    try:
        return estimator.score(data, batch)
    except CellFailure as failure:
        return [Scored.missing(cell, failure) for cell in batch]


def _score_elsewhere(estimator: CellEstimator, data: Dataset, batch: list[Cell]) -> list[Scored]:
    with single_threaded():
        return _score(estimator, data, batch)
