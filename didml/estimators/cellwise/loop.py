"""The one loop over cells, with its parallelism and progress bar."""

import functools
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from multiprocessing.pool import AsyncResult, ThreadPool
from typing import Any, TypeVar

import joblib
from joblib.parallel import get_active_backend
from threadpoolctl import ThreadpoolController

from didml._progress import progress_bar
from didml.cells import Cell
from didml.data.dataset import Dataset
from didml.estimators.cellwise.cell_result import CellEstimator, CellResult
from didml.estimators.cellwise.context import CellContext
from didml.estimators.cellwise.samples import CellFailure

_Job = TypeVar("_Job")
_Done = TypeVar("_Done")


def score_cells(
    data: Dataset,
    cells: Sequence[Cell],
    estimator: CellEstimator,
    n_jobs: int,
    progress: bool | str,
    context: CellContext | None = None,
) -> Iterator[CellResult]:
    """Score every cell, yielding each result as it is ready so that only a few are held at once."""
    batches = estimator.batches(data, cells)
    with progress_bar(len(cells), "cell", progress) as bar, single_threaded():
        for results in _run(data, batches, estimator, context or CellContext(), n_jobs):
            bar.update(len(results))
            yield from results


def single_threaded() -> AbstractContextManager[Any]:
    """Hold BLAS and OpenMP to one thread: these matrices are too narrow to gain, and sums keep their order."""
    return _controller(len(sys.modules)).limit(limits=1)


@functools.lru_cache(maxsize=1)
def _controller(n_modules: int) -> ThreadpoolController:
    """Finding the loaded libraries takes milliseconds, so look again only after an import."""
    return ThreadpoolController()


def runs_elsewhere(n_jobs: int) -> bool:
    """Whether joblib's active backend takes the cells out of this process."""
    return n_jobs != 1 and not getattr(get_active_backend(prefer="threads")[0], "supports_sharedmem", False)


def dask_backend(n_jobs: int) -> Any:
    """joblib's active backend if it sends the work to a dask cluster, or else None."""
    backend = get_active_backend(prefer="threads")[0]
    return backend if runs_elsewhere(n_jobs) and hasattr(backend, "client") else None


@contextmanager
def sharing(shared: Any, n_jobs: int) -> Iterator[Callable[[Callable[[Any, Any], Any], Sequence[Any]], Iterator[Any]]]:
    """A function that yields ``work(shared, task)`` for each task: from dask's workers, or one after another here."""
    if (backend := dask_backend(n_jobs)) is None:
        yield lambda work, tasks: (work(shared, task) for task in tasks)
        return
    from didml.estimators.cellwise.workers import holding

    with holding(backend, shared) as run:
        yield run


def _run(
    data: Dataset, batches: list[list[Cell]], estimator: CellEstimator, context: CellContext, n_jobs: int
) -> Iterator[list[CellResult]]:
    backend = get_active_backend(prefer="threads")[0]
    if not runs_elsewhere(n_jobs):
        threaded = n_jobs != 1 and estimator.worth_threads(data)
        work = functools.partial(_score, estimator, context, data)
        yield from in_threads(work, batches, backend.effective_n_jobs(n_jobs) if threaded else 1)
    elif hasattr(backend, "client"):
        from didml.estimators.cellwise.workers import on_cluster

        yield from on_cluster(backend, functools.partial(_score_elsewhere, estimator, context), data, batches)
    else:
        parallel = joblib.Parallel(n_jobs, prefer="threads", return_as="generator", batch_size=1)
        yield from parallel(joblib.delayed(_score_elsewhere)(estimator, context, data, batch) for batch in batches)


def in_threads(work: Callable[[_Job], _Done], jobs: Sequence[_Job], threads: int) -> Iterator[_Done]:
    """In order. joblib's threads would poll for results, and run ahead of their reader without limit."""
    if min(threads, len(jobs)) <= 1:
        yield from map(work, jobs)
        return
    running: deque[AsyncResult[_Done]] = deque()
    # Unlike an executor's threads, these do not hold up the interpreter's exit after Ctrl-C.
    with ThreadPool(threads) as pool:
        for job in jobs:
            running.append(pool.apply_async(work, (job,)))
            if len(running) > 2 * threads:
                yield running.popleft().get()
        while running:
            yield running.popleft().get()


def _score(estimator: CellEstimator, context: CellContext, data: Dataset, batch: list[Cell]) -> list[CellResult]:
    try:
        return estimator.score(data, batch, context)
    except CellFailure as failure:
        return [CellResult.missing(cell, failure) for cell in batch]


def _score_elsewhere(
    estimator: CellEstimator, context: CellContext, data: Dataset, batch: list[Cell]
) -> list[CellResult]:
    with single_threaded():
        return _score(estimator, context, data, batch)
