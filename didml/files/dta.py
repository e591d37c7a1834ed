"""A .dta file as Stata itself loads it: with its own numbers, storage types, value labels and characteristics."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import pandas as pd

from didml.files import labelled
from didml.files.formats import open_file
from didml.files.request import Options

_BEFORE_MAP = b"</header><map>"
_STORAGE = {"int8": "byte", "int16": "int", "int32": "long", "float": "float", "double": "double"}


@dataclass(frozen=True, eq=False)
class StataFile:
    """The contents of a .dta file.

    Attributes
    ----------
    columns, time_units
        The variables, in which dates are Stata's counts, and for each date the letter after its format's ``%t``.
    storage, labels
        Each variable's storage type and label.
    value_labels
        By the label's name, the text of each code.
    characteristics
        Those of the whole dataset, where ``xtset`` keeps its declaration.
    """

    columns: dict[str, pd.Series]
    time_units: dict[str, str]
    storage: dict[str, str]
    labels: dict[str, str]
    value_labels: dict[str, dict[float, str]]
    characteristics: dict[str, str]
    notes: tuple[str, ...]


def read_dta(path: Path) -> StataFile:
    """Read a whole file, which may be compressed."""
    with open_file(path, Options(), None) as (_, content), content.on_disk() as unpacked:
        raw, meta = labelled.load(unpacked, content, disable_datetime_conversion=True)
        with unpacked.open("rb") as file:
            found = {name: text for owner, name, text in _characteristics(file) if owner == "_dta"}
    kinds, widths = meta.readstat_variable_types, meta.variable_storage_width
    units = {name: labelled.time_unit(meta.original_variable_types.get(name) or "") for name in raw}
    return StataFile(
        {name: labelled.with_missing(raw[name], kinds[name]) for name in raw},
        {name: unit for name, unit in units.items() if unit and kinds[name] != "string"},
        # The reader counts a closing null character in a string's width, and gives none for a strL.
        {name: _STORAGE.get(kinds[name]) or (f"str{widths[name] - 1}" if widths[name] > 1 else "strL") for name in raw},
        {name: label for name, label in meta.column_names_to_labels.items() if label},
        {name: labelled.numeric_codes(codes) for name, codes in meta.value_labels.items()},
        found,
        content.request.notes.publish(),
    )


def _characteristics(file: IO[bytes]) -> Iterator[tuple[str, ...]]:
    """Each characteristic's owner, name and text. The layouts are those of Stata's ``help dta``."""
    head = file.read(1024)
    tagged = head.startswith(b"<stata_dta>")
    release = int(head[28:31]) if tagged else head[0]
    order = ">" if (head[52:55] == b"MSF" if tagged else head[1] == 1) else "<"
    if tagged:
        # The ninth entry of the map is where the characteristics begin.
        file.seek(struct.unpack_from(f"{order}14Q", head, head.index(_BEFORE_MAP) + len(_BEFORE_MAP))[8])
        file.read(len(b"<characteristics>"))
    elif release >= 110:
        # After the header, each variable has a type, a name, a place in the sort order, a format and two labels.
        width = 1 + 33 + 2 + (49 if release >= 114 else 12) + 33 + 81
        file.seek(109 + 2 + width * struct.unpack_from(f"{order}H", head, 4)[0])
    else:
        return
    opener, closer, size = (b"<ch>", b"</ch>", 129 if release > 117 else 33) if tagged else (b"\1", b"", 33)
    while file.read(len(opener)) == opener:
        body = file.read(struct.unpack(f"{order}I", file.read(4))[0])
        file.read(len(closer))
        parts = body[:size], body[size : 2 * size], body[2 * size :]
        yield tuple(
            part.partition(b"\0")[0].decode("utf-8" if release > 117 else "cp1252", "replace") for part in parts
        )
