"""Read the rows of a Parquet file or folder that have one value of a column, and only the row groups with any."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from didml.files import columnar
from didml.files.formats import explaining_damage, open_file
from didml.files.request import Options, Request

# Rows that are decoded at a time, before they are filtered. It affects only memory and speed.
_BATCH = 2**20


@dataclass(frozen=True)
class TablePart:
    """The rows whose `column` has this `value`, or is missing if that is None, and their row groups by file."""

    column: str
    value: Any
    row_groups: dict[int, list[int]]


def open_parquet(path: str | os.PathLike[str]) -> "ParquetTable | None":
    """None for a file of another kind, or one that would have to be unpacked."""
    if not (Path(os.path.expanduser(path)).is_dir() or Path(path).suffix.lower() == ".parquet"):
        return None
    with open_file(path, Options(), None) as (_, content), content.on_disk() as found:
        if found != content.request.path:
            return None
        files = columnar.partition_files(found.absolute(), content)
    # A range index is described rather than stored, so it is in no row group.
    return None if any(file.ranges for file in files) else ParquetTable(files, content.request)


class ParquetTable:
    """A `Source`, whose columns come out as `didml.read` gives them."""

    def __init__(self, files: list[columnar.PartitionFile], request: Request) -> None:
        self._files, self._request = files, request
        self.names = list(dict.fromkeys(name for name in columnar.tidied(files[0].names) if name is not None))
        self.notes, self.size = request.notes, sum(file.size for file in files)

    def split(self, name: str, most: int) -> list[TablePart] | None:
        column, parts = self._stored([name])[name], dict[Any, TablePart]()
        with explaining_damage(self._request), _system_memory():
            for at, file in enumerate(self._files):
                for group, values in _distinct_by_group(file, column):
                    if len(values) > most or len(parts) > most:
                        return None
                    for value in values:
                        key = None if pd.isna(value.as_py()) else value.as_py()
                        part = parts.setdefault(key, TablePart(column, None if key is None else value, {}))
                        if group not in (groups := part.row_groups.setdefault(at, []))[-1:]:
                            groups.append(group)
        return list(parts.values()) if len(parts) <= most else None

    def read(self, part: TablePart, columns: Sequence[str]) -> pd.DataFrame:
        stored = self._stored(columns)
        with explaining_damage(self._request), _system_memory():
            tables = [
                _matching(table, part)
                for at, groups in part.row_groups.items()
                for table in self._files[at].batches(list(stored.values()), groups, _BATCH)
            ]
            frame = pd.DataFrame(columnar.as_columns(tables, stored, self._files[0], self._request), copy=False)
            del tables
        return frame

    def _stored(self, columns: Sequence[str]) -> dict[str, str]:
        """Each column's name in the files."""
        names, request = self._files[0].names, Request(self._request.path, Options(), tuple(columns))
        return {name: names[at] for name, at in request.select(columnar.tidied(names)).items()}


@contextmanager
def _system_memory() -> Iterator[None]:
    """Arrow's own allocator reserves gigabytes of address space for good, which count against ``ulimit -v``."""
    usual = pa.default_memory_pool()
    pa.set_memory_pool(pa.system_memory_pool())
    try:
        yield
    finally:
        pa.set_memory_pool(usual)


def _distinct_by_group(file: columnar.PartitionFile, column: str) -> Iterator[tuple[int, pa.Array]]:
    for group in range(file.n_row_groups):
        for table in file.batches([column], [group], _BATCH):
            yield group, pc.unique(_plain(table[column]))


def _matching(table: pa.Table, part: TablePart) -> pa.Table:
    values = _plain(table[part.column])
    chosen = pc.is_null(values, nan_is_null=True) if part.value is None else pc.equal(values, part.value)
    return table if pc.all(chosen, skip_nulls=False).as_py() else table.filter(chosen)


def _plain(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """Arrow compares neither dictionaries nor pandas' periods."""
    if isinstance(values.type, pa.BaseExtensionType):
        return pa.chunked_array([chunk.storage for chunk in values.chunks], values.type.storage_type)
    return values.cast(values.type.value_type) if pa.types.is_dictionary(values.type) else values
