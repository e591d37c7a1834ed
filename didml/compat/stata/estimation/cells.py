"""The cells that csdid estimates, and the weight that each gets in an average."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from didml.cells import Cell, check_size, units_in
from didml.data.dataset import Dataset
from didml.errors import DataError, Notes, examples, plain
from didml.events import shifted


@dataclass(frozen=True)
class CsdidDesign:
    """csdid's options on cells. `gaps` is "short", "long" or "long2"; `step` is the smallest step in time."""

    notyet: bool
    asinr: bool
    gaps: str
    step: float


def plan(data: Dataset, design: CsdidDesign, notes: Notes) -> list[Cell]:
    """The cells whose two periods are both observed, by cohort and then period."""
    check_size(data, len(data.estimated_cohorts) * len(data.periods))
    index = {period: at for at, period in enumerate(data.periods.tolist())}
    cells = []
    for cohort in data.estimated_cohorts.tolist():
        for time, at in index.items():
            base = index.get(float(shifted(time if time < cohort and design.gaps == "short" else cohort, -design.step)))
            if base is not None and base != at:
                cells.append(Cell(cohort, at, base, _comparison(data, design, cohort, time)))
    baseless = [
        g for g in data.estimated_cohorts.tolist() if g <= max(index) and float(shifted(g, -design.step)) not in index
    ]
    if baseless or has_gaps(data, design):
        lost = f" These cohorts therefore have no post-period cells: {examples(baseless, 8)}." if baseless else ""
        notes.warn(
            f"Time has gaps. As in Stata, a cell is omitted unless its base, one step ({plain(design.step)}) before "
            f"the cohort or the period, is observed.{lost} didml.att_gt uses the last observed period instead."
        )
    if not cells:
        raise DataError(f"no cohort has a base period one step ({plain(design.step)}) earlier. Use didml.att_gt.")
    return cells


def has_gaps(data: Dataset, design: CsdidDesign) -> bool:
    """Whether some periods lie more than one step apart."""
    return not np.allclose(np.diff(data.periods), design.step)


def name(data: Dataset, cell: Cell) -> str:
    """Stata's name: the cohort, the earlier period and the later one."""
    earlier, later = sorted(data.periods[[cell.time, cell.base]].tolist())
    return f"g{plain(cell.cohort)}:t_{plain(earlier)}_{plain(later)}"


def treated_weights(data: Dataset, cells: Sequence[Cell]) -> sparse.csr_array:
    """By cell, its treated units at their mean weight. In cross-sections, those of the cell's own period count."""
    weight = np.bincount(data.unit, data.weights_of(np.arange(data.n_rows))) / np.bincount(data.unit)
    members = [units_in(data, cell, data.members([cell.cohort])) for cell in cells]
    if not data.paired:
        members = [units[data.rows_of(cell.time, units) >= 0] for cell, units in zip(cells, members, strict=True)]
    units, ends = np.concatenate(members), np.cumsum([0, *map(len, members)])
    return sparse.csr_array((weight[units], units, ends), shape=(len(cells), data.n_units))


def observations(data: Dataset, cells: Sequence[Cell]) -> int:
    """How many rows enter at least one of the cells."""
    used = np.zeros(data.n_rows, bool)
    for cell in cells:
        units = units_in(data, cell, data.members([cell.cohort, *cell.comparison]))
        for rows in (data.rows_of(cell.time, units), data.rows_of(cell.base, units)):
            used[rows[rows >= 0]] = True
    return int(used.sum())


def _comparison(data: Dataset, design: CsdidDesign, cohort: float, time: float) -> tuple[float, ...]:
    after = time if design.asinr else max(cohort, time)
    return tuple(g for g in data.cohort_ranges if np.isinf(g) or (design.notyet and g > after and g != cohort))
