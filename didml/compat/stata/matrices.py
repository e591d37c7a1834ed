"""The matrices that DiD commands take: stored results, their parts, and numbers that are written out."""

import re

import numpy as np
import pandas as pd

from didml.compat.stata.language.expressions import constant
from didml.compat.stata.language.memory import Unsupported, Value
from didml.compat.stata.language.syntax import NAME, tokens
from didml.compat.stata.session import Session
from didml.errors import DataError

# The most numbers in a matrix, so that a do-file's loop cannot exhaust the memory.
_LARGEST = 1_000_000
# The limit on nesting, which keeps the recursive parser well inside Python's recursion limit.
_DEEPEST = 20


def matrix_of(session: Session, text: str, depth: int = 0) -> pd.DataFrame:
    """The matrix that a text names or spells: joins with ``,`` and ``\\``, ranges, a transpose, or ``J()``."""
    try:
        pieces = [piece for piece in tokens(text) if not piece.isspace()]
        if depth > _DEEPEST or not pieces:
            raise Unsupported("it is incomplete, or nested too deep.")
        return _formed(session, pieces, depth + 1)
    except Unsupported:
        raise
    except DataError as error:
        raise Unsupported(f"{text} is no matrix that didml can form: {error}") from None


def _formed(session: Session, pieces: list[str], depth: int) -> pd.DataFrame:
    text = "".join(pieces)
    for axis, sign in enumerate("\\,"):
        if sign in pieces:
            sides = "".join("\n" if piece == sign else piece for piece in pieces).split("\n")
            return _joined([matrix_of(session, side, depth) for side in sides], axis)
    if pieces[-1] == "'":
        return matrix_of(session, text[:-1], depth).T
    if len(pieces) == 1 and text.startswith("("):
        return matrix_of(session, text[1:-1], depth)
    if pieces[-1].startswith("[") and (".." in pieces[-1] or re.search(r"[\[,]\s*\.\s*[\],]", pieces[-1])):
        whole, ranges = matrix_of(session, "".join(pieces[:-1]), depth), pieces[-1][1:-1].split(",")
        if len(ranges) != 2:
            raise Unsupported("a matrix takes its rows and its columns, as in A[1, 3..5].")
        return whole.iloc[tuple(_span(session, *pair) for pair in zip(ranges, whole.shape, strict=True))]
    if match := re.fullmatch(r"J\(([^,]+),([^,]+),([^,]+)\)", text):
        rows, columns, value = (_number(session, part) for part in match.groups())
        if not (rows >= 1 and columns >= 1 and rows * columns <= _LARGEST):
            raise Unsupported(f"J() makes matrices of 1 to {_LARGEST:,} numbers.")
        return pd.DataFrame(np.full((int(rows), int(columns)), value))
    stored = _stored(session, text)
    return stored if isinstance(stored, pd.DataFrame) else pd.DataFrame([[_number(session, text)]])


def _stored(session: Session, text: str) -> Value | None:
    if match := re.fullmatch(r"([re])\((\w+)\)", text):
        return session.memory.result(match[1], match[2])
    return session.memory.value(text) if re.fullmatch(NAME, text) else None


def _number(session: Session, text: str) -> float:
    if isinstance(value := constant(text, session.data), str):
        raise Unsupported("a matrix holds no text.")
    return value


def _span(session: Session, text: str, size: int) -> slice:
    first, dots, last = text.strip().partition("..")
    if first == ".":
        return slice(None)
    ends = np.nan_to_num([_number(session, first), _number(session, last if dots else first)], nan=size)
    if not 1 <= ends[0] <= ends[1] <= size:
        raise Unsupported(f"{text.strip()} lies outside the matrix, which has {size} rows or columns there.")
    return slice(int(ends[0]) - 1, int(ends[1]))


def _joined(blocks: list[pd.DataFrame], axis: int) -> pd.DataFrame:
    if len({block.shape[1 - axis] for block in blocks}) > 1 or sum(block.size for block in blocks) > _LARGEST:
        raise Unsupported("the matrices do not fit together, or are too large.")
    labels = list(blocks[0].axes)
    labels[axis] = pd.Index([label for block in blocks for label in block.axes[axis]])
    return pd.DataFrame(np.concatenate(blocks, axis), *labels)
