"""A fit from causal forests."""

from dataclasses import dataclass

import pandas as pd

from didml._types import Floats
from didml.report.page import Panel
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

    def _ranking_panels(self, better: str | None) -> list[Panel]:
        guide = "Each covariate's share of the trees' first splits. It is no test of heterogeneity."
        table = self.importance().rename(self._about.words_for(self._data.covariate_names)).reset_index()
        return [*super()._ranking_panels(better), Panel("Variable importance", guide, table=table)]
