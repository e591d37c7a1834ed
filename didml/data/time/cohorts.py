"""Read the cohort column: who is never treated, and when the others begin."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from didml._types import Floats, Ints
from didml.data.blocks import gather, index_type
from didml.data.columns import MISSING_TEXT, factorize, is_date, is_factor, is_numeric, parse_numbers, words
from didml.data.text import canonical
from didml.data.time.dates import Dates
from didml.data.time.scale import Scale
from didml.data.time.steps import FIRST_YEAR, denoise
from didml.errors import DataError, Notes, examples, plain

_NEVER = r"(?:\[?-?\d+[.\]] *)?(?:never.*|(?:not|un|non)[-_ ]?treated|no treatment|none|control.*|comparison.*)"
_ALWAYS = r"always[-_ ]?(?:treated)?"
_NAMED_YEAR = re.compile(r"(?:(?:first )?treated(?: in)?|cohort|g)[ _]?(\d{4})|(\d{4}) (?:cohort|adopters)")
# Common codes for never treated. They need this list only beside dates: among numbers they lie after the last period.
_SENTINELS = (999, 9_999, 99_999, 999_999, 9_999_999, 99_999_999)


@dataclass(frozen=True, eq=False)
class CohortReader:
    column: pd.Series
    scale: Scale
    notes: Notes
    value_labels: Mapping[Any, str]

    def read(self) -> tuple[Ints, Floats]:
        """Each row's index into the first treated positions, and those, ascending. The never treated's is infinite."""
        codes, values = factorize(self.column)
        if is_date(values):
            positions = self.scale.of_dates(Dates(values), values, has_never=bool((codes < 0).any()))
        else:
            positions = self._from_values(values, has_missing=bool((codes < 0).any()))
        cohorts, index = np.unique(np.append(positions, np.inf), return_inverse=True)
        return gather(index.astype(index_type(len(cohorts), np.int16)), codes), cohorts

    def _from_values(self, values: pd.Index, has_missing: bool) -> Floats:
        numbers, text = parse_numbers(values)
        is_text, clock = values.isin(text), self.scale.clock
        positions = np.where(np.isnan(numbers) & ~is_text, np.inf, np.nan)
        if self.value_labels or len(text):
            labels = words(pd.Index([self.value_labels.get(value, value) for value in values], dtype=object))
            positions[labels.str.fullmatch(_ALWAYS)] = -np.inf
            positions[labels.str.fullmatch(_NEVER) | labels.isin(MISSING_TEXT)] = np.inf
        if not (is_numeric(clock.labels) or is_date(clock.labels)) and (clock.named or clock.frequency):
            as_in_time = dict(zip(map(_spelling, clock.labels.tolist()), clock.positions, strict=True))
            same = np.array([as_in_time.get(_spelling(value), np.nan) for value in values.tolist()])
            positions = np.where(np.isnan(same), positions, same)
        has_never = has_missing or bool(np.isposinf(positions).any())
        if (left := np.isnan(positions) & ~is_text).any():
            positions[left] = self._from_numbers(denoise(numbers[left], self.column, clock.positions), has_never)
        if (left := np.isnan(positions)).any():
            positions[left] = self._from_text(values[left], has_never or bool(np.isposinf(positions).any()))
        return positions

    def _from_numbers(self, numbers: Floats, has_never: bool) -> Floats:
        clock, name = self.scale.clock, self.column.name
        first, last = clock.positions[[0, -1]]
        never = (numbers == 0) | np.isposinf(numbers)
        if clock.frequency is not None:
            never |= np.isin(numbers, _SENTINELS)
        elif (numbers == 0).any() and first < 0 <= last:
            raise DataError(
                f"cohort={name!r} holds 0, which is ambiguous: it may mean never treated, or treated from period "
                f"0 ({plain(first)} to {plain(last)} are observed). Code the never treated as missing, and add a "
                "constant to both time and cohort so that every period is positive."
            )
        elif (numbers == 0).any() and first == 0 and (has_never or np.isposinf(numbers).any()):
            self.notes.warn(
                f"cohort={name!r} holds both 0 and another code for never treated, and 0 is the first period. Both "
                "were read as never treated. If 0 means treated from the start, drop those units."
            )
        on_years = first >= FIRST_YEAR and (clock.frequency or "Y").startswith(("Y", "A"))
        if on_years and (negative := numbers[(numbers < 0) & np.isfinite(numbers)]).size:
            raise DataError(
                f"cohort={name!r} holds {examples(negative)}, which is ambiguous: it may mean never treated, always "
                "treated or unknown. Code the never treated as 0 or missing, and drop the others."
            )
        positions = np.where(never, np.inf, numbers)
        if (given := np.isfinite(positions)).any():
            positions[given] = self.scale.of_numbers(numbers[given])
        return positions

    def _from_text(self, text: pd.Index, has_never: bool) -> Floats:
        years = [_NAMED_YEAR.fullmatch(value) for value in words(text)]
        if all(years) and not self.scale.clock.named:
            return self.scale.of_numbers(np.array([float(found[1] or found[2]) for found in years if found]))
        if (positions := self.scale.of_text(text, has_never)) is not None:
            return positions
        labelled = " (if they are value labels, read the codes, as didml.read does)" if is_factor(self.column) else ""
        reason = f". They cannot be read as periods{labelled}, and the never treated must be 0 or missing"
        raise self.scale.mismatch(text, "text", reason)


def _spelling(value: object) -> str:
    """A pandas period is not the text that it prints as: its year may be fiscal."""
    return repr(value) if isinstance(value, pd.Period) else canonical(plain(value)).strip()
