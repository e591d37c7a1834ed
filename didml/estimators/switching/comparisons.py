"""De Chaisemartin and D'Haultfoeuille's (2024) effects of a treatment that may rise, fall and switch back.

Matrices have a row for each period and a column for each unit, with NaN where there is no value. Treatments have
every period of the table, and outcomes only the dataset's periods, in which somebody has one.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from didml._types import Floats, Ints, Mask
from didml.data.dataset import Dataset
from didml.data.limits import check_memory
from didml.estimators.regression.estimability import NullSpace
from didml.estimators.switching.contrast import Contrast
from didml.estimators.switching.slopes import BaselineSlopes, count_clusters
from didml.inference.calibration.response import ShockResponse
from didml.inference.calibration.shocks import Shocks
from didml.linalg import codes_of, indicators

# A trend fitted to fewer clusters would take too much of their noise with it.
_CLUSTERS_FOR_TREND = 8


@dataclass(frozen=True, eq=False)
class Histories:
    """The units' treatments over time.

    Attributes
    ----------
    baseline, level
        Each unit's first treatment, and its rank among the distinct ones.
    first
        The period of its first change, F. That is the number of periods if there is none, or if its date is unknown.
    change
        The treatment less the baseline. After F, an unknown treatment is taken to be that of F.
    undated, crossed
        Periods in which it is unknown whether the unit has changed; and those by which it has been both above and
        below its baseline, so that their effects would mix signs.
    """

    baseline: Floats
    level: Ints
    first: Ints
    change: Floats
    undated: Mask
    crossed: Mask

    @classmethod
    def of(cls, treatment: Floats) -> "Histories":
        size, units = len(treatment), np.arange(treatment.shape[1])
        period, known = np.arange(size)[:, None], ~np.isnan(treatment)
        opening = known.argmax(axis=0)
        baseline = treatment[opening, units]
        change = treatment - baseline
        differs = known & (change != 0)
        first = np.where(differs.any(axis=0), differs.argmax(axis=0), size)
        last_same = size - 1 - (known & (period < first))[::-1].argmax(axis=0)
        first[last_same != first - 1] = size
        undated = (period < opening) | ((period > last_same) & (first == size)) | np.isnan(baseline)
        change = np.where(period < first, 0, np.where(known, change, change[first.clip(max=size - 1), units]))
        crossed = np.logical_or.accumulate(change > 0) & np.logical_or.accumulate(change < 0)
        return cls(baseline, np.unique(baseline, return_inverse=True)[1], first, change, undated, crossed)

    @cached_property
    def step(self) -> Floats:
        """Each unit's first change, or zero."""
        return self.change[self.first.clip(max=len(self.change) - 1), np.arange(len(self.first))]

    @cached_property
    def groups(self) -> list[Ints]:
        """The units that share each baseline, by their first change. Those that allow no comparison are left out."""
        order = np.lexsort([self.first, self.level])
        groups = np.split(order, np.flatnonzero(np.diff(self.level[order])) + 1)
        return [units for units in groups if self.first[units[0]] < self.first[units[-1]]]


@dataclass(frozen=True, eq=False)
class Totals:
    """For each event time, sums over its contrasts.

    Attributes
    ----------
    effect, mass
        The switchers' weighted effects, and their weights.
    dose, exposure
        Their weighted distance from the baseline in the last period, and over all periods since F.
    influence
        Each unit's influence on `effect`, with the authors' centring and small-sample factors. With strata, of its
        change less the mean of its stratum's comparison units.
    authors
        The same with their programs' term for the covariates' slopes, which is not the derivative. It grows with the
        slopes themselves, and with the number of baselines. With strata, each has its own centring and factors.
    plain
        With each side centred on its own mean alone, and no such factors.
    used
        Which units enter some estimate as switchers.
    """

    effect: Floats
    mass: Floats
    dose: Floats
    exposure: Floats
    n_switchers: Ints
    n_control: Ints
    influence: Floats
    authors: Floats
    plain: Floats
    used: Mask


