"""Take the needed columns from a pandas, polars or Arrow table, or from a file."""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from didml.errors import DataError, suggestion

Chooser = Callable[[list[str]], Iterable[str]]


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of the user's table under a plain index, with the labels that came with them."""

    frame: pd.DataFrame
    labels: dict[str, str] = field(default_factory=dict)
    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        return list(self.frame.columns)

    def column(self, name: str, argument: str) -> pd.Series:
        """The column that `argument` names."""
        return self.frame[find_column(name, self.names, argument)]


def match_column(name: str, names: Sequence[str]) -> list[str]:
    """The columns of this name, or failing that, those that differ only in letter case and spacing."""

    def loose(text: str) -> str:
        return "_".join(text.casefold().split())

    return [known for known in names if known == name] or [known for known in names if loose(known) == loose(name)]


def find_column(name: str, names: Sequence[str], argument: str) -> str:
    """The one column that `name` means."""
    found = match_column(name, names)
    if not found:
        raise DataError(f"{argument} names the column {name!r}, which is not in the data. {suggestion(name, names)}")
    if len(found) > 1:
        raise DataError(f"{argument} names {name!r}, which fits {len(found)} columns: {found}. Rename all but one.")
    return found[0]


def open_table(data: Any, choose: Chooser | None = None) -> Table:
    """Read the columns that `choose` picks from the list of names.

    Without `choose`, every column is kept, safe from later changes to the user's table.
    """
    if isinstance(data, str | os.PathLike):
        from didml.data import files

        columns = None if choose is None else list(dict.fromkeys(choose(files.column_names(data))))
        return _from_pandas(files.read(data, columns=columns), None, copy=False)
    if isinstance(data, pd.DataFrame):
        return _from_pandas(data, choose, copy=choose is None)
    return _from_pandas(_to_pandas(data, choose), None, copy=False)


def _from_pandas(data: pd.DataFrame, choose: Chooser | None, copy: bool) -> Table:
    names = [str(name) for name in data.columns]
    levels = {str(name): at for at, name in enumerate(data.index.names) if name is not None and str(name) not in names}
    known = names + list(levels)
    wanted = set(known if choose is None else choose(known))
    columns = [data.iloc[:, at].reset_index(drop=True) for at, name in enumerate(names) if name in wanted]
    columns += [pd.Series(data.index.get_level_values(at)) for name, at in levels.items() if name in wanted]
    frame = pd.DataFrame(dict(enumerate(columns)), index=pd.RangeIndex(len(data)), copy=copy)
    frame.columns = pd.Index([name for name in known if name in wanted], dtype=object)
    frame.attrs = {}
    labels, value_labels = (data.attrs.get(key) for key in ("labels", "value_labels"))
    notes = data.attrs.get("notes")
    return Table(
        frame,
        {str(name): str(label) for name, label in labels.items() if label} if isinstance(labels, dict) else {},
        dict(value_labels) if isinstance(value_labels, dict) else {},
        tuple(map(str, notes)) if isinstance(notes, list) else (),
    )


def _to_pandas(data: Any, choose: Chooser | None) -> pd.DataFrame:
    import narwhals
    import pyarrow

    try:
        frame = narwhals.from_native(data)
        names = frame.collect_schema().names()
    except (TypeError, AttributeError):
        raise DataError(
            f"data must be a pandas, polars or Arrow table, or a file's path, not {type(data).__name__}."
        ) from None
    if choose is not None:
        frame = frame.select(narwhals.nth([names.index(name) for name in dict.fromkeys(choose(names))]))
    table = (frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame).to_arrow()
    columns = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        if pyarrow.types.is_dictionary(column.type) and not column.type.ordered:
            column = pyarrow.chunked_array(
                [chunk.dictionary_decode() for chunk in column.chunks], column.type.value_type
            )
        # Through float64, ids beyond 2^53 would collide.
        exact = pyarrow.types.is_integer(column.type) and column.null_count
        columns[name] = pd.Series(pd.arrays.ArrowExtensionArray(column)) if exact else column.to_pandas()
    return pd.DataFrame(columns, copy=False)
