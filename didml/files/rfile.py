"""R's .rds and .RData files.

Columns are taken from rdata's parse tree rather than from its converter, which would also convert every model and
function in a workspace, and drops the attributes that hold labels.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from rdata.conversion import convert_char
from rdata.parser import RObject, RObjectType

from didml.errors import examples
from didml.files.dates import from_days
from didml.files.packing import Content
from didml.files.request import Request
from didml.files.rparser import parse

OPTIONS = frozenset({"object_name", "encoding", "duplicates"})

_NUMERIC = {RObjectType.LGL, RObjectType.INT, RObjectType.REAL}


@dataclass(frozen=True)
class _EncodedObject:
    """An R object, with the encoding of those strings that do not name their own."""

    raw: RObject
    encoding: str

    def child(self, raw: RObject) -> "_EncodedObject":
        return _EncodedObject(raw.referenced_object or raw, self.encoding)

    def pairs(self) -> Iterator[tuple[str, "_EncodedObject"]]:
        link = self.raw
        while link.info.type == RObjectType.LIST and link.tag is not None:
            yield self._text(self.child(link.tag).raw.value) or "", self.child(link.value[0])
            link = link.value[1]

    def attribute(self, name: str) -> "_EncodedObject | None":
        return None if self.raw.attributes is None else dict(self.child(self.raw.attributes).pairs()).get(name)

    def listed(self, name: str) -> list[Any]:
        node = self.attribute(name)
        return [] if node is None else node.values()

    def values(self) -> list[Any]:
        if self.raw.info.type == RObjectType.STR:
            return [self._text(item) for item in self.raw.value]
        return self.raw.value.tolist() if self.raw.info.type in _NUMERIC else []

    def members(self) -> list[tuple[str, "_EncodedObject"]]:
        if self.raw.info.type != RObjectType.VEC:
            return []
        named = zip(self.listed("names"), self.raw.value, strict=False)
        return [((name or "").strip(), self.child(raw)) for name, raw in named]

    def is_table(self) -> bool:
        return "data.frame" in self.listed("class")

    def is_vector(self) -> bool:
        flat = all(size == 1 for size in self.listed("dim")[1:])
        return flat and (self.raw.info.type in {*_NUMERIC, RObjectType.STR} or "POSIXlt" in self.listed("class"))

    def _text(self, raw: RObject) -> str | None:
        text = convert_char(raw, default_encoding=self.encoding)
        return text.decode(self.encoding) if isinstance(text, bytes) else text


def names(content: Content) -> list[str]:
    """The names of the data frame's columns."""
    return [name for name, node in _table(content).members() if node.is_vector()]


def read(content: Content) -> pd.DataFrame:
    """The requested columns of the file's data frame."""
    with warnings.catch_warnings():
        # rdata only warns of text that it cannot decode, and returns the bytes.
        warnings.filterwarnings("ignore", module="rdata")
        try:
            return _frame(_table(content), content.request)
        except UnicodeDecodeError as error:
            raise content.request.undecodable() from error


def _table(content: Content) -> _EncodedObject:
    request = content.request
    with warnings.catch_warnings():
        # The content says whether the file holds one object or a workspace, whatever its suffix.
        warnings.simplefilter("ignore")
        parsed = parse(content.read())
    root = _EncodedObject(parsed.object, request.options.encoding or parsed.extra.encoding or "utf-8")
    objects = [(request.path.stem, root)] if root.is_table() else list(root.pairs()) or root.members()
    tables = {name: node for name, node in objects if node.is_table()}
    if not tables:
        raise request.error("it holds no data frame. In R, save the result of as.data.frame().")
    return tables[request.choose("object_name", list(tables))]


