"""Read the unit, time, cohort, cluster and weight columns, and check them against each other."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from didml._types import Floats, Ints, Mask
from didml.data.blocks import blocks, if_any, index_type
from didml.data.columns import held_as_numbers, identify, sort_order, spread, to_indicator, to_numbers
from didml.data.table import Table
from didml.data.time.clock import Clock, read_time
from didml.data.time.cohorts import CohortReader
from didml.data.time.scale import Scale
from didml.data.treatment import first_change, first_treated, read_doses
from didml.data.units import Units
from didml.errors import DataError, Notes, count, examples
from didml.events import check_anticipation
from didml.options import Spec


class SeveralRows(DataError):
    """Most rows share their unit and period with others, which suggests people within groups."""


@dataclass(frozen=True, eq=False)
class Layout:
    """The columns that define the design, as small integer codes with -1 for missing.

    Attributes
    ----------
    period, weight, doses
        For each row. `period` is an index into the clock's positions. Only `switching` has doses.
    cohort, eligible, cluster, stratum
        For each unit. `cohort` is an index into `cohorts`, the first treated positions in ascending order.
    cluster_ids, stratum_ids
        The clusters' and the strata's values in ascending order, into which `cluster` and `stratum` are indices.
    missing
        For each column that some rows lack, which those are.
    is_grid
        Whether the table lists one unit after another, each in every period and in order.
    copies
        Only in the outline of a table that is read by period: how many of the user's rows each row stands for.
    """

    units: Units
    clock: Clock
    period: Ints
    weight: np.ndarray | None
    doses: Floats | None
    cohorts: Floats
    cohort: Ints
    eligible: Ints | None
    cluster: Ints | None
    cluster_ids: pd.Index | None
    missing: dict[str, Mask]
    is_grid: bool
    copies: Ints | None = None
    stratum: Ints | None = None
    stratum_ids: pd.Index | None = None

    def number(self, rows: Ints) -> int:
        """How many of the user's rows these are."""
        return len(rows) if self.copies is None else int(self.copies[rows].sum())


def read_layout(table: Table, spec: Spec, notes: Notes, copies: Ints | None = None) -> Layout:
    """Read every column that has a role, and refuse contradictions between them."""
    column = {role: table.column(name, f"{role}=") for role, name in spec.columns.items()}
    labels = {role: table.value_labels.get(str(values.name), {}) for role, values in column.items()}
    size = len(table.frame)
    units = Units(*identify(column["unit"], notes, as_written=True)) if "unit" in column else Units.of_rows(size)
    if copies is not None:
        units = replace(units, copies=copies if units.single else copies[units.some_row])
    period, clock = read_time(column["time"], notes)
    if warning := check_anticipation(spec.anticipation, clock.positions):
        notes.warn(warning)
    missing = {"unit": if_any(units.code < 0), "time": if_any(period < 0)}
    placed = np.ones(size, dtype=bool)
    for role, absent in missing.items():
        if absent is not None:
            if absent.all():
                raise DataError(f"{role}={column[role].name!r} is missing in every row. Name another column.")
            placed &= ~absent
    in_order = units.continues is not None and not (units.continues[1:] & (period[1:] <= period[:-1])).any()
    is_grid = in_order and missing["time"] is None and size == len(units.ids) * len(clock.positions)
    if not (units.single or in_order):
        _check_duplicates(units, period, clock, placed, spec)
    eligible = cluster = cluster_ids = stratum = stratum_ids = weight = doses = None
    if "eligible" in column:
        values = to_indicator(column["eligible"], "eligible", notes, labels["eligible"])
        missing["eligible"], remedy = if_any(np.isnan(values)), "Use each unit's eligibility before the policy."
        values = units.constant(values, missing["eligible"], "eligible", spec.eligible, remedy)
        eligible = (values == 1).astype(np.int8) - np.isnan(values)
    if "cluster" in column:
        ranks, cluster_ids = _cluster_ranks(column["cluster"], notes)
        missing["cluster"] = if_any(ranks < 0)
        remedy = "Clusters must hold whole units: use, say, each unit's first cluster."
        cluster = units.constant(ranks, missing["cluster"], "cluster", spec.cluster, remedy)
    if "strata" in column:
        ranks, stratum_ids = _cluster_ranks(column["strata"], notes)
        missing["strata"] = if_any(ranks < 0)
        remedy = "Strata must hold whole units: use, say, each unit's value before treatment."
        stratum = units.constant(ranks, missing["strata"], "strata", spec.strata, remedy)
    if "weights" in column:
        weight = read_weights(column["weights"])
        missing["weights"] = if_any(~np.isfinite(weight))
    if "cohort" in column:
        remedy = "It must be the unit's first treated period in all its rows. For a 0/1 indicator, use treatment=."
        time, name = str(column["time"].name), str(column["cohort"].name)
        scale = Scale(clock, time, name, notes, table.formats.get(time))
        reader = CohortReader(column["cohort"], scale, notes, labels["cohort"])
        if blank := (column["cohort"].isna().to_numpy() * (True if copies is None else copies)).sum():
            notes.add(f"Counted {count(blank, 'row')} with a missing {name!r} as never treated.")
        if units.agree(column["cohort"]):
            cohort, cohorts = replace(reader, column=column["cohort"].take(units.some_row)).read()
        else:
            codes, cohorts = reader.read()
            cohort = units.constant(codes, None, "cohort", spec.cohort, remedy)
    else:
        if len(clock.positions) > 1 and len(units.ids) == np.count_nonzero(units.code >= 0):
            raise seen_once(spec)
        cohorts, n_periods = np.array([-np.inf, *clock.positions, np.inf]), len(clock.positions)
        if spec.traits.doses:
            doses = np.where(placed, read_doses(column["treatment"], notes, labels["treatment"]), np.nan)
            first = first_change(doses, units, period, n_periods, spec.treatment)
        else:
            treated = to_indicator(column["treatment"], "treatment", notes, labels["treatment"])
            missing["treatment"] = if_any(np.isnan(treated))
            treated[~placed] = np.nan
            first = first_treated(treated, units, period, n_periods, spec.treatment, notes)
        cohort = first.astype(np.int32) + 1
    named = {str(column[role].name): rows for role, rows in missing.items() if rows is not None}
    required = units, clock, period, weight, doses, cohorts, cohort, eligible, cluster, cluster_ids, named, is_grid
    return Layout(*required, copies, stratum, stratum_ids)


