"""Give a column of text cells its type."""

import string

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from didml.errors import count, examples
from didml.files import dates, numerals
from didml.files.request import Request

_MISSING = ("NA", "N/A", "n/a", "#N/A", "#NV", "#NULL!", "<NA>", "NaN", "nan", "NULL", "\\N", ".")
# What a formula that fails leaves in its cell, in English, German, French and Spanish.
SPREADSHEET_ERRORS = frozenset(
    {"#N/A", "#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#SPILL!", "#CALC!", "#FIELD!", "#ERROR!"}
    | {"#GETTING_DATA", "#BLOCKED!", "#CONNECT!", "#BUSY!", "#UNKNOWN!", "#PYTHON!"}
    | {"#NV", "#WERT!", "#BEZUG!", "#ZAHL!", "#VALEUR!", "#NOM?", "#NOMBRE!", "#NUL!"}
    | {"#N/D", "#¡DIV/0!", "#¡VALOR!", "#¡REF!", "#¿NOMBRE?", "#¡NUM!", "#¡NULO!"}
)
# Among words, each of these could be a category.
MISSING_NUMBER = frozenset(
    {*_MISSING, "na", "n.a.", "null", "None", "..", "...", "\u2026", ":", "._", "-", "\u2013", "\u2014"}
    | {f".{letter}" for letter in string.ascii_lowercase}
    | SPREADSHEET_ERRORS
)


def typed(cells: pa.Array, name: str, marks: set[str], request: Request) -> pd.Series:
    """Numbers, booleans or dates if every cell is one, and otherwise text.

    `marks` holds the decimal marks that the rest of the file shows.
    """
    given = request.options.missing
    gaps = MISSING_NUMBER if given is None else {str(text) for text in given}
    present = _without(cells, gaps | SPREADSHEET_ERRORS)
    if present.null_count:
        errors = pa.array(SPREADSHEET_ERRORS - {*(_MISSING if given is None else gaps)})
        note_errors(cells.filter(pc.is_in(cells, errors)).to_pylist(), name, request)
    if present.null_count == len(present):
        return present.cast(pa.float64()).to_pandas()
    series = _numbers(present, name, marks, request)
    if series is None:
        series = _booleans(present)
    if series is None:
        series = dates.from_text(present, name, request)
    if series is None:
        series = (present if given is not None else _words(cells, name, request)).to_pandas()
    return series


def note_errors(errors: list[str], name: str, request: Request) -> None:
    """Warn of the cells in which a spreadsheet's formula failed."""
    if errors:
        request.notes.warn(
            f"Column {name!r} has a spreadsheet's error ({examples(dict.fromkeys(errors))}) in "
            f"{count(len(errors), 'cell')}, read as missing."
        )


def _without(cells: pa.Array, gaps: set[str] | frozenset[str]) -> pa.Array:
    absent = pc.is_in(cells, pa.array(["", *gaps]))
    return pc.if_else(absent, None, cells) if pc.any(absent).as_py() else cells


def _numbers(cells: pa.Array, name: str, marks: set[str], request: Request) -> pd.Series | None:
    if marks == {"."} and (series := numerals.plain_numbers(cells)) is not None:
        return series
    plain = numerals.standardise(cells, name, marks, request)
    if plain is None:
        return None
    series = numerals.plain_numbers(plain)
    return plain.to_pandas() if series is None else series


def _booleans(cells: pa.Array) -> pd.Series | None:
    lowered = pc.ascii_lower(cells)
    if not pc.all(pc.is_in(lowered, pa.array(["true", "false", None]))).as_py():
        return None
    return pc.equal(lowered, "true").to_pandas().astype("boolean" if cells.null_count else "bool")


def _words(cells: pa.Array, name: str, request: Request) -> pa.Array:
    found = cells.filter(pc.is_in(cells, pa.array(_MISSING)))
    words = _without(cells, SPREADSHEET_ERRORS | set(_MISSING))
    if len(found):
        # Among two-letter codes, NA may be Namibia or North America.
        codes = "NA" in found.unique().to_pylist() and pc.all(pc.match_substring_regex(words, "^[A-Z]{2}$")).as_py()
        (request.notes.warn if codes else request.notes.add)(
            f"In text column {name!r}, {examples(found.unique().to_pylist())} was read as missing "
            f"({count(len(found), 'cell')}). To keep it as text, pass missing=[]."
        )
    return words
