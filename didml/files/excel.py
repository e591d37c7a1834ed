"""Find the table in an Excel workbook."""

import dataclasses
import decimal
import itertools
from collections.abc import Iterator

import pandas as pd

from didml.errors import plain
from didml.files import grid, layout
from didml.files.layout import Header, Row
from didml.files.packing import Content
from didml.files.request import Request
from didml.files.workbooks import Sheet, open_sheets

OPTIONS = grid.OPTIONS | {"sheet", "encoding"}


def names(content: Content) -> list[str]:
    """The column names, from the first rows of the sheet."""
    with open_sheets(content) as sheets:
        header = layout.find_header(_rows(sheets[_title(sheets, content.request)], content.request), content.request)
    return [name for name in _widened(header, header.sample).names if name is not None]


def read(content: Content) -> pd.DataFrame:
    """The requested columns of the sheet."""
    request = content.request
    with open_sheets(content) as sheets:
        title = _title(sheets, request)
        rows = _rows(sheets[title], request)
        header = layout.find_header(rows, request)
        below = [*header.sample, *rows]
    header = _widened(header, below)
    frame = grid.build(header, grid.stripped(grid.transpose(below, len(header.cells))), request)
    for name in frame:
        if frame[name].dtype.kind == "O":
            frame[name] = frame[name].str.replace(r"^-?\d+e-0\d{3}$", lambda found: repr(float(found[0])), regex=True)
    empty = {name for name in frame if frame[name].isna().all()}
    if empty:
        check_formulas(title, header, empty, content)
    return frame


def _title(sheets: dict[str, Sheet], request: Request) -> str:
    if request.options.sheet is not None or len(sheets) == 1:
        return request.choose("sheet", list(sheets))
    sizes = {title: _table_size(sheet) for title, sheet in sheets.items() if sheet.visible}
    title = request.choose("sheet", [title for title, size in sizes.items() if size == max(sizes.values())])
    request.notes.add(f"Read sheet {title!r}; the other sheets are hidden or hold no table.")
    return title


def _table_size(sheet: Sheet) -> int:
    """2 for a sheet with several rows and columns, 1 for one with less, and 0 for an empty one."""
    filled = [len(row) - row.count(None) for row in itertools.islice(sheet.rows(), layout.HEAD_ROWS)]
    return 2 if sum(map(bool, filled)) > 1 and max(filled) > 1 else int(any(filled))


def _rows(sheet: Sheet, request: Request) -> Iterator[Row]:
    return layout.numbered(([_text(value) for value in row] for row in sheet.rows()), request)


def _text(value: object) -> str:
    if isinstance(value, float) and not value.is_integer():
        # 1.234 becomes 1234e-0003: exact, and never mistaken for text with a thousands separator.
        sign, digits, exponent = decimal.Decimal(repr(value)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent:05d}"
    if isinstance(value, float):
        return str(int(value))
    return "" if value is None else plain(value)


def _widened(header: Header, rows: list[Row]) -> Header:
    extra = max(len(cells) for _, cells in rows) - len(header.cells)
    return dataclasses.replace(header, cells=header.cells + [""] * extra)


def check_formulas(title: str, header: Header, empty: set[str], content: Content) -> None:
    """A workbook written by a program holds formulas without results, which read as empty cells."""
    first = header.sample[0]
    with open_sheets(content, results=False) as sheets:
        written = next(itertools.islice(sheets[title].rows(), first[0] - 1, None))
    for name, formula, result in zip(header.names, written, first[1], strict=False):
        if name in empty and not result and str(formula).startswith("="):
            raise content.request.error(
                f"column {name!r} holds formulas with no results. Open it in Excel and save it."
            )