def seen_once(spec: Spec, losses: str = "") -> DataError:
    """The error for a panel in which every unit has only one row."""
    remedy = "For repeated cross-sections, leave unit out"
    if spec.traits.doses:
        remedy = "If these are people within groups, pass the group as unit=, or use att_gt and leave unit out"
    elif spec.treatment is not None:
        remedy += ", and pass the first treated period of each row's group as cohort="
    return DataError(f"No unit in unit={spec.unit!r} is seen in two periods.{losses} {remedy}.")


def _check_duplicates(units: Units, period: Ints, clock: Clock, placed: Mask, spec: Spec) -> None:
    def keys(rows: slice) -> Ints:
        return (units.code[rows].astype(np.intp) * len(clock.positions) + period[rows])[placed[rows]]

    if (slots := len(units.ids) * len(clock.positions)) <= 8 * len(period):
        taken = np.zeros(slots, dtype=bool)
        for block in blocks(len(period)):
            taken[keys(block)] = True
        if np.count_nonzero(taken) == np.count_nonzero(placed):
            return
    key = keys(slice(None))
    repeated = pd.unique(key[pd.Index(key).duplicated()])
    if len(repeated):
        pairs = [divmod(value, len(clock.positions)) for value in repeated[:3]]
        shown = "; ".join(
            f"unit {examples([units.ids[unit]])} in {clock.text(clock.positions[at])}" for unit, at in pairs
        )
        number = units.number(repeated // len(clock.positions))
        # The integers up to which float32 and float64 are exact.
        exact = 2**24 if units.ids.dtype == np.float32 else 2**53
        rounded = units.ids.dtype.kind == "f" and np.abs(units.ids).max() >= exact
        people = "pass the column as cluster, not unit, or " * (not spec.traits.doses)
        remedy = f"Keep one row for each. If they are different people, {people}average them by unit and period."
        if rounded:
            remedy = "The ids are too long for their floating-point type, which has merged them: read them as text."
        is_usual = not rounded and pd.Index(key).duplicated(keep=False).mean() > 1 / 2
        raise (SeveralRows if is_usual else DataError)(
            f"unit={spec.unit!r} and time={spec.time!r} have duplicate rows in {count(number, 'unit-period')} "
            f"({shown}). {remedy}"
        )


def _cluster_ranks(column: pd.Series, notes: Notes) -> tuple[Ints, pd.Index]:
    codes, names = identify(column, notes)
    order = sort_order(names)
    return spread(np.argsort(order).astype(index_type(len(names), np.int16)), codes, -1), names[order]


def read_weights(column: pd.Series) -> np.ndarray:
    weight = column.to_numpy() if held_as_numbers(column) else to_numbers(column, "weights")
    if (negative := np.flatnonzero(weight < 0)).size:
        raise DataError(
            f"weights={column.name!r} is negative in {count(len(negative), 'row')} ({examples(negative)}, counting "
            "from 0). Weights must be zero or more."
        )
    return weight
