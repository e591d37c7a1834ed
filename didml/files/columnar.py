"""Parquet files and folders, and Arrow's own files (Feather)."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from didml.errors import count, examples
from didml.files import values
from didml.files.packing import DOCUMENT, PARQUET_MARK, Content
from didml.files.request import Request

OPTIONS: frozenset[str] = frozenset()

# pandas registers its Arrow type for periods only when it first converts one.
pa.array(pd.array([], dtype="period[M]"))

_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_SUFFIXES = (".parquet", ".parq", ".pq")
# By convention, these begin the names of a writer's own records and of its unfinished work.
_HIDDEN = (".", "_")
# Values converted to pandas at a time: 134 MB of float64. It affects only memory and speed.
_VALUES_AT_ONCE = 2**24


def names(content: Content) -> list[str]:
    """The column names, from the file's footer and the folders' names."""
    with content.on_disk() as path:
        file, keys = next(iter(_parts(path, content.request).items()))
        return [name for name in tidied(PartitionFile(file, keys, content.suffix).names) if name is not None]


def read(content: Content) -> pd.DataFrame:
    """The requested columns. A named pandas index comes back as columns, and so do the keys of a folder's parts."""
    request = content.request
    columns: dict[str, Any] = {}
    with content.on_disk() as path:
        parts = partition_files(path, content)
        first = parts[0]
        chosen = [(name, first.names[position]) for name, position in request.select(tidied(first.names)).items()]
        # A few columns at a time, so that a large table is never held twice.
        step = max(_VALUES_AT_ONCE // max(sum(part.size for part in parts), 1), 1)
        for start in range(0, len(chosen), step):
            stored = dict(chosen[start : start + step])
            columns |= as_columns([part.read(list(stored.values())) for part in parts], stored, first, request)
            pa.default_memory_pool().release_unused()
    return pd.DataFrame(columns, copy=step >= len(chosen))


def partition_files(path: Path, content: Content) -> list["PartitionFile"]:
    """The files of one table, of which only the footers are read."""
    request = content.request
    parts = [PartitionFile(file, keys, content.suffix) for file, keys in _parts(path, request).items()]
    first = parts[0]
    for part in parts:
        if odd := set(part.names) ^ set(first.names):
            raise request.error(
                f"{first.path.name!r} and {part.path.name!r} differ in the columns {examples(sorted(odd))}, so "
                "they are not parts of one table. Give the path of one file."
            )
    return parts


class PartitionFile:
    """One file, with the values that its folders give its rows."""

    def __init__(self, path: Path, keys: dict[str, str | None], suffix: str) -> None:
        self.path, self._is_parquet = path, suffix == ".parquet"
        if self._is_parquet:
            with pq.ParquetFile(path) as file:
                self.schema, self.size = file.schema_arrow, file.metadata.num_rows
                self.n_row_groups = file.num_row_groups
        else:
            with _arrow_batches(path, []) as batches:
                self.schema = batches.schema
            self.size = len(self._stored(self.schema.names[:1]))
        self.pandas = self.schema.pandas_metadata or {}
        # pandas describes an evenly spaced index instead of storing it. A table's parts repeat the description.
        indices = [index for index in self.pandas.get("index_columns", ()) if isinstance(index, dict) and index["name"]]
        ranges = {str(index["name"]): range(index["start"], index["stop"], index["step"]) for index in indices}
        stored = set(self.schema.names)
        self.ranges = {name: span for name, span in ranges.items() if len(span) == self.size and name not in stored}
        self.keys = {name: key for name, key in keys.items() if name not in stored}
        self.names = [*self.schema.names, *(self.ranges | self.keys)]

    def read(self, names: list[str]) -> pa.Table:
        table = self._stored([name for name in names if name not in self.ranges | self.keys])
        return pa.table({name: self._column(name, table, self.size) for name in names})

    def batches(self, names: list[str], row_groups: list[int], size: int) -> Iterator[pa.Table]:
        """Some row groups of a Parquet file, in tables of at most this many rows."""
        stored = [name for name in names if name not in self.keys] or self.schema.names[:1]
        with pq.ParquetFile(self.path) as file:
            for batch in file.iter_batches(size, row_groups, stored):
                yield pa.table({name: self._column(name, batch, len(batch)) for name in names})

    def _stored(self, names: list[str]) -> pa.Table:
        if self._is_parquet:
            with pq.ParquetFile(self.path) as file:
                return file.read(names)
        with _arrow_batches(self.path, [self.schema.names.index(name) for name in names]) as batches:
            table = batches.read_all()
        # Arrow's routines trust the offsets in its own files.
        table.validate(full=True)
        return table

    def _column(self, name: str, stored: Any, size: int) -> Any:
        if name in self.keys:
            return pa.repeat(pa.scalar(self.keys[name], pa.string()), size)
        span = self.ranges.get(name)
        return stored[name] if span is None else np.arange(span.start, span.stop, span.step)


def as_columns(
    tables: list[pa.Table], stored: dict[str, str], first: PartitionFile, request: Request
) -> dict[str, pd.Series]:
    """The rows of several tables in pandas. `stored` has each column's name in the files."""
    table = pa.concat_tables(tables, promote_options="permissive")
    return {
        name: _key(table[in_file], name, first, request) if in_file in first.keys else _series(table[in_file])
        for name, in_file in stored.items()
    }


@contextmanager
def _arrow_batches(path: Path, positions: list[int]) -> Iterator[Any]:
    """A reader of the columns at these positions, or of all if there are none."""
    with path.open("rb") as file:
        start = file.read(4)
        file.seek(0)
        if start == b"FEA1":
            from pyarrow import feather

            yield feather.read_table(file, positions or None).to_reader()
        else:
            opener = pa.ipc.open_file if start == b"ARRO" else pa.ipc.open_stream
            yield opener(file, options=pa.ipc.IpcReadOptions(included_fields=positions or None))


def _parts(path: Path, request: Request) -> dict[Path, dict[str, str | None]]:
    """Each file, with the values that folders such as year=2005 give its rows."""
    if not path.is_dir():
        return {path: {}}
    if (path / "_delta_log").exists():
        raise request.error("it is a Delta table, whose files include deleted rows. Export it as Parquet.")
    parts: dict[Path, dict[str, str | None]] = {}
    others: list[str] = []
    for file in _files_in(path, set()):
        *folders, name = file.relative_to(path).parts
        is_hidden = name.startswith(_HIDDEN) or any(at.startswith(_HIDDEN) and "=" not in at for at in folders)
        if not is_hidden and (file.suffix.lower() in _SUFFIXES or _is_parquet(file)):
            pairs = [map(unquote, folder.split("=", 1)) for folder in folders if "=" in folder]
            parts[file] = {key: None if value == _NO_VALUE else value for key, value in pairs}
        elif not is_hidden or (file.suffix.lower() in _SUFFIXES and _is_parquet(file)):
            others.append("/".join([*folders, name]))
    if parts and others:
        (request.notes.add if all(map(DOCUMENT.search, others)) else request.notes.warn)(
            f"Left out {count(len(others), 'file')} in {request.path.name!r} ({examples(others, 8)}). Only Parquet "
            "files are read, and none whose name or folder begins with '.' or '_'."
        )
    if not parts:
        raise request.error("it is a folder with no Parquet files. Give the path of a file.")
    if len(parts) > 1:
        request.notes.add(f"Read the {len(parts):,} Parquet files in {request.path.name!r} as one table.")
    return parts


def _files_in(folder: Path, seen: set[Path]) -> Iterator[Path]:
    """A folder's files and then its subfolders', in order. Links are followed, but to no folder twice."""
    if folder.resolve() not in seen:
        seen.add(folder.resolve())
        for entry in sorted(folder.iterdir(), key=lambda entry: (entry.is_dir(), entry.name)):
            yield from _files_in(entry, seen) if entry.is_dir() else [entry]


def _is_parquet(path: Path) -> bool:
    """Hive's parts have no suffix, and pandas suggests .parquet.gzip, so the first bytes decide."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(PARQUET_MARK)) == PARQUET_MARK


def tidied(names: list[str]) -> list[str | None]:
    return [None if name.startswith("__index_level_") else name.strip() for name in names]


def _key(column: pa.ChunkedArray, name: str, part: PartitionFile, request: Request) -> pd.Series:
    """Folders' names are text: typed as in a CSV, unless pandas noted that they were text. NA is a value there."""
    noted: dict[str, Any] = next((item for item in part.pandas.get("columns", ()) if item["name"] == name), {})
    coded = column.combine_chunks().dictionary_encode(null_encoding="encode")
    texts, dtype = coded.dictionary, str(noted.get("numpy_type"))
    typed = texts.to_pandas()
    if noted.get("pandas_type") != "unicode" and dtype not in ("str", "string"):
        cells = pc.replace_substring_regex(texts.fill_null(""), r"(:\d\d)\.0+$", r"\1")
        parsed = values.typed(cells, name, {"."}, replace(request, options=replace(request.options, missing=())))
        typed = typed if pd.api.types.infer_dtype(parsed) == "string" else parsed
    return typed.take(coded.indices.to_numpy()).reset_index(drop=True)


def _series(column: pa.ChunkedArray) -> pd.Series:
    if pa.types.is_decimal(column.type):
        whole = column.type.scale == 0
        column = column.cast(pa.string())
        try:
            column = column.cast(pa.int64() if whole else pa.float64())
        except pa.ArrowInvalid:
            return column.to_pandas()
    if pa.types.is_dictionary(kind := column.type) and pa.types.is_unsigned_integer(kind.index_type):
        # Polars writes its categories so, and older versions of Arrow cannot hand them to pandas.
        levels = pa.large_string() if pa.types.is_string_view(kind.value_type) else kind.value_type
        column = column.cast(pa.dictionary(pa.int32(), levels, kind.ordered))
    # Floats cannot tell large ids apart, so integers with gaps stay integers.
    nullable = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype(), pa.bool_(): pd.BooleanDtype()}
    series = column.to_pandas(date_as_object=False, types_mapper=nullable.get if column.null_count else None)
    # A single chunk is lent to pandas, which could not write to it.
    return series.copy() if column.num_chunks == 1 else series
