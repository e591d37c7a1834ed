"""Which combinations of a regression's coefficients the data identify. Every regression asks here.

With collinear regressors, least squares has many solutions, and a solver picks one by dropping columns. A combination
c'b is estimable if it is the same in all of them, which is so if c is orthogonal to the null space of X'WX (Searle
1971, chapter 5). Any other number reflects only the order of the columns, and must be reported as missing.

Nothing here depends on how the regression was solved, or on which fixed effects were absorbed before.
"""

import re
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from didml._types import Floats, Mask
from didml.errors import examples
from didml.linalg import COLLINEAR

# The most that an estimable combination may move when a dropped column's coefficient changes the outcome by about
# one. A column is dropped when the others leave the root of COLLINEAR (3e-6) of it, so that much is rounding error.
# A real dependence moves a difference of means by about one.
TOLERANCE = 1e-4
# One random direction of the null space shows any dependence, unless its parts cancel by chance. Three never all do.
_DIRECTIONS = 3
# Cross-products of a column that lies far from zero, such as 200101, have the rounding error of its level. Against
# this share of the level, that error is below the tolerance, and a step of one is still above it.
_LEAST_CHANGE = 0.01
_LEVEL = re.compile(r"\[.*?\](?=:|$)")


class NullSpace:
    """The differences between the solutions of a least-squares problem.

    A combination of the coefficients is a row of `contrasts`, dense or sparse, in the regressors' own units. It may
    leave out trailing columns that are zero.

    Parameters
    ----------
    gram
        X'WX, after any fixed effects were partialled out.
    inverse
        Its inverse on a set of columns that spans them all, with zeros in the rows and columns that were dropped.
    sizes
        By how much each regressor typically changes: one for an indicator, and see `typical_changes`. It is infinite
        for one whose coefficient is zero by definition, such as a reference period's.
    """

    def __init__(self, gram: Floats, inverse: Floats, sizes: Floats) -> None:
        self._inverse, self._sizes = inverse, sizes
        self._free = np.flatnonzero((np.diag(inverse) == 0) & np.isfinite(sizes))
        self._products = gram[:, self._free] / sizes[self._free]

    @cached_property
    def directions(self) -> Floats:
        """A few random differences between solutions, as columns. There are none if the solution is unique."""
        shape, generator = (len(self._free), _DIRECTIONS * bool(len(self._free))), np.random.default_rng(0)
        return self._differences(generator.uniform(1, 2, shape) * generator.choice([-1, 1], shape))

    def estimable(self, contrasts: Any) -> Mask:
        """Which of the combinations are the same in every solution."""
        return self.unmoved((contrasts @ self.directions[: contrasts.shape[1]]).T)

    @staticmethod
    def unmoved(changes: Floats) -> Mask:
        """Which quantities are estimable, given their changes along the `directions`, with a row for each direction."""
        return np.asarray((np.abs(changes) < TOLERANCE).all(axis=0))

    def confounders(self, contrasts: Any) -> Mask:
        """For each combination, the regressors in the collinearity that it depends on; none if it is estimable."""
        changes = self._changes(contrasts)
        changes /= np.maximum(np.abs(changes).max(axis=1, keepdims=True, initial=0), TOLERANCE)
        return np.abs(self._differences(changes.T).T) > TOLERANCE / self._sizes

    def closest_solution(self, coefficients: Floats, contrasts: Any, targets: Floats | float = 0.0) -> Floats:
        """The solution in which the combinations are nearest to `targets`.

        Unlike the solver's own, its combinations do not depend on the order of the columns.
        """
        changes = self._changes(contrasts)
        if not changes.any():
            return coefficients
        gaps = targets - contrasts @ coefficients[: contrasts.shape[1]]
        steps = np.linalg.lstsq(changes, gaps, rcond=np.sqrt(COLLINEAR))[0]
        return coefficients + self._differences(steps[:, None])[:, 0]

    def _differences(self, steps: Floats) -> Floats:
        """How all coefficients change when the dropped ones take these steps and the fitted values stay."""
        differences = -self._inverse @ (self._products @ steps)
        differences[self._free] = steps / self._sizes[self._free, None]
        return differences

    def _changes(self, contrasts: Any) -> Floats:
        """How each combination changes with a step in each dropped coefficient, without the rounding error."""
        padded = sparse.csr_array(contrasts, copy=True)
        padded.resize(padded.shape[0], len(self._sizes))
        changes = padded[:, self._free].toarray() / self._sizes[self._free] - padded @ self._inverse @ self._products
        return np.where(np.abs(changes) < TOLERANCE, 0, changes)


def typical_changes(columns: Any) -> Floats:
    """For each column, dense or sparse, the range of its values other than zero; or that value if there is only one.

    So a group's trend counts by the years that it spans, and not by the years since the year 0.
    """
    columns, sizes = sparse.csc_array(columns), np.ones(columns.shape[1])
    columns.eliminate_zeros()
    if len(filled := np.flatnonzero(np.diff(columns.indptr))):
        low, high = (extreme.reduceat(columns.data, columns.indptr[filled]) for extreme in (np.minimum, np.maximum))
        largest = np.maximum(high, -low)
        sizes[filled] = np.where(
            high - low > np.sqrt(COLLINEAR) * largest, np.maximum(high - low, _LEAST_CHANGE * largest), largest
        )
    return sizes


def name_terms(columns: Iterable[str]) -> str:
    """The formula's terms that these columns belong to, in quotes. An interaction stands for its main effects too."""
    factors = {term: set(term.split(":")) for term in (_LEVEL.sub("", column) for column in columns)}
    return examples((term for term in factors if not any(factors[term] < other for other in factors.values())), 4)


def collinear_with(columns: Iterable[str]) -> str:
    """The status of an estimate that the fixed effects absorb, together with these covariates if there are any."""
    terms = name_terms(columns)
    return f"collinear with {terms} and the fixed effects" if terms else "collinear with the fixed effects"