class Switching:
    """Effect l is event time l - 1, and placebo l is event time -l - 1.

    `signs` are the directions that count. With `never`, only units that never change serve as comparison.

    Attributes
    ----------
    outcome
        Less the covariates' contribution, whose slopes are fitted for each baseline to the units yet to change.
    slopes
        Those fits, one for each of `Histories.groups`. There are none without covariates.
    undetermined, undetermined_rows, confounders
        After `totals`: the units left out of a contrast because the slopes do not determine what the covariates add
        to their change; the estimates that lost any; and those covariates.
    unmatched
        After `totals`: the switchers left out of a contrast because none of its comparison units is in their stratum.
    excluded
        The units that `keep_same_switchers` left out as switchers. They still serve as comparison.
    """

    def __init__(self, data: Dataset, histories: Histories, events: Ints, signs: tuple[int, ...], never: bool) -> None:
        self.data, self.histories, self.events, self.signs, self.never = data, histories, events, signs, never
        width = 2 * len(data.covariate_names) + 8
        check_memory(width * histories.change.size, "Every unit in every period", "Use coarser periods.")
        self.observed = observed_periods(data)
        self.outcome, self.weight = self._grid(data.outcome), self._grid(data.weights_of(slice(None)))
        self.outcome[(histories.undated | histories.crossed)[self.observed]] = np.nan
        self.covariates = self._grid(data.covariates_of(slice(None)))
        self.undetermined, self.unmatched, self.excluded = np.zeros((3, data.n_units), dtype=bool)
        self.undetermined_rows = np.zeros(len(events), dtype=bool)
        self.confounders = np.zeros(len(self.covariates), dtype=bool)
        self.slopes: list[BaselineSlopes] = []
        # How the covariates' contribution differs between solutions: by direction, period and place in the group.
        self._ambiguity: dict[int, Floats] = {}
        for group, units in enumerate(histories.groups if len(self.covariates) else []):
            covariates, cluster = self.covariates[:, :, units], None if data.cluster is None else data.cluster[units]
            waiting = self.observed[:, None] < histories.first[units]
            stratum = None if data.stratum is None else data.stratum[units]
            slopes = BaselineSlopes.fit(
                self.outcome[:, units], covariates, self.weight[:, units], waiting, cluster, stratum
            )
            self.slopes.append(slopes)
            self.outcome[:, units] -= np.tensordot(slopes.values, covariates, 1)
            if (directions := slopes.null_space.directions).size:
                self._ambiguity[group] = np.tensordot(directions.T, covariates, 1)
        self._place = np.zeros(data.n_units, dtype=np.intp)
        for units in histories.groups:
            self._place[units] = np.arange(len(units))

    def keep_same_switchers(self) -> None:
        """From now on, use only the switchers that enter every effect which has an estimate."""
        entered = np.zeros((len(self.events), self.data.n_units), dtype=bool)
        for each in self._contrasts():
            entered[each.row, each.units[: each.n_switchers]] = True
        entered = entered[(self.events >= 0) & entered.any(axis=1)]
        self.excluded = ~entered.all(axis=0) & (self.histories.step != 0)

    def totals(self) -> Totals:
        histories, size, stratified = self.histories, len(self.events), self.data.stratum is not None
        sums, influence = np.zeros((5, size)), np.zeros((2 + stratified, size, self.data.n_units))
        imbalance = np.zeros((len(histories.groups), size, len(self.covariates)))
        entered = np.zeros((2, size, self.data.n_units), dtype=bool)
        for each in self._contrasts():
            switchers, weight = each.units[: each.n_switchers], each.weight[: each.n_switchers]
            path = (
                np.abs(histories.change[self.observed[each.base] + 1 : self.observed[each.end] + 1, switchers]) @ weight
            )
            added = each.signed @ each.change, weight.sum(), path[-1], path.sum(), len(switchers)
            sums[:, each.row] += np.array(added)
            entered[0, each.row, switchers] = entered[1, each.row, each.units[each.n_switchers :]] = True
            residuals = each.residuals(histories.step, self.data.cluster)
            for total, residual in zip(influence[:, each.row], residuals, strict=False):
                total[each.units] += each.signed * residual
            moved = self.covariates[:, each.time, each.units] - self.covariates[:, each.base, each.units]
            imbalance[each.group, each.row] += moved @ each.signed
        scaled, plain = influence[:2]
        authors = influence[2] if stratified else scaled.copy() if self.slopes else scaled
        all_rows = sum(slopes.mass for slopes in self.slopes)
        for slopes, units, gaps in zip(self.slopes, histories.groups, imbalance, strict=False):
            errors = gaps @ slopes.scaled_influence
            scaled[:, units] -= errors
            plain[:, units] -= gaps @ slopes.influence
            # Their programs scale a baseline's errors by the rows of all baselines, not by its own, and subtract the
            # slopes themselves from each unit's influence on them.
            authors[:, units] -= errors * all_rows / (slopes.mass or 1)
            authors += (gaps @ slopes.values)[:, None] / self.data.n_units
        effect, mass, dose, exposure, switchers = sums
        counts = switchers.astype(np.int64), entered[1].sum(axis=1)
        return Totals(effect, mass, dose, exposure, *counts, scaled, authors, plain, entered[0].any(axis=0))

    def response(self, shocks: Shocks) -> ShockResponse:
        """That of `Totals.effect` and `Totals.plain`, with the covariates' slopes taken as known."""
        size, periods, shares, places = shocks.n_subclusters, len(self.data.periods), [], []
        for each in self._contrasts():
            shares.append(np.bincount(each.side * size + shocks.subcluster[each.units], each.signed, 2 * size))
            places += [(each.row, each.time, each.base)] * 2
        row, time, base = np.array(places).T
        entries = sparse.coo_array(np.reshape(shares, (-1, size)))
        side, subcluster = entries.row.astype(np.int64), entries.col.astype(np.int64)
        later, earlier = (
            sparse.csr_array((entries.data, (side, subcluster * periods + at[side])), shape=(len(row), size * periods))
            for at in (time, base)
        )
        loadings = sparse.csr_array(
            (entries.data, (row[side], side * size + subcluster)), (len(self.events), len(row) * size)
        )
        means = sparse.diags_array(1 / entries.sum(axis=1)) @ (later - earlier)
        errors = indicators(row, len(self.events)).T @ (later - earlier)
        if self.data.stratum is None:
            return shocks.response(errors, loadings, means)
        # The strata's means take the place of the comparison side's, and the switchers' mean is then net of them.
        switchers = side % 2 == 0
        places_of_switchers = row[side[switchers]], (side // 2 * size + subcluster)[switchers]
        loadings = sparse.csr_array(
            (entries.data[switchers], places_of_switchers), (len(self.events), len(row) // 2 * size)
        )
        row_of, subcluster_of = np.divmod(np.arange(len(self.events) * size), size)
        columns = np.arange(len(row_of)) * size + subcluster_of
        each_its_own = sparse.csr_array(
            (np.ones(len(row_of)), (row_of, columns)), (len(self.events), len(row_of) * size)
        )
        moments = sparse.vstack([means[::2] - means[1::2], self._absorbed_by_strata(shocks)])
        return shocks.response(errors, sparse.hstack([loadings, each_its_own]), moments)

    def _absorbed_by_strata(self, shocks: Shocks) -> sparse.csr_array:
        """By estimate and subcluster: how much of each shock the strata's comparison means take from its influence."""
        size, periods = shocks.n_subclusters, len(self.data.periods)
        absorbed = [sparse.csr_array((size, size * periods)) for _ in self.events]
        for each in self._contrasts():
            means, subcluster = each.comparison_means(), shocks.subcluster[each.units].astype(np.int64)
            loadings = sparse.csr_array((each.signed, (subcluster, means.stratum)), (size, means.size))
            later, earlier = (
                sparse.csr_array(
                    (means.share, (means.stratum, subcluster * periods + at)), (means.size, size * periods)
                )
                for at in (each.time, each.base)
            )
            absorbed[each.row] += loadings @ (later - earlier)
        return sparse.csr_array(sparse.vstack(absorbed))

    def adjusted_outcome(self) -> Floats:
        """`outcome` for each row of the dataset, the unused ones included, and less its baseline's own trend."""
        data, histories = self.data, self.histories
        outcome = self._grid(data.outcome)
        for slopes, units in zip(self.slopes, histories.groups, strict=False):
            outcome[:, units] -= np.tensordot(slopes.values, self.covariates[:, :, units], 1)
        waiting = self.observed[1:, None] < histories.first
        for period, steps in enumerate(np.diff(outcome, axis=0) if len(histories.groups) > 1 else ()):
            units = np.flatnonzero(waiting[period] & ~np.isnan(steps))
            if len(units):
                level, size = histories.level[units], histories.level.max() + 1
                clusters = np.pad(counts := self._clusters(units, level), (0, size - len(counts)))
                totals = np.bincount(level, steps[units] - steps[units].mean(), size)
                gaps = totals * ((clusters >= _CLUSTERS_FOR_TREND) / np.maximum(np.bincount(level, minlength=size), 1))
                outcome[period + 1 :] -= gaps[histories.level]
        return outcome[data.period, data.unit]

    def _grid(self, values: Floats) -> Floats:
        data = self.data
        if data.balanced:
            return values.reshape(*values.shape[:-1], len(data.periods), data.n_units).copy()
        grid = np.full((*values.shape[:-1], len(data.periods), data.n_units), np.nan)
        grid[..., data.period, data.unit] = values
        return grid

    def _contrasts(self) -> Iterator[Contrast]:
        first, step, size = self.histories.first, self.histories.step, len(self.histories.change)
        index = {period: at for at, period in enumerate(self.observed.tolist())}
        for group, units in enumerate(self.histories.groups):
            starts = np.searchsorted(first[units], np.arange(size + 1))
            for date in np.flatnonzero(np.diff(starts)).tolist():
                cohort = units[starts[date] : starts[date + 1]]
                cohort = cohort[~self.excluded[cohort]]
                for row, event in enumerate(self.events.tolist()):
                    end = date - 1 + abs(event + 1)
                    if event == -1 or not {date - 1, date + event, end} <= index.keys():
                        continue
                    periods = index[date - 1], index[date + event], index[end]
                    for sign in self.signs:
                        sides = cohort[sign * step[cohort] > 0], units[starts[size if self.never else end + 1] :]
                        yield from self._contrast(row, group, *periods, sign, *sides)

    def _contrast(
        self, row: int, group: int, base: int, time: int, end: int, sign: int, switchers: Ints, others: Ints
    ) -> Iterator[Contrast]:
        """The contrast of those units that are seen in its periods, if both sides have any."""
        if not len(switchers):
            return
        units = np.concatenate([switchers, others])
        change = self.outcome[time].take(units) - self.outcome[base].take(units)
        seen = ~np.isnan(change + self.outcome[end].take(units))
        compares = np.arange(len(units)) >= len(switchers)
        seen = self._matched(units, seen, compares)
        if group in self._ambiguity and seen[len(switchers) :].any():
            for period in dict.fromkeys((time, end)):
                n_switchers = int(np.count_nonzero(seen[: len(switchers)]))
                seen[seen] = determined = self._determined(group, base, period, units[seen], n_switchers)
                self.undetermined_rows[row] |= not determined.all()
            seen = self._matched(units, seen, compares)
        size = int(np.count_nonzero(seen[: len(switchers)]))
        if size and seen[len(switchers) :].any():
            units, change = units[seen], change[seen]
            weight = self.weight[end].take(units)
            signed, stratum = sign * weight, None
            if self.data.stratum is None:
                signed[size:] *= -weight[:size].sum() / weight[size:].sum()
            else:
                stratum = codes_of(self.data.stratum[units])
                masses = np.bincount(stratum[:size], weight[:size]), np.bincount(stratum[size:], weight[size:])
                signed[size:] *= -(masses[0] / masses[1])[stratum[size:]]
            yield Contrast(row, group, base, time, end, units, size, weight, signed, change, stratum)

    def _matched(self, units: Ints, seen: Mask, compares: Mask) -> Mask:
        """Those of the units that are `seen`, and whose stratum has both a switcher and a unit that `compares`."""
        if self.data.stratum is None or not (seen & compares).any():
            return seen
        stratum = self.data.stratum[units]
        matched = seen & np.isin(stratum, np.intersect1d(stratum[seen & compares], stratum[seen & ~compares]))
        self.unmatched[units[seen & ~matched & ~compares]] = True
        return matched

    def _determined(self, group: int, base: int, time: int, units: Ints, n_switchers: int) -> Mask:
        """Whose change, against the comparison's, is the same whichever collinear covariates were dropped."""
        ambiguity, place = self._ambiguity[group], self._place[units]
        changes = ambiguity[:, time, place] - ambiguity[:, base, place]
        # Comparison units share one value, the period effects', unless gaps kept their changes out of the fit.
        stratum = 0 * units if self.data.stratum is None else self.data.stratum[units]
        order = n_switchers + np.lexsort([changes[0, n_switchers:], stratum[n_switchers:]])
        start, stop = np.searchsorted(stratum[order], [stratum, stratum + 1])
        typical = order[(start + stop) // 2]
        determined = NullSpace.unmoved(changes - changes[:, typical])
        if (lost := ~determined & ~self.undetermined[units]).any():
            pairs = units[[np.flatnonzero(lost), typical[lost]]]
            moved = self.covariates[:, time, pairs] - self.covariates[:, base, pairs]
            self.confounders |= self.slopes[group].null_space.confounders((moved[:, 0] - moved[:, 1]).T).any(axis=0)
            self.undetermined[units[lost]] = True
        return determined

    def _clusters(self, units: Ints, sets: Ints) -> Ints:
        """How many clusters each set has."""
        return count_clusters(None if self.data.cluster is None else self.data.cluster[units], sets)


def observed_periods(data: Dataset) -> Ints:
    """The place of each of the dataset's periods among all the table's, which the treatments have."""
    return np.searchsorted(data.clock.positions, data.periods)
