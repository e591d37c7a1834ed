"""Pick the reader for a file, and turn any failure into one line."""

import contextlib
import importlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Protocol, cast

import pandas as pd

from didml.errors import DataError
from didml.files.packing import PACKED, Content, inner_suffix, tables_in
from didml.files.request import Options, Request


class Reader(Protocol):
    """What each format's module provides."""

    OPTIONS: frozenset[str]

    def names(self, content: Content) -> list[str]: ...

    def read(self, content: Content) -> pd.DataFrame: ...


_FORMATS = {
    "delimited": (".csv", ".tsv", ".txt", ".tab", ".dat"),
    "excel": (".xlsx", ".xlsm", ".xls"),
    "labelled": (".dta", ".sav", ".zsav", ".sas7bdat", ".xpt"),
    "rfile": (".rds", ".rdata", ".rda"),
    "columnar": (".parquet", ".feather", ".arrow"),
}
_MODULES = {suffix: module for module, suffixes in _FORMATS.items() for suffix in suffixes}
_CONVERSIONS = {
    suffix: f'only R reads {suffix} files. Convert it there: saveRDS({function}("data{suffix}"), "data.rds")'
    for suffix, function in {".fst": "fst::read_fst", ".qs": "qs::qread", ".qs2": "qs2::qs_read"}.items()
} | dict.fromkeys((".xlsb", ".ods"), "save it from the spreadsheet as .xlsx")
_CONVERSIONS |= dict.fromkeys((".tar", ".tgz", ".7z", ".rar", ".zst"), "unpack it, and give the path of the table")
# What a file is, by its first bytes, and the suffixes that it may have.
_SIGNATURES: dict[tuple[bytes, ...], tuple[str, tuple[str, ...]]] = {
    (b"<stata_dta>",): ("a Stata file", (".dta",)),
    (b"$FL2", b"$FL3"): ("an SPSS file", (".sav", ".zsav")),
    (b"\0" * 12 + b"\xc2\xea\x81\x60",): ("a SAS file", (".sas7bdat",)),
    (b"HEADER RECORD*******LIB",): ("a SAS transport file", (".xpt",)),
    (b"PAR1\x15",): ("a Parquet file", (".parquet",)),
    (b"ARROW1\0\0", b"FEA1\0"): ("an Arrow file", (".feather", ".arrow")),
    (b"PK\x03\x04",): ("a workbook or a zip archive (.zip)", _FORMATS["excel"]),
    (b"\xd0\xcf\x11\xe0",): ("an old workbook", (".xls", ".xlsx", ".xlsm")),
    (b"**COMPRESSED**",): ("a SAS CPORT file; convert it in SAS with PROC CIMPORT", ()),
    (b"<!DOCTYPE", b"<!doctype", b"<html", b"<?xml", b"<table"): (
        "a web page or XML; download the data again, or open it in a spreadsheet and save it as .xlsx",
        (),
    ),
    (b"version https://git-lfs",): ("a Git LFS pointer; run `git lfs pull`", ()),
}


@contextlib.contextmanager
def open_file(
    path: str | os.PathLike[str], options: Options, columns: tuple[str, ...] | None
) -> Iterator[tuple[Reader, Content]]:
    """The file's reader and content. Whatever fails inside the block becomes a `DataError`."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"path must be the path of a file, not {type(path).__name__}.")
    request = Request(Path(os.path.expanduser(path)), options, columns)
    with explaining_damage(request):
        content = _content(request)
        yield _reader(content), content


@contextlib.contextmanager
def explaining_damage(request: Request) -> Iterator[None]:
    """Turn a failure to read the file into a `DataError`."""
    try:
        yield
    except (DataError, ImportError, MemoryError):
        raise
    except Exception as error:
        # Each library has its own errors for a damaged file, down to AssertionError and IndexError.
        if isinstance(error, OSError) and error.strerror:
            raise request.error(f"{error.strerror.lower()}.") from error
        cause = " ".join(str(error).split())[:160].rstrip(".") or type(error).__name__
        kind = "".join(request.path.suffixes[-2:] if request.path.suffix.lower() in PACKED else request.path.suffix)
        raise request.error(f"it is damaged, or is not a {kind or '.parquet'} file ({cause}).") from error


def _reader(content: Content) -> Reader:
    request = content.request
    # Imported on demand, so that a format's library loads only when a file needs it.
    reader = cast(Reader, importlib.import_module(f"{__package__}.{_MODULES[content.suffix]}"))
    for name, value in vars(request.options).items():
        if value is not None and name not in reader.OPTIONS and not (name == "member" and content.members):
            raise request.error(f"{name}= does not apply to a {content.suffix} file.")
    if request.columns == ():
        raise request.error("columns= is empty. Leave it out to read every column.")
    return reader


def _content(request: Request) -> Content:
    path = request.path
    if path.is_dir():
        return Content(request, ".parquet")
    if not path.exists():
        raise request.error(f"there is no such file in {str(path.absolute().parent)!r}.")
    if not path.stat().st_size:
        raise request.error("it is empty.")
    members = tables_in(request, [*_MODULES, *_CONVERSIONS]) if path.suffix.lower() == ".zip" else ()
    # pandas names the one member of data.zip just "data".
    suffix = (inner_suffix(members[0]) or inner_suffix(path.name) or ".csv") if members else inner_suffix(path.name)
    if suffix in _CONVERSIONS:
        raise request.error(f"{_CONVERSIONS[suffix]}.")
    if suffix not in _MODULES:
        raise request.error(f"its name must end in one of {', '.join(_MODULES)}, and may add {', '.join(PACKED)}.")
    start = Content(request, suffix, members).read(32)
    _check_start(start, suffix, request)
    # Some portals serve tab-separated text under this name, so that it opens in Excel.
    is_text = suffix == ".xls" and (b"\0" not in start or start[:2] == b"\xff\xfe") and start[:2] != b"PK"
    return Content(request, ".txt" if is_text else suffix, members)


def _check_start(start: bytes, suffix: str, request: Request) -> None:
    if not start:
        raise request.error("it is empty.")
    for signatures, (kind, proper) in _SIGNATURES.items():
        if start.removeprefix(b"\xef\xbb\xbf").lstrip().startswith(signatures) and suffix not in proper:
            raise request.error(f"it is {kind}." + (f" Its name should end in {proper[0]}." if proper else ""))
