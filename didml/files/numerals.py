"""Numbers as people write them."""

import re
from collections.abc import Iterable

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from didml.files.request import Request

_SPACERS = " '\u2019\u00a0\u202f\u2009"
_MINUS = "\u2212\u2013"
_OTHER = {".": ",", ",": "."}


def _pattern(mark: str) -> str:
    group = f"[{_OTHER[mark]}{_SPACERS}]"
    # The second form is India's: 12,34,567.
    grouped = rf"[1-9][0-9]{{0,2}}({group}[0-9]{{3}})+" + (r"|[1-9][0-9]?(,[0-9]{2})+,[0-9]{3}" if mark == "." else "")
    digits = f"([0-9]+|{grouped})([{mark}][0-9]*)?|[{mark}][0-9]+"
    return f"^[-+{_MINUS}]?(({digits})([eE][-+{_MINUS}]?[0-9]+)?|[Ii]nf(inity)?)$"


_PATTERNS = {mark: _pattern(mark) for mark in ".,"}
_COMPILED = {mark: re.compile(pattern) for mark, pattern in _PATTERNS.items()}


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return any(pattern.match(cell) for pattern in _COMPILED.values())


def decimal_marks(columns: Iterable[Iterable[str]]) -> set[str]:
    """The decimal marks for which some column of numbers leaves no other reading."""
    marks: set[str] = set()
    for column in columns:
        cells = [cell for cell in column if any(character.isdigit() for character in cell)]
        fitting = [mark for mark, pattern in _COMPILED.items() if all(pattern.match(cell) for cell in cells)]
        if len(fitting) == 1:
            marks.update(fitting)
    return marks


def plain_numbers(cells: pa.Array) -> pd.Series | None:
    """The numbers in cells that are written as a program writes them, or None if any cell is not."""
    values = _cast(cells, pa.float64())
    if values is None:
        return None
    whole = _cast(cells, pa.int64())
    if whole is not None:
        return _integers(cells, whole)
    if (pc.max(pc.abs(values)).as_py() or 0) >= 2**53 and _all_match(cells, "^-?[0-9]+$"):
        return cells.to_pandas()
    return values.to_pandas()


def standardise(cells: pa.Array, name: str, marks: set[str], request: Request) -> pa.Array | None:
    """The cells with each number in plain form and any stray text as it was, or None if most are not numbers."""
    cells = _narrow(cells)
    fits = {mark: pc.match_substring_regex(cells, pattern) for mark, pattern in _PATTERNS.items()}
    counts = {mark: pc.sum(fit).as_py() for mark, fit in fits.items()}
    numeric = pc.or_(*fits.values())
    if 2 * pc.sum(numeric).as_py() <= len(cells) - cells.null_count:
        return None
    mark = request.options.decimal or max(counts, key=counts.__getitem__)
    if len(odd := cells.filter(pc.and_not(numeric, fits[mark]))):
        raise request.error(
            f"column {name!r} holds {odd[0].as_py()!r}, which is not a number with {mark!r} as the decimal mark. "
            "Use one mark throughout, name it with decimal=, or leave the column out with columns=."
        )
    if request.options.decimal is None and counts["."] == counts[","]:
        mark = _settle(cells.filter(numeric), name, marks, request)
    plain = pc.replace_substring_regex(cells, f"^[+]|[{_OTHER[mark]}{_SPACERS}]", "")
    for old, new in [(",", "."), *((minus, "-") for minus in _MINUS)]:
        plain = pc.replace_substring(plain, old, new)
    return pc.if_else(fits[mark], plain, cells)


def _narrow(cells: pa.Array) -> pa.Array:
    """East Asian keyboards type full-width digits and signs."""
    wide = pc.match_substring_regex(cells, "[\uff10-\uff19]")
    return pc.if_else(wide, pc.utf8_normalize(cells, "NFKC"), cells) if pc.any(wide).as_py() else cells


def _settle(numbers: pa.Array, name: str, marks: set[str], request: Request) -> str:
    """The decimal mark of numbers that can be read with either."""
    doubtful = numbers.filter(pc.match_substring_regex(numbers, "[.,]"))
    if len(doubtful) == 0:
        return "."
    # Semicolons suggest decimal commas, so a point elsewhere may be part of a code and proves nothing.
    contradicted = marks == {"."} and request.options.sep == ";" and "," in doubtful[0].as_py()
    if len(marks) != 1 or contradicted:
        raise request.error(
            f"{doubtful[0].as_py()!r} in column {name!r} could have a decimal mark or a thousands separator. "
            "Name the decimal mark with decimal='.' or decimal=','."
        )
    (mark,) = marks
    if _OTHER[mark] in doubtful[0].as_py():
        request.notes.add(
            f"In column {name!r}, {doubtful[0].as_py()!r} was read as having a thousands separator, "
            f"because other columns have {mark!r} as their decimal mark."
        )
    return mark


def _integers(cells: pa.Array, values: pa.Array) -> pd.Series:
    padded = pc.any(pc.and_(pc.starts_with(cells, "0"), pc.not_equal(values, 0))).as_py()
    if padded and pc.count_distinct(cells) != pc.count_distinct(values):
        return cells.to_pandas()
    if values.null_count and (pc.max(pc.abs(values)).as_py() or 0) >= 2**53:
        return values.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get)
    return values.to_pandas()


def _all_match(cells: pa.Array, pattern: str) -> bool:
    return bool(pc.all(pc.match_substring_regex(cells, pattern)).as_py())


def _cast(cells: pa.Array, kind: pa.DataType) -> pa.Array | None:
    try:
        # Arrow converts the whole array before it reports a failure.
        cells[:100].cast(kind)
        return cells.cast(kind)
    except pa.ArrowInvalid:
        return None
