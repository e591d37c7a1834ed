"""Triple differences: an estimate against each comparison cohort, combined with minimum variance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from didml._types import Floats, Ints
from didml.cells import Cell
from didml.data.dataset import Dataset
from didml.estimators.parametric import Parametric
from didml.estimators.samples import Arm, CellFailure, share_rows
from didml.estimators.scored import CellEstimator, Scored

# The variance of a group this small is estimated too poorly to set a weight.
_FEW = 3


def four_arms(data: Dataset, cohort: float, other: float) -> list[Arm]:
    """The treated, their cohort's ineligible units, and another cohort's eligible and ineligible units."""
    name = "never-treated" if np.isinf(other) else f"cohort {data.clock.text(other)}"
    own = f"cohort {data.clock.text(cohort)}"
    return [
        Arm(f"eligible {own}", data.members([cohort], True), 1),
        Arm(f"ineligible {own}", data.members([cohort], False), -1),
        Arm(f"eligible {name}", data.members([other], True), -1),
        Arm(f"ineligible {name}", data.members([other], False), 1),
    ]


@dataclass(frozen=True, eq=False)
class Combined:
    """Estimates of one cell against several cohorts, and the weights that combine them."""

    scored: Scored
    parts: list[Scored]
    weights: Floats


def combine_cohorts(data: Dataset, cell: Cell, candidates: Sequence[Scored]) -> Combined:
    """Combine the comparisons that succeeded, with the weights that sum to one and minimise the variance."""
    parts = [part for part in candidates if part.status == "ok"]
    failures = list(dict.fromkeys(part.status for part in candidates if part.status != "ok"))
    if not parts:
        return Combined(Scored.missing(cell, "; ".join(failures) or "no comparison units"), [], np.empty(0))
    units = data.members(sorted((cell.cohort, *cell.comparison)))
    influence = np.array([np.bincount(part.units, part.influence, data.n_units)[units] for part in parts])
    weights = _minimum_variance(influence) if len(parts) > 1 else np.ones(1)
    remarks = [f"a comparison was left out ({failure})" for failure in failures]
    scored = Scored(
        cell,
        float(weights @ [part.estimate for part in parts]),
        units,
        weights @ influence,
        overlap=tuple({item.comparison: item for part in parts for item in part.overlap}.values()),
        left_out=tuple(sorted({column for part in parts for column in part.left_out})),
        remarks=tuple(dict.fromkeys([*remarks, *(remark for part in parts for remark in part.remarks)])),
    )
    return Combined(scored, parts, weights)


def _minimum_variance(influence: Floats) -> Floats:
    covariance = influence @ influence.T
    weights = np.linalg.pinv(covariance, rcond=1e-12, hermitian=True).sum(axis=1)
    return weights / weights.sum() if weights.sum() > 0 else np.full(len(weights), 1 / len(weights))


def usable_cohorts(data: Dataset, cell: Cell) -> tuple[float, ...]:
    """The comparison cohorts, without tiny ones if there are others: their variance would look near zero."""
    sizes = {other: min(len(data.members([other], flag)) for flag in (True, False)) for other in cell.comparison}
    if max(sizes.values(), default=0) < _FEW:
        return cell.comparison
    return tuple(other for other, size in sizes.items() if not 0 < size < _FEW)


TINY_COHORT = f"a comparison cohort with fewer than {_FEW} eligible or ineligible units was left out"


def by_cohort(cells: Sequence[Cell]) -> list[list[Cell]]:
    cohorts: dict[float, list[Cell]] = {}
    for cell in cells:
        cohorts.setdefault(cell.cohort, []).append(cell)
    return list(cohorts.values())


@dataclass(frozen=True)
class TripleDifference(CellEstimator):
    """Each comparison cohort gives three two-by-two comparisons of the treated (Ortiz-Villavicencio and Sant'Anna)."""

    pairwise: Parametric

    def batches(self, data: Dataset, cells: Sequence[Cell]) -> list[list[Cell]]:
        return by_cohort(cells)

    def score(self, data: Dataset, cells: Sequence[Cell]) -> list[Scored]:
        cohort = cells[0].cohort
        usable = {cell: usable_cohorts(data, cell) for cell in cells}
        own = self._compare(data, cells, *four_arms(data, cohort, cohort)[:2])
        candidates: dict[Cell, list[Scored]] = {cell: [] for cell in cells}
        for other in sorted({other for cohorts in usable.values() for other in cohorts}):
            treated, _, eligible, ineligible = four_arms(data, cohort, other)
            some = [cell for cell in cells if other in usable[cell]]
            across, neither = (self._compare(data, some, treated, arm) for arm in (eligible, ineligible))
            for cell in some:
                candidates[cell].append(_signed_sum([own[cell], across[cell], neither[cell]], (1, 1, -1)))
        results = [combine_cohorts(data, cell, candidates[cell]).scored for cell in cells]
        return [
            result if usable[cell] == cell.comparison else replace(result, remarks=(*result.remarks, TINY_COHORT))
            for cell, result in zip(cells, results, strict=True)
        ]

    def _compare(self, data: Dataset, cells: Sequence[Cell], treated: Arm, other: Arm) -> dict[Cell, Scored]:
        original = {replace(cell, comparison=()): cell for cell in cells}
        results = []
        for batch in share_rows(data, list(original)):
            try:
                results += self.pairwise.compare(data, batch, [treated, replace(other, sign=-1)])
            except CellFailure as failure:
                results += [Scored.missing(cell, failure) for cell in batch]
        return {original[result.cell]: result for result in results}


def _signed_sum(parts: Sequence[Scored], signs: Sequence[int]) -> Scored:
    for part in parts:
        if part.status != "ok":
            return part
    units: Ints = np.concatenate([part.units for part in parts])
    return Scored(
        parts[0].cell,
        float(np.dot(signs, [part.estimate for part in parts])),
        units,
        np.concatenate([sign * part.influence for sign, part in zip(signs, parts, strict=True)]),
        overlap=tuple(item for part in parts for item in part.overlap),
        left_out=tuple(column for part in parts for column in part.left_out),
    )
