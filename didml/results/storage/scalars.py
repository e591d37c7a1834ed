"""Single values as JSON."""

import datetime
import decimal
import math
import uuid
import zoneinfo
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd


class Unstorable(Exception):
    """The format has no place for this value."""


class UnknownRecord(Exception):
    """The file holds something that a later version of the format may have added."""


_FROM_TEXT: dict[str, Callable[[str], Any]] = {
    "float": float,
    "decimal": decimal.Decimal,
    "uuid": uuid.UUID,
    "bytes": bytes.fromhex,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "duration": pd.Timedelta,
    "missing": {"NA": pd.NA, "NaT": pd.NaT}.__getitem__,
}


def encode_scalar(value: Any) -> Any:
    """The value itself where JSON has its type, and otherwise an object that names the type."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Timestamp(value) if isinstance(value, np.datetime64) else pd.Timedelta(value)
    elif isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | str) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if value is pd.NA or value is pd.NaT:
        return {"type": "missing", "text": "NA" if value is pd.NA else "NaT"}
    if isinstance(value, datetime.datetime):
        zone = None if value.tzinfo is None else encode_zone(value.tzinfo)
        return {"type": "timestamp", "text": value.isoformat(), "zone": zone}
    if isinstance(value, pd.Period):
        return {"type": "period", "ordinal": value.ordinal, "frequency": value.freqstr}
    if isinstance(value, pd.Interval):
        return {
            "type": "interval",
            "ends": [encode_scalar(value.left), encode_scalar(value.right)],
            "closed": value.closed,
        }
    if isinstance(value, datetime.timedelta):
        return {"type": "duration", "text": pd.Timedelta(value).isoformat()}
    if isinstance(value, bytes):
        return {"type": "bytes", "text": value.hex()}
    names = {
        float: "float",
        decimal.Decimal: "decimal",
        uuid.UUID: "uuid",
        datetime.date: "date",
        datetime.time: "time",
    }
    if type(value) not in names:
        raise Unstorable(f"a value of type {type(value).__name__}")
    return {"type": names[type(value)], "text": str(value)}


def decode_scalar(node: dict[str, Any]) -> Any:
    kind = node["type"]
    if kind == "timestamp":
        moment = pd.Timestamp(node["text"])
        return moment if node["zone"] is None else moment.tz_convert(decode_zone(node["zone"]))
    if kind == "period":
        return pd.Period(ordinal=node["ordinal"], freq=node["frequency"])
    if kind == "interval":
        left, right = (decode_scalar(end) if isinstance(end, dict) else end for end in node["ends"])
        return pd.Interval(left, right, node["closed"])
    if kind not in _FROM_TEXT:
        raise UnknownRecord(f"the type {kind!r}")
    return _FROM_TEXT[kind](node["text"])


def encode_zone(zone: datetime.tzinfo) -> str | float:
    """A time zone's IANA name, or its fixed offset in seconds."""
    # zoneinfo, pytz and dateutil each keep the name in their own place.
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    if name := name or getattr(zone, "_filename", "").rpartition("zoneinfo/")[2]:
        return str(name)
    if (offset := zone.utcoffset(None)) is None:
        raise Unstorable(f"the unnamed time zone {zone!r}")
    return offset.total_seconds()


def decode_zone(zone: str | float) -> datetime.tzinfo:
    return zoneinfo.ZoneInfo(zone) if isinstance(zone, str) else datetime.timezone(datetime.timedelta(seconds=zone))
