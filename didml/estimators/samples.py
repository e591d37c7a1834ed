"""The rows of cells that can be estimated together."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from didml._types import Floats, Ints
from didml.cells import Cell
from didml.data.dataset import Dataset
from didml.learners.linear import centre, independent_columns


class CellFailure(Exception):
    """A cell has no estimate. The message becomes its status."""


@dataclass(frozen=True, eq=False)
class Arm:
    """Units whose change in outcome enters the effect with one sign."""

    name: str
    units: Ints
    sign: int


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows in consecutive groups. The effect is the signed sum of the groups' mean outcomes, for the first group.

    A paired sample has one group for each arm, and its outcomes are changes. Otherwise each arm gives two
    groups, its rows in the cell's period and then those in the base period.

    Attributes
    ----------
    rows, unit, weight
        For each row: the dataset's row that gave the covariates, its unit, and its weight.
    outcome, covariates
        One row for each cell, and one for each covariate.
    """

    groups: tuple[slice, ...]
    signs: tuple[int, ...]
    names: tuple[str, ...]
    paired: bool
    rows: Ints
    unit: Ints
    weight: Floats
    outcome: Floats
    covariates: Floats

    @property
    def group_of_row(self) -> Ints:
        return np.repeat(np.arange(len(self.groups)), [group.stop - group.start for group in self.groups])

    def usable_covariates(self) -> Ints:
        """The covariates that are neither constant nor collinear here, once each period has its own mean."""
        if self.paired:
            centred = centre(self.covariates)
        else:
            later = self.group_of_row % 2 == 0
            centred = np.hstack([centre(self.covariates[:, later]), centre(self.covariates[:, ~later])])
        return independent_columns(centred @ centred.T)[0]


def share_rows(data: Dataset, cells: Sequence[Cell]) -> list[list[Cell]]:
    """Split cells into batches with the same units, covariates and weights, which differ only in the outcome."""
    batches: dict[object, list[Cell]] = {}
    for cell in cells:
        if not (data.paired and data.balanced):
            rows: object = cell.time, cell.base
        else:
            rows = None if data.covariates_fixed and data.weights_fixed else cell.earlier
        batches.setdefault((cell.cohort, cell.comparison, rows), []).append(cell)
    return list(batches.values())


def two_arms(data: Dataset, cell: Cell) -> list[Arm]:
    """The treated and the comparison units of a difference in differences."""
    return [Arm("treated", data.members([cell.cohort]), 1), Arm("comparison", data.members(cell.comparison), -1)]


def draw_sample(data: Dataset, cells: Sequence[Cell], arms: Sequence[Arm]) -> Sample:
    """The rows of a batch from `share_rows`."""
    cell, text = cells[0], data.clock.text
    parts, signs, names = [], [], []
    for arm in arms:
        now, before = data.rows_of(cell.time, arm.units), data.rows_of(cell.base, arm.units)
        if data.paired:
            earlier = now if cell.time < cell.base else before
            parts.append(earlier if data.balanced else earlier[(now >= 0) & (before >= 0)])
            signs.append(arm.sign)
            names.append(f"{arm.name} units")
        else:
            parts += [now[now >= 0], before[before >= 0]]
            signs += [arm.sign, -arm.sign]
            names += [f"{arm.name} units in {text(data.periods[period])}" for period in (cell.time, cell.base)]
    for part, name in zip(parts, names, strict=True):
        if not len(part):
            raise CellFailure(f"no {name}")
    rows = np.concatenate(parts)
    unit = data.unit[rows]
    edges = np.cumsum([0, *map(len, parts)]).tolist()
    return Sample(
        groups=tuple(slice(start, stop) for start, stop in pairwise(edges)),
        signs=tuple(signs),
        names=tuple(names),
        paired=data.paired,
        rows=rows,
        unit=unit,
        weight=data.weights_of(rows),
        outcome=_changes(data, cells, unit) if data.paired else data.outcome[None, rows],
        covariates=data.covariates_of(rows),
    )


def _changes(data: Dataset, cells: Sequence[Cell], units: Ints) -> Floats:
    periods = {period for cell in cells for period in (cell.time, cell.base)}
    level = {period: data.outcome[data.rows_of(period, units)] for period in periods}
    changes = np.empty((len(cells), len(units)))
    for cell, change in zip(cells, changes, strict=True):
        np.subtract(level[cell.time], level[cell.base], out=change)
    return changes
