"""Ranges of rows, so that a pass over a long matrix keeps its temporary arrays in the processor's cache.

The sizes affect speed alone.
"""

_ROWS_IN_BLOCK = 4096
_ROWS_IN_PASS = 25_000


def passes(size: int) -> list[slice]:
    """Ranges of about equal length, for matrices with few variables. They are long enough to hide Python's overhead."""
    if 0 < size <= _ROWS_IN_PASS:
        return [slice(0, size)]
    step = -(-size // max(round(size / _ROWS_IN_PASS), 1))
    return [slice(start, min(start + step, size)) for start in range(0, size, max(step, 1))]


def row_blocks(size: int) -> list[slice]:
    """Shorter ranges, for matrices with many variables."""
    return [slice(start, start + _ROWS_IN_BLOCK) for start in range(0, size, _ROWS_IN_BLOCK)]
