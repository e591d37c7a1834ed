"""Decide which rows stay, and account for every row that goes."""

import numpy as np
import pandas as pd

from didml._types import Floats, Ints, Mask
from didml.data.layout import Layout
from didml.errors import DataError, Notes, count
from didml.options import Spec

_MANY_PERIODS = 50


class Selection:
    """The rows of the user's table that are still in, and what emptied each cohort that is not."""

    def __init__(self, layout: Layout, spec: Spec, notes: Notes) -> None:
        self.layout, self.spec, self.notes = layout, spec, notes
        self.keep = np.ones(len(layout.period), dtype=bool)
        self.cohort = layout.cohort
        self._emptied: list[str] = []
        self._missing: list[str] = []
        self.rows_per_unit = _tally(layout.units.code, len(layout.units.ids))
        self._rows_per_period = _tally(layout.period, len(layout.clock.positions))

    @property
    def observed(self) -> Mask:
        """Which of the clock's positions still have rows."""
        return self._rows_per_period > 0

    @property
    def periods(self) -> Floats:
        return self.layout.clock.positions[self.observed]

    def drop_missing(self, name: str, rows: Mask) -> None:
        """Drop rows that have no finite value of a column or term."""
        if dropped := self._drop(rows, f"missing values in {name!r}"):
            self._missing.append(f"{count(dropped, 'row')} for {name!r}")

    def drop_weightless(self) -> None:
        weight = self.layout.weight
        if weight is not None and (dropped := self._drop(weight == 0, f"zero weights in {self.spec.weights!r}")):
            self.notes.add(f"Left out {count(dropped, 'row')} with zero weight.")

    def settle_design(self, needs_comparison: bool, keep_late_cohorts: bool = False) -> Floats:
        """Apply the rules on cohorts and samples, and return the cohorts that can be estimated."""
        if self._missing:
            self.notes.warn(f"Dropped rows with missing or infinite values: {', '.join(self._missing)}.")
        self._check_periods()
        if not keep_late_cohorts:
            self._recode_late_cohorts()
        self._drop_always_treated()
        estimated = self._without_last_cohort() if needs_comparison else self._treated_cohorts()
        had_never = self._has_never()
        self._apply_sample()
        if needs_comparison and had_never and not self._has_never():
            estimated = self._without_last_cohort()
        estimated = np.intersect1d(estimated, self._treated_cohorts())
        if not len(estimated) or (needs_comparison and len(self._cohorts()) < 2):
            raise DataError(f"No treated cohort with a comparison group is left.{self._blame()} Check those rows.")
        self._check_eligibility()
        if self._emptied:
            self.notes.warn(self._blame().strip())
        return estimated

    def _cohorts(self) -> Floats:
        return _distinct(self.cohort[self.rows_per_unit > 0])

    def _treated_cohorts(self) -> Floats:
        cohorts = self._cohorts()
        return cohorts[np.isfinite(cohorts)]

    def _has_never(self) -> bool:
        return bool(((self.cohort == np.inf) & (self.rows_per_unit > 0)).any())

    def _drop(self, rows: Mask, cause: str | None) -> int:
        if not rows.any() or not len(dropped := np.flatnonzero(rows & self.keep)):
            return 0
        before, layout = self._groups(), self.layout
        self.keep[dropped] = False
        if not self.keep.any():
            raise DataError(
                f"No rows are left after dropping those with {cause or 'no usable period'}. Check that column."
            )
        self.rows_per_unit -= _tally(layout.units.code[dropped], len(self.rows_per_unit))
        self._rows_per_period -= _tally(layout.period[dropped], len(self._rows_per_period))
        after = self._groups()
        if cause and (lost := [self._name(*key) for key in [key for key in before if key not in after][:5]]):
            self._emptied.append(f" Dropping rows with {cause} emptied {', '.join(dict.fromkeys(lost))}.")
        return len(dropped)

    def _groups(self) -> dict[tuple[str, float], None]:
        """The cohorts, eligibility groups and periods that still have rows."""
        eligible, parts = self.layout.eligible, {"": (self.rows_per_unit > 0) & (self.cohort > -np.inf)}
        if eligible is not None:
            kinds = (("the eligible units of ", 1), ("the ineligible units of ", 0))
            parts = {name: parts[""] & (eligible == value) for name, value in kinds}
        groups = [("period", period) for period in self.periods.tolist()]
        for part, units in parts.items():
            groups += [(part, cohort) for cohort in _distinct(self.cohort[units]).tolist()]
        return dict.fromkeys(groups)

    def _name(self, part: str, position: float) -> str:
        clock = self.layout.clock
        if part == "period":
            return f"period {clock.text(position)}"
        return part + ("the never treated" if position > clock.positions[-1] else f"cohort {clock.text(position)}")

    def _drop_units(self, units: Mask, cause: str | None) -> int:
        units = units & (self.rows_per_unit > 0)
        if units.any():
            self._drop(units[self.layout.units.code], cause)
        return int(np.count_nonzero(units))

    def _blame(self) -> str:
        return "".join(self._emptied)

    def _noun(self) -> str:
        return "row" if self.spec.unit is None else "unit"

    def _check_periods(self) -> None:
        if len(self.periods) < 2:
            raise DataError(f"time={self.spec.time!r} has one period, and at least two are needed.{self._blame()}")
        first, last = self.periods[[0, -1]]
        cohorts, text = self._treated_cohorts(), self.layout.clock.text
        size, rows = len(self.periods), np.count_nonzero(self.keep)
        if size > _MANY_PERIODS and np.count_nonzero(self._rows_per_period == 1) > size / 2:
            raise DataError(
                f"time={self.spec.time!r} has {size:,} periods in {rows:,} rows, most with a single row, so its "
                f"{size * max(len(cohorts), 1):,} cells would be empty. Round time and cohort to periods that many "
                "units share, such as years or months."
            )
        if ((cohorts > first + self.spec.anticipation) & (cohorts <= last)).any():
            return
        role = "cohort" if self.spec.cohort else "treatment"
        given = "nobody starts treatment"
        if len(cohorts):
            given = f"the cohorts run from {text(cohorts[0])} to {text(cohorts[-1])}"
        raise DataError(
            f"{role}={self.spec.columns[role]!r} has no cohort that starts after an untreated period and by the last "
            f"one: {given}, while time={self.spec.time!r} runs from {text(first)} to {text(last)}"
            f"{f' and anticipation={self.spec.anticipation}' if self.spec.anticipation else ''}.{self._blame()} "
            "Give the first treated period on the time column's scale; for a 0/1 indicator, use treatment=."
        )

    def _recode_late_cohorts(self) -> None:
        late = np.isfinite(self.cohort) & (self.cohort > self.periods[-1] + self.spec.anticipation)
        if number := np.count_nonzero(late & (self.rows_per_unit > 0)):
            self.notes.add(
                f"Counted {count(number, self._noun())} first treated after the last period as never treated."
            )
            self.cohort = np.where(late, np.inf, self.cohort)

    def _drop_always_treated(self) -> None:
        # Dropping them can empty the first period, which leaves the next cohort without a base in turn.
        present = self.rows_per_unit > 0
        while self._drop_units(self.cohort <= self.periods[0] + self.spec.anticipation, None):
            pass
        if len(dropped := self.cohort[present & (self.rows_per_unit == 0)]):
            when = "in the first period" if self.spec.cohort else "in the first period in which they are seen"
            within = ", or within the anticipation of it" if self.spec.anticipation else ""
            cohorts = [self.layout.clock.text(cohort) for cohort in _distinct(dropped[np.isfinite(dropped)])[:4]]
            shown = f" (cohort {', '.join(cohorts[:3])}{', ...' if len(cohorts) > 3 else ''})" if cohorts else ""
            self.notes.warn(f"Dropped {count(len(dropped), self._noun())} already treated {when}{within}{shown}.")

    def _without_last_cohort(self) -> Floats:
        cohorts = self._treated_cohorts()
        if self._has_never():
            return cohorts
        if self.spec.control == "never":
            raise DataError(
                f'control="never" needs never-treated units, and there are none.{self._blame()} '
                'Use control="notyet", which compares with cohorts that are treated later.'
            )
        text, end = self.layout.clock.text, cohorts[-1] - self.spec.anticipation
        if len(cohorts) == 1 or np.count_nonzero(self.periods < end) < 2:
            raise DataError(
                f"Every unit is treated by {text(cohorts[-1])}, and no two periods have a comparison group."
                f"{self._blame()} Add units that are treated later or never."
            )
        dropped = self._drop(self.layout.clock.positions[self.layout.period] >= end, None)
        self.notes.warn(
            f"Nobody is never treated, so the last cohort ({text(cohorts[-1])}) serves only as comparison, and "
            f"periods from {text(end)} on ({count(dropped, 'row')}) are not estimated."
        )
        return cohorts[:-1]

    def _apply_sample(self) -> None:
        if self.spec.unit is None:
            return
        if self.spec.sample != "stacked" and self.rows_per_unit.max() < 2:
            raise DataError(
                f"No unit in unit={self.spec.unit!r} is seen in two periods.{self._blame()} "
                "For repeated cross-sections, leave unit out."
            )
        partial = (self.rows_per_unit > 0) & (self.rows_per_unit < len(self.periods))
        if not partial.any():
            return
        number = count(np.count_nonzero(partial), "unit")
        if self.spec.sample != "balanced":
            use = "each enters the cells whose two periods it has" if self.spec.paired else "all their rows are used"
            self.notes.add(f"The panel is unbalanced: {number} lack some periods, and {use}.")
        elif self.rows_per_unit.max() < len(self.periods):
            raise DataError(f'No unit is seen in every period.{self._blame()} Use sample="pair" or "stacked".')
        else:
            self._drop_units(partial, 'a unit that is not seen in every period (sample="balanced")')
            self.notes.warn(f'Dropped {number} not seen in every period, as sample="balanced" asks.')

    def _check_eligibility(self) -> None:
        eligible = self.layout.eligible
        if eligible is not None and len(np.unique(eligible[self.rows_per_unit > 0])) < 2:
            raise DataError(
                f"eligible={self.spec.eligible!r} never varies.{self._blame()} Triple differences need eligible and "
                "ineligible units; with one kind only, use att_gt."
            )
        if eligible is not None and not np.isfinite(self.cohort[(self.rows_per_unit > 0) & (eligible == 0)]).any():
            self.notes.warn(
                "No ineligible unit belongs to a treated cohort. The cohort or treatment describes when a unit's "
                "group enables the policy, so set it for the group's ineligible units too."
            )


def _tally(codes: Ints, size: int) -> Ints:
    """How often each code occurs. Rows without a unit or a period have the code -1."""
    return np.bincount(codes if codes.min() >= 0 else codes[codes >= 0], minlength=size)


def _distinct(values: Floats) -> Floats:
    """As ``np.unique``, which sorts all the values and not just the few distinct ones."""
    return np.sort(pd.unique(values))
