"""Least squares on indicators of cohorts and periods, solved exactly from sums over blocks of rows.

Unit effects are absorbed. Nothing dense has a size of rows times indicators, so the cost grows as the rows do.
"""

from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from didml._types import Floats, Ints, Mask
from didml.data.blocks import blocks
from didml.data.limits import check_memory
from didml.estimators.regression.cohort_period_index import CohortPeriodIndex
from didml.estimators.regression.estimability import NullSpace, typical_changes
from didml.linalg import COLLINEAR, independent_columns, indicators

# The share of a column's sum of squares below which what is left is rounding error.
_ROUNDING = 1e-24
# Where less than this share varies within units, as for a trend in years, the rounding of their means can hide that a
# column is collinear.
_FAR_FROM_ZERO = 1e-4


class TwoWay:
    """Weighted least squares of an outcome on `terms`, the dataset's covariates and, with `by_unit`, unit effects.

    The regressors are the terms, then the wide covariates, which stay sparse as the terms do, then the narrow ones.

    Parameters
    ----------
    terms
        A row for each slot. Without unit effects, the columns must span a constant.
    fitted
        The slots whose rows enter the fit.

    Attributes
    ----------
    coefficients, inverse
        One solution, and the matching inverse of the regressors' cross-products.
    left_out
        The covariates that the effects, the terms and other covariates explain.
    null_space
        What the other solutions differ by.
    weight, mass
        Each row's weight in the fit, and each unit's total.
    residual, predicted
        For every row, fitted or not: its residual, and whether the fit determines it.
    """

    coefficients: Floats
    left_out: Ints
    null_space: NullSpace

    def __init__(
        self,
        slots: CohortPeriodIndex,
        terms: sparse.csr_array,
        fitted: Mask,
        by_unit: bool,
        outcome: Floats | None = None,
    ) -> None:
        data = self.data = slots.data
        self.slots, self.terms, self.fitted, self.by_unit = slots, terms, fitted, by_unit
        self.outcome = data.outcome if outcome is None else outcome
        self.n_terms, self.size = terms.shape[1], terms.shape[1] + len(data.covariate_names)
        check_memory(
            6 * self.size**2, f"A regression on {self.size:,} columns", "Use fewer periods, cohorts or levels."
        )
        self._wide = data.wide_of(slice(None))
        self._n_sparse = self.size - len(data.covariates)
        self.weight = slots.spread(fitted.astype(float))
        if data.weight is not None:
            self.weight *= data.weight
        self._find_means()
        self._solve()
        self._predict()

    def determines(self, contrasts: Any) -> Mask:
        """Which combinations of the terms' coefficients, given as rows, are the same in every solution."""
        return self.null_space.estimable(contrasts)

    def confounders(self, contrasts: Any) -> list[list[str]]:
        """For each combination of the coefficients, the covariates that keep it from being identified."""
        names = np.array(self.data.covariate_names, dtype=object)
        return [names[self._by_covariate(row)].tolist() for row in self.null_space.confounders(contrasts)]

    def confounders_of_rows(self, rows: Ints) -> list[str]:
        """The covariates that keep the fit from predicting these rows."""
        # One random sum of the rows depends on all that any of them does.
        weights = np.zeros(self.data.n_rows)
        weights[rows] = np.random.default_rng(0).normal(size=len(rows))
        return self.confounders(self.totals(weights, np.zeros(len(weights), dtype=np.int32), 1).T)[0]

    def credit_covariates(self, contrasts: Any) -> None:
        """Move to the solution in which the covariates explain all that they can of these combinations of the terms.

        No estimable combination changes, but `adjusted_outcome` no longer depends on which columns were dropped.
        """
        if len(self.left_out):
            self.coefficients = self.null_space.closest_solution(self.coefficients, contrasts)

    def totals(self, values: Floats, group: Ints, size: int, centred: bool = True) -> Floats:
        """Each regressor less its unit's mean, times `values`, summed over each group of rows.

        Unless `centred`, the sparse ones keep their means. That changes nothing if each unit's values sum to zero.
        """
        check_memory(2 * self.size * size, f"The scores of {self.size:,} regressors", "Pass cluster=, or use fewer.")
        sums = [self.terms.T @ self.slots.table(values, group, size)]
        if self._wide is not None:
            sums.append(self._wide_totals(values, group, size))
        if self.by_unit and centred:
            by_unit = self.by_units(values / self._divisor[self.data.unit], group, size)
            sums[0] -= self.terms.T @ (self._slot_links @ by_unit)
            if self._wide is not None:
                sums[1] -= self._wide_links @ by_unit
        return np.vstack([*(own.toarray() for own in sums), self._narrow_totals(values, group, size)])

    def scores(self, slopes: Floats) -> Floats:
        """`slopes` times each unit's estimating equations, which are too many to hold."""
        data, values = self.data, self.weight * self.residual
        check_memory(2 * len(slopes) * data.n_units, f"The influence of {data.n_units:,} units", "Pass cluster=.")
        on_terms, on_wide, on_narrow = np.split(slopes, [self.n_terms, self._n_sparse], axis=1)
        scores, on_slots = np.empty((len(slopes), data.n_units)), on_terms @ self.terms.T
        narrow = self._narrow_totals(values, data.unit, data.n_units)
        for own, units, grid in self.slots.grids(values):
            if sparse.issparse(grid):
                scores[:, units] = on_slots[:, own] @ grid + on_narrow @ narrow[:, units]
            else:
                together = np.hstack([on_slots[:, own], on_narrow])
                np.matmul(together, np.vstack([grid, narrow[:, units]]), out=scores[:, units])
        if self._wide is not None:
            scores += on_wide @ self._wide_totals(values, data.unit, data.n_units)
        return scores

    def by_units(self, values: Floats, group: Ints, size: int) -> sparse.csr_array:
        """The sum of `values` over each unit's rows in each group."""
        rows = np.flatnonzero(values)
        return sparse.csr_array((values[rows], (self.data.unit[rows], group[rows])), shape=(self.data.n_units, size))

    def adjusted_outcome(self) -> Floats:
        """The outcome less what the covariates contribute to it."""
        _, wide, narrow = np.split(self.coefficients, [self.n_terms, self._n_sparse])
        outcome = self.outcome.copy() if self._wide is None else self.outcome - self._wide @ wide
        for rows in blocks(self.data.n_rows if len(narrow) else 0):
            outcome[rows] -= narrow @ self.data.narrow_of(rows)
        return outcome

    def _by_covariate(self, marked: Mask) -> Mask:
        """Marks on the regressors, in the order of the dataset's covariates."""
        return np.concatenate([marked[self._n_sparse :], marked[self.n_terms : self._n_sparse]])

    def _units(self, rows: slice) -> Ints | slice:
        """Whose means these rows of one slot lose: their units', which are distinct, or the overall one."""
        if not self.by_unit:
            return slice(1)
        unit = self.data.unit[rows]
        return slice(unit[0], unit[-1] + 1) if unit[-1] - unit[0] < len(unit) else unit

    def _columns(self, rows: slice, centred: bool = True) -> Floats:
        """The narrow covariates above the outcome."""
        columns = np.vstack([self.data.narrow_of(rows), self.outcome[rows]])
        if centred:
            columns -= self._means[:, self._units(rows)]
        return columns

    def _wide_totals(self, values: Floats, group: Ints, size: int) -> sparse.csr_array:
        return sparse.csr_array((indicators(group, size, values).T @ self._wide).T)

    def _narrow_totals(self, values: Floats, group: Ints, size: int) -> Floats:
        totals = np.zeros((self.size - self._n_sparse, size))
        for _, rows in self.slots.blocks() if len(totals) else ():
            if values[rows].any():
                at = group[rows].astype(np.intp)
                for total, column in zip(totals, self._columns(rows)[:-1] * values[rows], strict=True):
                    np.add.at(total, at, column)
        return totals

    def _find_means(self) -> None:
        data, size = self.data, self.data.n_units if self.by_unit else 1
        self._means = np.zeros((1 + len(data.covariates), size))
        self._squares, self.mass = np.zeros(len(self._means)), np.zeros(size)
        for slot, rows in self.slots.blocks():
            columns, weight, units = self._columns(rows, centred=False), self.weight[rows], self._units(rows)
            self._squares += np.einsum("ij,ij->i", columns, columns)
            if self.fitted[slot]:
                self.mass[units] += weight if self.by_unit else weight.sum()
                self._means[:, units] += columns * weight if self.by_unit else columns @ weight[:, None]
        self._divisor = np.where(self.mass > 0, self.mass, np.inf)
        self._means /= self._divisor
        if self.by_unit:
            self._slot_links = self.slots.table(self.weight, data.unit, size)
            if self._wide is not None:
                self._wide_links = self._wide_totals(self.weight, data.unit, size)

    def _products(self) -> tuple[Floats, Floats]:
        """The upper triangle of the cross-products, the outcome's last; and the narrow columns' spread in all rows."""
        terms, wide, dense = slice(self.n_terms), slice(self.n_terms, self._n_sparse), slice(self._n_sparse, None)
        gram, spread = np.zeros((self.size + 1, self.size + 1)), np.zeros(len(self._means))
        sums, masses = np.zeros((self.slots.size, len(spread))), np.zeros(self.slots.size)
        for slot, rows in self.slots.blocks():
            columns = self._columns(rows)
            spread += np.einsum("ij,ij->i", columns, columns * (self.mass[self._units(rows)] > 0))
            if self.fitted[slot]:
                weighted = columns * self.weight[rows]
                sums[slot] += weighted.sum(axis=1)
                masses[slot] += self.weight[rows].sum()
                gram[dense, dense] += weighted @ columns.T
                if self._wide is not None:
                    gram[wide, dense] += self._wide[rows].T @ weighted.T
        gram[terms, dense] = self.terms.T @ sums
        gram[terms, terms] = (self.terms.T @ sparse.diags_array(masses) @ self.terms).toarray()
        if self._wide is not None:
            by_slot = self._wide_totals(self.weight, self.slots.spread(np.arange(self.slots.size)), self.slots.size)
            gram[terms, wide] = (by_slot @ self.terms).T.toarray()
            gram[wide, wide] = (self._wide.T @ sparse.diags_array(self.weight) @ self._wide).toarray()
        return gram, spread

    def _absorb(self, gram: Floats) -> None:
        """Take what the unit effects explain out of the sparse regressors' cross-products."""
        terms, wide = slice(self.n_terms), slice(self.n_terms, self._n_sparse)
        inner = [(grid * (1 / self._divisor[units])) @ grid.T for _, units, grid in self.slots.grids(self.weight)]
        by_cohort = self.terms[np.arange(self.slots.size).reshape(-1, len(inner)).T.ravel()]
        gram[terms, terms] -= (by_cohort.T @ sparse.block_diag(inner, format="csr") @ by_cohort).toarray()
        if self._wide is not None:
            means = sparse.diags_array(1 / self._divisor) @ self._wide_links.T
            gram[terms, wide] -= (self.terms.T @ (self._slot_links @ means)).toarray()
            gram[wide, wide] -= (self._wide_links @ means).toarray()

    def _refine(self, gram: Floats) -> None:
        """Take the rounding error of the units' means out of the narrow covariates' products with sparse regressors."""
        errors = np.zeros(self._means.shape)
        for _, rows in self.slots.blocks():
            errors[:, self._units(rows)] += self._columns(rows) * self.weight[rows]
        errors, narrow = (errors[:-1] / self._divisor).T, slice(self._n_sparse, -1)
        gram[: self.n_terms, narrow] -= self.terms.T @ (self._slot_links @ errors)
        if self._wide is not None:
            gram[self.n_terms : self._n_sparse, narrow] -= self._wide_links @ errors

    def _solve(self) -> None:
        (gram, spread), n_terms, n_sparse = self._products(), self.n_terms, self._n_sparse
        scale = np.diag(gram).copy()
        if self.by_unit:
            self._absorb(gram)
            if ((spread > _ROUNDING * self._squares) & (spread < _FAR_FROM_ZERO * self._squares))[:-1].any():
                self._refine(gram)
        gram = np.triu(gram) + np.triu(gram, 1).T
        flat = n_sparse + np.flatnonzero(scale[n_sparse:] <= _ROUNDING * self._squares)
        gram[flat] = gram[:, flat] = 0
        target, gram = gram[:-1, -1], gram[:-1, :-1]
        self.inverse = _inverse(gram, scale[:-1], n_terms, n_sparse)
        self.coefficients = self.inverse @ target
        dropped = np.diag(self.inverse) == 0
        self.left_out = np.flatnonzero(self._by_covariate(dropped))

        sizes = np.ones(self.size)
        if self._wide is not None:
            sizes[n_terms:n_sparse] = typical_changes(self._wide)
        # What is constant within units, in the rows outside the fit too, can stand in for nothing.
        sizes[n_sparse:] = np.where(spread > _ROUNDING * self._squares, np.sqrt(spread / self.data.n_rows), np.inf)[:-1]
        for column in np.flatnonzero(dropped[n_sparse:] & np.isfinite(sizes[n_sparse:])):
            change = typical_changes(self.data.covariates[column, :, None].astype(float))[0]
            sizes[n_sparse + column] = min(sizes[n_sparse + column], change)
        self.null_space = NullSpace(gram, self.inverse, sizes)

    def _predict(self) -> None:
        self.residual, self.predicted = np.empty(self.data.n_rows), np.ones(self.data.n_rows, dtype=bool)
        vectors = self.coefficients[:, None]
        if not self.fitted.all():
            vectors = np.hstack([vectors, self.null_space.directions])
        terms, wide, narrow = np.split(vectors, [self.n_terms, self._n_sparse])
        by_slot, levels = self.terms @ terms, np.zeros((vectors.shape[1], 1))
        if self.by_unit:
            levels = by_slot.T @ self._slot_links + (0 if self._wide is None else wide.T @ self._wide_links)
            levels = np.ascontiguousarray(levels / self._divisor)
        for slot, rows in self.slots.blocks():
            columns, units, used = self._columns(rows), self._units(rows), slice(1 if self.fitted[slot] else None)
            values = by_slot[slot, used, None] - levels[used, units]
            if len(narrow):
                values = values + narrow.T[used] @ columns[:-1]
            if self._wide is not None:
                values = values + (self._wide[rows] @ wide[:, used]).T
            self.residual[rows] = columns[-1] - values[0]
            if not self.fitted[slot]:
                self.predicted[rows] = (self.mass[units] > 0) & NullSpace.unmoved(values[1:])


