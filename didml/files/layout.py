"""Find the table among the rows of a sheet or a text file: its header, and the rows that are not data."""

import functools
import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from didml.errors import count
from didml.files.numerals import is_number
from didml.files.request import Request
from didml.files.values import MISSING_NUMBER

# The header is looked for in this many rows, which leaves room for long titles and a sample of the data below them.
HEAD_ROWS = 200
# A wrapped footnote may leave a year or a page number alone on a line, but not on many lines running.
_BARE_NUMBER_LINES = 3
FOOTNOTE = re.compile(r"[*#\u2020\u00a9]|(sources?|notes?|quelle|fuente|fonte)\b|\(?\d+ (rows|records)", re.IGNORECASE)
_UNIT = re.compile(r"[(\[].*[^\d.,].*[)\]]")
_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|insgesamt|totale|totaal):?", re.IGNORECASE)

Row = tuple[int, list[str]]
# Rows that decide whether a column is numeric: enough that a stray title or footnote is outvoted.
_TYPE_SAMPLE_ROWS = 20


@dataclass(frozen=True)
class Header:
    """The header's row number and cells, the titles above it, and the first rows below it."""

    number: int
    cells: list[str]
    titles: list[Row]
    sample: list[Row]

    @property
    def names(self) -> list[str | None]:
        """A name for each position; None where the column has neither a name nor, in the sample, any data."""
        used = {place for _, cells in self.sample for place, cell in enumerate(cells) if cell}
        named = (" ".join(cell.split()) for cell in self.cells)
        return [name or (f"column_{place + 1}" if place in used else None) for place, name in enumerate(named)]


def numbered(rows: Iterable[list[str]], request: Request) -> Iterator[Row]:
    """The rows that hold anything and are not to be skipped, with the numbers that a spreadsheet shows."""
    skipped = set(request.options.skip_rows or ())
    return (row for row in enumerate(rows, 1) if row[0] not in skipped and "".join(row[1]).strip())


def find_header(rows: Iterator[Row], request: Request) -> Header:
    """Consume the first rows and find the header among them."""
    given = request.options.header_row
    first = itertools.islice(rows, HEAD_ROWS + (given or 0))
    head = [(number, [cell.strip() for cell in cells]) for number, cells in first]
    if not any(cell.strip(",;") for _, cells in head for cell in cells):
        raise request.error("it is empty.")
    numbers = [number for number, _ in head]
    if given is not None and given not in numbers:
        raise request.error(f"header_row={given} is blank, skipped or past the end.")
    place = _detect(head, request) if given is None else numbers.index(given)
    if place + 1 == len(head):
        raise request.error("it has column names but no rows of data.")
    return Header(*head[place], titles=head[:place], sample=head[place + 1 :])


def _filled(cells: list[str]) -> int:
    return len(cells) - cells.count("")


def _is_word(cell: str) -> bool:
    return bool(cell) and cell not in MISSING_NUMBER and not is_number(cell)