def _frame(table: _EncodedObject, request: Request) -> pd.DataFrame:
    members = table.members()
    for name, node in members:
        if not node.is_vector():
            request.notes.add(f"Column {name!r} is a list or a matrix, and was left out.")
    chosen = request.select([name if node.is_vector() else None for name, node in members])
    nodes = {name: members[position][1] for name, position in chosen.items()}
    frame = pd.DataFrame({name: _column(node) for name, node in nodes.items()})
    if local := [
        name for name, node in nodes.items() if "POSIXct" in node.listed("class") and not any(node.listed("tzone")[:1])
    ]:
        request.notes.warn(
            f"The file does not say in which time zone R showed {examples(local)}, so the times are in UTC, and a "
            'local midnight may fall on the day before. In R, use as.Date(format(x)), or set attr(x, "tzone").'
        )
    frame.attrs = {
        "labels": {name: str(label[0]) for name, node in nodes.items() if any(label := node.listed("label"))},
        "value_labels": {name: codes for name, node in nodes.items() if (codes := _value_labels(node))},
    }
    return frame


def _column(node: _EncodedObject) -> pd.Series:
    classes = node.listed("class")
    if node.raw.info.type == RObjectType.STR:
        return pd.Series(node.values())
    if "POSIXlt" in classes:
        return _from_fields(dict(node.members()))
    if "integer64" in classes:
        bits = np.asarray(node.raw.value, dtype=np.float64).view(np.int64)
        return _with_gaps(bits, bits == np.iinfo(np.int64).min)
    values = _with_gaps(np.ma.getdata(node.raw.value), np.ma.getmaskarray(node.raw.value))
    if "factor" in classes:
        return _factor(values, node.listed("levels"), "ordered" in classes)
    if "Date" in classes:
        return from_days(values)
    if "POSIXct" in classes:
        return _clock_time(from_days(values / 86_400), node.listed("tzone"))
    if "yearqtr" in classes or "yearmon" in classes:
        months = from_days(((values - 1970) * 365.2425 + 15).astype(np.float64))
        return months.dt.to_period("Q" if "yearqtr" in classes else "M")
    return _without_declared_missing(values, node)


def _with_gaps(values: np.ndarray, missing: np.ndarray) -> pd.Series:
    series = pd.Series(values)
    if not missing.any():
        return series
    return series.astype({"bool": "boolean", "int64": "Int64"}.get(values.dtype.name, "float64")).mask(missing)


def _factor(codes: pd.Series, levels: list[str | None], ordered: bool) -> pd.Series:
    # NA can be a level in R, but not a category in pandas.
    recoded, categories = pd.factorize(pd.Series([None, *levels]))
    return pd.Series(pd.Categorical.from_codes(recoded[codes.fillna(0).to_numpy(int)], list(categories), ordered))


def _from_fields(fields: dict[str, _EncodedObject]) -> pd.Series:
    """strptime() gives a list of the clock's own fields, with years from 1900 and months from 0."""
    names = ("year", "mon", "mday", "hour", "min", "sec")
    year, month, day, hour, minute, second = (pd.Series(fields[name].values(), dtype=float) for name in names)
    first = ((year - 70) * 12 + month).fillna(0).to_numpy(np.int64).astype("datetime64[M]").astype("datetime64[D]")
    return from_days(day - 1 + first.astype(np.int64) + (hour * 3600 + minute * 60 + second) / 86_400)


def _clock_time(moments: pd.Series, zone: list[str]) -> pd.Series:
    return moments.dt.tz_localize("UTC").dt.tz_convert(zone[0]).dt.tz_localize(None) if zone and zone[0] else moments


def _without_declared_missing(values: pd.Series, node: _EncodedObject) -> pd.Series:
    """haven keeps SPSS's user-defined missing codes in the data, and lists them in attributes."""
    if codes := node.listed("na_values"):
        values = values.mask(values.isin(codes))
    if limits := node.listed("na_range"):
        values = values.mask(values.between(*limits))
    return values


def _value_labels(node: _EncodedObject) -> dict[Any, str]:
    labels = node.attribute("labels")
    if labels is None:
        return {}
    pairs = zip(labels.values(), labels.listed("names"), strict=False)
    return {
        int(code) if isinstance(code, float) and code.is_integer() else code: text
        for code, text in pairs
        if pd.notna(code)
    }
