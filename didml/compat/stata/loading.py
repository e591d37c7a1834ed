"""Turn a table or a file into the data in memory, with Stata's names, storage types and date scales."""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from didml.compat.stata.language.dataset import PanelSettings, StataDataset, decoded, is_text
from didml.compat.stata.language.dates import UNITS, DateScale, holds_dates, scale_of, stata_dates
from didml.compat.stata.language.memory import Memory
from didml.compat.stata.language.storage import imported_type, stored
from didml.compat.stata.language.syntax import NAME
from didml.data.table import open_table
from didml.errors import DataError, Notes, examples
from didml.files.dates import from_stata
from didml.files.literal import LiteralTable
from didml.files.packing import inner_suffix

# Stata's limit on the length of a variable's name.
_LONGEST_NAME = 32


def given(data: Any, memory: Memory, notes: Notes) -> StataDataset:
    """The caller's table or file. pandas may have converted any kind of date, so each one's frequency is inferred."""
    if isinstance(data, str | os.PathLike) and inner_suffix(os.fspath(data)) == ".dta":
        found = _from_dta(Path(data), memory, notes)
        daily = [name for name, scale in found.scales.items() if scale.unit == "td"]
        found = replace(found, scales={**found.scales, **{name: scale_of(found.columns[name], True) for name in daily}})
    else:
        found = _from_table(data, memory, notes, coarsest=True)
    units = {name: scale.unit for name, scale in found.scales.items() if scale.unit}
    if len(set(units.values())) > 1:
        notes.add(
            f"The dates have different units: {', '.join(f'{name} counts {UNITS[at]}' for name, at in units.items())}. "
            "A plain number or a macro is not converted between them."
        )
    return found


def used(path: Path, memory: Memory, notes: Notes) -> StataDataset:
    """The file that ``use`` names. Outside a .dta file, a datetime is a daily date."""
    if inner_suffix(path.name) == ".dta":
        return _from_dta(path, memory, notes)
    return _from_table(path, memory, notes, coarsest=False)


def imported(
    table: LiteralTable, case: Callable[[str], str], fractional: str, memory: Memory, notes: Notes
) -> StataDataset:
    """What ``import`` makes of a file's cells. `fractional` is the type of numbers that are not whole."""
    for note in table.notes:
        notes.add(note)
    names: dict[str, str] = {}
    for position, heading in zip(table.columns, table.headings, strict=True):
        name = re.sub(r"\W", "", case(heading))[:_LONGEST_NAME]
        name = name if re.fullmatch(NAME, name) and name not in names else position
        while name in names:
            name += "_"
        names[name] = position
    columns = {name: table.columns[position] for name, position in names.items()}
    scales = {
        name: DateScale("td" if (column.dropna() == column.dropna().dt.normalize()).all() else "tc")
        for name, column in columns.items()
        if column.dtype.kind == "M"
    }
    labels = {name: heading for name, heading in zip(names, table.headings, strict=True) if heading not in ("", name)}
    data, types = StataDataset(columns, scales=scales, memory=memory, labels=labels), {}
    for name in names:
        if not is_text(values := data.values(name)):
            types[name] = imported_type(values, fractional)
            if types[name] == "float":
                columns[name] = pd.Series(stored(values, "float"))
    return replace(data, columns=columns, types=types)


def _from_table(data: Any, memory: Memory, notes: Notes, coarsest: bool) -> StataDataset:
    table = open_table(data)
    names = table.frame.columns
    if not names.is_unique:
        raise DataError(f"Several columns are named {examples(names[names.duplicated()])}. Rename them.")
    for note in table.notes:
        notes.add(note)
    columns, scales = _in_one_zone(dict(table.frame.items())), {}
    for name, column in columns.items():
        levels = pd.Series(column.cat.categories) if isinstance(column.dtype, pd.CategoricalDtype) else column
        if holds_dates(levels):
            # didml.read turns these of Stata's dates into datetimes, which do not show their unit.
            unit = table.formats.get(name, "")[1:].lower()
            declared = unit in ("th", "tc") and column.dtype.kind == "M"
            scales[name] = DateScale(unit, "datetimes") if declared else scale_of(decoded(column), coarsest)
    return StataDataset(columns, scales=scales, memory=memory, labels=table.labels)


def _in_one_zone(columns: dict[str, pd.Series]) -> dict[str, pd.Series]:
    """Stata has no time zones, so if there are times of day, all go on the clock of the first."""
    zoned = {name: column for name, column in columns.items() if isinstance(column.dtype, pd.DatetimeTZDtype)}
    local = {name: column.dropna().dt.tz_localize(None) for name, column in zoned.items()}
    timed = [name for name, times in local.items() if (times != times.dt.normalize()).any()]
    return columns | {name: column.dt.tz_convert(zoned[timed[0]].dt.tz) for name, column in zoned.items() if timed}


def _from_dta(path: Path, memory: Memory, notes: Notes) -> StataDataset:
    from didml.files.dta import read_dta

    file = read_dta(path)
    for note in file.notes:
        notes.add(note)
    columns, scales = dict(file.columns), {}
    for name, unit in file.time_units.items():
        # Dates are shown as such in the result, unless that would change one of Stata's numbers.
        dates, scale = None if unit == "y" else from_stata(columns[name], unit), DateScale(f"t{unit.lower()}")
        if dates is not None and np.array_equal(stata_dates(dates, scale.unit), columns[name], equal_nan=True):
            columns[name], scales[name] = dates, scale
    value_labels = {name: {text: code for code, text in codes.items()} for name, codes in file.value_labels.items()}
    panel = _saved_panel(file.characteristics, columns)
    return StataDataset(columns, file.storage, scales, memory, file.labels, value_labels, panel=panel)


def _saved_panel(saved: Mapping[str, str], columns: Mapping[str, object]) -> PanelSettings | None:
    """What ``xtset`` or ``tsset`` had declared when the file was saved."""
    unit, time = (saved.get(new) or saved.get(old) for new, old in (("_TSpanel", "iis"), ("_TStvar", "tis")))
    if not (unit or time) or any(name not in columns for name in (unit, time) if name):
        return None
    # Stata writes the step in its format %21x, whose exponent is hexadecimal too.
    step = re.fullmatch(r"\+?([01]\.[0-9a-f]+)x([-+][0-3]?[0-9a-f]{1,2})", saved.get("_TSdelta", "").strip().lower())
    return PanelSettings(unit or None, time or None, float.fromhex(step[1]) * 2.0 ** int(step[2], 16) if step else 1.0)
