"""Reduce a table to the few rows that show its design, so that the usual checks can run without the rest.

Two rows have the same *pattern* if they agree in the period, cohort, cluster, eligibility and factors, and in which
values are missing. The checks then treat them alike. So the outline of cross-sections has one row for each pattern, and
that of a panel has a few units for each history of patterns. Each comes with the number that it stands for.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from didml._types import Floats, Ints
from didml.data.blocks import gather, scatter, sorted_places, tally
from didml.data.by_period.source import Source
from didml.data.columns import factorize, held_as_numbers, identify, is_numeric, sort_order, spread, to_numbers
from didml.data.formula.row_by_row import factor_variables
from didml.data.formula.terms import Terms, undefined_rows
from didml.data.joint_ids import with_joint_ids
from didml.data.layout import read_weights
from didml.data.table import Table, open_table
from didml.errors import DataError, Notes, plain

# Messages name three units and say whether there are more, so the outline has the first four of each history.
_NAMED_UNITS = 4
# Calls ``work(reader, task)`` for each task, here or on workers, and yields the results in order.
Run = Callable[[Callable[[Any, Any], Any], Sequence[Any]], Iterator[Any]]


@dataclass(frozen=True, eq=False)
class PeriodReader:
    """Reads the columns that a call needs, for one value of the time column at a time.

    `roles` gives the column of each role, or the several that make an id, and `parts` are from `Source.split`.
    """

    source: Source
    parts: list[Any]
    roles: dict[str, list[str]]
    outcome: Terms
    covariates: Terms

    def read(self, part: int) -> pd.DataFrame:
        given = (name for names in self.roles.values() for name in names)
        columns = list(dict.fromkeys([*given, *self.outcome.variables, *self.covariates.variables]))
        return open_table(self.source.read(self.parts[part], columns), list).frame

    def patterns(self, frame: pd.DataFrame) -> Ints:
        """Each row's pattern, as a number from 0 that does not depend on the order of the rows."""
        try:
            codes = _combined(len(frame), self._distinctions(frame))
        except DataError as error:
            time = frame[self.roles["time"][0]]
            raise DataError(f"Among the rows in which {time.name!r} is {plain(time.iloc[0])}: {error}") from None
        if "unit" in self.roles or not is_numeric(outcome := frame[self.outcome.variables[0]]):
            return codes
        # With the least and the greatest outcome of each pattern, the outline has the table's range.
        values = outcome.to_numpy() if outcome.dtype in (np.float32, np.float64) else to_numbers(outcome, "the outcome")
        ends = []
        for extreme in (np.minimum, np.maximum):
            end = scatter(values, codes, np.empty(int(codes.max()) + 1, values.dtype))
            with np.errstate(invalid="ignore"):
                extreme.at(end, codes, values)
            ends.append(values == gather(end, codes))
        return _combined(len(frame), iter([codes, *ends]))

    def _distinctions(self, frame: pd.DataFrame) -> Iterator[np.ndarray]:
        """Codes or flags in which the rows of a pattern agree. The cluster is first, so that its rows stay together."""
        for role in ("cluster", "cohort", "treatment", "eligible"):
            yield from (_ranks(frame[name]) for name in self.roles.get(role, ()))
        if "weights" in self.roles:
            weight = self.weights(frame)
            yield from (np.isfinite(weight), weight == 0)
        if "unit" in self.roles:
            yield self.units(frame)[0] < 0
        for terms in (self.outcome, self.covariates):
            for name in terms.variables:
                column = frame[name]
                if name in factor_variables(terms) or not is_numeric(column):
                    yield _ranks(column)
                if is_numeric(column):
                    yield np.isfinite(column.to_numpy() if held_as_numbers(column) else to_numbers(column, "formula"))
            # Reading the outcome here, and not first in the outline, lets a message name the rows that hold text.
            if not terms.is_plain or (terms is self.outcome and not is_numeric(frame[terms.variables[0]])):
                yield from undefined_rows(terms, terms.inputs(frame, terms is self.outcome)).values()

    def units(self, frame: pd.DataFrame) -> tuple[Ints, pd.Index]:
        """Each row's index into the ids, with -1 for none, and the ids in the spelling that every period shares."""
        if len(parts := self.roles["unit"]) == 1:
            return identify(frame[parts[0]])
        name = " and ".join(parts)
        return identify(with_joint_ids(Table(frame[parts]), {name: parts}, Notes()).frame[name])

    def weights(self, frame: pd.DataFrame) -> np.ndarray:
        return read_weights(frame[self.roles["weights"][0]])

    def varying(self, frame: pd.DataFrame) -> Iterator[Floats]:
        """The numbers of which the checks ask whether they change within units; NaN where they do not count."""
        for name in (*self.outcome.variables, *self.covariates.variables):
            values = to_numbers(frame[name], "formula") if is_numeric(frame[name]) else np.full(len(frame), np.nan)
            yield np.where(np.isfinite(values), values, np.nan)
        if "weights" in self.roles:
            weight = self.weights(frame)
            yield np.where(np.isfinite(weight) & (weight > 0), weight, np.nan)


