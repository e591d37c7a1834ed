"""Commands that change the data in memory. Each returns a new dataset."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from didml.compat.stata.dataset import Dataset, Values, is_missing, is_text
from didml.compat.stata.expressions import evaluate, selected
from didml.compat.stata.functions import same_type
from didml.compat.stata.syntax import Command, parse_options, required
from didml.errors import DataError, examples

_ASSIGNMENT = re.compile(r"(?:(byte|int|long|float|double|str[0-9]*)\s+)?(\w+)\s*=(.*)")
_INTEGERS = {"byte": (-127, 100), "int": (-32_767, 32_740), "long": (-2_147_483_647, 2_147_483_620)}


def generate(command: Command, data: Dataset) -> Dataset:
    """``generate [type] name = expression [if] [in]``. The default type is float, which keeps 7 digits."""
    command.refuse("weights", "options")
    storage, name, expression = _assignment(command)
    values = evaluate(expression, data)
    values[~selected(command, data)] = "" if is_text(values) else np.nan
    return data.with_variable(data.new_name(name), _stored(values, storage), storage)


def replace_values(command: Command, data: Dataset) -> Dataset:
    """``replace name = expression [if] [in]``."""
    command.refuse("weights", "options")
    _, word, expression = _assignment(command)
    name = data.resolve(word)
    old, new = data.values(name), evaluate(expression, data)
    same_type(old, new)
    values = np.where(selected(command, data), new, old)
    storage = _promoted(values, data.storage(name))
    return data.with_variable(name, _stored(values, storage), storage)


def egen(command: Command, data: Dataset) -> Dataset:
    """``egen name = csgvar(treated) [if] [in], tvar() ivar()``: the first treated period, or 0."""
    command.refuse("weights")
    storage, name, expression = _assignment(command)
    match = re.fullmatch(r"\s*csgvar\s*\((.*)\)", expression)
    if match is None:
        raise DataError(f"egen {expression.strip()} is not supported. The only egen function is csgvar().")
    options = parse_options(command.options, "tvar() ivar()")
    treated = data.numbers(data.resolve(match[1].strip()))
    time = data.numbers(data.resolve(required(options, "tvar")))
    unit = data.values(data.resolve(required(options, "ivar")))
    rows = selected(command, data) & ~(np.isnan(treated) | np.isnan(time) | is_missing(unit))
    if len(distinct := np.unique(treated[rows])) > 2 or np.count_nonzero(distinct) > 1:
        raise DataError(f"csgvar() needs a 0/1 indicator, but {match[1]} holds {examples(distinct.tolist())}.")
    starts = pd.Series(np.where(treated != 0, time, np.nan)[rows])
    cohort = np.full(len(data), np.nan)
    cohort[rows] = starts.groupby(unit[rows]).transform("min").fillna(0)
    return data.with_variable(data.new_name(name), _stored(cohort, storage), storage)


def keep(command: Command, data: Dataset) -> Dataset:
    """``keep varlist``, or ``keep [if] [in]``."""
    return _subset(command, data, keeping=True)


def drop(command: Command, data: Dataset) -> Dataset:
    """``drop varlist``, or ``drop [if] [in]``."""
    return _subset(command, data, keeping=False)


def rename(command: Command, data: Dataset) -> Dataset:
    """``rename old new``."""
    command.refuse("if", "in", "weights", "options")
    if len(words := command.body.split()) != 2:
        raise DataError("rename takes one old and one new name.")
    old, new = data.resolve(words[0]), data.new_name(words[1])
    return replace(data, frame=data.frame.rename(columns={old: new}), types={**data.types, new: data.storage(old)})


def sort(command: Command, data: Dataset) -> Dataset:
    """``sort varlist``. Ties keep their order, and missing numbers come last."""
    command.refuse("if", "in", "weights")
    parse_options(command.options, "stable")
    keys = pd.DataFrame({name: data.values(name) for name in _some(command, data)})
    return data.with_frame(data.frame.iloc[keys.sort_values(list(keys), kind="stable").index])


def xtset(command: Command, data: Dataset) -> Dataset:
    """``xtset unit [time]``. Its one effect on the supported commands is that it sorts."""
    parse_options(command.options, "Yearly Quarterly Monthly Daily Generic DELta()")
    return sort(replace(command, options=""), data)


def _some(command: Command, data: Dataset) -> list[str]:
    if not (names := data.varlist(command.body)):
        raise DataError("this command needs a list of variables.")
    return names


def _subset(command: Command, data: Dataset, keeping: bool) -> Dataset:
    command.refuse("weights", "options")
    if command.body or (command.condition is None and command.rows is None):
        command.refuse("if", "in")
        names = set(_some(command, data))
        return data.with_frame(data.frame[[name for name in data.names if (name in names) == keeping]])
    return data.with_frame(data.frame.loc[selected(command, data) == keeping])


def _assignment(command: Command) -> tuple[str, str, str]:
    match = _ASSIGNMENT.fullmatch(command.body)
    if match is None:
        raise DataError(f"{command.body!r} is not of the form: name = expression.")
    return match[1] or "float", match[2], match[3]


def _stored(values: Values, storage: str) -> Values:
    """Values as they read back from a variable of this type."""
    if is_text(values):
        return values
    if storage.startswith("str"):
        raise DataError(f"type mismatch: a {storage} variable cannot hold numbers.")
    if storage in _INTEGERS:
        low, high = _INTEGERS[storage]
        values = np.trunc(values)
        return np.where((values >= low) & (values <= high), values, np.nan)
    if storage == "float":
        return np.where(np.abs(values) < 1.7e38, values, np.nan).astype(np.float32).astype(float)
    return values


def _promoted(values: Values, storage: str) -> str:
    """The type to which ``replace`` widens an integer variable that cannot hold its new values."""
    if storage not in _INTEGERS:
        return storage
    for wider in list(_INTEGERS)[list(_INTEGERS).index(storage) :]:
        if np.array_equal(_stored(values, wider), values, equal_nan=True):
            return wider
    return "double" if storage == "long" or not (np.nan_to_num(values) % 1).any() else "float"
