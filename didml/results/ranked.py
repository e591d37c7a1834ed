"""Results that rank the treated by their predicted effect, or by their gain."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import pandas as pd

from didml.errors import check_choice
from didml.report import heterogeneity_plots
from didml.report.views import View
from didml.results.docstrings import documented
from didml.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Ranked(Result):
    """The result of `rate`.

    Attributes
    ----------
    better : {None, "higher", "lower"}
        Which direction of the outcome is a gain, if the user said so.
    """

    better: str | None = None

    def _view(self) -> View:
        return replace(super()._view(), better=self.better)

    def _conclusions(self) -> list[str]:
        if self.better is None or self._withheld:
            return super()._conclusions()
        change = "fall" if self.better == "lower" else "rise"
        return [*super()._conclusions(), f"A gain is a {change} in {self._about.outcome}."]

    def _guide(self) -> str:
        if self.overall is None:
            return ""
        if self.better is None:
            return (
                "An area above zero means that the units with the highest predicted effects have effects above average."
            )
        return "An area above zero means that the units predicted to gain most do gain more than average."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Classification(Ranked):
    """The result of `clan`. With `better`, `mean_high` belongs to those who gain most."""

    _profile: pd.DataFrame

    @documented
    def plot(self, ax: "Axes | None" = None, kind: str = "differences") -> "Axes":
        """Draw how the groups differ, and return the axes.

        Parameters
        ----------
        {ax}
        kind : {"differences", "heatmap"}
            The differences with their intervals, or each column's standardised mean in each decile of the effect.

        {mldid_example}
        >>> ax = fit.clan(["x1", "x2"]).plot(kind="heatmap")
        """
        check_choice("kind", kind, ("differences", "heatmap"))
        if kind == "differences" or self._withheld:
            return super().plot(ax)
        return heterogeneity_plots.heatmap(self._view(), self._profile, ax)

    def _shown(self, labelled: bool = False) -> pd.DataFrame:
        names = {"mean_low": "gain_least", "mean_high": "gain_most"} if self.better else {}
        return super()._shown(labelled).rename(columns=names)
