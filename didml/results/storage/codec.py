"""Between a result and a tree of JSON values, whose arrays are members of the archive."""

import dataclasses
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from didml.results.storage.columns import join_column, split_column
from didml.results.storage.records import RECORDS
from didml.results.storage.scalars import Unknown, Unstorable, decode_scalar, encode_scalar

_NAME_AT = {record.place: name for name, record in RECORDS.items()}
_ARRAY_KINDS = "biufcmM"


class Writer:
    """Encodes values, and holds each of their arrays once until `write_arrays`."""

    def __init__(self) -> None:
        self._arrays: dict[int, tuple[str, np.ndarray]] = {}

    def encode(self, value: Any) -> Any:
        if isinstance(value, tuple | list):
            return [self.encode(item) for item in value]
        if isinstance(value, np.ndarray):
            if value.dtype.kind not in _ARRAY_KINDS:
                raise Unstorable(f"an array of type {value.dtype}")
            name, _ = self._arrays.setdefault(id(value), (f"arrays/{len(self._arrays)}.npy", value))
            return {"type": "array", "file": name}
        if (node := _split(value)) is None:
            return encode_scalar(value)
        kind, parts = node
        return {"type": kind} | {name: self.encode(part) for name, part in parts.items()}

    def write_arrays(self, archive: zipfile.ZipFile) -> None:
        for name, array in self._arrays.values():
            with archive.open(name, "w", force_zip64=array.nbytes > 2**30) as stream:
                np.lib.format.write_array(stream, array, version=(1, 0), allow_pickle=False)


def is_storable(value: Any) -> bool:
    try:
        Writer().encode(value)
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
    if (name := _NAME_AT.get(f"{type(value).__module__}.{type(value).__name__}")) is None:
        return None
    fields = RECORDS[name].fields
    if unlisted := {item.name for item in dataclasses.fields(value)} - set(fields.values()):
        raise Unstorable(f"the field {min(unlisted)!r} of {type(value).__name__}")
    return name, {field: getattr(value, attribute) for field, attribute in fields.items()}


class Reader:
    """Decodes values, reading each array once."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._arrays: dict[str, np.ndarray] = {}

    def decode(self, node: Any) -> Any:
        if isinstance(node, list):
            return tuple(self.decode(item) for item in node)
        if not isinstance(node, dict):
            return node
        kind = node["type"]
        parts = {name: self.decode(part) for name, part in node.items() if name != "type"}
        match kind:
            case "array":
                return self._array(parts["file"])
            case "map":
                return dict(zip(parts["keys"], parts["values"], strict=True))
            case "frame":
                frame = pd.DataFrame(dict(enumerate(parts["columns"])), index=pd.RangeIndex(len(parts["index"])))
                return frame.set_axis(parts["index"]).set_axis(parts["names"], axis=1)
            case "range":
                return pd.RangeIndex(parts["start"], parts["stop"], parts["step"], name=parts["name"])
            case "index":
                return pd.Index(parts["values"], dtype=parts["values"].dtype, name=parts["name"], tupleize_cols=False)
            case "column":
                return join_column(parts)
            case "sparse":
                matrix = sparse.csr_array((parts["values"], parts["columns"], parts["starts"]), shape=parts["shape"])
                # SciPy's compiled routines trust the indices.
                matrix.check_format(full_check=True)
                return matrix
        return _join_record(kind, parts) if kind in RECORDS else decode_scalar(node)

    def _array(self, name: str) -> np.ndarray:
        if name not in self._arrays:
            with self._archive.open(name) as stream:
                array = np.lib.format.read_array(stream, allow_pickle=False)
                # The checksum is verified only at the member's end.
                if stream.read(1) or array.dtype.kind not in _ARRAY_KINDS:
                    raise ValueError(f"{name} is not one plain array.")
            self._arrays[name] = array
        return self._arrays[name]


def _join_record(kind: str, parts: dict[str, Any]) -> Any:
    record = RECORDS[kind]
    if unknown := set(parts) - set(record.fields):
        raise Unknown(f"the field {min(unknown)!r} of {kind!r}")
    return record.type(**{record.fields[field]: part for field, part in parts.items()})
