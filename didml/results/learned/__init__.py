"""A fit that also knows who gained. Each module here holds one family of its methods."""

from dataclasses import dataclass

from didml.results.docstrings import documented
from didml.results.learned.by_covariate import CovariateAnalyses
from didml.results.learned.by_rank import RankAnalyses
from didml.results.learned.decisions import DecisionAnalyses
from didml.results.ranked import Classification

__all__ = ["Classification", "LearnedFit"]


@documented
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LearnedFit(CovariateAnalyses, RankAnalyses, DecisionAnalyses):
    """A fit with a conditional average treatment effect on the treated (CATT) and a score for each treated unit.

    The analyses of heterogeneity use the cells from adoption on, unless `min_event` asks for placebos. They take any
    column of the data, at the cell's earlier period in a panel. Pooled, they allow each event time its own mean;
    ``by="event"`` separates them.

    {mldid_example}
    >>> isinstance(fit, didml.LearnedFit)
    True
    >>> fit.blp().tidy()["term"].tolist()
    ['Intercept', 'x1', 'x2']
    """
