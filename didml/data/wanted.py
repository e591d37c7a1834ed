"""Which of a table's columns a call needs. If they are not there, the table may have a column for each period."""

import re
from collections.abc import Mapping, Sequence
from difflib import get_close_matches

from didml.data.formula.dialect import split_formula
from didml.data.formula.terms import parse_with_effects
from didml.data.table import find_column, match_column
from didml.errors import DataError, examples

_YEAR = r"(?:1[6-9]|2[01])\d\d"
_DATE = rf"{_YEAR}(?:[-_/.]?[QqMmHh]\d\d?|(?:[-_/.]\d\d?){{1,2}}|-{_YEAR}|\d\d|\d{{4}})?"
_DATE += rf"|(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[- ](?:{_YEAR}|\d\d)|Q[1-4][- ]{_YEAR}"
_SEPARATOR = r"[_. -](?i:t|w|wave|yr|year|round|period)_?|[_. -]?"
_PERIOD = rf"{_DATE}|\d+|(?:[Pp]re|[Pp]ost|before|after|baseline|endline)"
# The World Bank writes 1990 [YR1990].
_SUFFIXED = re.compile(rf"(?P<stub>.*?)(?P<sep>{_SEPARATOR})(?P<period>{_PERIOD})(?: \[YR\d+\]| 00:00:00)?")
_PREFIXED = re.compile(rf"(?P<period>{_PERIOD})(?P<sep>[_. -])(?P<stub>\D.*)")


def wanted_columns(formula: str, given: Mapping[str, str | Sequence[str]], names: Sequence[str]) -> list[str]:
    """The columns that the formula names, and those `given` for each role."""
    listed = {role: [parts] if isinstance(parts, str) else parts for role, parts in given.items()}
    roles = {role: parts[0] for role, parts in listed.items()}
    try:
        found = [find_column(name, names, f"{role}=") for role, parts in listed.items() for name in parts]
        left, right, effects = parse_with_effects(formula, names)
        absorbed = (name for term in effects for name in (*term.factors, *term.slopes))
        return [*found, *left.variables, *right.variables, *absorbed]
    except DataError as error:
        advice = _reshaping(formula, roles, names)
        raise DataError(f"{advice} {str(error).partition('. ')[0].rstrip('.')}." if advice else str(error)) from None


def _reshaping(formula: str, roles: Mapping[str, str], names: Sequence[str]) -> str:
    """Sentences that name the table as wide and say how to reshape it; none unless it is."""
    left, time = split_formula(formula)[0] or "", roles.get("time", "time")
    outcomes = [quoted or bare for quoted, bare in re.findall(r"`([^`]*)`|([\w.]+)(?![\w.]*\()", left)]
    lacking = [name for name in outcomes if not match_column(name, names)]
    timeless = not match_column(time, names)
    for pattern in (_SUFFIXED, _PREFIXED):
        families: dict[tuple[str, str], dict[str, str]] = {}
        for found in filter(None, map(pattern.fullmatch, names)):
            families.setdefault((found["stub"], found["sep"]), {})[found[0]] = found["period"]
        families = {key: columns for key, columns in families.items() if len(columns) > 1}
        for (stub, sep), columns in families.items():
            named = match_column(stub, lacking) or (timeless and set(outcomes) & set(columns))
            dated = all(re.fullmatch(_DATE, period) for period in columns.values())
            if named or (timeless and lacking and (dated or not stub)):
                periods = set(columns.values())
                alike = [
                    other
                    for (other, other_sep), found in families.items()
                    if other_sep == sep and periods <= {*found.values()}
                ]
                value = stub if named and stub else (lacking or ["y"])[0]
                plain = (
                    pattern is _SUFFIXED and value == stub and all(name.endswith(at) for name, at in columns.items())
                )
                line = _stacking(alike, sep, columns, roles, names) if plain else _melting(value, columns, time)
                return (
                    f"The data are in wide form, with a column for each period ({examples(columns)}), and didml needs "
                    f"one row for each unit and period. Reshape them with:\n    data = {line}\n"
                )
    return "" if timeless or not lacking or "time" not in roles else _by_unit(lacking[0], roles, names)


def _by_unit(outcome: str, roles: Mapping[str, str], names: Sequence[str]) -> str:
    """A table that has the periods, but nothing like the units or the outcome, may have a column for each unit."""
    time, unit = match_column(roles["time"], names)[0], roles.get("unit")
    lower = [name.lower() for name in names]
    if unit is None or len(names) < 4 or any(get_close_matches(name.lower(), lower, 1) for name in (unit, outcome)):
        return ""
    if any(match_column(name, names) for role, name in roles.items() if role != "time"):
        return ""
    return (
        f"If each of the columns {examples(name for name in names if name != time)} is a unit, the data are in wide "
        "form, and didml needs one row for each unit and period. Reshape them, and then add the cohorts:\n"
        f"    data = data.melt({time!r}, var_name={unit!r}, value_name={outcome!r})\n"
    )


def _stacking(
    stubs: list[str], sep: str, columns: dict[str, str], roles: Mapping[str, str], names: Sequence[str]
) -> str:
    periods = columns.values()
    suffix = "" if all(map(str.isdigit, periods)) else f", suffix={'(?:' + '|'.join(map(re.escape, periods)) + ')'!r}"
    unit = roles.get("unit", "row")
    found = match_column(unit, names)
    table = "data" if found else f"data.rename_axis({unit!r}).reset_index()"
    return (
        f"pandas.wide_to_long({table}, {[stub for stub in stubs if stub]!r}, i={(found or [unit])[0]!r}, "
        f"j={roles.get('time', 'time')!r}, sep={sep!r}{suffix}).reset_index()"
    )


def _melting(value: str, columns: dict[str, str], time: str) -> str:
    periods = list(columns.values())
    renamed = "" if list(columns) == periods else f".rename(columns={columns!r})"
    return (
        f"data.rename(columns=str){renamed}.pipe(lambda wide: wide.melt(wide.columns.drop({periods!r}), "
        f"var_name={time!r}, value_name={value!r}))"
    )