@dataclass(frozen=True, eq=False)
class Outline:
    """Some rows of the table, and how to find those that each stands for.

    Attributes
    ----------
    frame, copies, part
        The rows; and for each, how many it stands for, and which of the reader's parts it is from.
    ids, stand_in, unit
        Only for a panel: every unit's id in ascending order; for each, the position among them of the unit that stands
        for it; and that position for each row of the outline.
    """

    frame: pd.DataFrame
    copies: Ints
    part: Ints
    ids: pd.Index | None = None
    stand_in: Ints | None = None
    unit: Ints | None = None


def read_outline(reader: PeriodReader, run: Run) -> Outline:
    """One pass over cross-sections, or two over a panel. Only the outline's rows and the units' ids are kept."""
    parts = range(len(reader.parts))
    if "unit" not in reader.roles:
        frames, copies = zip(*run(_one_of_each, parts), strict=True)
        return Outline(joined(frames), np.concatenate(copies), np.repeat(parts, [len(each) for each in copies]))
    ids, history = _histories(run(_units_of_part, parts))
    stand_in = _stand_ins(history)
    unit_copies = tally(stand_in, len(ids))
    chosen = np.flatnonzero(unit_copies)
    frames, found, unnamed = zip(*run(_rows_of_units, [(part, ids[chosen]) for part in parts]), strict=True)
    unit = spread(chosen, np.concatenate(found), -1)
    sizes = spread(unit_copies, unit, 0)
    sizes[unit < 0] = np.concatenate(unnamed)
    return Outline(joined(frames), sizes, np.repeat(parts, [len(each) for each in found]), ids, stand_in, unit)


