"""A fit from causal forests."""

from dataclasses import dataclass

import pandas as pd

from didml._types import Floats
from didml.results.docstrings import documented
from didml.results.learned import LearnedFit


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ForestFit(LearnedFit):
    """A learned fit whose CATTs are out of bag and have standard errors."""

    _importance: Floats

    @documented
    def importance(self) -> pd.Series:
        """Each covariate's share of the trees' first splits, from the largest.

        Splits at depth k, up to 4, weigh 1 / k^2, and cells weigh as their treated units do. The shares sum to one
        unless no tree split. They favour covariates with many values, and are no test of heterogeneity.

        {forest_example}
        >>> fit.importance().index.tolist()
        ['x1', 'x2']
        """
        index = pd.Index(self._data.covariate_names, name="covariate")
        return pd.Series(self._importance, index, name="importance").sort_values(ascending=False, kind="stable")
