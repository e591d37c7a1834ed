"""``egen``: statistics within groups, and across variables."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
import pandas as pd

from didml._types import Floats, Ints, Mask
from didml.compat.stata.language.dataset import StataDataset, is_missing
from didml.compat.stata.language.dates import DateScale, common_scale, mixed_units
from didml.compat.stata.language.expressions import dated, evaluate, selected
from didml.compat.stata.language.functions import numeric
from didml.compat.stata.language.memory import Unsupported
from didml.compat.stata.language.syntax import Command, integer, number, numlist, parse_options, required
from didml.compat.stata.preparation.summaries import percentile
from didml.compat.stata.preparation.variables import add, assignment, some_variables
from didml.errors import DataError, examples


@dataclass(frozen=True, eq=False)
class _Call:
    """A function's argument and options, with the selected `rows` and the group of each of them."""

    argument: str
    options: Mapping[str, str]
    data: StataDataset
    rows: Mask
    groups: Ints

    @property
    def values(self) -> Floats:
        return numeric(evaluate(self.argument, self.data, self.rows))[self.rows]

    @property
    def names(self) -> list[str]:
        return some_variables(Command(self.argument), self.data)

    @property
    def absent(self) -> Mask:
        """By variable and selected row, whether the value is missing."""
        return np.array([is_missing(self.data.values(name))[self.rows] for name in self.names])


def egen(command: Command, data: StataDataset) -> StataDataset:
    """``egen [type] name = function(argument) [if] [in] [, by() ...]``. Rows that are not selected are missing."""
    command.refuse("weights")
    storage, name, expression = assignment(command)
    function, argument = function_of(expression)
    compute, allowed = _FUNCTIONS[function]
    options = parse_options(command.options, allowed)
    if data.groups is not None and ("by" in options or function in ("group", "tag", "csgvar")):
        raise DataError(f"egen {function}(){', by()' * ('by' in options)} cannot be combined with by.")
    if function in ("seq", "tag") or "unique" in options:
        data.check_order()
    groups = data.ranks(data.varlist(options.get("by", ""))) if data.groups is None else data.groups
    rows = selected(command, data)
    values = np.full(len(data), 0.0 if function in ("tag", "anymatch") else np.nan)
    call = _Call(argument, options, data, rows, groups[rows])
    with np.errstate(all="ignore"):
        values[rows] = compute(call)
    return add(data, name, values, storage or {"group": "long", "tag": "byte"}.get(function), _scale(function, call))


def _scale(function: str, call: _Call) -> DateScale | None:
    """The scale of the result, for a function that gives dates if it is given dates."""
    data = call.data
    if function == "csgvar":
        return data.scales.get(data.resolve(call.options["tvar"]))
    if function.removeprefix("row") not in ("first", "last", "max", "mean", "median", "min", "mode", "pctile"):
        return None
    if not function.startswith("row"):
        return dated(call.argument, data, call.rows)[1]
    scales = [data.scales[name] for name in call.names if name in data.scales]
    common = common_scale(scales, f"{function}()")
    if common and any(scale.unit != common.unit for scale in scales):
        raise mixed_units(scales, f"{function}()")
    return common


def function_of(expression: str) -> tuple[str, str]:
    """The function that an ``egen`` calls, and its argument."""
    match = re.fullmatch(r"\s*(\w+)\s*\((.*)\)", expression)
    if match is None or match[1] not in _FUNCTIONS:
        raise Unsupported(f"egen {expression.strip()} is not supported. Its functions are {', '.join(_FUNCTIONS)}.")
    return match[1], match[2].strip()


def _within(call: _Call, how: str | Callable[..., float], **options: object) -> Floats:
    return pd.Series(call.values).groupby(call.groups).transform(how, **options).to_numpy(float)


def _total(call: _Call) -> Floats:
    return _within(call, "sum", min_count=int("missing" in call.options))


def _count(call: _Call) -> Floats:
    present = ~is_missing(evaluate(call.argument, call.data, call.rows))[call.rows]
    return np.bincount(call.groups, present)[call.groups]


def _pctile(call: _Call) -> Floats:
    share = number("p", call.options.get("p", "50"), 0, 100)
    return _within(call, lambda values: percentile(values.dropna().to_numpy(), share))


def _iqr(call: _Call) -> Floats:
    return _pctile(replace(call, options={"p": "75"})) - _pctile(replace(call, options={"p": "25"}))


def _mode(call: _Call) -> Floats:
    """Missing where several values are equally common, unless an option picks one."""

    def commonest(values: pd.Series) -> float:
        modes = values.mode()
        picks = len(modes) == 1 or call.options.keys() & {"minmode", "maxmode"}
        return np.nan if not picks else modes.max() if "maxmode" in call.options else modes.min()

    return _within(call, commonest)


