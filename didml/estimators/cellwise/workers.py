"""Run tasks on a dask cluster, giving every worker the dataset once.

The tasks go to the scheduler directly. joblib would run them in this process if the cluster had one thread, and would
scatter their arguments, which are then lost with their worker.
"""

import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypeVar

from distributed import WorkerPlugin, get_worker

from didml.data.dataset import Dataset
from didml.errors import DataError

_Task = TypeVar("_Task")
_Outcome = TypeVar("_Outcome")
_TASKS_PER_THREAD = 4


class _Holder(WorkerPlugin):
    """Unlike scattered data, a plugin also reaches workers that join later, and outlives the loss of any."""

    def __init__(self, shared: Any) -> None:
        self.shared = shared


def on_cluster(
    backend: Any, work: Callable[[Dataset, _Task], _Outcome], data: Dataset, tasks: Iterable[_Task]
) -> Iterator[_Outcome]:
    """``work(data, task)`` for each task, in order, with the client and the settings of joblib's dask backend."""
    with holding(backend, partial(work, data)) as run:
        yield from run(_apply, tasks)


@contextmanager
def holding(backend: Any, shared: Any) -> Iterator[Callable[[Callable[[Any, Any], Any], Iterable[Any]], Iterator[Any]]]:
    """Give every worker `shared`. Within the block, a function yields ``work(shared, task)`` for each task in order."""
    client, name = backend.client, f"didml-data-{uuid.uuid4().hex}"
    try:
        backend.effective_n_jobs(-1)
    except TimeoutError:
        raise DataError("The dask cluster has no workers. Start one, or pass n_jobs=1 to work here.") from None
    running: deque[Any] = deque()

    def run(work: Callable[[Any, Any], Any], tasks: Iterable[Any]) -> Iterator[Any]:
        for task in tasks:
            running.append(client.submit(_run, name, _Whole(work, task), pure=False, **backend.submit_kwargs))
            while len(running) > _TASKS_PER_THREAD * max(sum(client.nthreads().values()), 1):
                yield running.popleft().result()
        while running:
            yield running.popleft().result()

    try:
        _register(client, _Holder(shared), name)
        yield run
    finally:
        # A worker that has just died cannot be told, and holds nothing any more.
        with suppress(OSError):
            client.cancel(list(running))
            client.unregister_worker_plugin(name)


def _apply(work: Callable[[_Task], _Outcome], task: _Task) -> _Outcome:
    return work(task)


def _register(client: Any, holder: _Holder, name: str) -> None:
    try:
        client.register_plugin(holder, name=name)
    except OSError:
        # A worker died while the data were being sent. The scheduler has dropped it by now.
        client.register_plugin(holder, name=name)


class _Whole:
    """Keeps dask from looking inside a task's lists and dataclasses for other tasks."""

    def __init__(self, work: Callable[[Any, Any], Any], task: Any) -> None:
        self.work, self.task = work, task


def _run(name: str, whole: _Whole) -> Any:
    holder: Any = get_worker().plugins[name]
    return whole.work(holder.shared, whole.task)
