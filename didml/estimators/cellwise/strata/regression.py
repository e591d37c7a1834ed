"""A group's regression on the covariates, with an intercept for each stratum."""

import numpy as np

from didml._types import Floats
from didml.estimators.cellwise.strata.matching import StratifiedSample
from didml.linalg import OUTSIDE_SPAN, cross_products
from didml.linalg.solves import ordered_inverse

# A group whose strata leave under this share of its rows as degrees of freedom is mostly alone in them, as in pairs.
# Its slopes would rest on the few strata that are larger.
_LEAST_FREE_SHARE = 0.25


def degrees_of_freedom(stratified: StratifiedSample, group: int) -> int:
    """The group's rows less its strata."""
    rows = stratified.sample.groups[group]
    return rows.stop - rows.start - int(np.count_nonzero(stratified.coefficients[group]))


def mostly_alone(stratified: StratifiedSample, group: int) -> bool:
    """Whether most of the group's rows have no other in their stratum."""
    rows = stratified.sample.groups[group]
    return degrees_of_freedom(stratified, group) < _LEAST_FREE_SHARE * (rows.stop - rows.start)


class WithinRegression:
    """Weighted least squares within strata.

    A group that is `mostly_alone` cannot show its own slopes. The treated rows of its period then join the regression,
    with an intercept and slopes of their own, so that the slopes come from the differences within each stratum.

    Attributes
    ----------
    rows, means
        The sample's rows that are fitted, and what averages them by stratum.
    regressors
        Less their strata's means. The covariates come first.
    """

    def __init__(self, stratified: StratifiedSample, group: int, weight: Floats) -> None:
        sample, self.n_slopes = stratified.sample, len(stratified.design)
        self.rows, self.with_treated = np.r_[sample.groups[group]], mostly_alone(stratified, group)
        columns = stratified.design[:, self.rows]
        if self.with_treated:
            treated = np.r_[sample.groups[0 if sample.paired else group % 2]]
            treated = treated[stratified.coefficients[group, stratified.stratum[treated]] != 0]
            self.rows = np.append(treated, self.rows)
            columns, is_treated = stratified.design[:, self.rows], np.arange(len(self.rows)) < len(treated)
            columns = np.vstack([columns, is_treated, columns * is_treated])
        self.means = stratified.means(self.rows, weight)
        self.regressors = self.means.removed_from(columns)
        self._gram = cross_products(self.regressors, self.means.weight)
        self._inverse = ordered_inverse(self._gram, np.square(columns) @ self.means.weight)
        self.projection = self._inverse @ (self.regressors * self.means.weight)

    @property
    def residual_df(self) -> int:
        return len(self.rows) - int(np.count_nonzero(self.means.mass) + np.count_nonzero(self._inverse.diagonal()))

    def fit(self, outcome: Floats) -> tuple[Floats, Floats]:
        """The covariates' slopes, and the residuals at `rows`. The outcome covers all the sample's rows."""
        within = self.means.removed_from(outcome[..., self.rows])
        coefficients = within @ self.projection.T
        return coefficients[..., : self.n_slopes], within - coefficients @ self.regressors

    def lever(self, gap: Floats) -> Floats:
        """The weight of each of `rows` in ``gap @ slopes``."""
        return gap @ self.projection[: self.n_slopes]

    def undetermined(self, gap: Floats) -> bool:
        """Whether ``gap @ slopes`` depends on which collinear column was dropped."""
        gap = np.pad(gap, (0, len(self._gram) - len(gap)))
        return bool(
            np.linalg.norm(gap - self._gram @ self._inverse @ gap) > OUTSIDE_SPAN * np.maximum(np.linalg.norm(gap), 1)
        )