def _cut(call: _Call) -> Floats:
    """Each value's interval, as its lower end or its number from 0."""
    values = call.values
    if "group" in call.options:
        size, known = integer("group", call.options["group"], 2, 1000), values[~np.isnan(values)]
        ends = np.array([-np.inf, *(percentile(known, 100 * place / size) for place in range(1, size)), np.inf])
    else:
        ends = np.sort(numlist(required(call.options, "at")))
    place = np.searchsorted(ends, values, side="right") - 1
    coded = call.options.keys() & {"group", "icodes", "label"}
    return np.where((place >= 0) & (place < len(ends) - 1), place if coded else np.append(ends, np.nan)[place], np.nan)


def _anymatch(call: _Call) -> Floats:
    wanted = numlist(required(call.options, "values"))
    return np.any([np.isin(call.data.numbers(name)[call.rows], wanted) for name in call.names], axis=0).astype(float)


def _row_end(call: _Call, step: int) -> Floats:
    """The first value that is not missing, from the left or from the right."""
    columns = [call.data.numbers(name)[call.rows] for name in call.names[::step]]
    return reduce(lambda found, column: np.where(np.isnan(found), column, found), columns)


def _std(call: _Call) -> Floats:
    return (call.values - _within(call, "mean")) / _within(call, "std")


def _rank(call: _Call) -> Floats:
    method = "first" if "unique" in call.options else "min" if call.options.keys() & {"field", "track"} else "average"
    return pd.Series(call.values).groupby(call.groups).rank(method, "field" not in call.options).to_numpy()


def _seq(call: _Call) -> Floats:
    first, block = integer("from", call.options.get("from", "1")), integer("block", call.options.get("block", "1"), 1)
    place = pd.Series(call.groups).groupby(call.groups).cumcount().to_numpy() // block
    if "to" not in call.options:
        return first + place
    span = integer("to", call.options["to"]) - first
    return first + np.sign(span) * (place % (abs(span) + 1))


def _group(call: _Call) -> Floats:
    complete = ~call.absent.any(axis=0) | ("missing" in call.options)
    return pd.Series(call.data.ranks(call.names)[call.rows]).where(complete).rank(method="dense").to_numpy()


def _tag(call: _Call) -> Floats:
    groups = pd.Series(_group(call))
    return (groups.notna() & ~groups.duplicated()).to_numpy(float)


def _across(call: _Call, how: str) -> Floats:
    table = pd.DataFrame({name: call.data.numbers(name)[call.rows] for name in call.names})
    options = {"min_count": int("missing" in call.options)} if how == "sum" else {}
    return table.agg(how, axis=1, **options).to_numpy(float)


def _csgvar(call: _Call) -> Floats:
    """The first treated period, or 0."""
    data = call.data
    treated = data.numbers(data.resolve(call.argument))[call.rows]
    time = data.numbers(data.resolve(required(call.options, "tvar")))[call.rows]
    unit = data.values(data.resolve(required(call.options, "ivar")))[call.rows]
    known = ~(np.isnan(treated) | np.isnan(time) | is_missing(unit))
    if len(distinct := np.unique(treated[known])) > 2 or np.count_nonzero(distinct) > 1:
        raise DataError(f"csgvar() needs a 0/1 indicator, but {call.argument} holds {examples(distinct.tolist())}.")
    starts = pd.Series(np.where(known & (treated != 0), time, np.nan))
    return np.where(known, starts.groupby(unit, dropna=False).transform("min").fillna(0), np.nan)


_FUNCTIONS: dict[str, tuple[Callable[[_Call], Floats], str]] = {
    "anymatch": (_anymatch, "Values()"),
    "count": (_count, "by()"),
    "csgvar": (_csgvar, "tvar() ivar()"),
    "cut": (_cut, "at() Group() ICodes LABel"),
    "group": (_group, "Missing Label autotype"),
    "iqr": (_iqr, "by()"),
    **{how: (partial(_within, how=how), "by()") for how in ("max", "mean", "median", "min")},
    "mode": (_mode, "by() MINmode MAXmode"),
    "pctile": (_pctile, "by() p()"),
    "rank": (_rank, "by() Field Track Unique"),
    **{f"row{how}": (partial(_across, how=how), "") for how in ("max", "mean", "median", "min")},
    "rowfirst": (partial(_row_end, step=1), ""),
    "rowlast": (partial(_row_end, step=-1), ""),
    "rowmiss": (lambda call: call.absent.sum(axis=0), ""),
    "rownonmiss": (lambda call: (~call.absent).sum(axis=0), "Strok"),
    "rowsd": (partial(_across, how="std"), ""),
    "rowtotal": (partial(_across, how="sum"), "Missing"),
    "sd": (partial(_within, how="std"), "by()"),
    "seq": (_seq, "by() From() To() Block()"),
    "std": (_std, "by()"),
    "sum": (_total, "by() Missing"),
    "tag": (_tag, "Missing"),
    "total": (_total, "by() Missing"),
}
