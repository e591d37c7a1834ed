"""Make, select and order variables and rows."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from didml._types import Mask
from didml.compat.stata.language.dataset import CapturableError, PanelSettings, StataDataset, Values, is_text
from didml.compat.stata.language.dates import DateScale, common_scale, mixed_units, rescaled
from didml.compat.stata.language.expressions import dated, replacement, selected
from didml.compat.stata.language.functions import same_type
from didml.compat.stata.language.operands import Operand, Replacing
from didml.compat.stata.language.storage import as_replaced, cut_to_width, promoted, stored
from didml.compat.stata.language.syntax import Command, number, parse_options, required
from didml.errors import DataError

_ASSIGNMENT = re.compile(r"(?:(byte|int|long|float|double|str[0-9]*|strL)\s+)?(\w+)(?::\w+)?\s*=(.*)")


def generate(command: Command, data: StataDataset) -> StataDataset:
    """``generate [type] name = expression [if] [in]``. The default type is float, which keeps 7 digits."""
    command.refuse("weights")
    options = parse_options(command.options, "before() after()")
    storage, name, expression = assignment(command)
    rows = selected(command, data)
    values, scale = dated(expression, data, rows)
    values[~rows] = "" if is_text(values) else np.nan
    data = add(data, name, values, storage, scale)
    return order(Command(name, options=command.options), data) if options else data


def add(
    data: StataDataset, name: str, values: Values, storage: str | None = None, scale: DateScale | None = None
) -> StataDataset:
    """The data with a new variable, by default of the type that ``set type`` names."""
    storage = storage or ("str" if is_text(values) else data.memory.default_type)
    values = cut_to_width(values, storage) if is_text(values) else stored(values, storage)
    return data.with_variable(data.new_name(name), values, storage, scale)


def change(data: StataDataset, name: str, values: Values, scale: DateScale | None) -> StataDataset:
    """The data with new values in a variable, whose type widens as far as they need."""
    storage = promoted(values, data.storage(name))
    return data.with_variable(name, stored(values, storage), storage, scale)


def replace_values(command: Command, data: StataDataset) -> StataDataset:
    """``replace name = expression [if] [in]``. Stata works down the rows, so that ``x[_n-1]`` is already replaced."""
    command.refuse("weights", "options")
    _, word, expression = assignment(command)
    name = data.resolve(word)
    old, state = Operand(data.values(name), data.scales.get(name)), Replacing(name, data.values(name))
    inside, new = replacement(command, expression, data, state)
    if not state.steps:
        same_type(old.values, new.values)
        scale = _share_scale(old, new, inside.values, command.body)
        return change(data, name, np.where(inside.values, new.values, old.values), scale)
    if old.scale and new.scale and old.scale.unit != new.scale.unit and common_scale([old.scale, new.scale], name):
        raise mixed_units([old.scale, new.scale], repr(command.body))
    storage = data.storage(name)

    def result(rows: slice) -> Values:
        same_type(old.values, new.at(rows))
        return as_replaced(np.where(inside.at(rows), new.at(rows), old.values[rows]), storage)

    return change(data, name, state.work_down(result), new.scale or old.scale)


def _share_scale(old: Operand, new: Operand, replaced: Mask, text: str) -> DateScale | None:
    """Put the dates that ``replace`` leaves and those that it writes on one scale, and return that."""
    if old.scale is None or not np.nan_to_num(old.values[~replaced]).any():
        return new.scale
    common = common_scale([old.scale, new.scale], repr(text))
    for side in (old, new):
        if common and side.scale and side.scale.unit != common.unit:
            side.values = rescaled(side.values, side.scale, common.unit)
    return common


def clonevar(command: Command, data: StataDataset) -> StataDataset:
    """``clonevar new = old [if] [in]``."""
    _, name, word = assignment(command)
    old = data.resolve(word.strip())
    return generate(replace(command, body=f"{data.storage(old)} {name} = {old}"), data)


def keep(command: Command, data: StataDataset) -> StataDataset:
    """``keep varlist``, or ``keep [if] [in]``."""
    return _subset(command, data, keeping=True)


def drop(command: Command, data: StataDataset) -> StataDataset:
    """``drop varlist``, or ``drop [if] [in]``."""
    return _subset(command, data, keeping=False)


def rename(command: Command, data: StataDataset) -> StataDataset:
    """``rename old new``, ``rename (old ...) (new ...)`` or ``rename varlist, lower``."""
    command.refuse("if", "in", "weights")
    if options := parse_options(command.options, "Lower Upper"):
        names = {old: old.lower() if "lower" in options else old.upper() for old in some_variables(command, data)}
    else:
        match = re.fullmatch(r"\(([^()]*)\)\s*\(([^()]*)\)|(\w+)\s+(\w+)", command.body)
        olds, news = (
            (data.varlist(match[1] or match[3] or ""), (match[2] or match[4] or "").split()) if match else ([], [])
        )
        if not olds or len(olds) != len(news):
            raise DataError("rename takes an old and a new name, or two lists of one length in parentheses.")
        names = dict(zip(olds, news, strict=True))
    others = data.with_names(name for name in data.names if name not in names)
    for new in names.values():
        others = add(others, new, np.empty(0))
    return data.renamed({name: names.get(name, name) for name in data.names})


def order(command: Command, data: StataDataset) -> StataDataset:
    """``order varlist [, last before() after()]``, which decides what a range such as ``x1-x4`` holds."""
    command.refuse("if", "in", "weights")
    options = parse_options(command.options, "first last Before() After()")
    moved = list(dict.fromkeys(data.mentioned(command.body))) or some_variables(command, data)
    rest = [name for name in data.names if name not in moved]
    at = len(rest) if "last" in options else 0
    if beside := options.get("before", options.get("after")):
        if data.resolve(beside) in moved:
            raise DataError(f"{beside} cannot be moved beside itself.")
        at = rest.index(data.resolve(beside)) + ("after" in options)
    return data.with_names(rest[:at] + moved + rest[at:])


def sort(command: Command, data: StataDataset) -> StataDataset:
    """``sort varlist``. Ties keep their order, and missing numbers come last."""
    command.refuse("if", "in", "weights")
    parse_options(command.options, "stable")
    return _sorted(data, some_variables(command, data))


def gsort(command: Command, data: StataDataset) -> StataDataset:
    """``gsort [+|-]name ...``. Missing numbers come last in descending order too, unless ``mfirst``."""
    command.refuse("if", "in", "weights")
    first, keys = "mfirst" in parse_options(command.options, "Mfirst"), []
    for sign, word in re.findall(r"([-+]?)\s*([^\s+-]+)", command.body):
        name = data.resolve(word)
        last = pd.isna(data.values(name)) & (not first)
        keys.append(np.where(last, 1, -data.ranks([name])) if sign == "-" else data.ranks([name]))
    if not keys:
        raise DataError("gsort needs a list of variables.")
    return data.with_rows(np.lexsort(keys[::-1]))


def grouped(text: str, sorts: bool, data: StataDataset) -> StataDataset:
    """The data as the prefix ``by a b (c)`` hands them to its command."""
    outer, _, inner = text.replace(")", " ").partition("(")
    names = some_variables(Command(outer), data)
    keys = names + data.varlist(inner)
    if not sorts:
        data.check_order()
    if not sorts and (np.diff(data.ranks(keys)) < 0).any():
        raise DataError(f"the data are not sorted by {' '.join(keys)}. Use bysort.")
    data = _sorted(data, keys)
    return replace(data, groups=data.ranks(names))


def xtset(command: Command, data: StataDataset, time_first: bool = False) -> StataDataset:
    """``xtset unit [time]``, which sorts and enables ``L.`` and its kin. ``tsset`` takes a lone variable as time."""
    options = parse_options(command.options, "Yearly Quarterly Monthly Weekly Daily Generic DELta() Format() clear")
    data.check_known()
    names = data.varlist(command.body)
    if "clear" in options:
        return replace(data, panel=None)
    if not names and data.panel:
        return _sorted(data, [data.resolve(name) for name in (data.panel.unit, data.panel.time) if name])
    if len(names) not in (1, 2):
        raise CapturableError("name the panel's unit and time, as in: xtset id year.", 459)
    unit, time = (names[0], names[1]) if len(names) == 2 else (None, names[0]) if time_first else (names[0], None)
    if time is not None and pd.Index(data.ranks(names)[~np.isnan(data.numbers(time))]).has_duplicates:
        raise CapturableError(f"there are repeated values of {time} within a panel.", 451)
    return replace(
        _sorted(data, names), panel=PanelSettings(unit, time, number("delta", options.get("delta", "1"), 1e-9, 1e15))
    )


def drop_duplicates(command: Command, data: StataDataset) -> StataDataset:
    """``duplicates drop [varlist] [if] [in]``, which keeps the first of each."""
    command.refuse("weights")
    parse_options(command.options, "force")
    rows = selected(command, data)
    if command.body:
        data.check_order()
    repeated = pd.Index(np.where(rows, data.ranks(data.varlist(command.body or "_all")), -1)).duplicated()
    return data.with_rows(~(rows & repeated))


def tag_duplicates(command: Command, data: StataDataset) -> StataDataset:
    """``duplicates tag [varlist] [if] [in], generate()``: how many other rows are the same."""
    command.refuse("weights")
    name, rows = required(parse_options(command.options, "Generate()"), "generate"), selected(command, data)
    ranks = data.ranks(data.varlist(command.body or "_all"))
    return add(data, name, np.where(rows, np.bincount(ranks, rows)[ranks] - 1, np.nan), "long")


def _sorted(data: StataDataset, names: list[str]) -> StataDataset:
    ranks = data.ranks(names)
    if data.unordered and ranks.max(initial=-1) + 1 == len(ranks):
        data = replace(data, unordered=None)
    return data.with_rows(np.argsort(ranks, kind="stable")) if (np.diff(ranks) < 0).any() else data


def some_variables(command: Command, data: StataDataset) -> list[str]:
    """The command's varlist, which may not be empty."""
    if not (names := list(dict.fromkeys(data.varlist(command.body)))):
        raise DataError("this command needs a list of variables.")
    return names


def _subset(command: Command, data: StataDataset, keeping: bool) -> StataDataset:
    command.refuse("weights", "options")
    if command.body or (command.condition is None and command.rows is None):
        command.refuse("if", "in")
        names = set(data.mentioned(command.body) if command.body else some_variables(command, data))
        names |= {name for name in data.unmade if "*" in name and keeping}
        return data.with_names(name for name in data.names if (name in names) == keeping)
    return data.with_rows(selected(command, data) == keeping)


def assignment(command: Command) -> tuple[str | None, str, str]:
    """The type, the name and the expression of ``[type] name = expression``."""
    match = _ASSIGNMENT.fullmatch(command.body)
    if match is None:
        raise DataError(f"{command.body!r} is not of the form: name = expression.")
    return match[1], match[2], match[3]
