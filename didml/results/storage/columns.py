"""pandas columns as plain arrays and lists. The parts are encoded and decoded by the caller."""

from typing import Any

import numpy as np
import pandas as pd

from didml.results.storage.scalars import UnknownRecord, Unstorable, decode_zone, encode_zone

_MASKED = {"b": pd.arrays.BooleanArray, "f": pd.arrays.FloatingArray} | dict.fromkeys("iu", pd.arrays.IntegerArray)


def split_column(column: pd.Series) -> dict[str, Any]:
    """The column's `layout` and the parts that it needs."""
    dtype, array = column.dtype, column.array
    if isinstance(dtype, pd.CategoricalDtype):
        return {"layout": "factor", "codes": array.codes, "levels": dtype.categories, "ordered": bool(dtype.ordered)}
    if isinstance(dtype, pd.DatetimeTZDtype):
        return {"layout": "zoned", "values": array.tz_convert(None).to_numpy(), "zone": encode_zone(dtype.tz)}
    if isinstance(dtype, pd.PeriodDtype):
        return {"layout": "periods", "ordinals": array.asi8, "frequency": array.freqstr}
    if isinstance(dtype, pd.IntervalDtype):
        return {"layout": "intervals", "left": array.left, "right": array.right, "closed": array.closed}
    if isinstance(dtype, pd.SparseDtype):
        return split_column(column.sparse.to_dense())
    if isinstance(dtype, pd.ArrowDtype):
        return _split_arrow(column)
    if isinstance(array, tuple(_MASKED.values())):
        return _split_nullable(column)
    if isinstance(dtype, pd.StringDtype):
        return _split_text(column, "nullable" if dtype.na_value is pd.NA else "default")
    if not isinstance(dtype, np.dtype):
        raise Unstorable(f"a column of type {dtype}")
    if dtype.kind != "O":
        return {"layout": "plain", "values": column.to_numpy()}
    if pd.api.types.infer_dtype(column) == "string":
        return _split_text(column, "object")
    return {"layout": "objects", "values": tuple(column)}


def join_column(parts: dict[str, Any]) -> pd.Series:
    match parts["layout"]:
        case "plain":
            return pd.Series(parts["values"], copy=False)
        case "nullable":
            return pd.Series(_MASKED[parts["values"].dtype.kind](parts["values"], parts["missing"]))
        case "factor":
            return pd.Series(pd.Categorical.from_codes(parts["codes"], parts["levels"], parts["ordered"]))
        case "zoned":
            # Given a name, pandas uses the library that it did for the original: pytz before version 3.
            zone = decode_zone(parts["zone"])
            return pd.Series(parts["values"]).dt.tz_localize("UTC").dt.tz_convert(getattr(zone, "key", zone))
        case "periods":
            return pd.Series(pd.PeriodIndex.from_ordinals(parts["ordinals"], freq=parts["frequency"]))
        case "intervals":
            return pd.Series(pd.arrays.IntervalArray.from_arrays(parts["left"], parts["right"], parts["closed"]))
        case "text":
            dtype = {"object": object, "nullable": "string", "default": pd.Series([""]).dtype}[parts["style"]]
            return pd.Series(np.array([*parts["levels"], None], dtype=object)[parts["codes"]], dtype=dtype)
        case "objects":
            return pd.Series(np.fromiter(parts["values"], dtype=object), dtype=object)
        case "arrow":
            import pyarrow

            values = pyarrow.array(parts["values"], from_pandas=True).cast(pyarrow.type_for_alias(parts["alias"]))
            return pd.Series(pd.arrays.ArrowExtensionArray(values))
    raise UnknownRecord(f"the column layout {parts['layout']!r}")


def _split_nullable(column: pd.Series) -> dict[str, Any]:
    dtype = column.dtype.numpy_dtype
    values = column.to_numpy(dtype=dtype, na_value=dtype.type(0))
    return {"layout": "nullable", "values": values, "missing": column.isna().to_numpy()}


def _split_text(column: pd.Series, style: str) -> dict[str, Any]:
    # A dict, because pandas' hash table cuts text at a null character and fails on some code points.
    levels: dict[str, int] = {}
    codes = [levels.setdefault(text, len(levels)) if isinstance(text, str) else -1 for text in column.tolist()]
    return {"layout": "text", "codes": np.array(codes, dtype=np.int64), "levels": tuple(levels), "style": style}


def _split_arrow(column: pd.Series) -> dict[str, Any]:
    """Arrow types with parameters (zones, decimals, dictionaries) come back as pandas' own types."""
    import pyarrow

    alias, values = str(column.dtype.pyarrow_dtype), pyarrow.array(column.array).to_pandas()
    if column.dtype.kind in _MASKED:
        values = join_column(_split_nullable(column))
    try:
        pyarrow.type_for_alias(alias)
    except ValueError:
        return split_column(values)
    return {"layout": "arrow", "values": values, "alias": alias}
