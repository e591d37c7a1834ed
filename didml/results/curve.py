"""The effect as a function of one column."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from didml._types import Floats
from didml.report import curve_plots
from didml.results.docstrings import documented
from didml.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Curve(Result):
    """The result of `curve`, keyed by the `value` of its `column`."""

    column: str
    _edges: Floats
    _shares: Floats

    @documented
    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the curve and its band, above the column's distribution among the treated and the comparison units.

        Parameters
        ----------
        {ax}

        {mldid_example}
        >>> ax = fit.curve("x1").plot()
        """
        return curve_plots.curve(self._view(), self.column, self._edges, self._shares, ax)

    def _shown(self, labelled: bool = False) -> pd.DataFrame:
        return super()._shown().drop(columns="term")

    def _guide(self) -> str:
        return (
            "The mean effect on treated units with each value, whatever else differs between them. The curve is "
            "rough on purpose, so that its band holds: trust only the shapes that every line within the band has."
        )