def joined(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The rows of several parts. A factor stays one, although the parts may know different levels."""
    if len(frames) == 1:
        return frames[0]
    whole = pd.concat(frames, ignore_index=True)
    for name, column in frames[0].items():
        if all(isinstance(frame[name].dtype, pd.CategoricalDtype) for frame in frames):
            levels = dict.fromkeys(level for frame in frames for level in frame[name].cat.categories)
            whole[name] = pd.Categorical(whole[name], list(levels), column.cat.ordered)
    return whole


def _one_of_each(reader: PeriodReader, part: int) -> tuple[pd.DataFrame, Ints]:
    frame = reader.read(part)
    return _representatives(frame, reader.patterns(frame))


def _representatives(frame: pd.DataFrame, codes: Ints) -> tuple[pd.DataFrame, Ints]:
    """A row for each code, and how many rows have that code."""
    copies = tally(codes, int(codes.max(initial=-1)) + 1)
    rows = scatter(np.arange(len(codes)), codes, np.empty(len(copies), np.intp))
    return frame.take(rows).reset_index(drop=True), copies


def _units_of_part(reader: PeriodReader, part: int) -> tuple[pd.Index, np.ndarray, list[Floats]]:
    """The part's ids; for each, a hash of its rows' patterns; and its `PeriodReader.varying` numbers."""
    frame = reader.read(part)
    (unit, ids), codes = reader.units(frame), reader.patterns(frame)
    hashes, named = np.zeros(len(ids), np.uint64), np.flatnonzero(unit >= 0)
    np.add.at(hashes, unit[named], _random_hashes([1, part], int(codes.max()) + 1)[codes[named]])
    rows = scatter(named, unit[named], np.zeros(len(ids), np.intp))
    return ids, hashes, [values[rows] for values in reader.varying(frame)]


def _random_hashes(seed: list[int], size: int) -> np.ndarray:
    """Sums of these differ for different sets but for a chance of 2^-64, which `Periods` would notice."""
    return np.random.default_rng(seed).integers(2**64, size=size, dtype=np.uint64)


def _histories(parts: Iterator[tuple[pd.Index, np.ndarray, list[Floats]]]) -> tuple[pd.Index, Ints]:
    """Every id in ascending order, and a code that units share if their patterns agree and the same numbers change."""
    ids, history, numbers = next(parts)
    first = np.array(numbers)
    changed = np.zeros(first.shape, dtype=bool)
    for part_ids, hashes, numbers in parts:
        at = ids.get_indexer(part_ids)
        if n_new := int(np.count_nonzero(new := at < 0)):
            at[new], ids = len(ids) + np.arange(n_new), ids.append(part_ids[new])
            history, changed = np.pad(history, (0, n_new)), np.pad(changed, ((0, 0), (0, n_new)))
            first = np.pad(first, ((0, 0), (0, n_new)), constant_values=np.nan)
        history[at] += hashes
        for earlier, differs, values in zip(first, changed, numbers, strict=True):
            known = earlier[at]
            differs[at] |= (known < values) | (known > values)
            earlier[at] = np.where(np.isnan(known), values, known)
    for differs, salt in zip(changed, _random_hashes([0], len(changed)), strict=True):
        history[differs] += salt
    order = sort_order(ids)
    return ids[order], pd.factorize(history[order])[0]


def _stand_ins(history: Ints) -> Ints:
    """The first units of each history stand for themselves, and the last of those also for the rest."""
    sizes = np.bincount(history)
    place, start = sorted_places(history, len(sizes)), np.cumsum(sizes) - sizes
    unit_at = scatter(np.arange(len(place)), place, np.empty_like(place))
    return unit_at[np.minimum(place, start[history] + _NAMED_UNITS - 1)]


def _rows_of_units(reader: PeriodReader, task: tuple[int, pd.Index]) -> tuple[pd.DataFrame, Ints, Ints]:
    """A part's rows of some units, then one for each pattern without a unit; each row's unit; those patterns' sizes."""
    part, chosen = task
    frame = reader.read(part)
    unit, ids = reader.units(frame)
    found = spread(chosen.get_indexer(ids), unit, -1)
    rows, unnamed = np.flatnonzero(found >= 0), frame[unit < 0]
    others, copies = _representatives(unnamed, reader.patterns(unnamed) if len(unnamed) else np.arange(0))
    found = np.append(found[rows], np.full(len(copies), -1))
    return pd.concat([frame.take(rows), others], ignore_index=True), found, copies


def _ranks(column: pd.Series) -> Ints:
    """0 where the column is missing, and otherwise the rank of its value from 1."""
    codes, values = factorize(column)
    return spread(np.argsort(sort_order(values)).astype(np.int32) + 1, codes, 0)


def _combined(size: int, keys: Iterator[np.ndarray]) -> Ints:
    """The rank, from 0, of each row's combination of codes."""
    codes = np.zeros(size, np.int32)
    for key in keys:
        if key.min() < (top := key.max()):
            codes = _ranks(pd.Series(codes * np.int64(int(top) + 1) + key, copy=False)) - 1
    return codes
