"""Which strata a cell can use, and its rows in them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress, pairwise

import numpy as np

from didml._lazy import lazy
from didml._types import Floats, Ints, Mask
from didml.cells import EMPTY_GROUP, Cell
from didml.data.blocks import listed
from didml.data.dataset import Dataset
from didml.data.strata import StratumMeans
from didml.estimators.cellwise.samples import Arm, CellFailure, Sample, draw_sample, locate, two_arms
from didml.estimators.cellwise.triple import four_arms
from didml.linalg import cross_products, independent_columns


@dataclass(frozen=True, eq=False)
class Matching:
    """A cell's arms in the strata that allow a comparison.

    Attributes
    ----------
    coefficients
        By arm and stratum: the arm's signed weight in the stratum's effect. It is zero where the arm is not used.
    units, used
        For each arm: the unit of each of its rows in the cell, and whether that row is used.
    """

    arms: list[Arm]
    coefficients: Floats
    units: list[Ints]
    used: list[Mask]

    @classmethod
    def of(cls, data: Dataset, cell: Cell) -> "Matching":
        assert data.stratum is not None
        arms, size = _arms(data, cell), int(data.stratum.max()) + 1
        sizes, pieces = locate(data, cell, arms)
        units = data.unit[pieces[0] if isinstance(pieces[0], np.ndarray) else listed(pieces)]
        stratum, group = data.stratum[units], np.repeat(np.arange(len(sizes)), sizes)
        counts = np.bincount(group * size + stratum, minlength=len(sizes) * size).reshape(len(arms), -1, size)
        coefficients = np.array([[arm.sign] for arm in arms]) * _arm_weights(counts) * bool(cell.comparison)
        ends = np.cumsum(counts.sum(axis=(1, 2)))[:-1]
        used = [of_arm[strata] != 0 for of_arm, strata in zip(coefficients, np.split(stratum, ends), strict=True)]
        return cls(arms, coefficients, np.split(units, ends), used)

    @property
    def matched(self) -> Mask:
        """The strata that have treated units and a comparison for them."""
        return self.coefficients[0] != 0


def _arms(data: Dataset, cell: Cell) -> list[Arm]:
    """Those of a difference in differences, or of triple differences against each comparison cohort."""
    if data.eligible is None:
        return two_arms(data, cell)
    others = [arm for other in cell.comparison for arm in four_arms(data, cell.cohort, other)[2:]]
    return four_arms(data, cell.cohort, cell.cohort)[:2] + others


def _arm_weights(counts: Ints) -> Floats:
    """By arm and stratum, from the numbers of rows by arm, period and stratum.

    In triple differences, the comparison cohorts of a stratum get the weights that minimise the variance if all rows
    are equally noisy. Variances estimated within a stratum would be too rough for that.
    """
    first_two = counts[:2].all(axis=(0, 1))
    if len(counts) == 2:
        return np.array([first_two, first_two], dtype=float)
    with np.errstate(divide="ignore"):
        precision = first_two / (1 / counts[2:]).reshape(len(counts) // 2 - 1, -1, counts.shape[2]).sum(axis=1)
    total = precision.sum(axis=0)
    return np.vstack([total > 0, total > 0, np.repeat(precision / np.where(total > 0, total, 1), 2, axis=0)])


@dataclass(frozen=True, eq=False)
class StratifiedSample:
    """A sample's rows in the matched strata.

    Attributes
    ----------
    stratum
        Each row's, numbered from 0 among the matched.
    coefficients
        By group and stratum: the weight of the group's mean outcome in the stratum's effect.
    """

    sample: Sample
    stratum: Ints
    coefficients: Floats

    @classmethod
    def draw(cls, data: Dataset, cells: Sequence[Cell], dense: bool = True) -> "StratifiedSample":
        """The rows of a batch of cells. The arguments are as in `draw_sample`."""
        assert data.stratum is not None
        matching = Matching.of(data, cells[0])
        if not matching.matched.any():
            raise CellFailure(f"{EMPTY_GROUP} stratum with both treated units and their comparison")
        present = np.count_nonzero(matching.coefficients, axis=1) > 0
        sample = draw_sample(data, cells, list(compress(matching.arms, present)), dense)
        coefficients = matching.coefficients[present][:, matching.matched]
        if not sample.paired:
            coefficients = np.kron(coefficients, [[1], [-1]])
        sample = _subset(sample, np.concatenate(list(compress(matching.used, present))))
        return cls(sample, (np.cumsum(matching.matched) - 1)[data.stratum[sample.unit]], coefficients)

    @property
    def n_strata(self) -> int:
        return self.coefficients.shape[1]

    def means(self, rows: slice | Ints, weight: Floats | None = None) -> StratumMeans:
        """Averages these rows by stratum. `weight` covers all the rows, and by default is the sampling weight."""
        return StratumMeans(self.stratum[rows], (self.sample.weight if weight is None else weight)[rows], self.n_strata)

    @lazy
    def _design(self) -> tuple[Floats, Ints]:
        sample = self.sample
        centred = sample.covariates - sample.moments().mean[:, None]
        weight, period = sample.weight / sample.weight.sum(), 0 if sample.paired else sample.group_of_row % 2
        within = StratumMeans(2 * self.stratum + period, weight, 2 * self.n_strata).removed_from(centred)
        usable = sample.usable_covariates()
        kept, whitening = independent_columns(
            cross_products(within[usable], weight), np.square(centred[usable]) @ weight
        )
        return whitening @ centred[usable[kept]], usable[kept]

    @property
    def design(self) -> Floats:
        """The covariates that vary within strata and periods, combined so that there they are orthonormal."""
        return self._design[0]

    @property
    def kept(self) -> Ints:
        """Which covariates those are."""
        return self._design[1]


def _subset(sample: Sample, keep: Mask) -> Sample:
    if keep.all():
        return sample
    edges = [0, *np.cumsum([np.count_nonzero(keep[group]) for group in sample.groups]).tolist()]
    return replace(
        sample,
        groups=tuple(slice(*ends) for ends in pairwise(edges)),
        wide=None if sample.wide is None else sample.wide[np.flatnonzero(keep)],
        **{name: getattr(sample, name)[..., keep] for name in ("rows", "unit", "weight", "outcome", "covariates")},
    )
