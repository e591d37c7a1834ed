"""Text files and sheets as Stata's ``import`` reads them: every row is data, and a column holds numbers or text.

A do-file cleans what it imports, so its next lines count on the footers, the ``NA`` and the dates written as text.
"""

import datetime
import string
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from didml.errors import plain
from didml.files import delimited, excel, grid, separator
from didml.files.encoding import to_utf8
from didml.files.formats import open_file
from didml.files.layout import Header
from didml.files.request import Options, Request
from didml.files.values import SPREADSHEET_ERRORS, note_errors
from didml.files.workbooks import open_sheets

_NUMBER = r"^[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?$"
_MISSING = ["", ".", *(f".{letter}" for letter in string.ascii_lowercase)]


@dataclass(frozen=True, eq=False)
class LiteralTable:
    """`columns` are named by position, as Stata names those without a usable heading: v1, v2, or in a sheet A, B."""

    headings: list[str]
    columns: dict[str, pd.Series]
    notes: tuple[str, ...]


def read_text(path: Path, sep: str | None, encoding: str | None, named: bool) -> LiteralTable:
    """A delimited file. Its first row holds the names if it is `named`, or else unless it holds only numbers."""
    with open_file(path, Options(sep=sep, encoding=encoding), None) as (reader, content):
        request = content.request
        if reader is not delimited:
            raise request.error("import delimited reads text files. Load this one with use or import excel.")
        data = to_utf8(content.read(), request, whole=True).removesuffix(b"\x1a").lstrip(b"\r\n")
        if not data.strip():
            raise request.error("it is empty.")
        # Stata splits at spaces only if it is told to.
        sep = sep or separator.detect(data).replace(" ", ",")
        # Spaces are part of a cell, unless they stand before its quotation mark.
        trim = f'{sep} "'.encode() in data[: 1 << 16]
        first = next(separator.split(data, sep, trim))
        named = named or _numbers(pa.array(first, pa.string())) is None
        body = _body(data, sep, first, named, trim, request)
    columns = {f"v{place + 1}": _from_text(cells) for place, cells in body.items()}
    headings = [first[place].strip() if named and place < len(first) else "" for place in body]
    return LiteralTable(headings, columns, request.notes.publish())


def _body(data: bytes, sep: str, first: list[str], named: bool, trim: bool, request: Request) -> grid.Body:
    """Short rows are padded, a long one adds columns, and empty lines are passed over."""
    if named and sep.isascii() and not trim:
        body = delimited.parse_full_rows(data, sep, Header(1, first, [], []), list(range(len(first))))
        if body is not None and b"\n\n" not in data and b"\n\r\n" not in data:
            return body
    rows = [
        row for row in delimited.checked_quotes(enumerate(separator.split(data, sep, trim), 1), sep, request) if row[1]
    ]
    return grid.transpose(rows[named:], max(len(cells) for _, cells in rows))


def _numbers(cells: pa.Array) -> pa.Array | None:
    """The cells without spaces, and null where they are missing, if all the others are plain numbers."""
    cells = grid.strip(cells)
    cells = pc.if_else(pc.is_in(cells, pa.array(_MISSING)), None, cells)
    if not all(pc.all(pc.match_substring_regex(part, _NUMBER), min_count=0).as_py() for part in (cells[:100], cells)):
        return None
    return pc.utf8_ltrim(cells, "+")


def _from_text(cells: pa.Array) -> pd.Series:
    if (numbers := _numbers(cells)) is None:
        return pc.if_else(pc.equal(cells, ""), None, cells).to_pandas()
    is_whole = pc.all(pc.match_substring_regex(numbers, "^-?[0-9]{1,18}$")).as_py()
    values = numbers.cast(pa.int64() if is_whole else pa.float64(), safe=False)
    # Floats cannot tell large ids apart, so integers with gaps stay integers if they are that large.
    is_large = is_whole and values.null_count and pc.max(pc.abs(values)).as_py() >= 2**53
    return values.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get if is_large else None)


def read_sheet(path: Path, sheet: str | None) -> LiteralTable:
    """The used range of a sheet, by default the first, whose first row holds the names."""
    from openpyxl.utils import get_column_letter

    with open_file(path, Options(sheet=sheet), None) as (reader, content):
        request = content.request
        if reader is not excel:
            raise request.error("import excel reads workbooks. Load this file with use or import delimited.")
        with open_sheets(content) as sheets:
            title = next(iter(sheets)) if sheet is None else request.choose("sheet", list(sheets))
            rows = list(sheets[title].rows())
        if len(sheets) > 1 and sheet is None:
            request.notes.add(f"As in Stata, import excel read the first sheet, {title!r}. Name another with sheet().")
        if not (used := _used(rows)):
            raise request.error(f"sheet {title!r} is empty. Name another with sheet().")
        cells = list(zip_longest(*rows[used.start : used.stop]))
        letters = [get_column_letter(place + 1) for place in range(len(cells))]
        columns = {letters[place]: _from_cells(cells[place][1:], letters[place], request) for place in _used(cells)}
        if len(used) > 1 and (empty := {name for name, column in columns.items() if column.isna().all()}):
            below = used.start + 2, ["" if column[1] is None else "filled" for column in cells]
            excel.check_formulas(title, Header(used.start + 1, letters, [], [below]), empty, content)
    headings = ["" if cells[place][0] is None else plain(cells[place][0]).strip() for place in _used(cells)]
    return LiteralTable(headings, columns, request.notes.publish())


def _used(lines: Sequence[Sequence[Any]]) -> range:
    """The range from the first row or column that holds anything to the last."""
    filled = [place for place, cells in enumerate(lines) if any(cell is not None for cell in cells)]
    return range(filled[0], filled[-1] + 1) if filled else range(0)


def _from_cells(cells: Sequence[Any], name: str, request: Request) -> pd.Series:
    """Numbers or dates if every cell is stored as one, and otherwise text."""
    note_errors([cell for cell in cells if cell in SPREADSHEET_ERRORS], name, request)
    values = [None if cell in SPREADSHEET_ERRORS or cell == "" else cell for cell in cells]
    present = [value for value in values if value is not None]
    if all(isinstance(value, int | float) for value in present):
        numbers = pd.Series(values, dtype=object).astype(float)
        return numbers.astype("int64") if ((numbers % 1 == 0) & (numbers.abs() < 2**53)).all() else numbers
    if all(isinstance(value, datetime.date) for value in present):
        return pd.Series(values, dtype="datetime64[ms]")
    return pd.Series([None if value is None else _as_text(value) for value in values])


def _as_text(value: Any) -> str:
    if isinstance(value, float) and not value.is_integer():
        return repr(value)
    return plain(int(value) if isinstance(value, bool) else value)
