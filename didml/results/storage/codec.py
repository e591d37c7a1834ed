"""Between a result and a tree of JSON values, whose arrays are members of the archive."""

import json
import math
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from didml.results.storage.columns import join_column, split_column
from didml.results.storage.notes import with_coded_notes, with_note_codes
from didml.results.storage.records import RECORDS, is_result, lineage, omitted_fields, record_of, stored_fields
from didml.results.storage.scalars import UnknownRecord, Unstorable, decode_scalar, encode_scalar
from didml.results.storage.schema import require

_ARRAY_KINDS = "biufcmM"
# A file may describe this many values for each of its bytes. The limit keeps a small file from filling memory.
_VALUES_PER_BYTE = 16


class ArchiveWriter:
    """Encodes values, and holds each of their arrays once until `write_arrays`."""

    def __init__(self) -> None:
        self._arrays: dict[int, tuple[str, np.ndarray]] = {}
        self._nodes: dict[int, tuple[Any, Any]] = {}

    def encode(self, value: Any) -> Any:
        if isinstance(value, tuple | list):
            return [self.encode(item) for item in value]
        if isinstance(value, np.ndarray):
            if value.dtype.kind not in _ARRAY_KINDS:
                raise Unstorable(f"an array of type {value.dtype}")
            name, _ = self._arrays.setdefault(id(value), (f"arrays/{len(self._arrays)}.npy", value))
            return {"type": "array", "file": name}
        if id(value) not in self._nodes:
            if (node := _split(value)) is None:
                return encode_scalar(value)
            kind, parts = node
            # Keeping the value keeps its id from being given to another.
            self._nodes[id(value)] = value, {"type": kind} | {name: self.encode(part) for name, part in parts.items()}
        return self._nodes[id(value)][1]

    def write_arrays(self, archive: zipfile.ZipFile) -> None:
        for name, array in self._arrays.values():
            with archive.open(name, "w", force_zip64=array.nbytes > 2**30) as stream:
                np.lib.format.write_array(stream, array, version=(1, 0), allow_pickle=False)


def is_storable(value: Any) -> bool:
    try:
        ArchiveWriter().encode(value)
    except (Unstorable, RecursionError):
        return False
    return True


def _split(value: Any) -> tuple[str, dict[str, Any]] | None:
    """The type and parts of a container or a record."""
    if isinstance(value, Mapping):
        return "map", {"keys": tuple(value), "values": tuple(value.values())}
    if isinstance(value, pd.DataFrame):
        columns = tuple(column for _, column in value.items())
        return "frame", {"index": value.index, "names": value.columns, "columns": columns}
    if isinstance(value, pd.RangeIndex):
        return "range", {"start": value.start, "stop": value.stop, "step": value.step, "name": value.name}
    if isinstance(value, pd.Index):
        return "index", {"values": pd.Series(value, dtype=value.dtype), "name": value.name}
    if isinstance(value, pd.Series):
        return "column", split_column(value)
    if isinstance(value, sparse.csr_array):
        return "sparse", {"values": value.data, "columns": value.indices, "starts": value.indptr, "shape": value.shape}
    if (record := record_of(type(value))) is None:
        return None
    parts = {field: getattr(value, attribute) for field, attribute in stored_fields(record.name).items()}
    return record.name, with_note_codes(parts) if is_result(value) else parts


class ArchiveReader:
    """Decodes values, making each array and record once, and nothing that is far larger than the archive."""

    def __init__(self, archive: zipfile.ZipFile, version: int) -> None:
        self._archive, self._version = archive, version
        self._arrays: dict[str, np.ndarray] = {}
        self._records: dict[str, Any] = {}
        self._room = _VALUES_PER_BYTE * sum(item.file_size for item in archive.infolist())

    def decode(self, node: Any) -> Any:
        if isinstance(node, list):
            return tuple(self.decode(item) for item in node)
        if not isinstance(node, dict):
            return node
        if node["type"] in RECORDS:
            if (text := json.dumps(node)) not in self._records:
                self._records[text] = self._record(node["type"], self._parts(node))
            return self._records[text]
        parts = self._parts(node)
        match node["type"]:
            case "array":
                return self._array(parts["file"])
            case "map":
                return dict(zip(parts["keys"], parts["values"], strict=True))
            case "frame":
                index, columns = parts["index"], parts["columns"]
                require(isinstance(index, pd.Index) and isinstance(parts["names"], pd.Index), "a table has labels")
                require(all(type(part) is pd.Series and len(part) == len(index) for part in columns), "a table is full")
                frame = pd.DataFrame(dict(enumerate(columns)), index=pd.RangeIndex(len(index)))
                return frame.set_axis(index).set_axis(parts["names"], axis=1)
            case "range":
                return self._counted(pd.RangeIndex(parts["start"], parts["stop"], parts["step"], name=parts["name"]))
            case "index":
                return pd.Index(parts["values"], dtype=parts["values"].dtype, name=parts["name"], tupleize_cols=False)
            case "column":
                return self._counted(join_column(parts))
            case "sparse":
                return self._counted(_join_sparse(parts))
        return decode_scalar(node)

    def _parts(self, node: dict[str, Any]) -> dict[str, Any]:
        return {name: self.decode(part) for name, part in node.items() if name != "type"}

    def _counted(self, value: Any) -> Any:
        """Ranges, empty axes and repeated arrays take no room in the file, whatever size they claim."""
        self._room -= max(value.shape, default=0)
        require(self._room >= 0, "the sizes fit the file's")
        return value

    def _array(self, name: str) -> np.ndarray:
        if name not in self._arrays:
            with self._archive.open(name) as stream:
                require(np.lib.format.read_magic(stream) == (1, 0), "arrays have NumPy's first format")
                shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
                size = stream.tell() + math.prod(shape) * dtype.itemsize
                # The checksum is verified only if the member is read to its end.
                require(
                    dtype.kind in _ARRAY_KINDS and size == self._archive.getinfo(name).file_size, "arrays are plain"
                )
                stream.seek(0)
                array = np.lib.format.read_array(stream, allow_pickle=False)
            self._arrays[name] = self._counted(array.astype(dtype.newbyteorder("="), copy=False))
        return self._arrays[name]

    def _record(self, name: str, parts: dict[str, Any]) -> Any:
        for record in lineage(name):
            if self._version == 1 and record.from_format_1 is not None:
                parts = record.from_format_1(parts)
        fields = stored_fields(name)
        if RECORDS[name].is_result:
            parts = with_coded_notes(parts)
        if unknown := set(parts) - set(fields):
            raise UnknownRecord(f"the field {min(unknown)!r} of {name!r}")
        return RECORDS[name].type(**{fields[field]: part for field, part in parts.items()}, **omitted_fields(name))


def _join_sparse(parts: dict[str, Any]) -> sparse.csr_array:
    values, columns, starts = parts["values"], parts["columns"], parts["starts"]
    require(values.dtype.kind in "bif" and columns.dtype.kind == starts.dtype.kind == "i", "a sparse matrix is plain")
    matrix = sparse.csr_array((values, columns, starts), shape=parts["shape"])
    # SciPy's compiled routines trust the indices, and its own check skips a matrix that claims to be empty.
    matrix.check_format(full_check=True)
    require(matrix.ndim == 2 and (np.diff(starts) >= 0).all(), "a sparse matrix's rows are in order")
    return matrix
