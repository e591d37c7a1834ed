"""Find the character between the cells of a text file."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

from didml.files.layout import HEAD_ROWS
from didml.files.numerals import is_number

# Excel's hint, which a later save can pad with separators or put in quotes.
_DECLARED = re.compile(rb'"?sep=([^\r\n])"?[,;\t]*(?=[\r\n])', re.IGNORECASE)


def split(data: bytes, sep: str, trim: bool = True) -> Iterator[list[str]]:
    """The cells of each row. To `trim` is to pass over the spaces that follow a separator."""
    lines = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="")
    return csv.reader(map(str.strip, lines) if sep == " " and trim else lines, delimiter=sep, skipinitialspace=trim)


def take_declared(data: bytes) -> tuple[bytes, str | None]:
    """The data with a leading ``sep=`` line left blank, and the separator that the line names."""
    found = _DECLARED.match(data)
    return (data, None) if found is None else (data[found.end() :], found[1].decode())


def detect(data: bytes) -> str:
    """The separator that gives a row of names above rows of the most numbers."""
    scores = {sep: _score(data, sep) for sep in "\t;|,"}
    best = max(scores, key=scores.__getitem__)
    if scores[best][0]:
        return best
    named, numbers, _ = _score(data, " ")
    # Without a row of names, the numbers must still be split for the header's absence to be noticed.
    unnamed = all(map(is_number, data[:4096].partition(b"\n")[0].decode(errors="ignore").split()))
    return " " if (named or unnamed) and scores[best][1] < numbers > scores["\t"][1] else best


def _score(data: bytes, sep: str) -> tuple[bool, int, int]:
    """Whether a row of words spans the usual width, how many cells are numbers, and how many rows have that width."""
    try:
        rows = [row for row in itertools.islice(split(data, sep), HEAD_ROWS) if "".join(row).strip()]
    except csv.Error:
        rows = []
    if not rows:
        return False, 0, 0
    numbers = [sum(is_number(cell.strip()) for cell in row) for row in rows]
    # Footnotes may outnumber the rows of a short table.
    end = max((place for place, found in enumerate(numbers, 1) if found > 1), default=len(rows))
    width, agreeing = max(Counter(map(len, rows[: max(end, 2)])).items(), key=lambda item: item[::-1])
    named = any(len(row) >= max(width - 1, 2) and not found for row, found in zip(rows, numbers, strict=True))
    return width > 1 and named, sum(numbers), agreeing * (width > 1)