def _inverse(gram: Floats, scale: Floats, n_terms: int, n_sparse: int) -> Floats:
    """The inverse on a set of columns that spans them all, with zeros elsewhere. Each kind yields to those before."""
    inverse = _sparse_inverse(gram[:n_terms, :n_terms], scale[:n_terms])
    for stop, invert in ((n_sparse, _sparse_inverse), (len(gram), _ordered_inverse)):
        if len(inverse) < stop:
            old, new = slice(len(inverse)), slice(len(inverse), stop)
            slopes = inverse @ gram[old, new]
            own = invert(gram[new, new] - gram[new, old] @ slopes, scale[new])
            side = -slopes @ own
            inverse = np.block([[inverse - side @ slopes.T, side], [side.T, own]])
    return inverse


def _sparse_inverse(gram: Floats, scale: Floats) -> Floats:
    inverse, varies = np.zeros(gram.shape), np.flatnonzero(np.diag(gram) > COLLINEAR * scale)
    # Terms that share no unit are solved apart, which is each cohort on its own in a saturated regression.
    size, component = csgraph.connected_components(sparse.csr_array(gram[np.ix_(varies, varies)] != 0))
    for members in (varies[component == number] for number in range(size)):
        root = np.sqrt(scale[members])
        factor, order, rank, _ = linalg.lapack.dpstrf(gram[np.ix_(members, members)] / np.outer(root, root), COLLINEAR)
        order, upper = order[:rank] - 1, np.triu(linalg.lapack.dpotri(factor[:rank, :rank])[0])
        inverse[np.ix_(members[order], members[order])] = (upper + np.triu(upper, 1).T) / np.outer(*[root[order]] * 2)
    return inverse


def _ordered_inverse(gram: Floats, scale: Floats) -> Floats:
    """Of collinear columns, this leaves out the last."""
    inverse, varies = np.zeros(gram.shape), np.flatnonzero(np.diag(gram) > COLLINEAR * scale)
    kept, whitening = independent_columns(gram[np.ix_(varies, varies)], scale[varies])
    inverse[np.ix_(varies[kept], varies[kept])] = whitening.T @ whitening
    return inverse
