"""Give every worker of a dask cluster the dataset once."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from distributed import WorkerPlugin, get_worker

from didml.data.dataset import Dataset


class _Holder(WorkerPlugin):
    """Unlike scattered data, a plugin also reaches workers that join later, and outlives the loss of any."""

    def __init__(self, data: Dataset) -> None:
        self.data = data


@dataclass(frozen=True)
class OnWorker:
    """Stands in for the dataset in a task, and becomes it when the task runs."""

    name: str

    def __call__(self) -> Dataset:
        holder: Any = get_worker().plugins[self.name]
        return holder.data


@contextmanager
def on_every_worker(client: Any, data: Dataset) -> Iterator[OnWorker]:
    name = f"didml-data-{uuid.uuid4().hex}"
    client.register_plugin(_Holder(data), name=name)
    try:
        yield OnWorker(name)
    finally:
        client.unregister_worker_plugin(name)