def _detect(head: list[Row], request: Request) -> int:
    sizes = [_filled(cells) for _, cells in head]
    usual = sorted(sizes)[len(sizes) * 3 // 4]
    place = next(place for place, size in enumerate(sizes) if 2 * size > usual)
    # A title can fill several cells; the header is then a fuller row of words just below it.
    for later, (_, cells) in enumerate(head[place + 1 : place + 12], place + 1):
        if sizes[later] >= usual and any(map(is_number, cells)):
            break
        fuller = sizes[later] > sizes[place] or (sizes[later] == sizes[place] and head[place][1][0].startswith("#"))
        if fuller and _filled(cells) == sum(map(_is_word, cells)) and _numeric_places(head[later + 1 :]):
            place = later
    _check_header(head[place:], request)
    return place


def _numeric_places(rows: list[Row]) -> list[int]:
    columns = itertools.zip_longest(*(cells for _, cells in rows[:_TYPE_SAMPLE_ROWS]), fillvalue="")
    return [place for place, cells in enumerate(columns) if sum(map(is_number, cells)) > sum(map(_is_word, cells))]


def _check_header(rows: list[Row], request: Request) -> None:
    (number, cells), below = rows[0], rows[1:]
    above_numbers = [cells[place] for place in _numeric_places(below) if place < len(cells)]
    if any(map(is_number, above_numbers)) and not any(map(_is_word, above_numbers)):
        raise request.error(
            f"row {number} looks like data, not column names. Add a row of names, or point to it with header_row=."
        )
    if len(below) < 2:
        return
    second, cells = below[0]
    places = _numeric_places(below[1:])
    words = sum(_is_word(cells[place]) for place in places if place < len(cells))
    if words >= 2 and not any(map(is_number, cells)) and cells != rows[0][1] and not any(map(_UNIT.fullmatch, cells)):
        raise request.error(
            f"rows {number} and {second} both look like column names. "
            f"Pass header_row={second}, or header_row={number} with skip_rows=[{second}]."
        )


def stray_rows(body: dict[int, pa.Array], header: Header) -> dict[str, list[int]]:
    """The places of the rows that are not data, by kind. `body` maps each position to its stripped cells."""
    blank = _rows_equal(body, [""] * len(header.cells))
    repeated = _rows_equal(body, header.cells)
    kept = np.flatnonzero(~(blank | repeated))
    strays = {"blank": np.flatnonzero(blank).tolist(), "repeated header": np.flatnonzero(repeated).tolist()}
    units = kept[:1].tolist() if len(kept) > 1 and _holds_units(body, int(kept[0])) else []
    strays |= {"units": units, **_closing_rows(body, kept[:0:-1])}
    strays["total"] = sorted({*strays["total"], *_marked_totals(body, kept, strays["footnote"])})
    return {kind: places for kind, places in strays.items() if places}


def _closing_rows(body: dict[int, pa.Array], upwards: np.ndarray) -> dict[str, list[int]]:
    """The footnotes and totals below the last row of data, however many there are."""
    found: dict[str, list[int]] = {"footnote": [], "total": []}
    first_rows = functools.cache(lambda position: pc.index_in(body[position], body[position]))
    # A footnote's line may be a bare number, which is data unless there is a footnote above it.
    undecided: list[int] = []
    for place in map(int, upwards):
        filled = _filled_cells(body, place)
        position, label = next(iter(filled.items()))
        if len(filled) == 1 < len(body) and not _is_word(label) and len(undecided) < _BARE_NUMBER_LINES:
            undecided.append(place)
            continue
        kind = _closing_kind(body, filled)
        if kind is None or (undecided and (kind == "total" or " " not in label)):
            break
        # A label that a row of data shares names a unit. Rules such as "---" repeat among footnotes alone.
        if (first := first_rows(position)[place].as_py()) != place and len(_filled_cells(body, first)) > 1:
            break
        found[kind] += [*undecided, place]
        undecided = []
    return found


def _marked_totals(body: dict[int, pa.Array], kept: np.ndarray, footnotes: list[int]) -> list[int]:
    """Subtotals among the data, where a first column is there only to mark them, as in CDC WONDER's exports."""
    column = next(iter(body.values()))
    if not len(kept) or len(body) < 2 or column[int(kept[0])].as_py():
        return []
    marked = np.flatnonzero(pc.not_equal(column, "").to_numpy(zero_copy_only=False))
    marked = np.setdiff1d(np.intersect1d(marked, kept), footnotes)
    if not all(map(_TOTAL.fullmatch, pc.unique(column.take(marked)).to_pylist())):
        return []
    return marked.tolist()


def _rows_equal(body: dict[int, pa.Array], cells: list[str]) -> np.ndarray:
    equal = (pc.equal(column, cells[position]) for position, column in body.items())
    return functools.reduce(pc.and_, equal).to_numpy(zero_copy_only=False)


def _holds_units(body: dict[int, pa.Array], place: int) -> bool:
    cells = [column[place].as_py() for column in body.values()]
    return all(cell == "-" or _UNIT.fullmatch(cell) for cell in cells if cell)


def _filled_cells(body: dict[int, pa.Array], place: int) -> dict[int, str]:
    return {position: cell for position, column in body.items() if (cell := column[place].as_py())}


def _closing_kind(body: dict[int, pa.Array], filled: dict[int, str]) -> str | None:
    position, label = next(iter(filled.items()))
    if not _is_word(label):
        return None
    if _TOTAL.fullmatch(label):
        return "total"
    out_of_place = is_number(body[position][0].as_py())
    if len(filled) == 1 < len(body) and (len(body) > 2 or out_of_place or " " in label):
        return "footnote"
    sparse = len(filled) < len(body) or not any(map(is_number, filled.values()))
    prose = out_of_place and not any(map(is_number, filled.values())) and len(filled) < len(body)
    return "footnote" if prose or (sparse and FOOTNOTE.match(label)) else None


def note_skipped(header: Header, body: dict[int, pa.Array], strays: dict[str, list[int]], request: Request) -> None:
    """Record every row that was left out."""
    if header.titles:
        request.notes.add(f"Row {header.number} holds the names; skipped {count(len(header.titles), 'row')} above it.")
    if request.options.skip_rows:
        request.notes.add(f"Skipped {count(len(set(request.options.skip_rows)), 'row')} listed in skip_rows.")
    for kind, places in strays.items():
        text = next((cell for column in body.values() if (cell := column[min(places)].as_py())), "")
        if text:
            record = request.notes.warn if kind == "total" else request.notes.add
            record(f"Skipped {count(len(places), kind + ' row')}, beginning {text[:40]!r}.")
