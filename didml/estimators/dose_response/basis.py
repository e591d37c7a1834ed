"""The spline in dose, and the simpler curves that stand in for it in small cohorts."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from didml._types import Floats
from didml.linalg import cross_products, independent_columns


@dataclass(frozen=True, eq=False)
class DoseBasis:
    """The curves that a fit can take, each given by its coefficients on B-splines.

    Attributes
    ----------
    edges
        The lowest dose, the knots, and the highest dose.
    saturated
        Whether there are no more distinct doses than coefficients. The `edges` are then those doses, and a curve's
        coefficients are its values there.
    """

    edges: Floats
    degree: int
    saturated: bool

    @classmethod
    def of(cls, doses: Floats, degree: int, knots: int) -> "DoseBasis":
        """With knots at evenly spaced quantiles of the treated units' doses. Knots that coincide count once."""
        edges, distinct = np.unique(np.quantile(doses, np.linspace(0, 1, knots + 2))), np.unique(doses)
        if len(distinct) < len(edges) + degree:
            return cls(distinct, min(degree, len(distinct) - 1), True)
        return cls(edges, degree, False)

    @property
    def size(self) -> int:
        return len(self.edges) if self.saturated else len(self.edges) + self.degree - 1

    @cached_property
    def _splines(self) -> Any:
        from scipy.interpolate import BSpline, make_interp_spline

        if self.saturated:
            return make_interp_spline(self.edges, np.eye(self.size), self.degree)
        return BSpline(np.pad(self.edges, self.degree, "edge"), np.eye(self.size), self.degree)

    def values(self, doses: Floats) -> Floats:
        """Each basis function at the doses, with a row for each function."""
        values = self._splines(doses).T
        if self.saturated:
            # Exact indicators keep a dose's estimate apart from the others, which a cohort may lack.
            observed = np.isin(doses, self.edges)
            values[:, observed] = self.edges[:, None] == doses[observed]
        return values

    def slopes(self, doses: Floats) -> Floats:
        """The same for their derivatives."""
        return self._splines(doses, 1).T if self.degree else np.zeros((self.size, len(doses)))

    def regressors_for(self, doses: Floats, weight: Floats) -> Floats:
        """The richest set of curves that these units determine. Each row holds one regressor's coefficients.

        It is the spline if the units outnumber its coefficients and their doses identify them, and otherwise the
        polynomial of the highest degree for which that holds. A saturated basis keeps the doses that occur.
        """
        if self.saturated:
            return np.eye(self.size)[np.isin(self.edges, doses)]
        values = self.values(doses)
        gram, distinct = cross_products(values, weight), len(np.unique(doses))
        for rows in (np.eye(self.size), *(self._powers[: degree + 1] for degree in range(self.degree, 0, -1))):
            enough = len(rows) < len(doses) and len(rows) <= distinct
            if enough and len(independent_columns(rows @ gram @ rows.T)[0]) == len(rows):
                return rows
        return self._powers[:1]

    @cached_property
    def _powers(self) -> Floats:
        """The coefficients of the polynomials of degree 0 to `degree`, which the splines span."""
        # A spline is determined by `degree + 1` points between each pair of knots.
        points = np.linspace(self.edges[:-1], self.edges[1:], self.degree + 1).ravel()
        scaled = np.interp(points, self.edges[[0, -1]], [-1, 1])
        powers = np.polynomial.legendre.legvander(scaled, self.degree)
        return np.linalg.lstsq(self.values(points).T, powers, rcond=None)[0].T
