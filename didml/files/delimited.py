"""CSV and other delimited text."""

import csv
import dataclasses
import itertools
from collections.abc import Iterator

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from didml.errors import count, examples
from didml.files import grid, layout, separator
from didml.files.encoding import to_utf8
from didml.files.layout import Header, Row
from didml.files.numerals import is_number
from didml.files.packing import Content
from didml.files.request import Request

OPTIONS = grid.OPTIONS | {"sep", "encoding"}

# How much of a file is read to find its column names: 4 MB.
_HEAD_BYTES = 1 << 22
_OPEN_QUOTE = "opens a quotation mark that it does not close. Correct the row."


def names(content: Content) -> list[str]:
    """The column names, from the start of the file."""
    data, sep = _load(content, _HEAD_BYTES)
    return [name for name in _start(data, sep, content.request)[0].names if name is not None]


def read(content: Content) -> pd.DataFrame:
    """The requested columns."""
    (data, sep), request = _load(content), content.request
    request = dataclasses.replace(request, options=dataclasses.replace(request.options, sep=sep))
    header, rows = _start(data, sep, request)
    body = _regular_body(data, sep, header, request)
    if body is None:
        body = grid.stripped(grid.transpose(_checked(rows, header, request), len(header.cells)))
    del data, rows
    # Spreadsheets that write decimal commas do not separate cells with commas or spaces.
    return grid.build(header, body, request, usual_mark="." if sep in ", " else None)


def _load(content: Content, limit: int = -1) -> tuple[bytes, str]:
    data, request = content.read(limit), content.request
    data = to_utf8(data, request, whole=len(data) != limit)
    # DOS programs end a file with Ctrl-Z.
    data, declared = separator.take_declared(data.removesuffix(b"\x1a"))
    return data, request.options.sep or declared or separator.detect(data)


def _start(data: bytes, sep: str, request: Request) -> tuple[Header, Iterator[Row]]:
    """The header, and every row below it."""
    rows = checked_quotes(layout.numbered(separator.split(data, sep), request), sep, request)
    header = layout.find_header(rows, request)
    if _has_row_names(header):
        header = dataclasses.replace(header, cells=["", *header.cells])
    return header, itertools.chain(header.sample, rows)


def checked_quotes(rows: Iterator[Row], sep: str, request: Request) -> Iterator[Row]:
    """The rows, refusing one whose quotation mark stays open."""
    number = 0
    try:
        for number, cells in rows:
            # A cell may hold a line break, but one with a whole row inside has swallowed its neighbours.
            if "\n" in "".join(cells) and any(_swallowed(cell, sep, len(cells)) for cell in cells):
                raise request.error(f"row {number} {_OPEN_QUOTE}")
            yield number, cells
    except csv.Error as error:
        raise request.error(f"row {number + 1} {_OPEN_QUOTE}") from error


def _swallowed(cell: str, sep: str, width: int) -> bool:
    parts = cell.replace("\n", sep).split(sep)
    return "\n" in cell and cell.count(sep) >= max(width - 1, 1) and any(map(is_number, parts))


def _has_row_names(header: Header) -> bool:
    """R's write.table numbers the rows in a first column that has no cell in the header."""
    if any(len(cells) != len(header.cells) + 1 for _, cells in header.sample):
        return False
    first = [cells[0] for _, cells in header.sample]
    return first == [str(row + 1) for row in range(len(first))] and any(cells[-1] for _, cells in header.sample)


def _regular_body(data: bytes, sep: str, header: Header, request: Request) -> grid.Body | None:
    """The stripped cells by Arrow's fast parser, or None if the file needs the slow one."""
    if sep == " " or not sep.isascii() or request.options.skip_rows or (b'"' in data and b' "' in data[: 1 << 16]):
        return None
    width = len(header.cells)
    if request.columns is not None and None not in header.names:
        # The first column shows footnotes and totals; only whole rows can confirm them.
        wanted = {0, *request.select(header.names).values()}
        body = parse_full_rows(data, sep, header, sorted(wanted))
        if body is None:
            return None
        ends_in_data = any(cells[-1].as_py() for position, cells in grid.stripped(body).items() if position)
        if ends_in_data and not layout.stray_rows(body, header):
            return body
    body = parse_full_rows(data, sep, header, list(range(width)))
    return body and grid.stripped(body)


def parse_full_rows(data: bytes, sep: str, header: Header, positions: list[int]) -> grid.Body | None:
    """The cells at these positions as they are written, or None unless each line below the header is one full row."""
    start, end = 0, len(data)
    for _ in range(header.number):
        start = data.find(b"\n", start) + 1
    while data[end - 1] in b"\r\n":
        end -= 1
    # A quoted line break or a lone carriage return above would put row numbers and line numbers out of step.
    if not 0 < start < end or sum(1 for _ in separator.split(data[:start], sep)) != header.number:
        return None
    keys = [str(position) for position in range(len(header.cells))]
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(data)[start:end],
            pyarrow.csv.ReadOptions(column_names=keys, block_size=1 << 22),
            pyarrow.csv.ParseOptions(delimiter=sep, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(keys, pa.string()), include_columns=[keys[place] for place in positions]
            ),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != data.count(b"\n", start, end) + 1:
        return None
    return dict(zip(positions, table.columns, strict=True))


def _checked(rows: Iterator[Row], header: Header, request: Request) -> Iterator[Row]:
    """The rows, refusing one with cells beyond the header and warning of those that stop short."""
    width = len(header.cells)
    named = max(position for position, cell in enumerate(header.cells, 1) if cell)
    numeric = any(_has_number(cells) for _, cells in header.sample)
    short, in_footnotes = [], False
    for number, cells in rows:
        # Among rows of numbers, a row of words alone is a footnote and may have any length.
        if len(cells) > width and "".join(cells[width:]).strip() and (_has_number(cells) or not numeric):
            raise request.error(
                f"row {number} has {len(cells)} cells, but the header in row {header.number} has {width}. "
                f"Put quotes round text that holds the separator, or pass sep=, header_row= or skip_rows=[{number}]."
            )
        in_footnotes = len(cells) == 1 and numeric and (in_footnotes or not _has_number(cells))
        is_short = len(cells) < named and not in_footnotes and (_has_number(cells) or not numeric)
        if is_short and not layout.FOOTNOTE.match(cells[0]):
            short.append(number)
        yield number, cells
    if short:
        request.notes.warn(
            f"{request.path.name!r} has {count(len(short), 'row')} with fewer cells than the header "
            f"(row {examples(short)}). The last columns were read as missing there; check that no cell is out of place."
        )


def _has_number(cells: list[str]) -> bool:
    return any(is_number(cell.strip()) for cell in cells)
