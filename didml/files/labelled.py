"""Stata, SPSS and SAS files: numeric codes, with their labels beside them."""

import codecs
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyreadstat

from didml.files.dates import from_days, from_stata
from didml.files.packing import Content

OPTIONS = frozenset({"encoding"})

_LOADERS: dict[str, Any] = {
    ".dta": pyreadstat.read_dta,
    ".sav": pyreadstat.read_sav,
    ".zsav": pyreadstat.read_sav,
    ".sas7bdat": pyreadstat.read_sas7bdat,
    ".xpt": pyreadstat.read_xport,
}
# The display formats that mark a date, with the counts in a day and the days from their origin to 1970.
_SPSS_DATES = [(r"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR)\d", 86_400, 141_428)]
# Only whole names count in SAS, where users name formats of their own, such as YEARFMT.
_SAS_DATETIME = (
    "DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|EURDFDT|[BE]8601(D[NTXZ]|LX)|IS8601D[NTZ]|"
    "NLDATM(AP|DT|L|M|MD[LMS]?|MN|S|TM|TZ|W|WN|WZ|Y[MQ][LMS]?|YR|YW|Z)?"
)
_SAS_DATE = (
    "DATE|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|(MMYY|YYMM|YYQR?)[CDNPS]?|MONYY|YYMON|YYQZ|YEAR|(WEEK|WORD)DAT[EX]|JULIAN|"
    "NLDATE(L|M|MD[LMS]?|MN|S|W|WN|Y[MQ][LMS]?|YR|YW)?|EURDF(DD|DE|MY|WDX|WKX)|([BE]|IS)8601DA"
)
# As `_SPSS_DATES`. SAS counts from 1960, which is 3,653 days before 1970.
_SAS_DATES = [(rf"({_SAS_DATETIME})[\d.]*$", 86_400, 3653), (rf"({_SAS_DATE})[\d.]*$", 1, 3653)]
_DATES = {".dta": [], ".sav": _SPSS_DATES, ".zsav": _SPSS_DATES, ".sas7bdat": _SAS_DATES, ".xpt": _SAS_DATES}
# The readers convert text with iconv, which spells some of Python's encodings in its own way.
_ICONV = {"iso8859-": "iso-8859-", "utf-8-sig": "utf-8", "mac-roman": "macintosh", "mac-": "mac", "euc_": "euc-"}


def names(content: Content) -> list[str]:
    """The variable names, from the file's header."""
    with content.on_disk() as path:
        return list(load(path, content, metadataonly=True)[1].column_names)


def read(content: Content) -> pd.DataFrame:
    """The requested variables, with every kind of missing value as NaN."""
    with content.on_disk() as path:
        chosen = list(content.request.select(load(path, content, metadataonly=True)[1].column_names))
        raw, meta = load(path, content, usecols=chosen, disable_datetime_conversion=True)
    formats = {name: meta.original_variable_types.get(name) or "" for name in chosen}
    frame = pd.DataFrame(
        {name: _column(raw[name], meta.readstat_variable_types[name], formats[name], content) for name in chosen}
    )
    labels, codes = meta.column_names_to_labels, meta.variable_value_labels
    frame.attrs = {
        "labels": {name: labels[name] for name in chosen if labels.get(name)},
        "value_labels": {name: _codes(codes[name], frame[name]) for name in chosen if name in codes},
        "formats": {name: f"%t{unit}" for name in chosen if (unit := time_unit(formats[name]))},
    }
    return frame


def load(path: Path, content: Content, **settings: Any) -> tuple[pd.DataFrame, Any]:
    """pyreadstat's table and metadata."""
    if (encoding := content.request.options.encoding) is not None:
        encoding = re.sub("|".join(_ICONV), lambda found: _ICONV[found[0]], codecs.lookup(encoding).name).upper()
    try:
        return _LOADERS[content.suffix](str(path), encoding=encoding, **settings)
    except (UnicodeDecodeError, pyreadstat.ReadstatError) as error:
        if isinstance(error, UnicodeDecodeError) or re.search("encoding|character set", str(error)):
            raise content.request.undecodable() from error
        raise


def with_missing(values: pd.Series, storage: str) -> pd.Series:
    """The column with NaN for every kind of missing value."""
    if storage == "string":
        return values.mask(values == "")
    return values.astype(np.float64) if values.dtype == object else values


def _column(values: pd.Series, storage: str, display: str, content: Content) -> pd.Series:
    values = with_missing(values, storage)
    if storage == "string":
        return values
    for pattern, per_day, before_1970 in _DATES[content.suffix]:
        if re.match(pattern, display.upper()):
            return from_days(values / per_day - before_1970)
    unit = time_unit(display)
    if unit is None or unit == "y":
        return values
    dates = from_stata(values, unit)
    if dates is None:
        content.request.notes.add(
            f"Column {values.name!r} (%t{unit}) keeps Stata's numbers, which match no regular dates."
        )
        return values
    return dates


def time_unit(display: str) -> str | None:
    """The letter that names the unit in one of Stata's time formats."""
    found = re.match(r"%-?(?:t([cCdwmqhy])|(d))", display)
    return found and (found[1] or found[2])


def _codes(labels: dict[Any, str], values: pd.Series) -> dict[Any, str]:
    return dict(labels) if pd.api.types.is_string_dtype(values.dtype) else numeric_codes(labels)


def numeric_codes(labels: dict[Any, str]) -> dict[Any, str]:
    """Value labels without those of .a to .z, which arrive under letters and which no value carries any more."""
    numeric = {code: text for code, text in labels.items() if not isinstance(code, str) and np.isfinite(code)}
    return {int(code) if code == int(code) else float(code): text for code, text in numeric.items()}
