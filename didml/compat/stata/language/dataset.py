"""The data in memory, seen as Stata sees them: variables hold numbers or text, and dates are numbers."""

import fnmatch
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from didml._types import Floats, Ints, Mask
from didml.compat.stata.language.dates import DateScale, holds_dates, rescaled, stata_dates
from didml.compat.stata.language.memory import Memory, Unknown, entry, fits
from didml.compat.stata.language.storage import text_type
from didml.compat.stata.language.syntax import NAME
from didml.errors import DataError, examples, suggestion

Values = NDArray
"""Floats with NaN for missing, or an object array of text with "" for missing."""

_T = TypeVar("_T")
_STORAGE = {"float32": "float", "int8": "byte", "int16": "int", "int32": "long", "bool": "byte", "boolean": "byte"}


class CapturableError(DataError):
    """A failure that Stata would have too, so that ``capture`` may pass over it. `code` is its ``_rc``."""

    def __init__(self, message: str, code: int = 111) -> None:
        super().__init__(message)
        self.code = code


@dataclass(frozen=True)
class PanelSettings:
    """What ``xtset`` declares."""

    unit: str | None
    time: str | None
    delta: float = 1.0


@dataclass(frozen=True)
class StataDataset:
    """A table that commands replace and never change.

    Attributes
    ----------
    columns
        Each variable as it was loaded, or the values that a command gave it. A DataFrame is formed only at the end,
        as adding a column to one costs more with every column.
    types, scales
        Storage types that the columns' own do not tell, and the scales of the variables that are dates.
    labels, value_labels
        Variable labels by variable, and the codes of each named value label.
    unmade
        Variables that a skipped line would have added or changed. Each has a column that only holds its place. A name
        with ``*`` stands for any number of them.
    unknown, unordered
        The skipped line that would have changed the whole table, or only the order of its rows.
    groups
        Under ``by``, each row's group. Groups are runs of rows, numbered from 0.
    """

    columns: Mapping[str, pd.Series | Values] = field(default_factory=dict)
    types: Mapping[str, str] = field(default_factory=dict)
    scales: Mapping[str, DateScale] = field(default_factory=dict)
    memory: Memory = field(default_factory=Memory)
    labels: Mapping[str, str] = field(default_factory=dict)
    value_labels: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    unmade: Mapping[str, Unknown] = field(default_factory=dict)
    panel: PanelSettings | None = None
    groups: Ints | None = None
    unknown: Unknown | None = None
    unordered: Unknown | None = None

    def __len__(self) -> int:
        self.check_known()
        return next((len(self.columns[name]) for name in self.columns), 0)

    @property
    def names(self) -> list[str]:
        """The variables in their order."""
        self.check_known()
        return list(self.columns)

    def check_known(self, name: str = "") -> None:
        """Raise if the table is unknown, or the variable of this name."""
        if self.unknown:
            raise self.unknown.error("the data")
        if name in self.unmade:
            raise self.unmade[name].error(f"variable {name}")

    def check_order(self) -> None:
        """Raise if the order of the rows is unknown."""
        if self.unordered:
            raise self.unordered.error("the order of the rows")

    def with_unknown(self, names: Iterable[str], unknown: Unknown) -> "StataDataset":
        """A copy in which these variables are unknown. Those that do not exist are added."""
        if self.unknown:
            return self
        marked, placeholder = dict.fromkeys(names, unknown), np.broadcast_to(np.nan, len(self))
        return replace(
            self, columns={**self.columns, **dict.fromkeys(marked, placeholder)}, unmade=marked | {**self.unmade}
        )

    def to_frame(self) -> pd.DataFrame:
        """A copy of the variables that are known."""
        known = {name: column for name, column in self.columns.items() if name not in self.unmade}
        return pd.DataFrame(known, copy=True).set_axis(pd.Index(list(known), dtype=object), axis=1)

    def knows(self, word: str) -> bool:
        """Whether `word` names a variable, or abbreviates just one, or may do so among those that are unknown."""
        if self.unknown or entry(self.unmade, word):
            return word != "_rc"
        return word in self.columns or len(self._abbreviated(word)) == 1

    def _abbreviated(self, word: str) -> list[str]:
        return [name for name in self.columns if name.startswith(word)] if word and self.memory.abbreviates else []

    def resolve(self, word: str) -> str:
        """The variable that `word` names or abbreviates."""
        self.check_known(word)
        if word in self.columns:
            return word
        if unknown := entry(self.unmade, word):
            raise unknown.error(f"variable {word}")
        matches = self._abbreviated(word)
        for name in matches:
            self.check_known(name)
        if len(matches) > 1:
            raise CapturableError(f"{word} is an ambiguous abbreviation of {examples(matches)}.")
        if not matches:
            hint = suggestion(word, self.names) if self.names else "No data are loaded: pass data=, or start with use."
            raise CapturableError(f"variable {word} not found. {hint}")
        return matches[0]

    def varlist(self, text: str) -> list[str]:
        """The variables in a list that may hold ranges (``x1-x4``) and wildcards (``x*``, ``x?``, ``x~1``)."""
        names = [name for word in _words(text) for name in self._expand(word)]
        for name in names:
            self.check_known(name)
        return names

    def mentioned(self, text: str) -> list[str]:
        """As `varlist`, for a command that needs no values, so that the variables may be unknown."""
        names = []
        for word in _words(text):
            if word in self.columns and "*" not in word:
                names.append(word)
            elif "*" in word or "-" in word or not entry(self.unmade, word):
                # Dropping x1* must leave the place of x*, which may stand for other variables too.
                names += [name for name in self._expand(word) if "*" not in name or fits(name, word) or word == "_all"]
        return names

    def _expand(self, word: str) -> list[str]:
        if word == "_all":
            return self.names
        if "-" in word:
            first, last = (self.names.index(self.resolve(end)) for end in word.split("-", 1))
            if first > last:
                raise DataError(f"the variables in {word} are out of order.")
            return self.names[first : last + 1]
        if not re.fullmatch(r"\w*[*?~][\w*?~]*", word):
            return [self.resolve(word)]
        matches = [name for name in self.names if fnmatch.fnmatchcase(name, word.replace("~", "*"))]
        start = re.split(r"[*?~]", word)[0]
        stubs = {name: name.partition("*")[0] for name in self.unmade if "*" in name and name not in matches}
        matches += [name for name, stub in stubs.items() if stub.startswith(start) or start.startswith(stub)]
        if not matches or ("~" in word and len(matches) > 1):
            raise CapturableError(f"{word} matches {len(matches)} variables.")
        return matches

    def values(self, name: str) -> Values:
        """A variable's numbers or text."""
        self.check_known(name)
        column = self.columns[name]
        if isinstance(column, np.ndarray):
            return column.copy() if is_text(column) else np.where(np.isfinite(column), column, np.nan)
        column = decoded(column)
        if name in self.scales and holds_dates(column):
            return stata_dates(column, self.scales[name].unit)
        kind = pd.api.types.infer_dtype(column, skipna=True)
        if kind in ("floating", "integer", "mixed-integer-float", "boolean", "decimal", "empty"):
            numbers = column.astype("Float64" if column.dtype != object else object).to_numpy(float, na_value=np.nan)
            # Identifiers beyond 2^53 would merge as floats.
            if kind != "integer" or not (np.abs(numbers) >= 2**53).any():
                return np.where(np.isfinite(numbers), numbers, np.nan)
        return np.where(column.isna(), "", column.astype(str).to_numpy(object))

    def numbers(self, name: str) -> Floats:
        """A variable that must be numeric."""
        values = self.values(name)
        if is_text(values):
            raise DataError(
                f"variable {name} holds text ({examples(pd.unique(values))}) where numbers are needed. "
                "If these are value labels, load the file with use or didml.read, which keep the codes."
            )
        return values

    def date_unit(self, name: str) -> str | None:
        """Stata's format, such as ``tq``, for a variable that was loaded as dates and has not been changed."""
        return self.scales[name].unit if name in self.scales and isinstance(self.columns[name], pd.Series) else None

    def on_scale_of(self, name: str, time: str) -> Floats:
        """A variable's numbers; if it and `time` both hold dates, at the frequency of `time`."""
        scale, target, column = self.scales.get(name), self.scales.get(time), self.columns[name]
        if scale is None or target is None or scale.unit == target.unit:
            return self.numbers(name)
        if scale.source == target.source == "stata" and not (self.date_unit(name) and self.date_unit(time)):
            return self.numbers(name)
        if isinstance(column, pd.Series):
            return stata_dates(decoded(column), target.unit)
        return rescaled(self.numbers(name), scale, target.unit)

    def storage(self, name: str) -> str:
        """Stata's storage type, which decides how ``replace`` rounds."""
        if is_text(values := self.values(name)):
            return text_type(values, self.types.get(name, "str"))
        return self.types.get(name) or _STORAGE.get(str(self.columns[name].dtype).lower(), "double")

    def new_name(self, name: str) -> str:
        """Check that `name` can be given to a new variable."""
        if not re.fullmatch(NAME, name) or name in ("_n", "_N", "_pi", "_all", "if", "in"):
            raise DataError(f"{name!r} is not a valid variable name.")
        self.check_known(name)
        if name in self.columns:
            raise CapturableError(f"variable {name} is already defined.", 110)
        return name

    def ranks(self, names: list[str]) -> Ints:
        """Each row's place among the distinct values of these variables, in Stata's order: missing numbers last."""
        ranks = np.zeros(len(self), np.int64)
        for name in names:
            codes, distinct = pd.factorize(self.values(name), sort=True)
            ranks = pd.factorize(ranks * (len(distinct) + 1) + codes % (len(distinct) + 1), sort=True)[0]
        return ranks

    def bounds(self) -> tuple[Ints, Ints]:
        """For each row the first row of its ``by`` group, and the group's size."""
        if self.groups is None:
            return np.zeros(1, np.int64), np.array([len(self)])
        sizes = np.bincount(self.groups)
        return (np.cumsum(sizes) - sizes)[self.groups], sizes[self.groups]

    def with_variable(self, name: str, values: Values, storage: str, scale: DateScale | None = None) -> "StataDataset":
        """A copy in which one variable is added or replaced."""
        scales = {other: kept for other, kept in self.scales.items() if other != name}
        scales |= {name: scale} if scale else {}
        columns = {**self.columns, name: values if is_text(values) else values.astype(float, copy=False)}
        return replace(self, columns=columns, types={**self.types, name: storage}, scales=scales)

    def with_rows(self, rows: Mask | Ints) -> "StataDataset":
        """A copy that holds these rows, in this order."""
        columns = {
            name: column[rows] if isinstance(column, np.ndarray) else column.iloc[rows].reset_index(drop=True)
            for name, column in self.columns.items()
        }
        return replace(self, columns=columns)

    def with_names(self, names: Iterable[str]) -> "StataDataset":
        """A copy that holds these variables, in this order."""
        return self.renamed({name: name for name in names})

    def renamed(self, names: Mapping[str, str]) -> "StataDataset":
        """A copy that holds the variables among the keys, under their new names."""

        def moved(held: Mapping[str, _T]) -> dict[str, _T]:
            return {new: held[old] for old, new in names.items() if old in held}

        if panel := self.panel:
            unit, time = (name and names.get(name, name) for name in (panel.unit, panel.time))
            panel = PanelSettings(unit, time, panel.delta)
        data = replace(self, columns=moved(self.columns), types=moved(self.types), scales=moved(self.scales))
        return replace(data, labels=moved(self.labels), unmade=moved(self.unmade), panel=panel)


def _words(varlist: str) -> list[str]:
    return re.sub(r"\s*-\s*", "-", varlist).split()


def decoded(column: pd.Series) -> pd.Series:
    """A column with its categories written out."""
    return column.astype(object).infer_objects() if isinstance(column.dtype, pd.CategoricalDtype) else column


def is_text(values: Values) -> bool:
    """Whether the values are text."""
    return values.dtype == object


def is_missing(values: Values) -> Mask:
    """Where a number is missing or a text is empty."""
    return values == "" if is_text(values) else np.isnan(values)
