"""Ids that several columns make together, such as a state's code and a county's code within the state."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from didml.data.columns import identify, sort_order, spread
from didml.data.table import Table
from didml.errors import DataError, Notes

# Separates the parts of an id's text.
_BETWEEN = ", "


def with_joint_ids(table: Table, joint_ids: Mapping[str, Sequence[str]], notes: Notes) -> Table:
    """The table with a further column for each id that is made of several, under the name that the call gave it."""
    if not joint_ids:
        return table
    frame = table.frame.copy(deep=False)
    for name, parts in joint_ids.items():
        if name in table.names:
            raise DataError(f"The id made of the columns {list(parts)} is called {name!r}, as a column is. Rename it.")
        frame[name] = _joined([table.column(part, f"The id {name!r}") for part in parts], notes)
    return replace(table, frame=frame)


def _joined(columns: Sequence[pd.Series], notes: Notes) -> pd.Categorical:
    """Each row's combination of values as text, such as "AL, 1". It is missing if any of them is."""
    combination, texts = np.zeros(len(columns[0]), dtype=np.int64), None
    for column in columns:
        codes, values = identify(column, notes)
        order = sort_order(values)
        rank, known = spread(np.argsort(order), codes, -1), (codes >= 0) & (combination >= 0)
        combination[known], distinct = pd.factorize(combination[known] * len(values) + rank[known], sort=True)
        combination[~known] = -1
        earlier, latest = np.divmod(distinct, max(len(values), 1))
        part = np.array([_as_part(value) for value in values[order].tolist()], dtype=object)[latest]
        texts = part if texts is None else texts[earlier] + _BETWEEN + part
    return pd.Categorical.from_codes(combination, pd.Index(texts, dtype=object))


def _as_part(value: object) -> str:
    """A value's text, in quotes if it could otherwise be mistaken for two, so that distinct ids stay distinct."""
    text = str(int(value) if isinstance(value, float) and value.is_integer() else value)
    return json.dumps(text, ensure_ascii=False) if "," in text or '"' in text else text
