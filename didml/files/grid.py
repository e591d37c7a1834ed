"""Turn rows of text cells, from a sheet or a text file, into a DataFrame."""

import itertools
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from didml.files import layout, numerals, values
from didml.files.layout import Header, Row
from didml.files.request import Request

OPTIONS = frozenset({"decimal", "header_row", "skip_rows", "missing", "dayfirst", "duplicates"})

Body = dict[int, pa.Array]


def transpose(rows: Iterable[Row], width: int) -> Body:
    """The rows' first `width` cells as columns, with short rows padded."""
    chunks: list[list[pa.Array]] = [[] for _ in range(width)]
    padding, remaining = [""] * width, iter(rows)
    # In batches, because Python's strings take ten times the room of Arrow's.
    while batch := [cells if len(cells) >= width else cells + padding for _, cells in itertools.islice(remaining, 500)]:
        for column, cells in zip(chunks, zip(*batch, strict=False), strict=False):
            column.append(pa.array(cells, pa.string()))
    return {position: pa.chunked_array(column, pa.string()) for position, column in enumerate(chunks)}


def strip(cells: pa.Array) -> pa.Array:
    """The cells without the spaces round them."""
    return pc.utf8_trim_whitespace(cells)


def stripped(body: Body) -> Body:
    """Strip the spaces from every cell, a column at a time to save memory."""
    for position in body:
        body[position] = strip(body[position])
    return body


def build(header: Header, body: Body, request: Request, usual_mark: str | None = None) -> pd.DataFrame:
    """The requested columns, typed, without the rows that are not data. `body` is emptied to free its memory.

    `usual_mark` is the decimal mark to assume for a value such as 1.234 when no column shows one.
    """
    strays = layout.stray_rows(body, header)
    layout.note_skipped(header, body, strays, request)
    keep = np.ones(len(next(iter(body.values()))), dtype=bool)
    keep[list(itertools.chain.from_iterable(strays.values()))] = False
    if not keep.any():
        raise request.error("it has column names but no rows of data.")
    marks = _marks(header, request)
    columns = {}
    for name, position in request.select(_names(header, body, keep)).items():
        cells = body.pop(position).filter(keep) if strays else body.pop(position)
        assumed = not marks and usual_mark and not pc.any(pc.match_substring(cells, ",")).as_py()
        columns[name] = values.typed(cells, name, {usual_mark} if usual_mark and assumed else marks, request)
    return pd.DataFrame(columns, copy=True)


def _names(header: Header, body: Body, keep: np.ndarray) -> list[str | None]:
    names = header.names
    for position, cells in body.items():
        if not header.cells[position]:
            used = pc.any(pc.not_equal(cells.filter(keep), "")).as_py()
            names[position] = f"column_{position + 1}" if used else None
    return names


def _marks(header: Header, request: Request) -> set[str]:
    if request.options.decimal:
        return {request.options.decimal}
    rows = [cells for _, cells in header.sample if len(cells) - cells.count("") > 1 or len(header.cells) == 1]
    return numerals.decimal_marks(itertools.zip_longest(*rows, fillvalue=""))
