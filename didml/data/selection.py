"""Decide which rows stay, and account for every row that goes."""

import numpy as np

from didml._types import Floats, Mask
from didml.data.layout import Layout
from didml.errors import DataError, Notes, count
from didml.options import Spec


class Selection:
    """The rows of the user's table that are still in, and what emptied each cohort that is not."""

    def __init__(self, layout: Layout, spec: Spec, notes: Notes) -> None:
        self.layout, self.spec, self.notes = layout, spec, notes
        self.keep = np.ones(len(layout.period), dtype=bool)
        self.cohort = layout.cohort
        self._emptied: list[str] = []
        self._missing: list[str] = []
        self._refresh()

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
        self._apply_sample()
        estimated = np.intersect1d(estimated, self._treated_cohorts())
        if needs_comparison and self.spec.control == "never" and not self._has_never():
            raise self._no_never_treated()
        if not len(estimated) or (needs_comparison and len(self._cohorts()) < 2):
            raise DataError(f"No treated cohort with a comparison group is left.{self._blame()} Check those rows.")
        self._check_eligibility()
        if self._emptied:
            self.notes.warn(self._blame().strip())
        return estimated

    def _refresh(self) -> None:
        layout = self.layout
        rows = slice(None) if self.keep.all() else self.keep
        # Shifted by one, as rows without a unit or a period have the code -1 until they are dropped.
        self.rows_per_unit = np.bincount(layout.units.code[rows] + 1, minlength=len(layout.units.ids) + 1)[1:]
        self.observed = np.bincount(layout.period[rows] + 1, minlength=len(layout.clock.positions) + 1)[1:] > 0
        self.periods = layout.clock.positions[self.observed]

    def _cohorts(self) -> Floats:
        return np.unique(self.cohort[self.rows_per_unit > 0])

    def _treated_cohorts(self) -> Floats:
        return self._cohorts()[np.isfinite(self._cohorts())]

    def _has_never(self) -> bool:
        return bool(np.isposinf(self._cohorts()).any())

    def _drop(self, rows: Mask, cause: str | None) -> int:
        dropped = np.count_nonzero(rows & self.keep) if rows.any() else 0
        if not dropped:
            return 0
        before = self._groups()
        self.keep &= ~rows
        if not self.keep.any():
            raise DataError(
                f"No rows are left after dropping those with {cause or 'no usable period'}. Check that column."
            )
        self._refresh()
        after = self._groups()
        if cause and (lost := [name for key, name in before.items() if key not in after]):
            self._emptied.append(f" Dropping rows with {cause} emptied {', '.join(dict.fromkeys(lost[:5]))}.")
        return int(dropped)

    def _groups(self) -> dict[tuple[str, float], str]:
        """The cohorts, eligibility groups and periods that still have rows, with their names."""
        clock, eligible = self.layout.clock, self.layout.eligible
        parts = {"": self.rows_per_unit > 0}
        if eligible is not None:
            kinds = (("the eligible units of ", 1), ("the ineligible units of ", 0))
            parts = {name: parts[""] & (eligible == value) for name, value in kinds}
        groups = {("period", period): f"period {clock.text(period)}" for period in self.periods[:1000]}
        for part, units in parts.items():
            for cohort in np.unique(self.cohort[units & (self.cohort > -np.inf)])[-1000:]:
                never = cohort > clock.positions[-1]
                groups[part, cohort] = part + ("the never treated" if never else f"cohort {clock.text(cohort)}")
        return groups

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
        number = 0
        while dropped := self._drop_units(self.cohort <= self.periods[0] + self.spec.anticipation, None):
            number += dropped
        if number:
            within = ", or within the anticipation of it" if self.spec.anticipation else ""
            self.notes.warn(f"Dropped {count(number, self._noun())} already treated in the first period{within}.")

    def _no_never_treated(self) -> DataError:
        return DataError(
            f'control="never" needs never-treated units, and there are none.{self._blame()} '
            'Use control="notyet", which compares with cohorts that are treated later.'
        )

    def _without_last_cohort(self) -> Floats:
        cohorts = self._treated_cohorts()
        if self._has_never():
            return cohorts
        if self.spec.control == "never":
            raise self._no_never_treated()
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
